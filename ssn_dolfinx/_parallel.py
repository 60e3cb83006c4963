"""Reductions, and errors that are raised on all ranks together."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

type Array = npt.NDArray[np.float64]
type Comm = MPI.Intracomm

_communicators: list[Comm] = []
_inner_communicators: list[PETSc.Comm] = []


def lasting_communicator(comm: Comm) -> Comm:
    """Return the library's communicator for the ranks of ``comm``. Collective.

    petsc4py defers the destruction of a dropped parallel object to the next clean-up of its
    communicator. Each mesh has its own, which would never see one, so all problems on the
    same ranks share this duplicate.
    """
    for known in _communicators:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _communicators.append(comm.Dup())
    # PETSc frees its inner duplicate with a rank's last object. If only some ranks got there,
    # they would make a new one while the others wait in a reduction on the old.
    _inner_communicators.append(PETSc.Comm(_communicators[-1]).duplicate())
    return _communicators[-1]


def memory_share(comm: Comm) -> float:
    """Return the least share that a rank has of its machine's memory, in bytes. Collective."""
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):  # A container may have less.
        with suppress(OSError, ValueError):
            available = min(available, int(Path("/sys/fs/cgroup", limit).read_text()))
    return least_share(comm, available)


def least_share(comm: Comm, available: float) -> float:
    """Divide what each machine has among its ranks, and return the least part. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = node.Get_size()
    node.Free()
    return comm.allreduce(available / ranks, op=MPI.MIN)


def total(comm: Comm, local: float | np.floating) -> float:
    """Sum a number over the ranks."""
    return comm.allreduce(float(local))


def dot(comm: Comm, *factors: Array) -> float:
    """Sum the entrywise product of flat distributed arrays."""
    # Unlike BLAS, einsum starts no threads to compete with the other ranks.
    return total(comm, np.einsum(",".join("i" * len(factors)) + "->", *factors))


def anywhere(comm: Comm, condition: npt.ArrayLike) -> bool:
    """Tell whether any entry of ``condition`` holds on any rank."""
    return comm.allreduce(bool(np.any(condition)), op=MPI.LOR)


def largest(comm: Comm, values: Array, initial: float = 0.0) -> float:
    """Return the maximum of ``initial`` and the entries on all ranks."""
    return comm.allreduce(float(np.max(values, initial=initial)), op=MPI.MAX)


def require_finite(comm: Comm, values: Array, origin: str) -> None:
    """Raise on all ranks if any rank holds a NaN or an infinity."""
    if anywhere(comm, ~np.isfinite(values)):
        raise NonFiniteError(f"{origin} contains NaN or infinity. Check the data that enter it.")


class NonFiniteError(ValueError):
    """Data, or what was computed from them, are NaN or infinite."""


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Turn an exception on some ranks into one on all. The block must not communicate."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        comm.allreduce(comm.rank, op=MPI.MIN)
        comm.allgather((_qualified_name(type(error)), str(error)))
        raise
    first = comm.allreduce(comm.size, op=MPI.MIN)
    if first < comm.size:
        name, message = comm.allgather(None)[first]
        raise _exception_named(name, f"{message} (on rank {first})")


def _qualified_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _exception_named(name: str, message: str) -> BaseException:
    # The same type everywhere, so that all ranks enter the same except clause.
    pending = [BaseException]
    while pending:
        kind = pending.pop()
        if _qualified_name(kind) == name:
            with suppress(TypeError):
                return kind(message)
        pending.extend(type.__subclasses__(kind))
    return RuntimeError(f"{name}: {message}")
