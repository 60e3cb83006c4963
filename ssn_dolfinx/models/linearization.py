"""A scheme, linearised for the Newton methods."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssn_dolfinx._parallel import Array, anywhere
from ssn_dolfinx.linalg.blocks import Block, BlockMatrix, Layout
from ssn_dolfinx.linalg.definite import is_semidefinite
from ssn_dolfinx.linalg.operator import Operator
from ssn_dolfinx.linalg.preconditioner import Constraint
from ssn_dolfinx.linalg.rows import local_operator
from ssn_dolfinx.models.tape import Tape
from ssn_dolfinx.models.timeline import Rows
from ssn_dolfinx.newton.model import Matrices, Model, SolveCounter

#: The blocks that one stage adds to a Hessian, each with its factor.
type Share = Sequence[tuple[int, int, Operator, float]]


class Linearization(Model):
    """``S`` sweeps through the tape.

    Args:
        doubtful: The shares of the Hessian that may not be semidefinite.
    """

    def __init__(
        self, tape: Tape, matrices: Matrices, doubtful: Sequence[Share], solves: SolveCounter
    ) -> None:
        timeline, hessian = tape.timeline, matrices.hessian
        size = timeline.layout.size
        if len(timeline.stages) == 1 and not timeline.is_lean:
            M = hessian.assembled
        else:
            M = Operator.shell(timeline.comm, size, size, hessian.multiply)
        super().__init__(timeline.comm, M, timeline.controls.weights, solves)
        self.tape, self.doubtful, self.free = tape, doubtful, timeline.controls.free
        self.matrices: Matrices = matrices
        self._K = next(reversed(tape.links.values())).K
        self.is_exact = all(link.K.solver.is_direct for link in tape.links.values())
        self.solver_name, self.factorization_price = self._K.solver.description, self._price()

    def adjoint(self, gradient: Array) -> Array:
        adjoint = -gradient
        if not self.tape.timeline.is_lean:
            self.write_adjoints(gradient, self.tape.timeline.rows(adjoint))
        return adjoint

    def balance(self, defect: Array) -> Array:
        """Return the change of the state that removes this residual from the equation."""
        shift = np.zeros_like(defect)
        if anywhere(self.comm, defect):
            self.solves.count += 1
            self.tape.forward(np.zeros(self.weights.size), shift, 0.0, -defect)
        return shift

    def write_adjoints(self, gradient: Array, rows: Rows) -> None:
        self.solves.count += 1
        self.tape.backward(-gradient, np.empty(self.weights.size), 0.0, rows)

    def pull_adjoint(self, adjoint: Array) -> Array:
        timeline = self.tape.timeline
        p = (
            adjoint[timeline.tail].copy()
            if timeline.control_segments
            else np.zeros(self.weights.size)
        )
        for stage in timeline.stages:
            own = timeline.layout.read(adjoint, stage.index)
            for segment, B in self.tape[stage].controls:
                B.add(own, p[timeline.controls.layout[segment]], transpose=True)
        return p * self.free / self.weights

    @cached_property
    def constraint(self) -> Constraint | None:
        if self.factorization_price == math.inf:
            return None
        timeline, traits = self.tape.timeline, self._K.traits
        states = Layout(self.comm, [timeline.size] * len(timeline.stages))
        K, B = BlockMatrix(states, states), BlockMatrix(states, timeline.controls.layout)
        for index, link in self.tape.links.items():
            K.add(Block(index, index, link.K.matrix))
            for earlier, P in link.states:
                K.add(Block(index, earlier, P), -1.0)
            for segment, coupling in link.controls:
                B.add(Block(index, segment, coupling))
        coupling = B.assembled
        if isinstance(self.free, np.ndarray):
            mask = local_operator(self.comm, sparse.diags_array(self.free, format="csr"))
            coupling = Operator(coupling.mat.matMult(mask.mat))
        traits = replace(traits, size=states.global_size, dimension=self._dimension())
        step = 2.5 if self._K.solver.has_fast_sweeps else 1.0
        return Constraint(
            self.comm, K.assembled, coupling, traits, self.factorization_price, 2 * step
        )

    @property
    def is_preconditioned(self) -> bool:
        nullspace = self._K.nullspace
        if self.factorization_price == math.inf or len(self.tape.timeline.stages) > 1:
            return False
        return nullspace is None or (
            nullspace.is_annihilated_by(self.matrices.of_states)
            and all(
                nullspace.is_annihilated_by(B, transpose=True)
                for _, B in self.tape.links[0].controls
            )
        )

    @property
    def is_convex(self) -> bool:
        if "is_convex" not in self.notes:
            distinct = dict.fromkeys(map(self._normalized, filter(None, self.doubtful)))
            self.notes["is_convex"] = all(map(self._is_semidefinite, distinct))
        return self.notes["is_convex"]

    def _forward(self, u: Array, out: Array) -> None:
        self.tape.forward(
            u * self.free if isinstance(self.free, np.ndarray) else u, out, self.accuracy
        )

    def _backward(self, load: Array, out: Array) -> None:
        self.tape.backward(load, out, self.accuracy)
        if isinstance(self.free, np.ndarray):
            out *= self.free

    def _dimension(self) -> int:
        """Return that of the optimality system's graph, in which time is one more."""
        return self._K.traits.dimension + (len(self.tape.timeline.stages) > 3)

    def _price(self) -> float:
        """Measured in 2D. It is higher where a plain CG step has faster solves."""
        timeline, dimension = self.tape.timeline, self._dimension()
        size, controls = (
            self._K.traits.size * len(timeline.stages),
            timeline.controls.layout.global_size,
        )
        # A few controls make the system dense, and CG ends in as many steps anyway.
        if timeline.is_lean or not self.tape.is_whole or (controls < 100 and controls < size / 20):
            return math.inf
        # Where the state operator was too large to factorise, so is this.
        is_cheap = self.is_exact and len(timeline.stages) == 1
        if not is_cheap and size > {1: 1e6, 2: 1e6, 3: 3e4}.get(dimension, 1e4):
            return math.inf
        return 30 * (2.5 if self._K.solver.has_fast_sweeps else 1.0) * (3 if dimension > 2 else 1)

    def _normalized(self, share: Share) -> tuple[tuple[int, ...], Share]:
        """Renumber and rescale a share, so that those of equal steps are equal."""
        segments = list(dict.fromkeys(s for row, column, *_ in share for s in (row, column)))
        unit = max(abs(factor) for *_, factor in share) or 1.0
        blocks = (
            (segments.index(i), segments.index(j), A, round(f / unit, 12)) for i, j, A, f in share
        )
        sizes = self.tape.timeline.layout.sizes
        return tuple(sizes[s] for s in segments), tuple(blocks)

    def _is_semidefinite(self, normalized: tuple[tuple[int, ...], Share]) -> bool:
        layout = Layout(self.comm, normalized[0])
        matrix = BlockMatrix(layout, layout)
        for block in normalized[1]:
            matrix.add_symmetric(*block)
        return is_semidefinite(self.comm, matrix.assembled, self._K.traits.dimension)
