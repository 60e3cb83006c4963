"""What was assembled, for as long as its data stay the same."""

from collections.abc import Callable
from weakref import WeakValueDictionary

from petsc4py import PETSc

from ssn_dolfinx._parallel import Comm, anywhere


class Cache[T]:
    """Holds the last value, and finds earlier ones while something else holds them."""

    def __init__(self, comm: Comm) -> None:
        self.last: T | None = None
        self._comm, self._key = comm, b""
        self._values: WeakValueDictionary[bytes, T] = WeakValueDictionary()

    def get(self, digest: bytes, build: Callable[[], T]) -> T:
        """Return the value for data with this rank's ``digest``. Collective."""
        key = b"".join(self._comm.allgather(digest))
        if (value := self._find(key)) is None:
            value = self._values[key] = build()
        if value is not self.last:
            self.last, self._key = value, key
            PETSc.garbage_cleanup(self._comm)
        return value

    def find(self, digest: bytes) -> T | None:
        """The same, if it need not be built. Collective."""
        return self._find(b"".join(self._comm.allgather(digest)))

    def _find(self, key: bytes) -> T | None:
        if key == self._key and self.last is not None:
            return self.last
        value = self._values.get(key)
        # The ranks' collectors may run at different times.
        return None if anywhere(self._comm, value is None) else value
