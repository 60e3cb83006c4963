"""The Newton system in the control, solved by PETSc's CG on a shell operator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ssn_dolfinx._parallel import Array, Comm, dot, total
from ssn_dolfinx.linalg.blocks import BlockMatrix
from ssn_dolfinx.linalg.definite import DefiniteInverse
from ssn_dolfinx.linalg.operator import Callback, Operator, logged, placed
from ssn_dolfinx.linalg.preconditioner import PrimalPreconditioner
from ssn_dolfinx.linalg.rows import diagonal_rows, local_operator, rows_of
from ssn_dolfinx.newton.envelope import Term
from ssn_dolfinx.newton.model import Model
from ssn_dolfinx.newton.options import Options

_Reason = PETSc.KSP.ConvergedReason
#: A diagonal, and a bound on the residual in the norm of its inverse.
type Bound = tuple[Array, float] | None


class NegativeCurvature(Exception):
    """A Newton system is not positive definite.

    Attributes:
        direction: One along which it is not, if known.
        curvature: Its second derivative there.
    """

    def __init__(self, direction: Array | None = None, curvature: float = 0.0) -> None:
        self.direction, self.curvature = direction, curvature

    def outweighed(self, comm: Comm, damping: float, metric: Array) -> float:
        """Return a larger multiple of ``metric`` to add than ``damping``. Collective."""
        if (d := self.direction) is None:
            return 4 * damping or 1e-4
        return max(3 * damping - 2 * self.curvature / dot(comm, d, metric, d), 1e-9)


class Curvature(Protocol):
    """The second derivative of what stands for a term, in the product of the term's weights."""

    def __call__(self, h: Array) -> Array: ...

    def local_part(self) -> sparse.csr_array:
        """Return the weighted matrix without distant couplings."""


@dataclass(frozen=True, eq=False)
class Hessian:
    """``S' (M + sum C' curvature C) S + diagonal``, as a map to Euclidean gradients."""

    model: Model
    diagonal: Array
    curvatures: Sequence[tuple[Term, Curvature]] = ()

    def __call__(self, d: Array) -> Array:
        out = self.model.sandwiched(d, self._add_terms) + self.diagonal * d
        for term, curvature in self.curvatures:
            if term.output is None:
                out += term.weights * curvature(d)
        return out

    def _add_terms(self, change: Array, load: Array) -> None:
        for term, curvature in self.curvatures:
            if term.output is not None:
                C = term.jacobian(self.model)
                load += C.transposed(term.weights * curvature(C(change)))

    @cached_property
    def local(self) -> list[tuple[Term, sparse.csr_array]]:
        """The sparse terms. CG needs about one step for each of the others."""
        return [(term, c.local_part()) for term, c in self.curvatures if not term.is_dense]

    @cached_property
    def signature(self) -> Array:
        """The entries by whose change a preconditioner ages."""
        parts = [self.diagonal + self._own_diagonal]
        parts += [rows.diagonal() for term, rows in self.local if term.output is not None]
        return np.concatenate(parts)

    def control_block(self, *, is_whole: bool = False) -> sparse.csr_array:
        """Return the part that needs no PDE solve. Unless whole, it is positive definite."""
        comm, matrices = self.model.comm, self.model.matrices
        rows = diagonal_rows(comm, self.diagonal)
        for term, local in self.local:
            if term.output is None:
                rows += rows_of(local_operator(comm, local).mat)
        if matrices is not None and matrices.controls:
            hessian = matrices.hessian if is_whole else matrices.own_hessian
            rows += self.block(hessian, matrices.controls, matrices.controls)
        return rows

    def block(self, hessian: BlockMatrix, left: range, right: range) -> sparse.csr_array:
        """Return a block of ``hessian`` plus that of the terms."""
        model, comm = self.model, self.model.comm
        mats = [hessian.part(left, right).assembled.mat.copy()]
        for term, local in self.local:
            if term.output is not None:
                A, B = (model.jacobians[term.output].part(None, side) for side in (left, right))
                if A.blocks and B.blocks:
                    weighted = local_operator(comm, local).mat.matMult(B.assembled.mat)
                    mats.append(A.assembled.mat.transposeMatMult(weighted))
        assert model.matrices is not None
        for mat in mats if isinstance(model.free, np.ndarray) else ():
            x, y = mat.createVecs()
            for vector, side in ((y, left), (x, right)):
                vector.array_w[:] = model.free if side == model.matrices.controls else 1.0
            mat.diagonalScale(y, x)
        return sum(map(rows_of, mats[1:]), rows_of(mats[0]))

    @property
    def _own_diagonal(self) -> Array | float:
        return sum((rows.diagonal() for term, rows in self.local if term.output is None), 0.0)


