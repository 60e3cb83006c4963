"""From compiled forms and the settings of a solve to the problem that the reductions take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssn_dolfinx._parallel import Comm, largest, memory_share
from ssn_dolfinx.forms.controls import Control
from ssn_dolfinx.forms.objective import Charge, Objective
from ssn_dolfinx.forms.statement import value_of
from ssn_dolfinx.forms.system import System
from ssn_dolfinx.models.controls import Charges, ControlVector, in_time
from ssn_dolfinx.models.ledger import Ledger
from ssn_dolfinx.models.probing import Probe
from ssn_dolfinx.models.scheme import Memory, Scheme
from ssn_dolfinx.models.timeline import Timeline
from ssn_dolfinx.newton.envelope import Term
from ssn_dolfinx.newton.model import SolveCounter
from ssn_dolfinx.newton.run import Run
from ssn_dolfinx.outer.problem import Problem, Structure
from ssn_dolfinx.penalties.base import bind
from ssn_dolfinx.penalties.builtin import Box
from ssn_dolfinx.penalties.points import Points
from ssn_dolfinx.penalties.prox import Scaled
from ssn_dolfinx.penalties.terms import CostTerm
from ssn_dolfinx.penalties.variation import without_variation

#: How many vectors of states, of controls and of outputs a solve holds at once.
_STATES, _CONTROLS, _OUTPUTS = 12, 10, 16
#: Whole states are kept unless the costs see less than this share of them.
_LITTLE = 0.25


@dataclass(frozen=True)
class Settings:
    """What may change between solves, with one entry for each control and for each state."""

    controls: Sequence[Charges]
    state_bounds: Sequence[Box | None] = ()


def charges_of(system: System, objective: Objective, settings: Settings) -> list[Charge]:
    """Return the nonsmooth terms that the user asked for. Collective."""
    charges = [*objective.terms, *objective.state_bounds(settings.state_bounds)]
    for control, own in zip(system.controls, settings.controls, strict=True):
        for number, variation in enumerate(without_variation(own.penalty)[1]):
            charges += objective.variation(control, variation, number)
    return charges


def pose(
    system: System,
    objective: Objective,
    settings: Settings,
    run: Run,
    solves: SolveCounter,
    memory: Memory,
    *,
    is_whole: bool = False,
) -> tuple[Scheme, Problem]:
    """Read the present data. If ``is_whole``, a state has all dofs and the control. Collective."""
    system.refresh()
    smooth, probe = [*objective.running, *objective.terminal], Probe(system)
    for cost in smooth:
        cost.refresh()
    charges = charges_of(system, objective, settings)
    charges += map(objective.balance, probe.unbalanced())
    points = [charge.output.points() for charge in charges]
    outputs, equations = [charge.output for charge in charges], system.equations

    seen: dict[Control, np.ndarray | None] = {}
    for control, own in zip(system.controls, settings.controls, strict=True):
        control.select()
        if _may_have_idle_dofs(system, control, own):
            seen[control] = probe.seen(control, [*equations, *smooth, *outputs])
            control.select(seen[control])
    observed = None if is_whole else _observed(system, objective, charges, probe, run.memory_limit)
    _require_memory(system, charges, points, observed)
    for control in system.controls:
        control.read_user()

    pointwise = [
        replace(own, penalty=without_variation(own.penalty)[0]) for own in settings.controls
    ]
    controls = ControlVector(system.comm, system.controls, pointwise, system.clock, seen)
    slots = {slot for control in system.controls for slot in control.slots}
    is_affine = system.is_affine and all(output.degree <= 1 for output in outputs)
    reads_controls = (
        is_whole
        or (observed is not None and not is_affine)
        or bool(controls.charged)
        or any(not slots.isdisjoint(cost.slots) for cost in smooth)
        or any(not slots.isdisjoint(output.slots) for output in outputs)
        or any(equation.forms.is_curved_in(slot) for equation in equations for slot in slots)
    )
    timeline = Timeline(system, controls, reads_controls, observed, run.report)
    ledger = Ledger(
        timeline,
        objective.running,
        objective.terminal,
        charges,
        [p.weights.size * p.components for p in points],
    )
    norms = [cost.norms(slots) for cost in smooth]
    structure = Structure(
        is_affine=is_affine,
        is_quadratic=all(cost.degree <= 2 for cost in smooth),
        has_one_state=system.equation.is_affine_in_state or timeline.is_lean,
        has_control_norm=None not in norms
        and all(c.stack in controls.charged.union(*filter(None, norms)) for c in system.controls),
    )
    scheme = Scheme(system, ledger, structure, solves, run.memory_limit, memory)
    terms = (_term(system, *row) for row in zip(range(len(charges)), charges, points, strict=True))
    # A term on a tag that marks nothing has no points, and so no scale.
    acting = tuple(term for term in terms if system.comm.allreduce(term.weights.size))
    return scheme, Problem(scheme, controls.cost, acting)


def _may_have_idle_dofs(system: System, control: Control, charges: Charges) -> bool:
    """A norm or a penalty sees all dofs, unless the control is there to give boundary values."""
    if control.space.ufl_element().is_real:
        return False
    is_lifted = any(slot in system.equation.conditions.lifts for slot in control.slots)
    return is_lifted or (charges.alpha == 0 and charges.penalty is None)


def _term(system: System, number: int, charge: Charge, points: Points) -> Term:
    clock = system.clock
    clock.set(clock.steps - 1)
    prox = bind(charge.penalty, in_time(points, clock, charge.is_running and not charge.is_total))
    charge.output.check(prox)
    if charge.factors:
        prox = Scaled(prox, value_of(charge.factors))
    output = charge.output
    is_direct = output.degree <= 1 and {system.state, *system.levels}.isdisjoint(output.slots)
    return Term(
        prox, number, charge.name, output.is_dense, is_direct, isinstance(charge.origin, CostTerm)
    )


def _observed(
    system: System, objective: Objective, charges: Sequence[Charge], probe: Probe, limit: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the dofs to keep of each state and of the last ones, if keeping all is wasteful."""
    need = 8 * _STATES * system.clock.steps * largest(system.comm, np.array(system.state.size))
    # A nonlinear problem pays for lean mode, since it then assembles its Hessian at each use.
    # Otherwise that takes twice the room of the states, and the tapes need two thirds of all.
    room = min(limit, 2**28) if system.is_affine else limit / 9
    if system.statement.is_stationary or need <= room:
        return None
    running = probe.observed(
        [*objective.running, *(c.output for c in charges if c.is_running)], _LITTLE
    )
    if running is None:
        return None
    has_end = objective.terminal or not all(charge.is_running for charge in charges)
    return np.flatnonzero(running), np.flatnonzero(running | bool(has_end))


