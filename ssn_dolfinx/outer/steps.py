"""Nonlinear models, by a sequence of quadratic ones in which the penalty stays exact.

A step minimises a model with the Hessian of ``J`` (Gauss-Newton) or with that of the Lagrangian.
The first serves while the objective falls fast, and the second converges superlinearly. A
proximal term, whose weight follows the agreement with the true objective, acts as a trust region
and outweighs negative curvature. A line search makes use of steps that are too long.
"""

import math
from dataclasses import replace

from ssn_dolfinx._parallel import NonFiniteError, dot
from ssn_dolfinx.linalg.errors import StateSolveError
from ssn_dolfinx.newton.envelope import misfit
from ssn_dolfinx.newton.history import Reason, Step
from ssn_dolfinx.newton.model import Model, Point
from ssn_dolfinx.newton.primal import state_gradient
from ssn_dolfinx.newton.primal_system import NegativeCurvature
from ssn_dolfinx.newton.run import Run
from ssn_dolfinx.outer import scales
from ssn_dolfinx.outer.merit import Merit, noise
from ssn_dolfinx.outer.problem import Affine, Goal, Problem, Solution, Solver, Start
from ssn_dolfinx.outer.relative import RelativeSizes
from ssn_dolfinx.outer.search import Candidate, ModelStep, Search

#: Without alpha, the damping stays above this, where rounding is still harmless.
_LEAST_DAMPING = 1e-11
#: Gauss-Newton steps go on while each takes this fraction off the objective.
_FAST = 0.2


def nonlinear_steps(inner: Solver, run: Run) -> Solver:
    """Return a solver for any model, given one for quadratic models."""

    def solve(problem: Problem, start: Start, goal: Goal) -> tuple[Solution, Reason]:
        assert isinstance(start, Solution)
        loop = _Loop(problem, start, goal, run, inner)
        reason = loop.minimize()
        return replace(loop.current, damping=loop.damping), reason

    return solve


