"""The Hessian of the Lagrangian for a lean scheme, whose vectors lack most of the state.

The curvature of the equation acts on whole states. So it is applied during a backward sweep, to
the states of a forward sweep that were put aside, and is a dense block of ``M`` for the control.
"""

from collections import deque
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ssn_dolfinx._parallel import Array, Comm, anywhere, dot
from ssn_dolfinx.linalg.operator import Operator
from ssn_dolfinx.models.ledger import Ledger
from ssn_dolfinx.models.linearization import Linearization
from ssn_dolfinx.models.tables import Tables
from ssn_dolfinx.models.tape import Backward
from ssn_dolfinx.models.timeline import Rows


class SweptHessian(Linearization):
    """``base`` with the curvature of ``adjoint' F + sum(load' output)``. Collective.

    Args:
        rows: The whole states at which ``base`` was made.
        adjoint_load: That from which each sweep solves for the adjoint again.
    """

    def __init__(
        self,
        base: Linearization,
        ledger: Ledger,
        tables: Tables,
        rows: Rows,
        adjoint_load: Array,
        loads: Mapping[int, Array],
    ) -> None:
        super().__init__(base.tape, base.matrices, base.doubtful, base.solves)
        self.point, self.gradient, self.jacobians = base.point, base.gradient, base.jacobians
        self._ledger, self._tables, self._rows = ledger, tables, rows
        self._adjoint_load, self._loads = adjoint_load, loads
        self._own, self.M = self.M, Operator.shell(self.comm, self.M.rows, self.M.rows, self._times)
        self._known = _Combinations(self.comm, base.point.control)
        #: The last argument of ``S``, and its whole states.
        self._control: Array | None = None
        self._states: Rows = None

    @property
    def is_convex(self) -> bool:
        return False

    def sandwiched(self, d: Array, add: Callable[[Array, Array], None]) -> Array:
        add(change := self.S(d), load := self._own(change))
        return self._pulled(load)

    def _forward(self, u: Array, out: Array) -> None:
        self._control, self._states = u * self.free, None
        self._states = self._tables.working(
            partial(self.tape.advance, self._control, self.accuracy)
        )
        self.tape.forward(self._control, out, self.accuracy, table=self._states)

    def _times(self, x: Array, out: Array) -> None:
        tail = self.tape.timeline.tail
        control = x[tail] * self.free
        if (image := self._known.image(control)) is None:
            if self._control is None or anywhere(self.comm, control != self._control):
                self.S(control)
            image = self._pulled(np.zeros_like(x))
            self._known.add(control, image)
        self._own(x, out)[tail] += image

    def _pulled(self, load: Array) -> Array:
        """Return ``S' load``, plus the dense block's product with the last argument of ``S``."""
        assert self._control is not None
        timeline, (out, unused) = self.tape.timeline, np.empty((2, self.weights.size))
        first = Backward(timeline, self._adjoint_load, unused, self.accuracy)
        second = Backward(timeline, load, out, self.accuracy)
        self.solves.count += 2
        for stage in timeline.sweep("second derivatives", backwards=True):
            values = {index: self._states[index] for index in stage.states.values()}
            for own in stage.controls.values():
                values[len(timeline.stages) + own] = self._control[timeline.controls.layout[own]]
            timeline.bind(stage, self._rows, self.point.control)
            adjoint = first.retreat(stage, link := self.tape[stage])
            for row, column, matrix, factor in self._ledger.curvature(stage, adjoint, self._loads):
                second.add(row, factor * matrix(values[column]))
                if row != column:
                    second.add(column, factor * matrix.transposed(values[row]))
            second.retreat(stage, link)
        return out * self.free


class _Combinations:
    """The last few products of a linear map, which give those along a line without a sweep."""

    def __init__(self, comm: Comm, origin: Array) -> None:
        self._comm, self._origin = comm, origin
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=4)

    def add(self, x: Array, image: Array) -> None:
        self._pairs.append((x, image))

    def image(self, x: Array) -> Array | None:
        """Return the product with ``x``, if that is a combination of the known vectors."""
        if not anywhere(self._comm, x):
            return np.zeros_like(x)
        if not self._pairs:
            return None
        # Each entry in its own unit, in which a difference to the origin has been rounded.
        vectors = np.array([x, *(own for own, _ in self._pairs)])
        units = np.maximum(np.abs(vectors).max(axis=0), np.abs(self._origin))
        vectors /= np.where(units > 0, units, 1.0)
        gram = self._comm.allreduce(np.einsum("in,jn->ij", vectors, vectors))
        lengths = np.sqrt(gram.diagonal())
        cosines = gram / np.outer(lengths, lengths)
        factors = np.linalg.lstsq(cosines[1:, 1:], cosines[0, 1:], rcond=1e-10)[0]
        factors *= lengths[0] / lengths[1:]
        rest = vectors[0] - factors @ vectors[1:]
        rounding = 1e-30 * self._comm.allreduce(x.size)
        if dot(self._comm, rest, rest) > 1e-18 * gram[0, 0] + rounding:
            return None
        return factors @ np.array([image for _, image in self._pairs])