def _require_memory(
    system: System,
    charges: Sequence[Charge],
    points: Sequence[Points],
    observed: tuple[np.ndarray, np.ndarray] | None,
) -> None:
    steps, comm = system.clock.steps, system.comm
    if system.statement.is_stationary:
        return
    states = steps * (system.state.size if observed is None else observed[0].size)
    controls = sum(c.stack.size * (1 if c.is_steady else steps) for c in system.controls)
    pairs = zip(charges, points, strict=True)
    outputs = sum(p.weights.size * p.components * (steps if c.is_running else 1) for c, p in pairs)
    needs = {
        "observe less of the state (a part, sensors, or the last step)": 8 * _STATES * states,
        "use a smaller control (on a submesh, steady, or a few amplitudes)": 8
        * _CONTROLS
        * controls,
        "put the constraints and nonsmooth terms on a smaller part": 8 * _OUTPUTS * outputs,
    }
    _refuse_if_above(
        comm, {remedy: largest(comm, np.array(need)) for remedy, need in needs.items()}
    )


def _refuse_if_above(comm: Comm, needs: dict[str, float]) -> None:
    need, have = sum(needs.values()), memory_share(comm)
    if need > have:
        remedies = "; ".join(
            f"{text}, for {own / 1e9:.3g} GB" for text, own in needs.items() if own > need / 10
        )
        raise MemoryError(
            f"This problem needs about {need / 1e9:.3g} GB of memory on each rank, which has "
            f"{have / 1e9:.3g} GB. Use fewer steps, a coarser mesh or more machines, or {remedies}."
        )
