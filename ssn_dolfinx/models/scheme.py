"""Stationary and time-dependent problems as one model, which goes through stages."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ssn_dolfinx._parallel import Array, require_finite
from ssn_dolfinx.forms.assembly import digest
from ssn_dolfinx.forms.system import System
from ssn_dolfinx.linalg.blocks import BlockMatrix
from ssn_dolfinx.models.ledger import Ledger, Slopes, Values
from ssn_dolfinx.models.linearization import Linearization
from ssn_dolfinx.models.nonlinear import solve_state
from ssn_dolfinx.models.swept_hessian import SweptHessian
from ssn_dolfinx.models.tables import Tables
from ssn_dolfinx.models.tape import Tape
from ssn_dolfinx.models.timeline import Rows, Stage
from ssn_dolfinx.newton.model import Matrices, Model, Point, SolveCounter
from ssn_dolfinx.outer.problem import Effort, Structure


@dataclass
class Memory:
    """What one solve leaves for the next: its matrices, and the notes that belong to them."""

    key: object = None
    notes: dict[str, Any] = field(default_factory=dict)


class Scheme:
    """Implements the interface of a model. All methods are collective.

    Args:
        budget: The bytes that this rank may keep.
    """

    def __init__(
        self,
        system: System,
        ledger: Ledger,
        structure: Structure,
        solves: SolveCounter,
        budget: float,
        memory: Memory,
    ) -> None:
        self.system, self.ledger, self.timeline = system, ledger, ledger.timeline
        self.structure, self.solves, self._budget, self._memory = structure, solves, budget, memory
        self._comm, self._is_affine = system.comm, system.is_affine
        self.tables = Tables(self.timeline, budget)
        self._anywhere: Linearization | None = None
        #: The last tape, if it used up its budget.
        self._full_tape: Tape | None = None

    def evaluate(self, control: Array, guess: Array | None, effort: Effort) -> Point:
        timeline, values = self.timeline, Values(self.ledger)
        state = np.empty(timeline.layout.size)
        defect = np.zeros_like(state) if effort is Effort.NONE else None
        rows, trajectory = timeline.rows(state), None
        if timeline.is_lean and not (self.structure.is_affine and self.structure.is_quadratic):
            rows = trajectory = self.tables.working(partial(self._advance, control, SolveCounter()))
        for stage in self._march(control, state, rows, guess, effort):
            values.add(stage)
            if defect is not None:
                defect[timeline.layout[stage.index]] = stage.equation.residual(rows[stage.index])
        if defect is not None:
            require_finite(self._comm, defect, "F")
        return replace(self._point(control, state, values), defect=defect, trajectory=trajectory)

    def linearize(self, point: Point | None = None) -> Linearization:
        if point is None:
            self._anywhere = self._anywhere or self._linearize_anywhere()
            return self._anywhere
        if self.structure.is_affine and self.structure.is_quadratic:
            return self._moved(self.linearize(), point)
        timeline, slopes, rows = self.timeline, Slopes(self.ledger), self.states(point)
        if self._full_tape is not None:
            self._full_tape.shed()
        # Whole tapes are not shed, and up to three of them live at once.
        tape = Tape(timeline, None if self._is_affine else rows, point.control, self._budget / 3)
        for stage in timeline.sweep("linearisation"):
            timeline.bind(stage, rows, point.control)
            tape.record(stage)
            slopes.add(stage)
        self._full_tape = None if tape.is_whole else tape
        linear = self._linear(tape, slopes, point)
        if point.defect is not None:
            linear.shift = linear.balance(point.defect)
        return linear

    def curve(self, linear: Model, adjoint: Array, loads: Mapping[int, Array]) -> Linearization:
        assert isinstance(linear, Linearization)
        timeline, ledger, point = self.timeline, self.ledger, linear.point
        if timeline.is_lean:
            return SweptHessian(linear, ledger, self.tables, self.states(point), adjoint, loads)
        extra, shares = BlockMatrix(timeline.layout, timeline.layout), []
        for stage in timeline.sweep("second derivatives"):
            timeline.bind(stage, timeline.rows(point.state), point.control)
            share = [*ledger.curvature(stage, adjoint[timeline.layout[stage.index]], loads)]
            for block in share:
                extra.add_symmetric(*block)
            for cost, factor in ledger.costs(stage):
                share += ledger.placed(stage, cost.hessians(factor))
            shares.append(share)
        matrices = replace(linear.matrices, hessian=linear.matrices.own_hessian + extra)
        curved = Linearization(linear.tape, matrices, shares, self.solves)
        curved.point, curved.gradient, curved.shift = point, linear.gradient, linear.shift
        curved.jacobians = linear.jacobians
        return curved

    def lagrangian_gradient(
        self, point: Point, adjoint: Array, loads: Mapping[int, Array]
    ) -> Array:
        """Differentiate ``J + adjoint' F + sum(load' output)``, without a solve."""
        timeline, slopes = self.timeline, Slopes(self.ledger)
        gradient = slopes.gradient
        for stage in timeline.sweep("derivatives"):
            timeline.bind(stage, timeline.rows(point.state), point.control)
            slopes.add(stage)
            for slot, part in stage.equation.forms.gradients(adjoint[timeline.layout[stage.index]]):
                if (segment := timeline.segment(stage, slot)) is not None:
                    timeline.layout.add(gradient, segment, part)
        gradient[timeline.tail] += timeline.controls.smooth_cost(point.control)[1]
        for output, load in loads.items():
            gradient += slopes.jacobians[output].transposed(load)
        return gradient

    def states(self, point: Point) -> Rows:
        """Return the whole states of a point. A lean model may have to compute them again."""
        if not self.timeline.is_lean:
            return self.timeline.rows(point.state)
        if point.trajectory is not None:
            return point.trajectory
        rows, state = self.tables.lasting(), np.empty_like(point.state)
        for _ in self._march(point.control, state, rows, None, Effort.ALL):
            pass
        return rows

    def _march(
        self, control: Array, state: Array, rows: Rows, guess: Array | None, effort: Effort
    ) -> Iterator[Stage]:
        """Solve each stage into ``rows`` and ``state``, and yield it while the stacks are bound."""
        timeline, solves = self.timeline, SolveCounter()
        guesses = None if guess is None or timeline.is_lean else timeline.rows(guess)
        try:
            for stage in timeline.sweep("state"):
                own = None if guesses is None else guesses[stage.index]
                rows[stage.index] = row = self._advance(control, solves, stage, rows, own, effort)
                timeline.record(state, stage.index, row)
                stage.equation.state.assign(row)
                yield stage
        finally:
            self.solves.count += math.ceil(solves.count / len(timeline.stages))
        if timeline.control_segments:
            state[timeline.tail] = control

    def _advance(
        self,
        control: Array,
        solves: SolveCounter,
        stage: Stage,
        rows: Rows,
        guess: Array | None = None,
        effort: Effort = Effort.ALL,
    ) -> Array:
        """Return the state of one stage."""
        self.timeline.bind(stage, rows, control, own=False)
        if guess is None:
            # From the last step's state, a solution need not be near.
            guess, effort = np.zeros(self.timeline.size), Effort.ALL
            if stage.step >= 0 and self.system.levels and not stage.equation.is_affine_in_state:
                guess = self.system.levels[0].dofs()
        where = "" if self.system.statement.is_stationary else f", in step {stage.step},"
        return solve_state(stage.equation, guess, effort, solves, where)

    def _linearize_anywhere(self) -> Linearization:
        """Run the uncontrolled scheme, and collect each stage's matrices on the way."""
        timeline, values, slopes = self.timeline, Values(self.ledger), Slopes(self.ledger)
        control = timeline.controls.admitted(np.zeros(timeline.controls.layout.size))
        state, tape = (
            np.empty(timeline.layout.size),
            Tape(timeline, None, control, self._budget / 2),
        )
        for stage in self._march(control, state, timeline.rows(state), None, Effort.ALL):
            tape.record(stage)
            values.add(stage)
            slopes.add(stage)
        return self._linear(tape, slopes, self._point(control, state, values))

    def _point(self, control: Array, state: Array, values: Values) -> Point:
        value = values.cost + self.timeline.controls.smooth_cost(control)[0]
        require_finite(self._comm, np.array(value), "J")
        for charge, output in zip(self.ledger.charges, values.outputs, strict=True):
            require_finite(self._comm, output, f"The argument of {charge.name}")
        return Point(control=control, state=state, value=value, outputs=values.outputs)

    def _linear(self, tape: Tape, slopes: Slopes, point: Point) -> Linearization:
        timeline, controls = self.timeline, self.timeline.controls
        slopes.gradient[timeline.tail] += controls.smooth_cost(point.control)[1]
        require_finite(self._comm, slopes.gradient, "J")
        first = len(timeline.stages)
        for (segment, _, mass, _), factor in controls.norms.blocks.items():
            slopes.hessian.add_symmetric(first + segment, first + segment, mass, factor)
        dimension = max(
            c.space.mesh.topology.dim + (c.before is not None) for c in controls.controls
        )
        matrices = Matrices(
            slopes.hessian,
            slopes.hessian,
            timeline.state_segments,
            timeline.control_segments,
            min(dimension, 3),
        )
        linear = Linearization(tape, matrices, slopes.doubtful, self.solves)
        linear.point, linear.gradient, linear.jacobians = point, slopes.gradient, slopes.jacobians
        if self._is_affine and tape.is_whole:
            vectors = digest(
                controls.weights, np.asarray(controls.free), *timeline.layout.kept.values()
            )
            key = (
                tape.links,
                slopes.hessian.blocks,
                len(timeline.layout),
                self._comm.allgather(vectors),
            )
            if key != self._memory.key:
                self._memory.key, self._memory.notes = key, {}
            linear.notes = self._memory.notes
        return linear

    def _moved(self, linear: Linearization, point: Point) -> Linearization:
        moved = Linearization(linear.tape, linear.matrices, linear.doubtful, self.solves)
        moved.point, moved.gradient = point, linear.gradient_at(point.state)
        moved.jacobians, moved.notes = linear.jacobians, linear.notes
        return moved
