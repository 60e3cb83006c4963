"""The stages of a scheme, and where each finds its unknowns in flat vectors.

A stationary problem has one stage. In time there is one for each step, after one for each
initial value that is an expression.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.forms.equation import Equation
from ssn_dolfinx.forms.stack import Stack
from ssn_dolfinx.forms.system import System
from ssn_dolfinx.linalg.blocks import Layout
from ssn_dolfinx.models.controls import ControlVector

#: The whole state of each stage, by its index: an array, or what is indexed like one.
type Rows = Any
#: The seconds between two reports of a sweep's progress.
_PATIENCE = 10.0


@dataclass(frozen=True, slots=True)
class Stage:
    """One solve of an equation.

    Attributes:
        index: Its position, and the segment of its own state.
        step: The time step, or -1 for an initial value.
        states: The stage whose state each stack takes.
        controls: The segment of the control that each stack takes.
        given: The values of the remaining stacks.
    """

    index: int
    step: int
    equation: Equation
    states: dict[Stack, int]
    controls: dict[Stack, int]
    given: dict[Stack, Array] = field(default_factory=dict)


class Ring:
    """Rows of which only the last few are kept."""

    def __init__(self, depth: int, size: int) -> None:
        self._rows = np.zeros((depth, size))

    def __getitem__(self, index: int) -> Array:
        return self._rows[index % len(self._rows)]

    def __setitem__(self, index: int, values: Array) -> None:
        self._rows[index % len(self._rows)] = values


class Timeline:
    """All methods are collective.

    Args:
        reads_controls: Whether the vector of states ends with a copy of the controls.
        observed: To keep only the dofs that the costs read: those that the running costs do, and
            those that any does.
        report: Shows a line of progress.

    Attributes:
        layout: That of the vector of states.
        is_lean: Whether that vector has only the observed dofs.
    """

    def __init__(
        self,
        system: System,
        controls: ControlVector,
        reads_controls: bool,
        observed: tuple[np.ndarray, np.ndarray] | None,
        report: Callable[[str], None],
    ) -> None:
        self.comm, self.clock, self.controls, self._report = (
            system.comm,
            system.clock,
            controls,
            report,
        )
        self.stages = list(_stages(system, controls))
        self.size, self.depth = system.state.size, 1 + len(system.levels)
        self.is_lean, count = observed is not None, len(self.stages)
        kept = {i: observed[i >= count - self.depth] for i in range(count)} if observed else {}
        tail = controls.layout.sizes if reads_controls else []
        self.layout = Layout(self.comm, [self.size] * count + tail, kept)
        self.state_segments, self.control_segments = range(count), range(count, len(self.layout))
        self.tail = slice(self.layout[count - 1].stop, self.layout.size)

    def segment(self, stage: Stage, slot: Stack) -> int | None:
        """Return where a stack's values are in the vector of states, or None if they are given."""
        if slot in stage.controls:
            return len(self.stages) + stage.controls[slot]
        return stage.states.get(slot)

    def rows(self, state: Array) -> Rows:
        """Return room for whole states: the vector itself, if it has them."""
        if self.is_lean:
            return Ring(self.depth, self.size)
        return state[: self.tail.start].reshape(len(self.stages), self.size)

    def record(self, state: Array, index: int, row: Array) -> None:
        """Copy what is observed of a whole state, unless ``row`` is part of the vector."""
        if self.is_lean:
            state[self.layout[index]] = row[self.layout.kept[index]]

    def bind(self, stage: Stage, rows: Rows | None, control: Array, *, own: bool = True) -> None:
        """Set the time and the stacks; the stage's ``own`` state only if asked."""
        # Reading a row may solve other stages, so it comes first.
        states = [
            (slot, rows[index])
            for slot, index in stage.states.items()
            if rows is not None and (own or index != stage.index)
        ]
        self.clock.set(stage.step)
        for slot, values in states:
            slot.assign(values)
        for slot, segment in stage.controls.items():
            slot.assign(control[self.controls.layout[segment]])
        for slot, values in stage.given.items():
            slot.assign(values)

    def sweep(self, name: str, *, backwards: bool = False) -> Iterator[Stage]:
        """Go through the stages, and report on the way if that takes long."""
        reported = time.monotonic()
        for done, stage in enumerate(reversed(self.stages) if backwards else self.stages):
            if time.monotonic() - reported > _PATIENCE:
                self._report(f"{name}: {done} of {len(self.stages)} time steps")
                reported = time.monotonic()
            yield stage


def _stages(system: System, controls: ControlVector) -> Iterator[Stage]:
    steady = {c.stack: controls.segment(c, 0) for c in system.controls if c.is_steady}
    # For each level, the stage that has its value, or that value.
    past: list[int | Array] = [system.given_state(level) for level in range(len(system.levels))]
    for index, level in enumerate(sorted(system.starts, reverse=True)):
        yield Stage(index, -1, system.starts[level], {system.levels[level]: index}, steady)
        past[level] = index

    for step in range(system.clock.steps):
        index = len(system.starts) + step
        stage = Stage(index, step, system.equation, {system.state: index}, {})
        for slot, source in zip(system.levels, past, strict=True):
            if isinstance(source, int):
                stage.states[slot] = source
            else:
                stage.given[slot] = source
        for control in system.controls:
            stage.controls[control.stack] = controls.segment(control, step)
            if control.before is not None and step > 0:
                stage.controls[control.before] = controls.segment(control, step - 1)
            elif control.before is not None:
                stage.given[control.before] = control.before.values()
        yield stage
        past = [index, *past][: len(past)]