class _CG:
    """``KSPCG`` for one Hessian and one preconditioner."""

    def __init__(self, hessian: Hessian, preconditioner: DefiniteInverse | PrimalPreconditioner):
        self._hessian, self._preconditioner = hessian, preconditioner
        self.norm = math.inf

    def solve(
        self, r: Array, rtol: float, atol: float, bound: Bound, steps: int
    ) -> tuple[Array, int, int]:
        """Return the solution, the steps and PETSc's reason."""
        model = self._hessian.model
        operator = Operator.shell(model.comm, r.size, r.size, self._multiply)
        inverse, ksp = Callback(self._precondition), PETSc.KSP().create(model.comm)
        ksp.setType("cg")
        ksp.setOperators(operator.mat)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(inverse)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(max_it=steps)
        self._gains, self._bound, self._is_within = list[float](), bound, True

        def test(_: PETSc.KSP, iteration: int, norm: float) -> int:
            if not math.isfinite(norm):
                return _Reason.DIVERGED_NANORINF
            self.norm = norm
            if iteration == 0:
                self._first = norm
                return _Reason.CONVERGED_ATOL if norm == 0 else _Reason.ITERATING
            # The preconditioner is about a lower bound on the Hessian, so this norm bounds the
            # error. Where it does so very loosely, the last steps' gains estimate the error.
            enough = max(rtol * math.sqrt(sum(self._gains)), atol)
            has_settled = iteration > 3 and sum(self._gains[-3:]) <= 0.1 * enough**2
            is_done = norm <= min(enough, 0.5 * self._first) or (
                has_settled and norm <= 0.01 * rtol * self._first
            )
            is_done = (is_done and self._is_within) or norm <= 1e-14 * self._first
            return _Reason.CONVERGED_RTOL if is_done else _Reason.ITERATING

        ksp.setConvergenceTest(test)
        (x, b), d = operator.mat.createVecs(), np.zeros_like(r)
        with logged("SSNNewtonCG"), placed(b, r), placed(x, d), model.loosened():
            model.accuracy = 0.0 if model.is_exact else 1e-7
            ksp.solve(b, x)
        its, reason = ksp.its, ksp.reason
        ksp.destroy()
        for callback in (operator.callback, inverse):
            assert callback is not None
            callback.reraise()
        return d, its, reason

    def _multiply(self, d: Array, out: Array) -> None:
        out[:] = self._hessian(d)
        curvature = dot(self._hessian.model.comm, d, out)
        if not curvature > 0 and math.isfinite(curvature):
            raise NegativeCurvature(d.copy(), curvature)
        self._gains.append(self.norm**4 / curvature)

    def _precondition(self, r: Array, out: Array) -> None:
        if self._bound is not None:
            metric, most = self._bound
            self._is_within = dot(self._hessian.model.comm, r, r / metric) <= most**2
        with logged("SSNPCApply"):
            self._preconditioner.apply(r, out)


