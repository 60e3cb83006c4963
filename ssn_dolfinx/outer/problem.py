"""What the reductions pass to one another. Vectors are flat arrays of a rank's own entries."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Protocol

import numpy as np

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.newton.cost import PointCost
from ssn_dolfinx.newton.envelope import Contact, Envelope, Term
from ssn_dolfinx.newton.history import Reason
from ssn_dolfinx.newton.model import Derivative, Point, Response
from ssn_dolfinx.newton.model import Model as LinearModel
from ssn_dolfinx.newton.primal import Smooth
from ssn_dolfinx.newton.run import Run


class Effort(Enum):
    """How hard a model tries to solve its equation."""

    NONE = "Leave the guess as it is, and report its defect."
    KNOWN = "Take the guess for the solution."
    NEAR = "Give up unless there is a solution near the guess."
    ALL = "Damp, and follow a homotopy if need be."


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What is known of a model from its forms.

    Attributes:
        is_affine: Whether the state and the outputs are affine in the control.
        is_quadratic: Whether ``J`` is.
        has_one_state: Whether the equation is affine in the state.
        has_control_norm: Whether ``J`` is a cost of the state plus a quadratic in the control.
    """

    is_affine: bool = True
    is_quadratic: bool = True
    has_one_state: bool = True
    has_control_norm: bool = False


class Model(Protocol):
    """A state equation with its smooth cost, and the arguments of the nonsmooth terms.

    All methods are collective.
    """

    @property
    def structure(self) -> Structure: ...

    def evaluate(self, control: Array, guess: Array | None, effort: Effort) -> Point:
        """Solve for the state of ``control``, or raise a :class:`StateSolveError`."""

    def linearize(self, point: Point | None = None) -> LinearModel:
        """Expand the equation and the outputs to first order, and ``J`` to second.

        An affine model needs no point, since all give the same.
        """

    def curve(self, linear: LinearModel, adjoint: Array, loads: Mapping[int, Array]) -> LinearModel:
        """Return ``linear`` with the Hessian of ``J + adjoint' F + sum(load' output)`` as ``M``."""


@dataclass(frozen=True)
class Affine:
    """The model that is its own linearisation."""

    linear: LinearModel
    structure: Structure = field(default_factory=Structure)

    def evaluate(self, control: Array, guess: Array | None, effort: Effort) -> Point:
        return self.linear.at(control)

    def linearize(self, point: Point | None = None) -> LinearModel:
        return self.linear

    def curve(self, linear: LinearModel, adjoint: Array, loads: Mapping[int, Array]) -> LinearModel:
        return linear


@dataclass(frozen=True)
class Problem:
    """Minimise ``J + G``, plus ``terms`` and ``envelopes``, plus a proximal term.

    Attributes:
        cost: ``G``.
        metric: A diagonal with the size of the Hessian in smooth directions, once that is known.
        damping: The multiple of ``metric`` that charges the distance from the model's point.
    """

    model: Model
    cost: PointCost
    terms: tuple[Term, ...] = ()
    envelopes: tuple[Envelope, ...] = ()
    metric: Array | None = None
    damping: float = 0.0

    def smooth(self) -> Smooth:
        """Return all but ``g`` and the terms, for a quadratic model."""
        linear, cost, metric = self.model.linearize(), self.cost, self.metric
        assert metric is not None
        norm, damping = cost.alpha * linear.weights, self.damping * metric
        diagonal = norm + damping
        pull = norm * cost.reference + damping * linear.point.control
        centre = np.divide(pull, diagonal, out=np.zeros_like(pull), where=diagonal > 0)
        return Smooth(linear, diagonal, centre, self.envelopes, metric, cost.alpha)


@dataclass(frozen=True, kw_only=True)
class Start:
    """What is known before a solve. Any of it may be missing.

    Attributes:
        control: A guess.
        state: A guess. For the dual method it is the offset plus ``eta``.
        adjoint: An adjoint state, which knows the active set.
        alpha: The ``alpha`` that these belong to, or None if they are the user's.
        multipliers: Those of the terms, by output. None stands for ``g``.
        stiffness: That at which their envelopes begin to matter, and the last one.
        damping: That of the last nonlinear step.
        is_warm: Whether the guesses come from a solve.
        is_interpolated: Whether the guesses come from another mesh or another model.
        point: The evaluation of ``control``.
        linear: The linearisation at ``point``.
    """

    control: Array | None = None
    state: Array | None = None
    adjoint: Array | None = None
    alpha: float | None = None
    multipliers: Mapping[int | None, Array] = field(default_factory=dict)
    stiffness: Mapping[int | None, tuple[float, float]] = field(default_factory=dict)
    damping: float | None = None
    is_warm: bool = False
    is_interpolated: bool = False
    point: Point | None = None
    linear: LinearModel | None = None


@dataclass(frozen=True, kw_only=True)
class Solution(Start):
    """An iterate, and how good it is. It can start the next solve.

    Attributes:
        gradient: That of the Lagrangian by the state, without the equation's term.
        control_cost: ``G``; between two values of the prox, the chord above it.
        response: The last prox of the dual method.
        derivative: That of the primal method's last prox. Either gives the active set.
        contacts: The envelopes of the terms, with their multipliers.
        remark: What the reason alone does not say.
    """

    control: Array
    alpha: float
    point: Point
    linear: LinearModel
    gradient: Callable[[], Array]
    control_cost: float
    residual: float
    is_warm: bool = True
    response: Response | None = None
    derivative: Derivative | None = None
    contacts: tuple[Contact, ...] = ()
    gap: float | None = None
    control_error: float | None = None
    remark: str = ""


@dataclass(frozen=True)
class Goal:
    """When a solver may stop.

    Attributes:
        enough: An error that suffices at a point, in units of the root of the objective.
        forcing: The same as a share of the whole step, where that is known in advance.
        strictness: The factor for the tolerances in the options.
        keep: Is offered the solution after each step, and calls for it to write a checkpoint.
        is_near: Whether the start is so close that only the edge of the active set is in doubt.
            Newton steps are then taken in full, and the caller must be ready for them to fail.
    """

    enough: Callable[[Point], float] | None = None
    strictness: float = 1.0
    keep: Callable[[Callable[[], Solution]], None] = lambda _: None
    forcing: float = 0.0
    is_near: bool = False

    def gap(self, run: Run, objective: float) -> float:
        """Return the duality gap that terms may leave, for an objective of this size."""
        options = run.options
        return max(max(self.strictness * options.rtol, 1e-10) * objective, options.atol**2)

    def suffices(self, point: Point) -> float:
        return 0.0 if self.enough is None else self.enough(point)


type Solver = Callable[[Problem, Start, Goal], tuple[Solution, Reason]]


def attempt(
    solver: Solver, problem: Problem, start: Start, goal: Goal, run: Run, steps: int
) -> tuple[Solution, Reason] | None:
    """Return what ``solver`` finds in this many Newton steps, if that decides the matter."""
    with run.patience(steps):
        solution, reason = solver(problem, start, goal)
    is_decided = reason.converged or reason is Reason.INFEASIBLE or run.reason_to_stop()
    return (solution, reason) if is_decided else None