class _Loop:
    def __init__(
        self, problem: Problem, start: Solution, goal: Goal, run: Run, inner: Solver
    ) -> None:
        self._problem, self._goal, self._run, self._inner = problem, goal, run, inner
        self._model, self._comm = problem.model, start.linear.comm
        self._terms = [*problem.terms, *(envelope.term for envelope in problem.envelopes)]
        self._merit = Merit(problem, start)
        contacts = (*self._merit.contacts(start.point), *self._merit.direct)
        self.current = replace(start, contacts=contacts, gap=None, control_error=None)
        self._wants_exact = start.damping is not None or not self._has_curvature()
        self._metric = problem.metric
        self._may_damp = problem.cost.is_pointwise
        is_few = self._comm.allreduce(start.control.size) <= scales.MOST_GROUPS
        self._sizes = (
            RelativeSizes(self._comm, start.control) if is_few and self._may_damp else None
        )
        has_norm = problem.cost.alpha > 0 or self._model.structure.has_control_norm
        self._least_damping = 0.0 if has_norm else _LEAST_DAMPING
        self.damping = start.damping if start.damping is not None else 0.0 if has_norm else 1e-2
        if run.options.discrepancy:
            self.damping = 1.0
        self._least_scale, self._forcing, self._was_exact = 0.0, 0.1, True

    def minimize(self) -> Reason:
        run, goal = self._run, self._goal
        least, idle, small_steps, failures, first = math.inf, 0, 0, 0, 0.0
        for _ in range(run.options.max_outer_iterations):
            if reason := run.reason_to_stop():
                return reason
            step, reason = self._step()
            if step is None:
                return reason
            scale = self._scale(step)
            first = first or scale
            if not scale <= 1e12 * first:
                return Reason.DIVERGED
            tolerance = max(goal.strictness * run.tolerance(scale), 1e-13 * scale)
            if reason is not Reason.TOLERANCE:
                tolerance = max(
                    tolerance, 2 * step.target.residual * (reason is Reason.DUAL_ROUNDING)
                )
            # A step that only the damping keeps short proves nothing, unless less does not help.
            is_small = step.size <= tolerance or self._is_within_the_gap(step)
            small_steps = small_steps + 1 if is_small else 0
            is_damped = self.damping * step.length > 0.5 * step.size**2
            is_last = is_small and (
                not is_damped or small_steps >= 3 > self.damping or self.damping <= 1e-8
            )

            before = self._merit.of(self.current)
            length, failure = self._search(step, is_small, is_last)
            self.current = replace(self.current, residual=step.size)
            after = self._merit.of(self.current)
            run.record(
                Step(
                    kind="lagrange" if step.is_exact else "gauss-newton",
                    alpha=self._problem.cost.alpha,
                    objective=after,
                    residual=step.size,
                    step_length=length,
                    inactive_measure=run.history[-1].inactive_measure if run.history else 0.0,
                )
            )
            if failure is not None:
                if failures < 3 and self._may_damp and step.size > 1e-6 * scale:
                    failures, self._wants_exact = failures + 1, not self._has_curvature()
                    self.damping = 10 * max(self.damping, step.size**2 / step.length)
                    continue
                return Reason.ROUNDING if step.size <= 1e-6 * scale else failure
            point, discrepancy, failures = self.current.point, run.options.discrepancy, 0
            if discrepancy and misfit(point.value, self._terms, point) <= discrepancy:
                return Reason.DISCREPANCY
            if is_last or (length == 1 and not is_damped and step.size <= goal.suffices(point)):
                return Reason.STATIONARY
            least, idle = min(least, step.size), 0 if step.size < least / 2 else idle + 1
            if (
                idle >= 10
                and abs(step.promised) <= noise(self.current)
                and step.size <= 1e-5 * scale
            ):
                return Reason.ROUNDING
            self._wants_exact = before - after < _FAST * abs(before) or not self._has_curvature()
            self._forcing = min(0.1, max(step.size / scale, 1e-6) ** 0.75)
            goal.keep(lambda: self.current)
        return Reason.MAX_OUTER_ITERATIONS

    def _step(self) -> tuple[ModelStep | None, Reason]:
        """Minimise a model, with more damping for as long as it is not convex."""
        current, problem = self.current, self._problem
        is_exact = self._wants_exact and not self._model.structure.is_affine
        linear = self._merit.curved(current) if is_exact else current.linear
        if self._metric is None or self._sizes is not None:
            self._rescale(linear)
        assert self._metric is not None
        while self.damping < 1e12:
            quadratic = replace(
                problem, model=Affine(linear), metric=self._metric, damping=self.damping
            )
            goal = Goal(
                lambda point, linear=linear: self._forcing * self._size(linear, point),  # type: ignore[misc]
                0.1 * self._goal.strictness,
                forcing=self._forcing,
            )
            try:
                start = replace(current, point=self._base(linear), linear=linear, adjoint=None)
                target, reason = self._inner(quadratic, start, goal)
            except NegativeCurvature as found:
                if is_exact and (
                    not self._may_damp
                    or (self._was_exact and self._has_curvature() and current.linear.is_convex)
                ):
                    is_exact, linear = False, current.linear
                    continue
                if not self._may_damp:
                    raise ValueError(
                        "variational=True needs a convex J. Use a quadrature element."
                    ) from None
                self.damping = found.outweighed(self._comm, self.damping, self._metric)
                continue
            if reason in (Reason.DIVERGED, Reason.LINE_SEARCH) and self._may_damp:
                self.damping = max(10 * self.damping, 1e-4)
                continue
            if not (reason.converged or reason is Reason.ROUNDING):
                self.current = replace(current, remark=target.remark)
                return None, reason
            self._was_exact = is_exact
            self._merit.take_multipliers(target)
            move = target.control - current.control
            if self._sizes is not None and self._sizes.is_rash(move) and self.damping < 1e3:
                self.damping = max(4 * self.damping, 1e-6)
                continue
            promised = self._merit.of(current) - self._merit.of(target)
            length = dot(self._comm, move, self._metric, move)
            return ModelStep(
                target, self._size(linear, target.point), length, promised, is_exact
            ), reason
        return None, Reason.DIVERGED

    def _is_within_the_gap(self, step: ModelStep) -> bool:
        """A model with terms is minimised only up to a gap, so no step can promise less."""
        if step.target.response is not None or not self._merit.direct:
            return False
        objective = self._merit.of(self.current)
        return max(step.promised, step.size**2 / 2) <= max(self._run.options.rtol, 1e-9) * abs(
            objective
        )

    def _rescale(self, linear: Model) -> None:
        point, source = self.current.point, self.current.linear if self._has_curvature() else linear
        self._metric = scales.metric(source, self._problem.cost, self._terms, point)
        if self._sizes is not None:
            self._metric = self._sizes.metric(point.control, self._metric)

    def _has_curvature(self) -> bool:
        matrices = self.current.linear.matrices
        return matrices is None or matrices.observes_state

    def _base(self, linear: Model) -> Point:
        return linear.at(linear.point.control, linear.point.state + linear.shift)

    def _size(self, linear: Model, point: Point) -> float:
        """Return the distance from the current point, in the norm of the model's curvature."""
        assert self._metric is not None
        current, comm = self.current, self._comm
        move, change = point.control - current.control, point.state - current.point.state
        norm = self._problem.cost.alpha * linear.weights + self.damping * self._metric
        squared = abs(dot(comm, change, linear.M(change))) + dot(comm, move, norm, move)
        for old, new in zip(current.contacts, self._merit.contacts(point), strict=False):
            squared += abs(old.term.inner(new.gradient - old.gradient, new.z - old.z))
        return math.sqrt(squared)

    def _scale(self, step: ModelStep) -> float:
        assert self._metric is not None
        size = scales.size(self._metric, step.target.control, self._comm)
        self._least_scale = self._least_scale or 1e-6 * max(size, step.size)
        return max(size, self._least_scale)

    def _search(
        self, step: ModelStep, is_small: bool, is_last: bool
    ) -> tuple[float, Reason | None]:
        """Move towards the model's minimiser. Return the share of the step, or the failure."""
        search = Search(self._problem, self._merit, self.current, step)
        for candidate in search.candidates(is_small, self._is_convex()):
            if self._move(step.target, candidate, is_last):
                self._adapt(step, candidate.t, candidate.agreement, is_small)
                return candidate.t, None
        return 0.0, search.failure

    def _is_convex(self) -> bool:
        return self._model.structure.is_affine and self.current.linear.is_convex

    def _move(self, target: Solution, candidate: Candidate, is_last: bool) -> bool:
        """Make a point the current one, unless the model cannot be linearised there."""
        point = candidate.point
        contacts = (*self._merit.contacts(point), *self._merit.direct)
        if is_last and not self._model.structure.is_affine:
            # This adjoint is as accurate as the step is small, and saves a factorisation.
            linear, gradient = target.linear, target.gradient
        else:
            try:
                linear = self._model.linearize(point)
            except (StateSolveError, NonFiniteError):
                return False
            gradient = lambda: state_gradient(linear, point, contacts)  # noqa: E731
        self._merit.blend_loads(target, candidate.t)
        self.current = replace(
            target,
            control=point.control,
            state=point.state,
            alpha=self._problem.cost.alpha,
            multipliers={**self.current.multipliers, **target.multipliers},
            stiffness={**self.current.stiffness, **target.stiffness},
            point=point,
            linear=linear,
            gradient=gradient,
            control_cost=candidate.control_cost,
            contacts=contacts,
            gap=None,
            control_error=None,
        )
        return True

    def _adapt(self, step: ModelStep, t: float, agreement: float, is_small: bool) -> None:
        if not self._may_damp or step.length == 0:
            return
        curvature = step.size**2 / step.length
        if self._is_convex() and not self._run.options.discrepancy:
            self.damping /= 10
        elif t < 1 or agreement < 0.25:
            self.damping = max(2 * self.damping, 0.3 * (1 / min(t, 0.5) - 1) * curvature)
        elif self._run.options.discrepancy:
            # Stopping at the noise level regularises only if the steps towards it are small.
            self.damping /= 2
        elif agreement > 0.5:
            self.damping /= 100 if is_small else 10 if abs(agreement - 1) < 0.15 else 3
            if self.damping < 1e-4 * curvature and self._least_damping == 0:
                self.damping = 0.0
        self.damping = max(self.damping, self._least_damping)
