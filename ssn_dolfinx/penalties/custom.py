"""Users' own penalties."""

from abc import abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from ssn_dolfinx._parallel import Array, together
from ssn_dolfinx.penalties.base import CoreTerm
from ssn_dolfinx.penalties.points import Data, Points
from ssn_dolfinx.penalties.prox import Jacobian, Prox, StepSize


class PointwisePenalty(CoreTerm):
    """The base of your own penalty, the integral of a convex function ``phi(u(x))``.

    The three methods get the points of one rank, which may be none, in arrays of shape
    ``(points, components)``. They must not communicate. Test them with :func:`check_penalty`.

    Args:
        **data: Numbers, constants, functions, UFL expressions or callables of ``x``.
            Each method gets them as keywords, evaluated at the points.

    Attributes:
        componentwise: Whether ``phi`` is a sum of functions of one component each. Only then
            can ``Box``, ``L1`` or ``MultiBang`` be added.
        bounded: Whether ``phi`` has a bounded domain, which gives ``alpha = 0`` a duality gap.
    """

    componentwise = True
    bounded = False
    _data: Mapping[str, Data] = MappingProxyType({})

    def __init__(self, **data: Data) -> None:
        self._data = data

    @abstractmethod
    def value(self, u: Array, *args: Any, **data: Any) -> Array:
        """Return ``phi(u)`` for admissible ``u``, for each point or for each entry."""

    @abstractmethod
    def prox(self, v: Array, step: Array, *args: Any, **data: Any) -> Array:
        """Return the minimiser of ``|u - v|^2 / 2 + step * phi(u)`` at each point.

        ``step`` has shape ``(points, 1)`` and is positive.
        """

    @abstractmethod
    def derivative(self, v: Array, step: Array, *args: Any, **data: Any) -> Array:
        """Return a generalised derivative of ``prox`` by ``v``.

        It has the shape of ``v``, or ``(points, components, components)`` if ``componentwise``
        is false.
        """

    def _prox(self, points: Points) -> Prox:
        return _Custom(points, self)


class _Custom(Prox):
    """Calls a user's methods, and makes their faults errors on all ranks."""

    def __init__(self, points: Points, penalty: PointwisePenalty) -> None:
        super().__init__(points)
        self._penalty, self.is_bounded = penalty, penalty.bounded
        self._data = {
            name: self._rows(points.sample(data, name, infinite=True))
            for name, data in penalty._data.items()
        }

    def __call__(self, v: Array, step: StepSize) -> Array:
        return self._call("prox", [v.shape[2:]], v, step)

    def derivative(self, v: Array, step: StepSize, u: Array) -> Jacobian:
        shape = v.shape[2:] * (1 if self._penalty.componentwise else 2)
        return Jacobian(self.points, self._call("derivative", [shape], v, step))

    def value(self, u: Array) -> float:
        return self.points.integrate(np.atleast_3d(self._call("value", [u.shape[2:], (1,), ()], u)))

    def _rows(self, array: Array) -> Array:
        steps, points, _ = self.points.shape
        width = array.shape[2]
        return np.broadcast_to(array, (steps, points, width)).reshape(steps * points, width)

    def _call(
        self, method: str, shapes: list[tuple[int, ...]], v: Array, step: StepSize | None = None
    ) -> Array:
        arguments = [self._rows(v).copy()]
        if step is not None:
            # A projection on the domain has step 0, by which a user's formula may divide.
            arguments.append(self._rows(np.maximum(step, np.full((1, 1, 1), 1e-150))))
        name, count = f"{type(self._penalty).__name__}.{method}", len(arguments[0])
        with together(self.points.comm):
            result = np.array(getattr(self._penalty, method)(*arguments, **self._data), dtype=float)
            if result.shape not in [(count, *shape) for shape in shapes]:
                raise ValueError(
                    f"{name} must return shape {(count, *shapes[0])}, not {result.shape}."
                )
            if not np.isfinite(result).all():
                raise ValueError(f"{name} returned NaN or infinity. Test it with check_penalty.")
        return result.reshape(*v.shape[:2], *result.shape[1:])
