"""Tables that live in files, and stay out of the process's resident memory."""

import mmap
import operator
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import numpy.typing as npt

from ssn_dolfinx._parallel import Array, Comm, least_share, together

#: The number of doubles that are in memory at once when a table is worked through.
CHUNK = 2**21


def chunks(count: int, width: int) -> Iterator[slice]:
    """Divide ``count`` rows of this width into runs that fit in memory."""
    rows = max(CHUNK // max(width, 1), 1)
    return (slice(first, min(first + rows, count)) for first in range(0, count, rows))


class DiskArray:
    """Rows of doubles in an open file. ``store[k]`` reads a copy and ``store[k] = row`` writes.

    Any index of NumPy's works. The pages of a memory map count as resident for as long as it
    exists, so a map is never kept.
    """

    ndim, dtype = 2, np.dtype("<f8")

    def __init__(self, descriptor: int, shape: tuple[int, int], offset: int = 0) -> None:
        self.shape, self.size, self._offset = shape, shape[0] * shape[1], offset
        self._descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self._descriptor)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> Array:
        if (run := self._run(index)) is None:
            return np.array(self._map(slice(0, len(self)))[index])[()]
        values = np.empty(run[1], self.dtype)
        self._move(os.preadv, values, run[0])
        return values

    def __setitem__(self, index: Any, values: npt.ArrayLike) -> None:
        if (run := self._run(index)) is None:
            self.mapped()[index] = values
            return
        rows = np.ascontiguousarray(np.broadcast_to(values, run[1]), self.dtype)
        self._move(os.pwritev, rows, run[0])

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.mapped(), dtype, copy=copy)

    def __reduce__(self) -> Any:
        # A shallow copy would outlive the descriptor, and then reach whichever file reuses it.
        raise TypeError("An array on disk cannot be copied this way or pickled.")

    def mapped(self) -> Array:
        """Return a writable view. What is touched stays resident until the view is dropped."""
        return self._map(slice(0, len(self)), mmap.ACCESS_WRITE)

    def gather(self, rows: npt.NDArray[np.int64], columns: slice | np.ndarray) -> Array:
        """Return these columns of these rows, with only a chunk of the file mapped at a time."""
        values = np.empty((len(rows), np.arange(self.shape[1])[columns].size))
        order = np.argsort(rows, kind="stable")
        ordered = rows[order]
        for run in chunks(*self.shape):
            first, last = np.searchsorted(ordered, [run.start, run.stop])
            if first < last:
                values[order[first:last]] = self._map(run)[:, columns][
                    ordered[first:last] - run.start
                ]
        return values

    def _run(self, index: Any) -> tuple[int, tuple[int, ...]] | None:
        """Return the first row and the shape, if the index selects consecutive whole rows."""
        if isinstance(index, int | np.integer):
            return range(len(self))[index], self.shape[1:]
        if isinstance(index, slice) and (rows := range(len(self))[index]).step == 1:
            return rows.start, (len(rows), self.shape[1])
        return None

    def _move(self, call: Any, values: Array, row: int) -> None:
        rest, position = values.reshape(-1).view(np.uint8), self._offset + 8 * row * self.shape[1]
        while rest.size:
            if not (done := call(self._descriptor, [rest], position)):
                raise OSError("A file ended before its data did.")
            rest, position = rest[done:], position + done

    def _map(self, run: slice, access: int = mmap.ACCESS_READ) -> Array:
        shape = (run.stop - run.start, self.shape[1])
        if 0 in shape:
            return np.zeros(shape)
        start = self._offset + 8 * run.start * shape[1]
        lead = start % mmap.ALLOCATIONGRANULARITY
        length = lead + 8 * shape[0] * shape[1]
        pages = mmap.mmap(self._descriptor, length, access=access, offset=start - lead)
        return np.ndarray(shape, self.dtype, pages, lead)


def disk_share(comm: Comm) -> float:
    """Return the least share that a rank has of the free bytes under ``TMPDIR``. Collective."""
    with together(comm):
        free = shutil.disk_usage(tempfile.gettempdir()).free
    return least_share(comm, free)


def on_disk(shape: tuple[int, int], comm: Comm | None = None) -> DiskArray:
    """Return zeros in a nameless file under ``TMPDIR``, which vanishes with the array.

    Given ``comm``, this is collective and reserves the space, so that a full disk is an error
    here and on all ranks. Otherwise the file takes up only what is written.
    """
    rows, columns = map(operator.index, shape)
    size = 8 * rows * columns
    with nullcontext() if comm is None else together(comm):
        try:
            with tempfile.TemporaryFile() as file:
                file.truncate(size)
                if comm is not None and size and hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                store = DiskArray(file.fileno(), (rows, columns))
        except OSError as error:
            raise OSError(
                f"Cannot keep {size / 1e9:.3g} GB of time steps in '{tempfile.gettempdir()}': "
                f"{error.strerror}. Set TMPDIR to a folder with room for them."
            ) from None
    return store
