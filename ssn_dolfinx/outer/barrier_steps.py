"""Interior steps for a nonlinear model: one Newton step for each linearisation.

Where the quadratic models are hard themselves, solving each would cost as much as this whole path.
The gap is lowered whenever the iterate is near the path. A step is accepted if the Lagrangian
exceeds its model by less than the step promises, and damping outweighs negative curvature.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssn_dolfinx._parallel import NonFiniteError, dot
from ssn_dolfinx.linalg.errors import StateSolveError
from ssn_dolfinx.newton.envelope import Envelope, Term
from ssn_dolfinx.newton.history import Reason, Step
from ssn_dolfinx.newton.interior import Inside, Move, Path, margin
from ssn_dolfinx.newton.model import Model
from ssn_dolfinx.newton.primal import Smooth, state_gradient
from ssn_dolfinx.newton.primal_system import NegativeCurvature, PrimalSystem
from ssn_dolfinx.newton.run import Run
from ssn_dolfinx.outer import scales
from ssn_dolfinx.outer.problem import (
    Affine,
    Effort,
    Goal,
    Problem,
    Solution,
    Solver,
    Start,
    attempt,
)

#: The Newton steps that may follow an earlier solution, and those that may follow interior steps.
_WARM_STEPS, _LAST_STEPS = 20, 10
#: The share of the way to the boundary that a step may go.
_FRACTION = 0.99


def barrier_steps(
    inner: Solver, system: PrimalSystem, run: Run, pays: Callable[[Problem, Solution], bool]
) -> Solver:
    """Return ``inner``, led to the solution by interior steps where that ``pays``."""

    def solve(problem: Problem, start: Start, goal: Goal) -> tuple[Solution, Reason]:
        assert isinstance(start, Solution)
        terms = [*problem.terms, Term(problem.cost.prox, None, "the penalty")]
        is_conic = problem.cost.is_pointwise and all(term.cones is not None for term in terms)
        if (
            not is_conic
            or (problem.cost.is_quadratic and not problem.terms)
            or not pays(problem, start)
        ):
            return inner(problem, start, goal)
        if start.is_warm and (found := attempt(inner, problem, start, goal, run, _WARM_STEPS)):
            return found
        try:
            loop = _Loop(problem, terms, start, goal, system, run)
            reason = loop.follow() if loop.path.barriers else None
            solution = loop.solution()
        except (StateSolveError, NonFiniteError):
            return inner(problem, start, goal)
        if reason is None:
            return inner(problem, solution if loop.is_near else start, goal)
        # Semismooth steps make bounds and zeros exact, but need a solution that is not degenerate.
        may_sharpen = not problem.cost.is_quadratic and all(t.is_dense for t in problem.terms)
        if reason.converged and may_sharpen:
            return attempt(inner, problem, solution, goal, run, _LAST_STEPS) or (solution, reason)
        return solution, reason

    return solve


class _Loop:
    def __init__(
        self,
        problem: Problem,
        terms: list[Term],
        start: Solution,
        goal: Goal,
        system: PrimalSystem,
        run: Run,
    ) -> None:
        self._model, self._goal, self._run, self._comm = problem.model, goal, run, start.linear.comm
        self._point, self._linear = start.point, start.linear
        self.path = Path([], system)
        self._is_least_squares = (
            start.linear.matrices is None or start.linear.matrices.observes_state
        )
        source = start.linear if self._is_least_squares else self._curved()
        self._metric = scales.metric(source, problem.cost, problem.terms, start.point)
        self._problem = replace(problem, metric=self._metric)
        smooth = self._smooth(start.linear)
        energy, self._firsts = scales.stakes(smooth, start.point, terms)
        # A wide barrier would forget the start, which chooses among the stationary points.
        size = abs(start.point.value) + abs(start.control_cost)
        size += sum(abs(term.value(term.argument(start.point))) for term in problem.terms)
        self._first = gap = min(energy, size or energy) * (1e-3 if start.is_warm else 0.1) or 1.0

        margins = {
            t: margin(t, gap, own * scales.unit(t, self._metric)) for t, own in self._firsts.items()
        }
        (lower, upper), inset = terms[-1].bounds, 0.1 * margins[terms[-1]]
        inside = np.clip(start.control, lower + inset, upper - inset)
        control = np.where((upper > lower) & (start.linear.free != 0), inside, start.control)
        if dot(self._comm, np.abs(control - start.control)):
            self._point = self._model.evaluate(control, start.point.state, Effort.ALL)
            self._linear = self._model.linearize(self._point)
        margins[terms[-1]] = 0.99 * inset
        self.path = Path([Inside(t, self._point, gap, own) for t, own in margins.items()], system)
        self._damping, self._residual, self._is_falling = 0.0, math.inf, self._is_least_squares

    @property
    def is_near(self) -> bool:
        return max(self.path.gap(), self._residual**2) <= 1e-3 * self._first

    def follow(self) -> Reason | None:
        """Return why the path ended, or None if it was lost."""
        run, path, short_steps = self._run, self.path, 0
        target, objective = path.gap(), math.inf
        for _ in range(run.options.max_outer_iterations):
            if reason := run.reason_to_stop():
                return reason
            if (found := self._move(target)) is None:
                return None
            smooth, move = found
            is_exact = smooth.model is not self._linear
            miss = sum(barrier.miss() for barrier in path.barriers)
            damped = self._damping * dot(self._comm, move.d, self._metric, move.d)
            if not (t := self._search(smooth, move)):
                return None
            before, objective = objective, path.objective(smooth, self._point)
            self._is_falling = self._is_least_squares and not before - objective < 0.2 * abs(
                objective
            )
            self._residual = math.sqrt(abs(move.decrement) + 2 * path.gap())
            step = Step(
                alpha=smooth.alpha,
                objective=objective,
                residual=self._residual,
                step_length=t,
                inactive_measure=dot(self._comm, self._linear.weights),
            )
            run.record(replace(step, cg_iterations=move.cg_iterations))
            run.record(replace(step, kind="lagrange" if is_exact else "gauss-newton"))

            least = self._goal.gap(run, max(abs(objective), 1e-6 * self._first)) / 2
            error = max(move.decrement + 10 * damped, miss * (1 - t))
            if max(error, miss, path.gap() / 2) <= least:
                return Reason.STATIONARY
            # Without convexity, the solution should take shape before the bounds bite.
            if error <= (0.05 if self._damping else 3) * target:
                target = max(least, target * min(0.2, max(0.03, 30 * target / self._first)))
            short_steps = short_steps + 1 if t < 0.02 else 0
            if short_steps >= 10:
                return Reason.STATIONARY if max(error, miss, target) <= 30 * least else None
            self._goal.keep(self._checkpoint)
        return Reason.MAX_OUTER_ITERATIONS

    def solution(self) -> Solution:
        """Move the entries that are all but at a bound or a kink onto it."""
        own, point, rtol = self.path.terms[-1], self._point, self._run.options.state_bounds_rtol / 2
        for snap in scales.SNAPS:
            stiffness = snap * scales.unit(own.term, self._metric)
            contact = Envelope(own.term, own.multiplier(), stiffness).at(point.control)
            if self._problem.cost.is_quadratic:
                break
            self._point = self._model.evaluate(contact.nearest, point.state, Effort.ALL)
            if scales.is_harmless(self._problem.terms, point, self._point, self.path.gap(), rtol):
                break
        if self._point is not point:
            self._linear = self._model.linearize(self._point)
        return replace(self._checkpoint(), derivative=contact.derivative)

    def _checkpoint(self) -> Solution:
        point, linear, cost = self._point, self._linear, self._problem.cost
        contacts = tuple(
            Envelope(term, own.multiplier(), scales.softened((self._firsts[term],) * 2)[0]).at(
                term.argument(point)
            )
            for own in self.path.terms
            if (term := own.term).output is not None
        )
        return Solution(
            control=point.control,
            state=point.state,
            alpha=cost.alpha,
            multipliers=self.path.multipliers()
            | {c.term.output: scales.cleaned(c, self._firsts[c.term]) for c in contacts},
            stiffness={term.output: scales.stiffened(own) for term, own in self._firsts.items()},
            damping=self._damping,
            point=point,
            linear=linear,
            gradient=lambda: state_gradient(linear, point, contacts),
            control_cost=cost.value(cost.project(point.control)),
            residual=self._residual,
            contacts=contacts,
        )

    def _smooth(self, linear: Model) -> Smooth:
        return replace(self._problem, model=Affine(linear)).smooth()

    def _loads(self) -> dict[int, np.ndarray]:
        return {
            own.term.output: own.gradient()
            for own in self.path.terms
            if own.term.output is not None
        }

    def _curved(self) -> Model:
        linear, loads = self._linear, self._loads()
        if self._model.structure.is_affine:
            return linear
        gradient = linear.gradient.copy()
        for output, load in loads.items():
            gradient += linear.jacobians[output].transposed(load)
        return self._model.curve(linear, linear.adjoint(gradient), loads)

    def _move(self, target: float) -> tuple[Smooth, Move] | None:
        """Find a direction, with more damping for as long as the model is not convex."""
        smooth = self._smooth(self._linear if self._is_falling else self._curved())
        floor = np.where(smooth.diagonal > 0, 0.0, max(1e-4 * target / self._first, 1e-12))
        has_outputs = any(not term.is_dense for term in self._problem.terms)
        bound = (self._metric, 0.1 * math.sqrt(target)) if has_outputs else None
        while self._damping < 1e12:
            hessian = self.path.hessian(smooth, self._point, (floor + self._damping) * self._metric)
            try:
                return smooth, self.path.move(
                    smooth, self._point, hessian, self.path.towards(target), 0.03, bound
                )
            except NegativeCurvature as found:
                self._damping = found.outweighed(self._comm, self._damping, self._metric)
        return None

    def _search(self, smooth: Smooth, move: Move) -> float:
        point, loads, linear = self._point, self._loads(), smooth.model
        longest = t = min(1.0, _FRACTION * move.reach[0])
        noise = 1e-11 * abs(point.value) + 1e-13 * sum(
            dot(self._comm, np.abs(load), np.abs(linear.jacobians[k](point.state)))
            for k, load in loads.items()
        )
        while t > 1e-6 * longest:
            expected = linear.at(point.control + t * move.d, point.state + t * move.change)
            promised = t * (1 - t / 2) * move.decrement
            try:
                effort = Effort.KNOWN if self._model.structure.is_affine else Effort.NEAR
                trial = self._model.evaluate(expected.control, expected.state, effort)
                error = trial.value - expected.value - noise
                error += sum(
                    dot(self._comm, load, trial.outputs[k] - expected.outputs[k])
                    for k, load in loads.items()
                )
                if error <= 0.9 * promised:
                    self._point, self._linear = trial, self._model.linearize(trial)
                    break
            except (StateSolveError, NonFiniteError):
                pass
            t /= 2.5
        else:
            return 0.0
        self.path.advance(t, min(1.0, _FRACTION * move.reach[1]) * (t / longest))
        length = dot(self._comm, move.d, self._metric, move.d)
        if t < longest and length > 0:
            self._damping = max(
                2 * self._damping,
                0.1 * abs(move.decrement) / length * (not self._model.structure.is_affine),
            )
        elif error <= 0.5 * promised:
            self._damping = self._damping / 3 if self._damping > 1e-10 else 0.0
        return t
