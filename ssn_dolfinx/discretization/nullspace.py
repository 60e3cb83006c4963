"""A null space of the state operator that the user has named."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ssn_dolfinx._parallel import Array, largest
from ssn_dolfinx.discretization.assembly import Compiler, assign, owned, owned_size
from ssn_dolfinx.newton.operator import Operator

type NullSpaceLike = fem.Function | Sequence[fem.Function] | PETSc.NullSpace


class NullSpace:
    """Makes a singular equation uniquely solvable.

    The load loses its L2 projection on the null space, and so does the solution. In between,
    any solver can be used, because raising a few diagonal entries makes the matrix regular and
    does not change the equation for such loads.

    Attributes:
        basis: The null vectors, as rows.
        pinned: One for each dof whose diagonal entry is to be raised, and zero elsewhere.
    """

    def __init__(self, given: NullSpaceLike, V: fem.FunctionSpace, compiler: Compiler) -> None:
        self._comm = compiler.comm
        self.basis = np.array(_vectors(given, V))
        z = fem.Function(V)
        mass = compiler(ufl.inner(z, ufl.TestFunction(V)) * ufl.dx, "nullspace")
        weighted = np.empty_like(self.basis)
        for vector, row in zip(self.basis, weighted, strict=True):
            assign(z, vector)
            row[:] = mass.vector(V)
        gram = self._comm.allreduce(self.basis @ weighted.T)
        sizes = np.sqrt(np.diag(gram))
        if not (sizes > 0).all() or np.linalg.cond(gram / np.outer(sizes, sizes)) > 1e12:
            raise ValueError("The functions in nullspace must be nonzero and independent.")
        self._dual = np.linalg.solve(gram, weighted)
        self.pinned = self._choose_pins()

    def project_load(self, load: Array) -> Array:
        return load - self._comm.allreduce(self.basis @ load) @ self._dual

    def project_solution(self, x: Array) -> None:
        x -= self._comm.allreduce(self._dual @ x) @ self.basis

    def is_annihilated_by(self, matrix: Operator, *, transpose: bool = False) -> bool:
        apply = matrix.transposed if transpose else matrix
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], self.basis.shape[1])
        return all(
            largest(self._comm, np.abs(apply(z)))
            <= 1e-9 * largest(self._comm, np.abs(apply(signs * z)))
            for z in self.basis
        )

    def _choose_pins(self) -> Array:
        """Run Gaussian elimination with pivoting on the basis."""
        remaining, pinned = self.basis.copy(), np.zeros(self.basis.shape[1])
        for row in remaining:
            mine = (float(np.abs(row).max(initial=0.0)), self._comm.rank)
            _, owner = self._comm.allreduce(mine, op=MPI.MAXLOC)
            column = None
            if self._comm.rank == owner:
                dof = np.abs(row).argmax()
                pinned[dof], column = 1.0, remaining[:, dof] / row[dof]
            remaining -= np.outer(self._comm.bcast(column, root=owner), row)
        return pinned


def _vectors(given: NullSpaceLike, V: fem.FunctionSpace) -> list[Array]:
    if isinstance(given, PETSc.NullSpace):
        constants = [np.ones(owned_size(V))] if given.hasConstant() else []
        return constants + [vector.array_r.copy() for vector in given.getVecs()]
    functions = [given] if isinstance(given, fem.Function) else list(given)
    if not functions or any(getattr(f, "function_space", None) != V for f in functions):
        raise ValueError(
            "nullspace must be a Function in the space of y, a list of such Functions, or a "
            "PETSc.NullSpace."
        )
    return [owned(f) for f in functions]