class PrimalSystem:
    """Solves the systems of one run, and decides which preconditioner pays. Collective.

    The first is the part of the Hessian that needs no PDE solve. When CG has spent the price of
    factorising the whole optimality system, that takes over. Decisions rest on counts alone.

    Attributes:
        last_error: About a bound on the error of the last solution, in the norm of the Hessian.
    """

    def __init__(self, options: Options) -> None:
        self._options = options
        self._block: DefiniteInverse | None = None
        self._whole: PrimalPreconditioner | None = None
        self._wants_whole = options.preconditioner == "always"
        self._may_factorize = options.preconditioner != "never"
        self._signatures: dict[bool, Array] = {}
        self._owner: object = None
        self._most_absorbed = math.inf
        self.last_error = math.inf

    def solve(
        self, hessian: Hessian, r: Array, rtol: float, atol: float = 0.0, bound: Bound = None
    ) -> tuple[Array, int, bool]:
        """Return a solution, the CG steps, and whether it is as accurate as asked.

        The tolerances are for the error in the norm of the Hessian.

        Raises:
            NegativeCurvature: If the Hessian is found to be indefinite.
        """
        limit, spent = self._options.max_cg_iterations, 0
        price = hessian.model.factorization_price if self._may_factorize else math.inf

        def attempt(
            inverse: DefiniteInverse | PrimalPreconditioner, steps: float
        ) -> tuple[Array, bool]:
            nonlocal spent
            cg = _CG(hessian, inverse)
            d, its, reason = cg.solve(r, rtol, atol, bound, max(int(min(steps, limit)), 1))
            spent, self.last_error = spent + its, cg.norm
            return d, reason > 0

        if not (self._wants_whole and price < math.inf):
            d, solved = attempt(self._fresh_block(hessian), price)
            self._wants_whole = spent > 0.7 * price
            if solved or price > limit:
                return d, spent, solved
        elif self._whole is not None:
            others, absorbed = self._update(self._whole, hessian)
            if others <= price / 5 and absorbed <= max(price / 5, self._most_absorbed):
                d, solved = attempt(self._whole, price / 5)
                if solved:
                    return d, spent, True
                self._most_absorbed = absorbed / 3

        if self._factorize(hessian):
            assert self._whole is not None
            d, solved = attempt(self._whole, 100 if self._whole.is_careful else 15)
            if not solved and not self._whole.is_careful:
                self._whole = PrimalPreconditioner(is_careful=True)
                if self._factorize(hessian):
                    d, solved = attempt(self._whole, 100)
            if solved or dot(hessian.model.comm, d, r) > 0:
                return d, spent, solved
        self._whole = None
        d, solved = attempt(self._fresh_block(hessian), limit)
        return d, spent, solved

    def _update(self, old: PrimalPreconditioner, hessian: Hessian) -> tuple[float, float]:
        """Adapt an old factorisation. Count the changes that it misses, and those it absorbs."""
        size = hessian.diagonal.size
        missed = self._changes(hessian, True, size if old.is_pointwise else 0)
        if not old.is_pointwise or missed == math.inf:
            return missed, 0.0
        change = hessian.signature[:size] - self._signatures[True][:size]
        return missed, old.follow(change, hessian.model.weights)

    def _changes(self, hessian: Hessian, is_whole: bool, first: int = 0) -> float:
        """Count the entries that differ much from those in a preconditioner."""
        old, new = self._signatures.get(is_whole), hessian.signature
        if old is None or old.size != new.size:
            return total(hessian.model.comm, math.inf)
        return total(hessian.model.comm, float(np.sum(((new > 3 * old) | (old > 3 * new))[first:])))

    def _fresh_block(self, hessian: Hessian) -> DefiniteInverse:
        model, matrices = hessian.model, hessian.model.matrices
        if self._block is None:
            self._block = DefiniteInverse(model.comm, 1 if matrices is None else matrices.dimension)
        owner = None if matrices is None else list(matrices.own_hessian.blocks)
        if self._changes(hessian, False) > 0 or owner != self._owner:
            with logged("SSNPCSetUp"):
                self._block.update(hessian.control_block())
            self._signatures[False], self._owner = hessian.signature, owner
        return self._block

    def _factorize(self, hessian: Hessian) -> bool:
        model, matrices, constraint = (
            hessian.model,
            hessian.model.matrices,
            hessian.model.constraint,
        )
        assert matrices is not None and constraint is not None
        self._whole = self._whole or PrimalPreconditioner()
        self._signatures.pop(True, None)
        with logged("SSNPCSetUp"):
            M = hessian.block(matrices.hessian, matrices.states, matrices.states)
            R = hessian.control_block(is_whole=True)
            X = sparse.csr_array((M.shape[0], R.shape[1]))
            if matrices.controls:
                X = hessian.block(matrices.hessian, matrices.states, matrices.controls)
                X.eliminate_zeros()
            if not self._whole.update(constraint, M, X, R):
                return False
        if not model.is_convex and self._whole.is_indefinite():
            raise NegativeCurvature
        self._signatures[True] = hessian.signature
        return True
