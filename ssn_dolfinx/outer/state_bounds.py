"""Bounds on the state's dofs, by the augmented Lagrangian method."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssn_dolfinx._parallel import Array, Comm, anywhere, dot, largest
from ssn_dolfinx.newton.history import Reason, Step
from ssn_dolfinx.newton.model import ControlCost, Model, NodalTerm
from ssn_dolfinx.newton.run import Run
from ssn_dolfinx.outer.gauss_newton import GaussNewton, Nonlinear, Point
from ssn_dolfinx.outer.solution import Keeper, Solution, Start

#: The penalty parameter grows by at most this factor. A violation that outlasts it is final.
_MOST_GROWTH = 1e10


@dataclass(frozen=True)
class NodalBounds:
    """``lower <= y <= upper`` at dofs with these ``weights``, which are zero at Dirichlet dofs."""

    comm: Comm
    lower: Array
    upper: Array
    weights: Array

    def excess(self, state: Array) -> Array:
        return state - np.clip(state, self.lower, self.upper)

    def multiplier(self, old: Array, gamma: float, state: Array) -> Array:
        above = np.maximum(old + gamma * (state - self.upper), 0.0)
        return (above + np.minimum(old + gamma * (state - self.lower), 0.0)) * (self.weights > 0)

    def term(self, old: Array, gamma: float, state: Array) -> NodalTerm:
        new = self.multiplier(old, gamma, state)
        value = dot(self.comm, new - old, self.weights, new + old) / (2 * gamma)
        return NodalTerm(value, self.weights * new, gamma * self.weights * (new != 0))

    def pairing(self, multiplier: Array, state: Array) -> float:
        """Return the bounds' term of the Lagrangian, which no feasible state makes positive."""
        bound = np.where(multiplier > 0, self.upper, np.where(multiplier < 0, self.lower, 0.0))
        return dot(self.comm, multiplier, self.weights, state - bound)


def solve_with_state_bounds(
    problem: Nonlinear,
    cost: ControlCost,
    bounds: NodalBounds,
    run: Run,
    point: Point,
    start: Start | None,
    keep: Keeper,
) -> tuple[Solution, Reason]:
    """Minimise the objective over the controls whose states meet ``bounds``."""
    comm, rtol = bounds.comm, run.options.state_bounds_rtol
    multiplier = np.zeros_like(point.state)
    if start is not None and start.multiplier is not None:
        multiplier = start.multiplier
    loop = GaussNewton(problem, cost, run, point)
    loop.warm_up(start)

    def solution() -> Solution:
        inner, state = loop.solution(), loop.point.state
        # The Lagrangian's minimum is a lower bound on the optimal value.
        gap = None if inner.gap is None else inner.gap + abs(bounds.pairing(multiplier, state))
        violation = largest(comm, np.abs(bounds.excess(state)))
        return replace(
            inner, gap=gap, control_error=None, multiplier=multiplier, violation=violation
        )

    def state_scale() -> float:
        state = loop.point.state
        return largest(comm, np.maximum(np.abs(state), np.abs(state - bounds.excess(state))))

    if (
        largest(comm, np.abs(bounds.excess(point.state)) * (bounds.weights == 0))
        > rtol * state_scale()
    ):
        return solution(), Reason.INFEASIBLE
    direction = multiplier
    if not anywhere(comm, multiplier):
        reason = loop.minimize(lambda _: keep(solution))
        direction = bounds.excess(loop.point.state)
        if not reason.converged or largest(comm, np.abs(direction)) <= rtol * state_scale():
            return solution(), reason
    first = gamma = 10 * _stiffness(loop.model, cost, bounds, direction)
    if not math.isfinite(gamma):
        return solution(), Reason.INFEASIBLE

    scale, error = state_scale(), math.inf if direction is not multiplier else 0.0
    # No relative tolerance can be met where the bounds allow only the state zero.
    least_scale = 1e-4 * scale
    for _ in range(run.options.max_outer_iterations):
        loop = GaussNewton(problem, cost, run, loop.point, partial(bounds.term, multiplier, gamma))
        accuracy = min(1e-3, 1e-2 * error / scale)
        reason = loop.minimize(lambda _: keep(solution), accuracy)
        if not reason.converged:
            return solution(), reason
        state, old = loop.point.state, multiplier
        multiplier = bounds.multiplier(old, gamma, state)
        # This measures the violation and the lack of complementarity at once.
        before, error = error, largest(comm, np.abs(multiplier - old)) / gamma
        scale = max(state_scale(), least_scale)
        run.record(
            Step(
                kind="multiplier",
                alpha=cost.alpha,
                objective=problem.state_cost(state) + loop.point.control_cost,
                residual=error,
                inactive_measure=loop.model.measure(loop.point.response.derivative),
            )
        )
        if error <= rtol * scale:
            if accuracy <= run.options.rtol:
                return solution(), reason
            error = 0.0
        elif error > before / 20:
            if problem.is_affine and _proves_infeasible(loop.model, cost, bounds, state):
                return solution(), Reason.INFEASIBLE
            if gamma < _MOST_GROWTH * first:
                gamma *= 10
            elif error > 0.9 * before:
                return solution(), Reason.INFEASIBLE if error > 1e-6 * scale else Reason.ROUNDING
    return solution(), Reason.MAX_OUTER_ITERATIONS


def _stiffness(model: Model, cost: ControlCost, bounds: NodalBounds, direction: Array) -> float:
    """Return the curvature of the objective against a move of the state along ``direction``."""
    p = model.pull_back(bounds.weights * direction)
    if (reach := model.inner(p, p)) == 0:
        return math.inf
    curvature = cost.alpha + model.norm(model.S(p)) ** 2 / reach
    return curvature * dot(bounds.comm, direction, bounds.weights, direction) / reach


def _proves_infeasible(model: Model, cost: ControlCost, bounds: NodalBounds, state: Array) -> bool:
    """Apply Farkas' lemma: see if even the best control leaves a weighted violation positive."""
    excess = bounds.excess(state) * (bounds.weights > 0)
    p = model.pull_back(-bounds.weights * excess)
    size = dot(bounds.comm, excess, bounds.weights, excess)
    if size == 0 or (reach := model.inner(p, p)) == 0:
        return size > 0
    # Unless the admissible set stops it, this control overshoots by many orders of magnitude.
    best = cost.changed(alpha=1e-14 * reach / size, factor=0.0).respond(p).control
    return bounds.pairing(excess, model.offset) - model.inner(p, best) > 1e-3 * size
