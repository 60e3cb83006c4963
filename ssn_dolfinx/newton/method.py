"""Algorithm 2 of the paper: the one Newton loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.newton.cg import paired
from ssn_dolfinx.newton.history import Reason, Step
from ssn_dolfinx.newton.iterate import Direction, Guess, Iterate
from ssn_dolfinx.newton.line_search import find_step, is_flat
from ssn_dolfinx.newton.model import ControlCost, Model, Response
from ssn_dolfinx.newton.options import Options
from ssn_dolfinx.newton.run import Run
from ssn_dolfinx.newton.span.search import SpanSearch
from ssn_dolfinx.newton.span.steps import predict_in_span, span_step


@dataclass(frozen=True)
class Goal:
    """When one call of the method ends.

    Attributes:
        tolerance: The residual that suffices at an iterate.
        patience: Give up after this many steps.
        on_step: Called with each new iterate.
        last_alpha: At any larger ``alpha`` the result is only a start, and needs no certificate.
    """

    tolerance: Callable[[Iterate], float]
    patience: float = math.inf
    on_step: Callable[[Iterate], None] = lambda _: None
    last_alpha: float = math.inf

    def is_met(self, iterate: Iterate) -> bool:
        return iterate.residual <= self.tolerance(iterate) < math.inf


def minimize_dual(
    iterate: Iterate, run: Run, goal: Goal, checks: int = 4
) -> tuple[Iterate, Reason]:
    """Minimise ``Phi`` from ``iterate``. Return the best iterate and why it is the last.

    If a true adjoint overturns the end this many ``checks``, its own rounding is to blame, and
    plain steps take over. They update ``p`` and do not solve for it.
    """
    progress, is_last = _Progress(iterate), iterate.cost.alpha <= goal.last_alpha
    while not goal.is_met(iterate):
        if reason := run.reason_to_stop() or progress.obstacle(iterate, goal):
            return progress.best.without_drift(), reason
        tolerance = _cg_tolerance(iterate, run.options, goal)
        if (span := run.system.span(iterate.model, iterate.cost.alpha)) is not None:
            iterate, step = span_step(
                iterate, span, run, tolerance, goal.tolerance(iterate), is_last
            )
        else:
            iterate, step, reason = _plain_step(iterate, run, tolerance)
        run.record(step)
        if reason:
            last = iterate if reason is Reason.DUAL_ROUNDING else progress.best
            return last.without_drift(), reason
        progress.add(iterate)
        goal.on_step(iterate)
    if is_last and iterate.drift > 0:
        if not checks:
            run.system.give_up_span()
        return minimize_dual(iterate.without_drift(), run, goal, checks - 1)
    return iterate, Reason.TOLERANCE


def _plain_step(
    iterate: Iterate, run: Run, tolerance: float
) -> tuple[Iterate, Step, Reason | None]:
    """Take the paper's step, or tell why there is none."""
    options, derivative = run.options, iterate.response.derivative
    load = paired(iterate.model, iterate.descent)
    iterate.shrink()
    direction = run.system.solve(iterate.model, derivative, iterate.cost.alpha, load, tolerance)
    del load
    steps = direction.cg_iterations
    if options.stop_at_rounding and _is_lost_in_rounding(iterate, direction):
        return iterate, iterate.as_step(0.0, steps), Reason.DUAL_ROUNDING
    if (accepted := find_step(iterate, direction, options)) is None:
        return iterate, iterate.as_step(0.0, steps), _why_no_step(iterate, direction, options)
    iterate.shrink()
    iterate = iterate.moved(direction, *accepted)
    del direction
    return iterate, iterate.as_step(accepted[0], steps), None


def predict(model: Model, cost: ControlCost, guess: Guess, forcing: float, run: Run) -> Iterate:
    """Take a full Newton step from the guess's ``eta``, with the prox linearised at its ``p``.

    A solution for another mesh or another ``alpha`` knows the active set much better than its
    ``eta`` does, whose errors reach the control multiplied by ``1/alpha``.
    """
    eta, p, drift, span = guess.eta, guess.own_p, guess.drift, run.system.span(model, cost.alpha)
    if p is None or (drift > 0 and span is None):
        p, drift = model.dual_control(eta), 0.0
    response = cost.respond(guess.p)
    derivative, control = response.derivative, np.empty_like(p)
    derivative.apply((p - guess.p) / cost.alpha, control)
    control += response.control
    del response, guess
    if span is not None:
        search = SpanSearch(model, cost, span, eta, p, drift)
        return predict_in_span(search, control, derivative, forcing, run)

    load = paired(model, model.S(control) - eta)
    del control
    if (residual := model.norm(load[1], load[0])) == 0:
        return Iterate(model, cost, eta, p)
    direction = run.system.solve(model, derivative, cost.alpha, load, forcing * residual)
    del load
    exact = direction.accuracy == 0
    iterate = Iterate(model, cost, eta + direction.d, p - direction.adjoint if exact else None)
    run.record(iterate.as_step(1.0, direction.cg_iterations))
    return iterate


def fenchel_gap(model: Model, cost: ControlCost, p: Array, response: Response) -> float:
    """Return ``G(u) + G*(p) - <p, u>``: which is zero if ``u`` is the response to ``p``."""
    optimal = cost.respond(p)
    gain = model.inner(p, optimal.control - response.control)
    return max(gain + cost.value(response) - cost.value(optimal), 0.0)


def _cg_tolerance(iterate: Iterate, options: Options, goal: Goal) -> float:
    residual = iterate.residual
    unit = max(iterate.scale, residual) if options.relative_forcing else 1.0
    forcing = options.forcing * (residual / unit) ** options.forcing_exponent
    tolerance = min(forcing, options.max_forcing) * residual
    if options.relative_forcing:
        tolerance = max(tolerance, 0.5 * goal.tolerance(iterate))
    # An exact solve (forcing = 0) ends where rounding does.
    return max(min(tolerance, options.max_cg_tolerance), 1e-16 * residual)


def _is_lost_in_rounding(iterate: Iterate, direction: Direction) -> bool:
    return abs(direction.decrease) <= np.spacing(abs(iterate.dual_objective))


def _why_no_step(iterate: Iterate, direction: Direction, options: Options) -> Reason:
    if options.line_search == "armijo" and is_flat(iterate, direction):
        return Reason.DUAL_ROUNDING if options.stop_at_rounding else Reason.ROUNDING
    return Reason.ROUNDING if _is_noise(iterate) else Reason.LINE_SEARCH


def _is_noise(iterate: Iterate) -> bool:
    return iterate.residual <= 1e-4 * iterate.scale and iterate.residual <= 10 * iterate.noise()


class _Progress:
    """Keeps the best iterate, and notices when no better one will come."""

    def __init__(self, start: Iterate) -> None:
        self.best = start
        self._steps = self._idle_steps = 0

    def add(self, iterate: Iterate) -> None:
        self._steps += 1
        halved = iterate.residual <= 0.5 * self.best.residual
        self._idle_steps = 0 if halved else self._idle_steps + 1
        if iterate.residual <= self.best.residual:
            self.best = iterate

    def obstacle(self, iterate: Iterate, goal: Goal) -> Reason | None:
        if not math.isfinite(iterate.residual + iterate.scale):
            return Reason.DIVERGED
        if self._steps >= goal.patience:
            return Reason.MAX_ITERATIONS
        if self._idle_steps >= 2:
            self._idle_steps = 0
            if _is_noise(iterate):
                return Reason.ROUNDING
        return None
