"""The matrix ``K = dF/dy``, ready to be solved with."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ssn_dolfinx._parallel import Array, Comm, anywhere
from ssn_dolfinx.discretization.assembly import (
    Form,
    diagonal_rows,
    global_size,
    owned_size,
    square_operator,
)
from ssn_dolfinx.discretization.linear_solver import SINGULAR, first_that_works
from ssn_dolfinx.discretization.nullspace import NullSpace
from ssn_dolfinx.discretization.solver_choice import Settings, Traits, candidates, in_database
from ssn_dolfinx.newton.model import StateSolveError
from ssn_dolfinx.newton.operator import Operator


@dataclass(frozen=True)
class SolverSetup:
    """What the user said about solving the state equation.

    Attributes:
        V: The state's space.
        free: Zero at the dofs with a Dirichlet condition, and one elsewhere.
    """

    V: fem.FunctionSpace
    free: Array
    nullspace: NullSpace | None
    petsc_options: Settings
    prefix: str


class StateOperator:
    """``K`` with Dirichlet rows and columns replaced, and its solver. Collective."""

    def __init__(self, setup: SolverSetup, form: Form) -> None:
        V, comm = setup.V, form.comm
        self.nullspace = setup.nullspace
        rows = form.rows(V, V, setup.free, setup.free) + diagonal_rows(V, 1 - setup.free)
        scale = abs(rows).sum(axis=1)
        if self.nullspace is not None:
            self._check_nullspace(self.nullspace, Operator.from_rows(comm, rows, owned_size(V)))
            self._raised = self.nullspace.pinned * scale
            rows = rows + diagonal_rows(V, self._raised)
        self.matrix = square_operator(comm, rows)
        # Catching the commonest cause early saves a factorisation that may not fit in memory.
        row_sums = np.abs(self.matrix(np.ones(scale.size)))
        if anywhere(comm, scale == 0) or not anywhere(comm, row_sums > 1e-14 * scale):
            raise StateSolveError(SINGULAR)

        self.traits = _traits(comm, self.matrix, scale, V)
        self.matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, self.traits.is_symmetric)
        choices = candidates(self.traits, {**setup.petsc_options, **in_database(setup.prefix)})
        if any(choice["pc_type"] in ("gamg", "hypre") for choice in choices):
            _add_rigid_motions(comm, self.matrix, V)
        self.solver = first_that_works(
            comm,
            self.matrix,
            choices,
            scale,
            prefix=setup.prefix,
            is_symmetric=self.traits.is_symmetric,
        )

    def multiply(self, x: Array, out: Array | None = None) -> Array:
        """Return ``K x``, without the entries that were raised for the null space."""
        out = self.matrix(x, out)
        if self.nullspace is not None:
            out -= self._raised * x
        return out

    def solve(
        self, b: Array, out: Array | None = None, *, transpose: bool = False, accuracy: float = 0.0
    ) -> Array:
        """Solve for a load that is zero at the Dirichlet dofs."""
        if self.nullspace is not None:
            b = self.nullspace.project_load(b)
        out = self.solver.solve(b, out, transpose=transpose, accuracy=accuracy)
        if self.nullspace is not None:
            self.nullspace.project_solution(out)
        return out

    @staticmethod
    def _check_nullspace(nullspace: NullSpace, matrix: Operator) -> None:
        if not nullspace.is_annihilated_by(matrix):
            raise ValueError(
                "The functions in nullspace are not in the null space of dF/dy with its "
                "boundary conditions. Correct them, or drop nullspace."
            )
        if not nullspace.is_annihilated_by(matrix, transpose=True):
            raise ValueError(
                "nullspace must also be the null space of the adjoint operator, and it is not. "
                "Fix the free constant with a Dirichlet condition instead."
            )


def _traits(comm: Comm, matrix: Operator, scale: Array, V: fem.FunctionSpace) -> Traits:
    x = np.random.default_rng(comm.rank).uniform(-1, 1, scale.size)
    asymmetry = np.abs(matrix(x) - matrix.transposed(x))
    return Traits(
        size=global_size(V),
        ranks=comm.size,
        dimension=V.mesh.topology.dim,
        is_symmetric=not anywhere(comm, asymmetry > 1e-13 * scale),
        has_positive_diagonal=not anywhere(comm, matrix.mat.getDiagonal().array_r <= 0),
        is_single_field=not V.ufl_element().is_mixed,
    )


def _add_rigid_motions(comm: Comm, matrix: Operator, V: fem.FunctionSpace) -> None:
    """Tell multigrid the slow modes of a vector field, which it needs for elasticity."""
    size = V.dofmap.index_map_bs
    matrix.mat.setBlockSize(size)
    if size > 1 and size == V.mesh.geometry.dim:
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :size]
        coordinates = PETSc.Vec().createWithArray(points.flatten(), bsize=size, comm=comm)
        matrix.mat.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
