"""Where the loops start and what they return, as arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.newton.iterate import Iterate
from ssn_dolfinx.newton.method import fenchel_gap
from ssn_dolfinx.newton.model import ControlCost, Model, Response


@dataclass(frozen=True, kw_only=True)
class Start:
    """An earlier solution.

    Attributes:
        state: Its dual variable ``eta`` plus the state for ``u = 0``; so, nearly, its state.
        adjoint: Its adjoint state, which knows the active set.
        control: Its control, if that could be carried over.
        alpha: The ``alpha`` for which it was computed.
        multiplier: Its multiplier for the state bounds.
        is_interpolated: Whether it comes from another mesh.
    """

    state: Array
    adjoint: Array
    control: Array | None
    alpha: float
    multiplier: Array | None = None
    is_interpolated: bool = False


@dataclass(frozen=True, kw_only=True)
class Solution:
    """An admissible control with its state, and how good it is.

    Attributes:
        model: The linearisation that gives the adjoint state from ``eta``.
        response: The last prox, which gives the active set.
        alpha: The ``alpha`` of the last subproblem.
        control_cost: ``G(u)`` for the user's ``alpha``.
    """

    model: Model
    eta: Array
    response: Response
    alpha: float
    state: Array
    control: Array
    control_cost: float
    residual: float
    gap: float | None = None
    control_error: float | None = None
    multiplier: Array | None = None
    violation: float | None = None


#: Is offered the current solution after each step, and calls for it if it wants a checkpoint.
type Keeper = Callable[[Callable[[], Solution]], None]


def certified(iterate: Iterate, cost: ControlCost) -> Solution:
    """Return the iterate with its gap for ``cost``, whose ``alpha`` it may not have reached."""
    residual = iterate.residual
    if iterate.cost.alpha != cost.alpha:
        extra = fenchel_gap(iterate.model, cost, iterate.p, iterate.response)
        residual = math.sqrt(residual**2 + 2 * extra)
    return Solution(
        model=iterate.model,
        eta=iterate.eta,
        response=iterate.response,
        alpha=iterate.cost.alpha,
        state=iterate.model.offset + iterate.state,
        control=iterate.control,
        control_cost=cost.value(iterate.response),
        residual=residual,
        gap=0.5 * residual * residual,
        control_error=residual / math.sqrt(cost.alpha),
    )
