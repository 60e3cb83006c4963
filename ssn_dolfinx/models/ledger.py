"""The costs and the outputs of a scheme, added up stage by stage."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.forms.costs import Smooth, Squares
from ssn_dolfinx.forms.derivatives import Second
from ssn_dolfinx.forms.objective import Charge
from ssn_dolfinx.linalg.blocks import Block, BlockMatrix, Layout
from ssn_dolfinx.models.linearization import Share
from ssn_dolfinx.models.timeline import Stage, Timeline


class Ledger:
    """Says what counts at each stage. ``sizes`` are those of the charges' outputs. Collective."""

    def __init__(
        self,
        timeline: Timeline,
        running: Sequence[Smooth],
        terminal: Sequence[Smooth],
        charges: Sequence[Charge],
        sizes: Sequence[int],
    ) -> None:
        self.timeline, self.charges = timeline, charges
        self._running, self._terminal = running, terminal
        self.layouts = [
            Layout(
                timeline.comm,
                [size] * (timeline.clock.steps if c.is_running and not c.is_total else 1),
            )
            for c, size in zip(charges, sizes, strict=True)
        ]

    def costs(self, stage: Stage) -> Iterator[tuple[Smooth, float]]:
        """Yield the smooth costs with their factors."""
        clock = self.timeline.clock
        if stage.step >= 0:
            yield from ((cost, float(clock.durations[stage.step])) for cost in self._running)
        if stage.step == clock.steps - 1:
            yield from ((cost, 1.0) for cost in self._terminal)

    def outputs(self, stage: Stage) -> Iterator[tuple[int, int, float]]:
        """Yield the number of each charge, the segment of its output, and the factor."""
        clock = self.timeline.clock
        for number, charge in enumerate(self.charges if stage.step >= 0 else ()):
            if charge.is_total:
                yield number, 0, float(clock.durations[stage.step])
            elif charge.is_running:
                yield number, stage.step, 1.0
            elif stage.step == clock.steps - 1:
                yield number, 0, 1.0

    def curvature(self, stage: Stage, adjoint: Array, loads: Mapping[int, Array]) -> Share:
        """Return the Hessian of ``adjoint' F + sum(load' output)``, at the bound stage."""
        share = [*self.placed(stage, stage.equation.forms.hessians(adjoint))]
        for number, segment, factor in self.outputs(stage):
            if (output := self.charges[number].output).degree > 1:
                load = loads[number][self.layouts[number][segment]]
                share += self.placed(stage, output.hessians(load), factor)
        return share

    def placed(self, stage: Stage, blocks: Iterable[Second], factor: float = 1.0) -> Share:
        """Give blocks of a Hessian their segments, and drop those of given values."""
        segment = self.timeline.segment
        return [
            (i, j, block.matrix, factor * block.factor)
            for block in blocks
            if (i := segment(stage, block.left)) is not None
            and (j := segment(stage, block.right)) is not None
        ]


class Values:
    """Collects ``J`` and the outputs from the stages to which the stacks are bound."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self.cost = ledger, 0.0
        self.outputs = tuple(np.zeros(layout.size) for layout in ledger.layouts)

    def add(self, stage: Stage) -> None:
        ledger = self._ledger
        self.cost += sum(factor * cost.value() for cost, factor in ledger.costs(stage))
        for number, segment, factor in ledger.outputs(stage):
            vector = ledger.charges[number].output.vector()
            ledger.layouts[number].add(self.outputs[number], segment, factor * vector)


class Slopes:
    """Collects their derivatives: two of ``J``, and one of the outputs."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, layout = ledger, ledger.timeline.layout
        self.gradient: Array = np.zeros(layout.size)
        self.hessian, self.doubtful = BlockMatrix(layout, layout), list[Share]()
        self.jacobians = tuple(BlockMatrix(rows, layout) for rows in ledger.layouts)

    def add(self, stage: Stage) -> None:
        ledger, timeline = self._ledger, self._ledger.timeline
        for cost, factor in ledger.costs(stage):
            for slot in cost.slots:
                if (segment := timeline.segment(stage, slot)) is not None:
                    timeline.layout.add(self.gradient, segment, factor * cost.gradient(slot))
            share = ledger.placed(stage, cost.hessians(factor))
            for block in share:
                self.hessian.add_symmetric(*block)
            if not isinstance(cost, Squares):
                self.doubtful.append(share)
        for number, row, factor in ledger.outputs(stage):
            for slot, matrix, is_transposed in ledger.charges[number].output.jacobians():
                if (column := timeline.segment(stage, slot)) is not None:
                    self.jacobians[number].add(Block(row, column, matrix, is_transposed), factor)
