"""The matrices of a linearised scheme, and the sweeps through them.

The adjoint runs the transposed matrices backwards, so it is exact for the discrete scheme.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.linalg.lagged import LaggedOperator
from ssn_dolfinx.linalg.memory import matrix_bytes
from ssn_dolfinx.linalg.operator import Operator
from ssn_dolfinx.linalg.state_operator import StateOperator
from ssn_dolfinx.models.timeline import Ring, Rows, Stage, Timeline


@dataclass(frozen=True, slots=True)
class Link[Solver: StateOperator | LaggedOperator]:
    """``K y = sum(P y_earlier) + sum(B u)``, with the segment that each matrix acts on."""

    K: Solver
    states: tuple[tuple[int, Operator], ...]
    controls: tuple[tuple[int, Operator], ...]


def _link[Solver: StateOperator | LaggedOperator](stage: Stage, K: Solver) -> Link[Solver]:
    """Linearise at the present values of the stacks. Collective."""
    equation = stage.equation
    couplings = (
        tuple((places[s], equation.coupling(s)) for s in equation.others if s in places)
        for places in (stage.states, stage.controls)
    )
    return Link(K, *couplings)


class Tape:
    """Keeps the links that fit in ``budget`` bytes, and builds the others at each use. Collective.

    Args:
        rows: The states at which to linearise, unless that makes no difference.
        control: The same for the control.
    """

    def __init__(
        self, timeline: Timeline, rows: Rows | None, control: Array, budget: float
    ) -> None:
        self.timeline, self._rows, self._control, self._room = timeline, rows, control, budget
        self.links: dict[int, Link[StateOperator]] = {}
        self._counted: set[StateOperator | Operator] = set()

    @property
    def is_whole(self) -> bool:
        return len(self.links) == len(self.timeline.stages)

    def record(self, stage: Stage) -> None:
        """Offer the stage to which the stacks are bound."""
        if self._room < 0 and stage.step > 1:
            # A link that repeats the matrices of others takes no room.
            if (K := stage.equation.known_operator()) is not None and K in self._counted:
                link = _link(stage, K)
                if self._counted.issuperset(_matrices(link)):
                    self.links[stage.index] = link
            return
        self.links[stage.index] = link = _link(stage, stage.equation.operator())
        for matrix in _matrices(link):
            if matrix not in self._counted:
                self._counted.add(matrix)
                own = (
                    matrix.bytes if isinstance(matrix, StateOperator) else matrix_bytes(matrix.mat)
                )
                self._room -= self.timeline.comm.allreduce(own, op=MPI.MAX)

    def shed(self) -> None:
        """Give up the room that the links take, but for the first step's."""
        stages = self.timeline.stages
        self.links = {index: link for index, link in self.links.items() if stages[index].step < 1}
        self._counted.clear()

    def __getitem__(self, stage: Stage) -> Link[StateOperator | LaggedOperator]:
        """Return a link, which holds until the stacks are bound to another stage."""
        if stage.index in self.links:
            return self.links[stage.index]
        self.timeline.bind(stage, self._rows, self._control)
        return _link(stage, stage.equation.passing_operator())

    def forward(
        self,
        u: Array,
        out: Array,
        accuracy: float,
        source: Array | None = None,
        table: Rows | None = None,
    ) -> None:
        """Write the states of the control ``u``, with a further ``source`` in the equations.

        The whole states go to ``table``, if that is given.
        """
        timeline, rows = self.timeline, self.timeline.rows(out)
        for stage in timeline.sweep("state"):
            own = 0.0 if source is None else source[timeline.layout[stage.index]]
            rows[stage.index] = row = self.advance(u, accuracy, stage, rows, own)
            timeline.record(out, stage.index, row)
            if table is not None:
                table[stage.index] = row
        if timeline.control_segments:
            out[timeline.tail] = u

    def advance(
        self, u: Array, accuracy: float, stage: Stage, rows: Rows, source: Array | float = 0.0
    ) -> Array:
        """Return the state of one stage."""
        timeline, link = self.timeline, self[stage]
        load = np.full(timeline.size, source)
        for segment, B in link.controls:
            B.add(u[timeline.controls.layout[segment]], load)
        for index, P in link.states:
            P.add(rows[index], load)
        return link.K.solve(load, accuracy=accuracy / len(timeline.stages))

    def backward(self, load: Array, out: Array, accuracy: float, table: Rows | None = None) -> None:
        """Write the transpose of ``forward``, and the adjoint states to ``table`` if given."""
        sweep = Backward(self.timeline, load, out, accuracy)
        for stage in self.timeline.sweep("adjoint", backwards=True):
            adjoint = sweep.retreat(stage, self[stage])
            if table is not None:
                table[stage.index] = adjoint


class Backward:
    """An adjoint sweep for a ``load`` on the vector of states, which fills the control ``out``."""

    def __init__(self, timeline: Timeline, load: Array, out: Array, accuracy: float) -> None:
        self._timeline, self._load, self._out = timeline, load, out
        self._accuracy = accuracy / len(timeline.stages)
        self._carried = Ring(timeline.depth, timeline.size)
        out[:] = load[timeline.tail] if timeline.control_segments else 0.0

    def add(self, segment: int, load: Array) -> None:
        """Put more load on a whole segment that the next stage reads."""
        timeline = self._timeline
        if segment in timeline.state_segments:
            self._carried[segment] += load
        else:
            self._out[timeline.controls.layout[segment - len(timeline.stages)]] += load

    def retreat(self, stage: Stage, link: Link[StateOperator | LaggedOperator]) -> Array:
        """Return the adjoint state of the next stage. Collective."""
        timeline, own = self._timeline, self._carried[stage.index]
        own += timeline.layout.read(self._load, stage.index)
        adjoint = link.K.solve(own, transpose=True, accuracy=self._accuracy)
        own[:] = 0.0
        for segment, B in link.controls:
            B.add(adjoint, self._out[timeline.controls.layout[segment]], transpose=True)
        for index, P in link.states:
            P.add(adjoint, self._carried[index], transpose=True)
        return adjoint


def _matrices(link: Link[StateOperator]) -> list[StateOperator | Operator]:
    return [link.K, *(matrix for _, matrix in (*link.states, *link.controls))]
