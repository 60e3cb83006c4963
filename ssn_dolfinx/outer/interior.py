"""Interior steps before a solver of quadratic models with terms, or in its place.

They follow the central path with Mehrotra's predictor and corrector.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssn_dolfinx._parallel import dot
from ssn_dolfinx.newton.history import Reason, Step
from ssn_dolfinx.newton.interior import Inside, Path, margin
from ssn_dolfinx.newton.primal_system import NegativeCurvature, PrimalSystem
from ssn_dolfinx.newton.run import Run
from ssn_dolfinx.outer import scales
from ssn_dolfinx.outer.problem import Goal, Problem, Solution, Solver, Start, attempt

#: The Newton steps that may follow an earlier solution, and those that may follow interior steps.
_WARM_STEPS, _LAST_STEPS = 10, 6
#: Those that may be taken in full after a nonlinear step.
_NEAR_STEPS = 8
_MOST_STEPS = 100
#: Where rounding ends the path, its gap may exceed the tolerance by this factor.
_LENIENCE = 30.0


@dataclass(frozen=True)
class _End:
    """A point of the path. ``excess`` is the ratio of its gap to the tolerance."""

    start: Start
    gap: float
    excess: float


def interior_start(inner: Solver, system: PrimalSystem, run: Run) -> Solver:
    """Return ``inner``, started near the solution unless it has a start that serves."""
    most_forcing = 1.0

    def solve(problem: Problem, start: Start, goal: Goal) -> tuple[Solution, Reason]:
        nonlocal most_forcing
        if problem.envelopes or not problem.terms or any(t.cones is None for t in problem.terms):
            return inner(problem, start, goal)
        if start.is_warm and 0 < goal.forcing <= most_forcing and _is_tracking(problem):
            # The last nonlinear step has all but found the active set.
            stiff = replace(start, stiffness={None: scales.stiffened(1.0)})
            if found := attempt(
                inner, problem, stiff, replace(goal, is_near=True), run, _NEAR_STEPS
            ):
                return found
            most_forcing = goal.forcing / 10
        if start.is_warm and (found := attempt(inner, problem, start, goal, run, _WARM_STEPS)):
            return found
        try:
            end = _follow(problem, start, goal, system, run)
        except NegativeCurvature:
            # Far from the bounds, they do not yet outweigh it.
            end = None
        if end is None:
            return inner(problem, start, goal)
        if end.excess > _LENIENCE or run.reason_to_stop():
            return inner(problem, end.start, goal)
        # Semismooth steps make bounds and zeros exact, but need a solution that is not degenerate.
        has_norm = problem.cost.alpha > 0
        is_plain = all(
            term.output is None or term.is_dense or (has_norm and term.is_box)
            for term in problem.terms
        )
        steps = 3 * _LAST_STEPS if is_plain else _LAST_STEPS * has_norm
        is_worth_it = not problem.cost.is_quadratic or (is_plain and has_norm)
        may_sharpen = steps and is_worth_it and goal.enough is None
        # If the optimal control is zero, its size sets a tolerance that rounding does not allow.
        residual = math.sqrt(2 * end.gap)
        near = replace(goal, is_near=True, enough=lambda _: 1e-10 * residual)
        if may_sharpen and (found := attempt(inner, problem, end.start, near, run, steps)):
            return found
        assert end.start.point is not None
        for snap in scales.SNAPS:
            soft = {k: scales.softened(v) for k, v in end.start.stiffness.items()}
            with run.patience(0):
                solution, _ = inner(
                    problem, replace(end.start, stiffness={**soft, None: (snap, snap)}), goal
                )
            if scales.is_harmless(
                problem.terms,
                end.start.point,
                solution.point,
                end.gap,
                run.options.state_bounds_rtol / 2,
            ):
                break
        stiffness = end.start.stiffness
        multipliers = {
            c.term.output: scales.cleaned(c, stiffness[c.term.output][0]) for c in solution.contacts
        }
        solution = replace(solution, multipliers={**solution.multipliers, **multipliers})
        return replace(solution, stiffness=stiffness, residual=residual), Reason.TOLERANCE

    return solve


def _is_tracking(problem: Problem) -> bool:
    """Tell whether only the equation's curvature keeps a model from the dual method."""
    matrices = problem.model.linearize().matrices
    has_outputs = any(term.output is not None for term in problem.terms)
    return problem.cost.alpha > 0 and not has_outputs and bool(matrices and matrices.observes_state)


def _follow(
    problem: Problem, start: Start, goal: Goal, system: PrimalSystem, run: Run
) -> _End | None:
    """Return the best point, unless the path ends far away, as where the terms cannot be met."""
    smooth, point = problem.smooth(), start.point
    assert point is not None
    model, metric = smooth.model, smooth.metric
    energy, firsts = scales.stakes(smooth, point, problem.terms)
    if not 0 < energy < math.inf:
        return None
    margins = {t: margin(t, energy, first * scales.unit(t, metric)) for t, first in firsts.items()}
    path = Path([Inside(term, point, energy, own) for term, own in margins.items()], system)
    if not path.barriers:
        return None
    gap = first = path.gap()
    has_outputs = any(term.output is not None for term in problem.terms)
    best, least, infeasibility, idle = None, math.inf, 1.0, 0

    for _ in range(_MOST_STEPS):
        if run.reason_to_stop():
            break
        shift = np.where(smooth.diagonal > 0, 0.0, max(1e-4 * gap / first, 1e-13) * metric)
        hessian = path.hessian(smooth, point, shift)
        predictor = path.move(smooth, point, hessian, path.towards(0.0), 0.05)
        reach = min(1.0, *predictor.reach)
        target = gap * min(max(path.gap(reach) / gap, 0.01) ** 3, 1.0)
        # What CG leaves of the load is an error of the multipliers, and is to fall with the gap.
        bound = (metric, gap / math.sqrt(first)) if has_outputs else None
        move = path.move(smooth, point, hessian, path.towards(target, True), 0.01, bound)
        move = path.lengthened(smooth, point, hessian, move, bound)
        if not (t := min(1.0, 0.98 * min(move.reach))) > 0:
            break
        path.advance(t, t)
        point = model.at(point.control + t * move.d, point.state + t * move.change)
        gap, infeasibility = path.gap(), (1 - t) * infeasibility
        objective = path.objective(smooth, point)
        run.record(
            Step(
                alpha=smooth.alpha,
                objective=objective,
                residual=math.sqrt(2 * abs(gap)),
                step_length=t,
                cg_iterations=predictor.cg_iterations + move.cg_iterations,
                inactive_measure=dot(model.comm, model.weights),
            )
        )
        error = spoilt = max(gap, 0.1 * infeasibility * first)
        excess = error / max(
            goal.gap(run, max(abs(objective), 1e-6 * energy)) / 2, goal.suffices(point) ** 2 / 10
        )
        if has_outputs and excess <= 1e3:
            residual = path.gradient(smooth, point) * model.free
            spoilt += 0.01 * math.sqrt(first * dot(model.comm, residual, residual / metric))
        idle = 0 if spoilt < 0.9 * least else idle + 1
        if spoilt < least or (best is not None and best.excess > _LENIENCE >= excess):
            stiffness = {term.output: scales.stiffened(own) for term, own in firsts.items()}
            found = replace(start, point=point, multipliers=path.multipliers(), stiffness=stiffness)
            best, least = _End(found, error, excess), spoilt
        if excess <= 1 or idle >= (2 if excess <= _LENIENCE else 8) or not 0 < gap < 1e6 * first:
            break
    return best if best is not None and (best.gap <= 1e-3 * first or best.excess <= 1) else None
