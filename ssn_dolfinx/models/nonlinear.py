"""The solution of one stage's equation: by PETSc's SNES, and by a homotopy where that fails."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from ssn_dolfinx._parallel import Array, NonFiniteError, anywhere, dot, largest, require_finite
from ssn_dolfinx.forms.equation import Equation
from ssn_dolfinx.linalg.errors import SingularError, StateSolveError
from ssn_dolfinx.linalg.operator import Callback, Operator
from ssn_dolfinx.linalg.solver_choice import inserted
from ssn_dolfinx.linalg.state_operator import StateOperator
from ssn_dolfinx.newton.model import SolveCounter
from ssn_dolfinx.outer.problem import Effort

_REASONS = {
    code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.startswith("DIV")
}
# Only the size of the step says, in any units, that the state is accurate.
_DEFAULTS = {
    "snes_rtol": 1e-15,
    "snes_atol": 1e-300,
    "snes_stol": 1e-9,
    "snes_divergence_tolerance": -3,
}
#: An old factorisation serves while each step shrinks the residual by this factor.
_CONTRACTION = 0.01


def solve_state(
    equation: Equation, guess: Array, effort: Effort, solves: SolveCounter, where: str = ""
) -> Array:
    """Solve for the present values of the other stacks. Collective.

    Raises:
        StateSolveError: If no solution is found.
    """
    state = _solve(equation, guess, effort, solves, where)
    # The guess leaves rounding errors, which would swamp a solution that is far smaller.
    size, guessed = (largest(equation.comm, np.abs(own)) for own in (state, guess))
    if 0 < size < 1e-7 * guessed and effort not in (Effort.NONE, Effort.KNOWN):
        with suppress(StateSolveError):
            return _solve(equation, np.zeros_like(guess), effort, solves, where)
    return state


def _solve(
    equation: Equation, guess: Array, effort: Effort, solves: SolveCounter, where: str
) -> Array:
    state = equation.impose(guess)
    require_finite(equation.comm, state, f"The boundary data or the initial y{where}")
    if effort in (Effort.NONE, Effort.KNOWN):
        return state
    if equation.is_affine_in_state:
        residual = equation.residual(state)
        require_finite(
            equation.comm, residual, f"{equation.name}{where and ' or the initial state'}{where}"
        )
        if anywhere(equation.comm, residual):
            solves.count += 1
            state -= equation.operator().solve(residual)
        return state
    if equation.last_operator is not None:
        with suppress(StateSolveError):
            return _Newton(equation, solves, may_lag=True).solve(state, 12)
    if effort is Effort.NEAR:
        return _Newton(equation, solves).solve(state, 12)

    failures = []
    for start in _starts(equation, guess):
        try:
            return _Newton(equation, solves).solve(equation.impose(start), 100)
        except StateSolveError as error:
            failures.append(error.with_traceback(None))
        with suppress(StateSolveError, NonFiniteError):
            return _follow_homotopy(equation, start, solves)
    if all(isinstance(error, SingularError) for error in failures):
        raise failures[0]
    cause = (
        "its Jacobian is singular at the start"
        if isinstance(failures[0], SingularError)
        else failures[0]
    )
    raise StateSolveError(
        f"The nonlinear state equation{where} cannot be solved: {cause}. A homotopy and other "
        "starts failed too. Start from other values of y and u, or bound the control."
    )


def _starts(equation: Equation, guess: Array) -> Iterator[Array]:
    """A Jacobian that is singular at zero, as with radiation, is not so at these."""
    yield guess
    if anywhere(equation.comm, guess):
        yield np.zeros_like(guess)
    yield np.ones_like(guess)
    yield np.random.default_rng(equation.comm.rank).uniform(0, 1, guess.size)


def _follow_homotopy(equation: Equation, start: Array, solves: SolveCounter) -> Array:
    """Move the boundary values and the residual of ``start`` to their goals, in steps."""
    way, excess = equation.impose(start) - start, equation.residual(start)
    state, left, step = start, 1.0, 0.25
    for _ in range(100):
        step = min(step, left)
        change = (equation.residual(state + 1e-6 * way) - equation.residual(state)) / 1e-6
        require_finite(equation.comm, change, equation.name)
        solves.count += 1
        tangent = way - equation.operator().solve(change + excess)
        try:
            newton = _Newton(equation, solves, load=(left - step) * excess)
            state, left, step = newton.solve(state + step * tangent, 8), left - step, 2 * step
        except StateSolveError:
            step /= 4
        if left == 0:
            return equation.impose(state)
        if step < 1e-4:
            break
    raise StateSolveError("the homotopy stalled")


class _Newton:
    """Lets SNES solve ``F = load`` with the state operator and its prepared solver."""

    def __init__(
        self,
        equation: Equation,
        solves: SolveCounter,
        *,
        may_lag: bool = False,
        load: Array | float = 0.0,
    ) -> None:
        self._equation, self._solves, self._may_lag, self._load = equation, solves, may_lag, load
        self._state, self._norm, self._is_stale = np.empty(equation.state.size), math.inf, True
        self._K: StateOperator | None = None
        self._has_own_factors = False

    def solve(self, guess: Array, steps: int) -> Array:
        equation, setup = self._equation, self._equation.setup
        jacobian = Operator.shell(equation.comm, guess.size, guess.size, self._multiply)
        inverse = Callback(self._invert)
        x, residual = jacobian.mat.createVecs()
        x.array_w[:] = guess

        snes = PETSc.SNES().create(equation.comm)
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._jacobian, jacobian.mat)
        snes.setOptionsPrefix(setup.prefix)
        # The options for a KSP belong to the state operator's own.
        snes.ksp.setOptionsPrefix("ssnshell_")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(inverse)
        given = {
            key: value for key, value in setup.petsc_options.items() if key.startswith("snes_")
        }
        with inserted(setup.prefix, _DEFAULTS | {"snes_max_it": steps} | given):
            snes.setFromOptions()
        snes.solve(None, x)
        reason, steps, norm = snes.reason, snes.its, snes.getFunctionNorm()
        snes.destroy()
        try:
            assert jacobian.callback is not None
            jacobian.callback.reraise()
            inverse.reraise()
        except NonFiniteError as error:
            raise StateSolveError(str(error)) from None
        if reason < 0:
            raise StateSolveError(f"SNES ended with {_REASONS[reason]} after {steps} steps")
        state = x.array_r.copy()
        # Factors that are far too stiff give small steps anywhere.
        has_stalled = not self._has_own_factors and norm > self._norm / 2
        if has_stalled and not self._factors_fit(state, residual.array_r):
            raise StateSolveError("the factors of another state do not serve")
        return state

    def _factors_fit(self, state: Array, residual: Array) -> bool:
        """Tell whether their step, if magnified above rounding, does what a Newton step does."""
        assert self._K is not None
        comm, step = self._equation.comm, self._K.solve(residual)
        self._solves.count += 1
        h = 1e-6 * largest(comm, np.abs(state)) / (largest(comm, np.abs(step)) or 1.0)
        change = self._equation.residual(state + h * step) - self._load - residual
        miss = change - h * residual
        return dot(comm, miss, miss) <= h**2 / 4 * dot(comm, residual, residual)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = self._equation.residual(x.array_r) - self._load

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        before, self._norm = self._norm, snes.getFunctionNorm()
        # At the level of rounding the residual stalls, whatever the Jacobian.
        is_close = snes.its > 0 and snes.getSolutionUpdate().norm() <= 1e-7 * x.norm()
        self._is_stale = not is_close and (not self._may_lag or self._norm > _CONTRACTION * before)
        self._state[:] = x.array_r

    def _invert(self, b: Array, out: Array) -> None:
        K = self._equation.last_operator
        if self._is_stale or K is None:
            self._equation.state.assign(self._state)
            K, self._has_own_factors = self._equation.operator(), True
        self._solves.count += 1
        self._K = K
        K.solve(b, out)

    def _multiply(self, step: Array, out: Array) -> None:
        if self._K is None:
            # The line search runs even if no operator could be made.
            out[:] = np.nan
        else:
            self._K.multiply(step, out)
