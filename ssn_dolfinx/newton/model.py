"""What the method needs to know of a problem.

It minimises ``J(S u) + G(u)``. A :class:`Model` is the linear map ``S`` with the quadratic
``J(y) = y'My/2 - b'y + c``. A :class:`ControlCost` is ``G(u) = alpha/2 ||u - u_ref||^2 + g(u)``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from ssn_dolfinx._parallel import Array, Comm, anywhere, dot, total
from ssn_dolfinx.linalg.blocks import BlockMatrix
from ssn_dolfinx.linalg.operator import Operator, logged
from ssn_dolfinx.linalg.preconditioner import Constraint, DualPreconditioner

NOT_CONVEX = (
    "J is not convex in y: its second derivative has a direction of negative curvature. "
    "Check the signs of its terms and weights."
)


class Derivative(Protocol):
    """A generalised derivative ``D`` of the prox: self-adjoint, between 0 and the identity."""

    @property
    def components(self) -> int:
        """The number of entries at each point."""

    def apply(self, h: Array, out: Array) -> None:
        """Write ``D h`` to ``out``. Collective."""

    def local_part(self) -> Any:
        """Return ``D`` without its terms that couple distant points, as a SciPy sparse array."""

    def inactive(self) -> Array:
        """Return, for each entry, the fraction of its weight on which ``D`` is not zero."""


class Response(Protocol):
    """The control ``u = prox(u_ref + p/alpha)`` that maximises ``<p, u> - G(u)``."""

    @property
    def control(self) -> Array: ...

    @property
    def squared_distance(self) -> float:
        """``||u - u_ref||^2``. Collective."""

    @property
    def penalty(self) -> float:
        """``g(u)``. Collective."""

    @property
    def derivative(self) -> Derivative:
        """The derivative of the prox at this point. Collective."""


class ControlCost(Protocol):
    """``G(u) = alpha/2 ||u - reference||^2 + factor * g(u)``."""

    @property
    def alpha(self) -> float: ...

    @property
    def reference(self) -> Array | float: ...

    @property
    def is_quadratic(self) -> bool:
        """Whether ``g = 0``."""

    @property
    def is_bounded(self) -> bool:
        """Whether ``g`` is known to have a bounded domain."""

    def respond(self, p: Array) -> Response:
        """Return the response to ``p``. Collective."""

    def value(self, response: Response) -> float:
        """Return ``G`` at a response to a cost with the same reference. Collective."""

    def changed(self, **changes: Any) -> Self:
        """Return a copy with another ``alpha``, ``reference`` or ``factor``."""


class Preconditioner(Protocol):
    """An approximate inverse of the Newton operator, self-adjoint in the product of ``M``."""

    #: The price of ``update`` and of ``apply``, in unpreconditioned CG steps.
    update_cost: float
    apply_cost: float

    def update(self, derivative: Derivative, alpha: float) -> bool:
        """Adapt to the Newton operator, and tell whether that succeeded."""

    def apply(self, r: Array, out: Array) -> None:
        """Write the preconditioned ``r`` to ``out``."""


@dataclass(frozen=True, kw_only=True)
class Point:
    """A control with what follows from it.

    Attributes:
        state: All that the cost and the terms read. It ends with the control, if they read that.
        value: ``J``.
        outputs: The argument of each nonsmooth term.
        defect: The residual of the state equation, if ``state`` does not solve it.
        trajectory: The whole state, where a model keeps only the observed part in ``state``.
    """

    control: Array
    state: Array
    value: float
    outputs: tuple[Array, ...] = ()
    defect: Array | None = None
    trajectory: Any = None


@dataclass(frozen=True)
class Matrices:
    """The sparse parts of a model, for preconditioners and certificates.

    Attributes:
        hessian: ``M``.
        own_hessian: That of ``J`` alone, without the curvature of the equation and the terms.
        states: The segments of a state that belong to the equation.
        controls: Those that repeat the control. There may be none.
        dimension: That of the graph of the controls' matrices.
    """

    hessian: BlockMatrix
    own_hessian: BlockMatrix
    states: range
    controls: range
    dimension: int

    @property
    def of_states(self) -> Operator:
        """The block of ``M`` that belongs to the states."""
        hessian = self.hessian.part(self.states, self.states) if self.controls else self.hessian
        return hessian.assembled

    @property
    def observes_state(self) -> bool:
        """Whether ``J`` has curvature in the state."""
        return any(block.row in self.states for block in self.own_hessian.blocks)

    @property
    def charges_control(self) -> bool:
        """Whether it has some in the control."""
        return any(block.row in self.controls for block in self.own_hessian.blocks)


@dataclass
class SolveCounter:
    """The number of state and adjoint solves, shared by the models of one problem."""

    count: int = 0


class Model(ABC):
    """A linear control-to-state map with a quadratic cost of the state.

    Vectors are flat arrays of the entries that a rank owns. All methods are collective.

    Attributes:
        S: The control-to-state map, a shell matrix.
        S_adjoint: Its adjoint for the products of ``M`` and of the weights, a shell matrix.
        M: The Hessian of ``J``, which may be singular.
        weights: The diagonal mass matrix of the controls.
        point: Where the model was expanded.
        gradient: That of ``J`` there.
        shift: The change of that state which makes it solve the linearised equation.
        jacobians: The derivative of each output by the state.
        matrices: The sparse parts, if there are any.
        free: Zero at the entries of the control that ``S`` ignores, since they are prescribed.
        factorization_price: That of ``constraint``, which is known without assembling it.
        solver_name: The solver behind ``S``, for the report.
        is_exact: Whether ``S`` is applied to rounding accuracy whatever ``accuracy`` says.
        accuracy: The relative error that the next applications of ``S`` may have. Zero asks
            for the best that the solver can do.
        gain: The largest ``||S u||^2 / ||u||^2`` seen, which estimates ``||S||^2``.
        notes: What a solver has learnt of ``S`` and ``M``. Models that have the same ``S``, ``M``
            and weights share it, so it outlasts a solve.
    """

    point: Point
    gradient: Array
    shift: Array | float = 0.0
    jacobians: tuple[BlockMatrix, ...] = ()
    matrices: Matrices | None = None
    free: Array | float = 1.0
    factorization_price = math.inf
    solver_name = ""
    is_exact = True
    accuracy = 0.0
    gain = 0.0

    def __init__(self, comm: Comm, M: Operator, weights: Array, solves: SolveCounter) -> None:
        self.comm, self.M, self.weights, self.solves = comm, M, weights, solves
        self.S = Operator.shell(comm, M.rows, weights.size, self._apply)
        self.S_adjoint = Operator.shell(comm, weights.size, M.rows, self._apply_adjoint)
        self._work = np.empty(M.rows)
        self.notes: dict[str, Any] = {}

    @abstractmethod
    def _forward(self, u: Array, out: Array) -> None:
        """Write ``S u`` to ``out``."""

    @abstractmethod
    def _backward(self, load: Array, out: Array) -> None:
        """Write the Euclidean transpose of ``S``, applied to ``load``, to ``out``."""

    @abstractmethod
    def adjoint(self, gradient: Array) -> Array:
        """Return the ``p`` with ``K' p = -gradient``; without whole states, just that load."""

    @abstractmethod
    def pull_adjoint(self, adjoint: Array) -> Array:
        """Return the ``p`` that belongs to an adjoint state."""

    def preconditioner(self) -> Preconditioner | None:
        """Make a preconditioner for the dual Newton system, if this model has one."""
        if (matrices := self.matrices) is None or not self.is_preconditioned:
            return None
        states = matrices.states
        if any(
            (block.row in states) != (block.column in states) for block in matrices.hessian.blocks
        ):
            return None
        assert self.constraint is not None
        return DualPreconditioner(self.constraint, matrices.of_states, self.weights)

    @property
    def constraint(self) -> Constraint | None:
        """The assembled equation, unless its optimality system is too large to factorise."""
        return None

    @property
    def is_preconditioned(self) -> bool:
        """Whether ``constraint`` gives the dual Newton system a preconditioner that pays."""
        return True

    @property
    def is_convex(self) -> bool:
        """Whether ``M`` is semidefinite."""
        return True

    @cached_property
    def offset(self) -> Array:
        """The state that belongs to ``u = 0``, which ``S`` and ``state_cost`` leave out."""
        point = self.point
        if anywhere(self.comm, point.control * self.free):
            return point.state + self.shift - self.S(point.control)
        return point.state if isinstance(self.shift, float) else point.state + self.shift

    @cached_property
    def load(self) -> Array:
        """``b``."""
        return -self.gradient_at(self.offset)

    @cached_property
    def constant(self) -> float:
        """``c``."""
        change = self.offset - self.point.state
        return self.point.value + 0.5 * dot(self.comm, self.gradient - self.load, change)

    def gradient_at(self, state: Array) -> Array:
        """Return the gradient of the quadratic cost."""
        return self.gradient + self.M(state - self.point.state)

    def at(self, control: Array, state: Array | None = None) -> Point:
        """Return the model's values for ``control``. Its ``state``, if known, saves a solve."""
        point = self.point
        if state is None:
            state = point.state + self.shift + self.S(control - point.control)
        change = state - point.state
        value = point.value + dot(self.comm, change, self.gradient + 0.5 * self.M(change))
        outputs = tuple(z + C(change) for z, C in zip(point.outputs, self.jacobians, strict=True))
        return Point(control=control, state=state, value=value, outputs=outputs)

    def pull_back(self, load: Array, out: Array | None = None) -> Array:
        """Return the control ``p`` with ``<p, u> = load' S u`` for all ``u``."""
        out = np.empty(self.weights.size) if out is None else out
        self.solves.count += 1
        with logged("SSNAdjoint"):
            self._backward(load, out)
        out /= self.weights
        return out

    def sandwiched(self, d: Array, add: Callable[[Array, Array], None]) -> Array:
        """Return ``S' (M + A) S d``, where ``add(y, out)`` adds ``A y`` to ``out``."""
        add(change := self.S(d), load := self.M(change))
        return self.weights * self.pull_back(load)

    def pull_state(self, y: Array, My: Array) -> Array:
        """Return ``S* y``, for a caller that has ``M y``."""
        return self.pull_back(My)

    def dual_control(self, eta: Array) -> Array:
        """Return the paper's ``S* xi``, for ``xi = z - eta``."""
        return self.pull_back(self.load - self.M(eta))

    def state_cost(self, y: Array) -> float:
        """Return ``J(y)``."""
        return dot(self.comm, y, 0.5 * self.M(y) - self.load) + self.constant

    def inner(self, a: Array, b: Array) -> float:
        """Return the inner product of two controls."""
        return dot(self.comm, a, self.weights, b)

    def norm(self, y: Array, My: Array | None = None) -> float:
        """Return the seminorm of ``M``; ``My`` saves the product if it is at hand."""
        My = self.M(y) if My is None else My
        square = dot(self.comm, y, My)
        if square < 0 and square < -1e-8 * self._rounding_scale(y):
            raise ValueError(NOT_CONVEX)
        return math.sqrt(max(square, 0.0)) if math.isfinite(square) else math.inf

    def measure(self, derivative: Derivative) -> float:
        """Return the measure of the inactive set, averaged over the components."""
        return dot(self.comm, self.weights, derivative.inactive()) / derivative.components

    @contextmanager
    def loosened(self) -> Iterator[None]:
        """Restore full accuracy after a block that sets ``accuracy``."""
        try:
            yield
        finally:
            self.accuracy = 0.0

    def _rounding_scale(self, y: Array) -> float:
        # With random signs nothing cancels, which gives the size of the terms of y'My.
        scrambled = y * np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], y.size)
        return total(self.comm, np.abs(scrambled * self.M(scrambled)).sum())

    def _apply(self, u: Array, out: Array) -> None:
        self.solves.count += 1
        with logged("SSNState"):
            self._forward(u, out)

    def _apply_adjoint(self, y: Array, out: Array) -> None:
        self.pull_back(self.M(y, self._work), out)
