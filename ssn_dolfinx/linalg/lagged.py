"""Solves with a matrix by the factors of a similar one, such as that of an earlier time step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ssn_dolfinx._parallel import Array, Comm
from ssn_dolfinx.linalg.operator import Operator, placed
from ssn_dolfinx.linalg.solver_choice import inserted
from ssn_dolfinx.linalg.state_operator import StateOperator

#: A factorisation takes about as long as this many solves with it.
_PRICE = 25
_ACCURACY = 1e-13


@dataclass
class Loan:
    """Factors that serve other matrices, with the GMRES steps that this has taken."""

    operator: StateOperator
    uses: int = 0
    steps: int = 0
    last_steps: int = 0

    @property
    def pays(self) -> bool:
        """Whether a further use would lower the mean cost of a solve."""
        return self.last_steps * self.uses <= _PRICE + self.steps


class LaggedOperator:
    """GMRES, preconditioned with borrowed factors. All methods are collective.

    Args:
        matrix: ``K``, with zeros in the Dirichlet rows and columns.
        fixed: One in those rows, and zero elsewhere.
        factorize: Returns the operator of ``matrix`` itself, for when the factors do not serve.
    """

    def __init__(
        self,
        comm: Comm,
        matrix: Operator,
        fixed: Array,
        loan: Loan,
        factorize: Callable[[], StateOperator],
    ) -> None:
        self._comm, self._matrix, self._fixed = comm, matrix, fixed
        self._loan, self._factorize, self._is_transposed = loan, factorize, False
        # Times these, the unknowns do not depend on their units.
        self._units = np.sqrt(loan.operator.scale)

    def multiply(self, x: Array, *, transpose: bool = False) -> Array:
        product = self._fixed * x
        self._matrix.add(x, product, transpose=transpose)
        return product

    def solve(
        self, b: Array, out: Array | None = None, *, transpose: bool = False, accuracy: float = 0.0
    ) -> Array:
        """As for a :class:`StateOperator`."""
        loan, self._is_transposed = self._loan, transpose
        out, first = np.empty_like(b) if out is None else out, self._precondition(b)
        system = Operator.shell(self._comm, b.size, b.size, self._apply)
        ksp, (x, load) = PETSc.KSP().create(self._comm), system.mat.createVecs()
        ksp.setType("gmres")
        ksp.pc.setType("none")
        ksp.setOperators(system.mat)
        # One pass of Gram-Schmidt loses as many digits as a step gains.
        ksp.setOptionsPrefix("ssnlag_")
        with inserted("ssnlag_", {"ksp_gmres_cgs_refinement_type": "refine_always"}):
            ksp.setFromOptions()
        ksp.setTolerances(rtol=max(accuracy, _ACCURACY), atol=0.0, max_it=_PRICE)
        with placed(load, first), placed(x, out):
            ksp.solve(load, x)
        is_solved, loan.last_steps = ksp.reason > 0, ksp.its
        loan.uses, loan.steps = loan.uses + 1, loan.steps + ksp.its
        for part in (ksp, x, load, system):
            part.destroy()
        assert system.callback is not None
        system.callback.reraise()
        if not is_solved:
            return self._factorize().solve(b, out, transpose=transpose, accuracy=accuracy)
        out /= self._units
        return out

    def _precondition(self, load: Array) -> Array:
        return self._units * self._loan.operator.solve(load, transpose=self._is_transposed)

    def _apply(self, x: Array, out: Array) -> None:
        out[:] = self._precondition(self.multiply(x / self._units, transpose=self._is_transposed))
