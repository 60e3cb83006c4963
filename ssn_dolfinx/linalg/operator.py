"""PETSc matrices that act on the arrays of a rank's own entries."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ssn_dolfinx._parallel import Array, Comm


class placed:
    """Within a block, ``vector`` uses the memory of the contiguous ``array``.

    A sweep through time enters it six times in each step, for which a generator is too slow.
    """

    __slots__ = ("_array", "_vector")

    def __init__(self, vector: PETSc.Vec, array: Array) -> None:
        self._vector, self._array = vector, array

    def __enter__(self) -> None:
        if self._array.flags.writeable:
            self._vector.placeArray(self._array)
        else:
            # petsc4py would allocate a copy, and the vector has room for one.
            self._vector.array_w[:] = self._array

    def __exit__(self, *_: object) -> None:
        if self._array.flags.writeable:
            self._vector.resetArray()


@contextmanager
def logged(name: str) -> Iterator[None]:
    """Time a block as an event of ``-log_view``."""
    with PETSc.Log.Event(name):
        yield


class Callback:
    """The Python context of a shell matrix or preconditioner, which calls ``method(x, out)``.

    It holds the method's owner weakly, because a cycle through PETSc is never collected. An
    exception becomes a NaN result, which unwinds PETSc in order, and is kept for ``reraise``.
    """

    def __init__(self, method: Callable[[Array, Array], object]) -> None:
        self._method = weakref.WeakMethod(method)
        self._error: BaseException | None = None

    def __call__(self, x: Array, out: Array) -> None:
        if (method := self._method()) is None:
            raise ReferenceError("The problem that owns this operator is gone.")
        method(x, out)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            self(x.array_r, y.array_w)
        except BaseException as error:
            self._error = self._error or error
            y.array_w[:] = np.nan

    apply = mult

    def reraise(self) -> None:
        if self._error is not None:
            try:
                raise self._error
            finally:
                self._error = None


class Operator:
    """A PETSc matrix with the two vectors through which it sees arrays. Collective.

    A shell matrix needs none, since its ``callback`` takes the arrays.
    """

    def __init__(self, mat: PETSc.Mat, callback: Callback | None = None) -> None:
        self.mat = mat
        self.callback = callback
        self.rows, self.columns = mat.getLocalSize()
        self.right, self.left = mat.createVecs() if callback is None else (PETSc.Vec(), PETSc.Vec())

    @classmethod
    def shell(
        cls, comm: Comm, rows: int, columns: int, method: Callable[[Array, Array], object]
    ) -> "Operator":
        """Make a shell matrix of the given local shape from ``method(x, out)``."""
        callback = Callback(method)
        mat = PETSc.Mat().createPython(((rows, None), (columns, None)), callback, comm=comm)
        return cls(mat.setUp(), callback)

    @classmethod
    def from_rows(cls, comm: Comm, rows: Any, columns: int) -> "Operator":
        """Copy this rank's ``rows``, a SciPy CSR array with global column indices."""
        csr = (
            rows.indptr.astype(PETSc.IntType, copy=False),
            rows.indices.astype(PETSc.IntType, copy=False),
            rows.data,
        )
        size = ((rows.shape[0], None), (columns, rows.shape[1]))
        return cls(PETSc.Mat().createAIJ(size, csr=csr, comm=comm))

    def destroy(self) -> None:
        for part in (self.mat, self.right, self.left):
            part.destroy()

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Return the product with ``x``, in ``out`` if that is given."""
        out = np.empty(self.rows) if out is None else out
        if self.callback is not None:
            self.callback(x, out)
            return out
        with placed(self.right, x), placed(self.left, out):
            self.mat.mult(self.right, self.left)
        return out

    def transposed(self, x: Array, out: Array | None = None) -> Array:
        """Return the product of the Euclidean transpose with ``x``."""
        out = np.empty(self.columns) if out is None else out
        with placed(self.left, x), placed(self.right, out):
            self.mat.multTranspose(self.left, self.right)
        return out

    def add(self, x: Array, out: Array, *, transpose: bool = False) -> None:
        """Add the product of an assembled matrix, or of its transpose, to ``out``."""
        source, target = (self.left, self.right) if transpose else (self.right, self.left)
        with placed(source, x), placed(target, out):
            (self.mat.multTransposeAdd if transpose else self.mat.multAdd)(source, target, target)
