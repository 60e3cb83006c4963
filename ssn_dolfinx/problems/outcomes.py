"""A solution of a problem of forms, as fields in the user's spaces."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.forms.controls import Control
from ssn_dolfinx.linalg.disk import DiskArray, chunks, on_disk
from ssn_dolfinx.models.audit import Audit
from ssn_dolfinx.models.linearization import Linearization
from ssn_dolfinx.models.scheme import Scheme
from ssn_dolfinx.models.timeline import Rows
from ssn_dolfinx.newton.history import Reason
from ssn_dolfinx.outer.problem import Solution
from ssn_dolfinx.problems.course import Outcome
from ssn_dolfinx.results import fields

#: A control that is mostly idle dofs goes to disk beyond this many entries on a rank.
_LARGE = 2**23


def outcome_of(scheme: Scheme, audit: Audit, solution: Solution, reason: Reason) -> Outcome:
    """Collective."""
    system, timeline, point, linear = (
        scheme.system,
        scheme.timeline,
        solution.point,
        solution.linear,
    )
    statement, controls = system.statement, timeline.controls
    assert isinstance(linear, Linearization) and solution.state is not None
    rows = scheme.tables.lasting(scheme.states(point))
    tables = control_tables(scheme, solution.control)
    cost, fault = point.value, ""
    if reason is not Reason.RUNNING:
        cost, fault = audit(scheme, linear, point, rows, tables, reason.converged)

    stored = dict(state_fields(scheme, "state", rows))
    stored |= state_fields(scheme, "adjoint", _adjoints(scheme, linear, solution))
    if solution.state is not point.state and not timeline.is_lean:
        stored |= state_fields(scheme, "dual_state", timeline.rows(solution.state))
    stored |= control_fields(scheme, "control", tables)
    derivative = solution.derivative if solution.response is None else solution.response.derivative
    inactive = np.ones(controls.layout.size) if derivative is None else derivative.inactive()
    inactive *= controls.free
    measure, active = controls.measure(inactive), np.subtract(1.0, inactive, out=inactive)
    stored |= control_fields(
        scheme,
        "active_set",
        [
            _table(scheme, c, own, np.zeros(c.stack.layout.size), c.indicator)
            for c, own in zip(system.controls, controls.split(active), strict=True)
        ],
    )
    stored |= _multipliers(scheme, solution)

    exact = [stored[key] for key in statement.control_keys("control")]
    if (expression := system.controls[0].exact(solution.response)) is not None:
        exact = [expression]
    origins = [(c.origin, c.key) for c in scheme.ledger.charges if c.origin is not None]
    return Outcome(
        stored,
        cost,
        measure,
        exact if statement.lists_controls else exact[0],
        cost - controls.smooth_cost(point.control)[0],
        controls.norm(point.control),
        controls.alphas if statement.lists_controls else controls.alphas[0],
        fault,
        origins,
    )


def control_tables(scheme: Scheme, values: Array, *, is_change: bool = False) -> list[Rows]:
    """Return each control's dofs in the user's space. Idle ones keep their values."""
    controls = scheme.timeline.controls
    return [
        _table(scheme, c, own, c.stack.dofs() * (not is_change), c.for_user)
        for c, own in zip(scheme.system.controls, controls.split(values), strict=True)
    ]


def control_fields(scheme: Scheme, name: str, tables: list[Rows]) -> Iterator[tuple[str, Any]]:
    system = scheme.system
    for key, control, table in zip(
        system.statement.control_keys(name), system.controls, tables, strict=True
    ):
        yield key, _field(scheme, control.user, not control.is_steady, table, key)


def state_fields(scheme: Scheme, name: str, rows: Rows) -> Iterator[tuple[str, Any]]:
    """Cut the rows of all stages into the time steps of each state."""
    system, first = scheme.system, len(scheme.system.starts)
    for index, (key, y) in enumerate(
        zip(system.statement.state_keys(name), system.statement.states, strict=True)
    ):
        columns, table = system.state.layout[index], rows
        if not isinstance(rows, DiskArray):
            table = np.ascontiguousarray(rows[first:, columns])
        elif first or len(system.statement.states) > 1:
            table = on_disk((len(rows) - first, columns.stop - columns.start), system.comm)
            for run in chunks(len(table), rows.shape[1]):
                table[run] = rows[first + run.start : first + run.stop][:, columns]
        yield key, _field(scheme, y, not system.statement.is_stationary, table, key)


def _field(
    scheme: Scheme, like: fem.Function, is_running: bool, table: Rows, key: str
) -> fields.Field:
    name = key.replace("[", "_").rstrip("]")
    if is_running:
        return fields.trajectory(like, scheme.system.clock.times[1:], table, name)
    return fields.holding(like, table, name)


def _table(
    scheme: Scheme, control: Control, values: Array, rest: Array, convert: Callable[[Array], Array]
) -> Rows:
    if control.stack.entries is None:
        return convert(values.ravel()).reshape(values.shape)
    shape, comm = (len(values), rest.size), scheme.system.comm
    table: Rows = (
        on_disk(shape, comm) if comm.allreduce(shape[0] * shape[1] > _LARGE) else np.empty(shape)
    )
    for step, row in enumerate(values):
        rest[control.stack.entries] = row
        table[step] = convert(rest)
    return table


def _adjoints(scheme: Scheme, linear: Linearization, solution: Solution) -> Rows:
    """Return the multiplier of each step's ``F``."""
    system, rows = scheme.system, scheme.tables.lasting()
    linear.write_adjoints(solution.gradient(), rows)
    nullspace, balances = system.equation.setup.nullspace, []
    for number, charge in enumerate(scheme.ledger.charges):
        if nullspace is not None and charge.null_vector is not None:
            weights = charge.output.gathered(_steps(scheme, solution, number))
            balances.append((weights * system.clock.durations, nullspace.basis[charge.null_vector]))
    free = ~system.equation.conditions.fixed
    for stage in scheme.timeline.stages[len(system.starts) :]:
        row = rows[stage.index] * free
        for weights, vector in balances:
            row += weights[stage.step] * vector
        rows[stage.index] = row
    return rows


def _steps(scheme: Scheme, solution: Solution, number: int) -> Array:
    layout = scheme.ledger.layouts[number]
    return solution.multipliers.get(number, np.zeros(layout.size)).reshape(
        len(layout), layout.sizes[0]
    )


def _multipliers(scheme: Scheme, solution: Solution) -> Iterator[tuple[str, Any]]:
    for number, charge in enumerate(scheme.ledger.charges):
        values, field = _steps(scheme, solution, number), charge.output.field
        is_running = charge.is_running and not charge.is_total
        if field is None:
            values = charge.output.gathered(values)
            yield charge.key, np.array(values if is_running else values[0])
            continue
        table = np.zeros((len(values), field.layout.size))
        table[:, slice(None) if field.entries is None else field.entries] = values
        yield charge.key, _field(scheme, field.functions[0], is_running, table, charge.key)
