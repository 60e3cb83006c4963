"""The line search from an iterate of a nonlinear problem to the minimiser of its model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from ssn_dolfinx._parallel import NonFiniteError, dot
from ssn_dolfinx.linalg.errors import StateSolveError
from ssn_dolfinx.newton.history import Reason
from ssn_dolfinx.newton.model import Point
from ssn_dolfinx.outer.merit import Merit, noise
from ssn_dolfinx.outer.problem import Effort, Problem, Solution


@dataclass(frozen=True)
class ModelStep:
    """The way to the minimiser of a model.

    Attributes:
        size: Its length, in the norm of the model's curvature.
        length: Its squared length in the metric.
        promised: The decrease of the model without its proximal term.
    """

    target: Solution
    size: float
    length: float
    promised: float
    is_exact: bool


@dataclass(frozen=True)
class Candidate:
    """A point at the share ``t`` of a step, and the share of the expected gain that it has."""

    t: float
    point: Point
    control_cost: float
    agreement: float


class Search:
    """All methods are collective.

    Attributes:
        failure: Why the last point that was tried did not serve.
    """

    def __init__(self, problem: Problem, merit: Merit, current: Solution, step: ModelStep) -> None:
        self._problem, self._merit, self._current, self._step = problem, merit, current, step
        self.failure = Reason.LINE_SEARCH

    def candidates(self, is_small: bool, is_convex: bool) -> Iterator[Candidate]:
        """Offer the points at which the true objective agrees, the farthest first."""
        current, promised = self._current, self._step.promised
        if current.point.defect is not None:
            promised += self._merit.take_adjoint(current.point, self._step.target)
        merit, rounding, t = self._merit.of(current), noise(current), 1.0
        if is_convex and promised > 100 * rounding and not is_small:
            t = self._best_length(merit)
        while t > 1e-10:
            control_cost = self._control_cost(t)
            # The model falls along a parabola, whose lowest point is at the step's end.
            expected = t * (2 - t) * promised
            self.failure = Reason.STATE_SOLVE
            for point in self._trials(t):
                self.failure, gain = Reason.LINE_SEARCH, merit - self._merit(point, control_cost)
                if not math.isfinite(gain):
                    continue
                is_doubtful = -100 * rounding <= gain < 1e-3 * expected <= 0.1 * rounding
                if t == 1 and is_doubtful and not is_small:
                    rounding = max(rounding, 2 * self._state_error(merit))
                if point.defect is not None:
                    is_accepted = 0.25 * expected <= gain <= 2 * expected
                elif expected > rounding and not is_small:
                    is_accepted = gain >= 1e-3 * expected
                else:
                    is_invisible = is_small or self._step.size**2 <= 0.01 * rounding
                    is_accepted, gain = is_invisible or gain >= -rounding, expected
                if is_accepted:
                    yield Candidate(t, point, control_cost, gain / expected if expected else 1.0)
            t /= 2.5

    def _state_error(self, merit: float) -> float:
        """Return how much the current merit changes when its state is solved further."""
        current, model = self._current, self._problem.model
        if model.structure.is_affine or current.point.defect is not None:
            return 0.0
        try:
            point = model.evaluate(current.control, current.point.state, Effort.NEAR)
        except (StateSolveError, NonFiniteError):
            return 0.0
        return abs(merit - self._merit(point, current.control_cost))

    def _control_cost(self, t: float) -> float:
        """Return ``G`` along the step, with the chord in place of ``g``."""
        current, target, cost = self._current, self._step.target, self._problem.cost
        move = target.control - current.control
        sag = cost.alpha / 2 * t * (1 - t) * current.linear.inner(move, move) * cost.is_pointwise
        return (1 - t) * current.control_cost + t * target.control_cost - sag

    def _best_length(self, before: float) -> float:
        """Minimise along the step, which takes no PDE solve. Near a kink, halving would crawl."""

        def merit(logarithm: float) -> float:
            t = math.exp(logarithm)
            point = next(self._trials(t), None)
            return math.inf if point is None else self._merit(point, self._control_cost(t))

        if before - merit(0.0) >= 0.7 * self._step.promised:
            return 1.0
        with np.errstate(invalid="ignore"):
            found = minimize_scalar(
                merit, bounds=(-14, 0), method="bounded", options={"xatol": 0.05}
            )
        return math.exp(found.x)

    def _trials(self, t: float) -> Iterator[Point]:
        """Offer the point on the equation; if that is not near, also the one off it."""
        current, target, model = self._current, self._step.target, self._problem.model
        control = (
            target.control if t == 1 else current.control + t * (target.control - current.control)
        )
        change = t * (target.point.state - current.point.state)
        guess, comm = current.point.state + change, current.linear.comm
        try:
            point = model.evaluate(
                control, guess, Effort.KNOWN if model.structure.is_affine else Effort.NEAR
            )
            yield point
            miss = point.state - guess
            if dot(comm, miss, miss) <= dot(comm, change, change):
                return
        except (StateSolveError, NonFiniteError):
            pass
        if not model.structure.has_one_state:
            if current.point.defect is None:
                self._merit.leave_equation(target, is_whole_step=t == 1)
            try:
                yield model.evaluate(control, guess, Effort.NONE)
            except NonFiniteError:
                return
