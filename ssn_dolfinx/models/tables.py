"""Where the whole states of a sweep are kept: in memory, on disk, or as checkpoints."""

import math
import tempfile
from collections.abc import Callable

import numpy as np

from ssn_dolfinx._parallel import Array, largest
from ssn_dolfinx.linalg.disk import disk_share, on_disk
from ssn_dolfinx.models.timeline import Rows, Stage, Timeline

#: Returns the state of a stage, given those before it.
type Advance = Callable[[Stage, Rows], Array]
#: The tables of a result, and those that a nonlinear solve holds at once, with them.
_FOR_RESULT, _FOR_SOLVE = 2, 7


class Tables:
    """Chooses the fastest place that has room, since a file is read faster than a step is solved.

    All methods are collective.

    Args:
        budget: The bytes that this rank may keep in memory.

    Raises:
        OSError: If not even the result would fit.
    """

    def __init__(self, timeline: Timeline, budget: float) -> None:
        self._timeline, self._shape = timeline, (len(timeline.stages), timeline.size)
        size = largest(timeline.comm, np.array(8.0 * math.prod(self._shape)))
        self._is_small = not timeline.is_lean or size <= min(budget / 8, 2**26)
        free = math.inf if self._is_small else disk_share(timeline.comm)
        if _FOR_RESULT * size > free:
            raise OSError(
                f"The result's states and adjoints need {_FOR_RESULT * size / 1e9:.3g} GB for each "
                f"rank in '{tempfile.gettempdir()}', which has {free / 1e9:.3g} GB. Set TMPDIR to "
                "a folder with room for them, or use fewer steps or a coarser mesh."
            )
        self._must_repeat = _FOR_SOLVE * size > free

    def lasting(self, rows: Rows | None = None) -> Rows:
        """Return a table that can go into a result, with these ``rows`` if given."""
        if rows is not None and not isinstance(rows, Checkpoints):
            return rows
        table = (
            np.zeros(self._shape) if self._is_small else on_disk(self._shape, self._timeline.comm)
        )
        if rows is not None:
            for stage in self._timeline.sweep("state"):
                table[stage.index] = rows[stage.index]
        return table

    def working(self, advance: Advance) -> Rows:
        """Return a table for a sweep whose stages ``advance`` can repeat."""
        return Checkpoints(self._timeline, advance) if self._must_repeat else self.lasting()


class Checkpoints:
    """Rows that keep one run of stages, and the states from which each other run can start.

    With runs of about the root of the number of stages, the two take equal room, and a pass in
    either direction repeats each stage once. Reading is collective, and may bind the stacks.
    """

    def __init__(self, timeline: Timeline, advance: Advance) -> None:
        self._stages, self._advance, self._levels = timeline.stages, advance, timeline.depth - 1
        self._length = max(math.isqrt(len(self._stages) * self._levels), timeline.depth)
        self._ends: dict[int, Array] = {}
        self._run: dict[int, Array] = {}

    def __setitem__(self, index: int, values: Array) -> None:
        if (place := index % self._length) == 0:
            self._run.clear()
        self._run[index] = values.copy()
        if place >= self._length - self._levels:
            self._ends[index] = self._run[index]

    def __getitem__(self, index: int) -> Array:
        if index in self._ends:
            return self._ends[index]
        if index not in self._run:
            first = index - index % self._length
            self._run.clear()
            for stage in self._stages[first : first + self._length]:
                self._run[stage.index] = self._advance(stage, self)
        return self._run[index]
