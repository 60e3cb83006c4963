"""A nonsmooth term, and the Moreau envelope that stands for it in a Newton method."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ssn_dolfinx._parallel import Array, Comm, anywhere, dot, largest
from ssn_dolfinx.linalg.blocks import BlockMatrix
from ssn_dolfinx.newton.model import Model, Point
from ssn_dolfinx.penalties.cones import Cones, Kind
from ssn_dolfinx.penalties.prox import Jacobian, Prox


@dataclass(frozen=True, eq=False)
class Term:
    """``phi(z)``, for flat arrays.

    Attributes:
        prox: ``phi``.
        output: Which output of the model ``z`` is. None stands for the control.
        name: What messages call the term.
        is_dense: Whether each entry of ``z`` reads the whole state, as an integral does.
        is_direct: Whether ``z`` is affine in the control, and reads nothing else.
        is_in_cost: Whether the user wrote it into ``J``, so that it is part of the misfit.
    """

    prox: Prox
    output: int | None
    name: str
    is_dense: bool = False
    is_direct: bool = False
    is_in_cost: bool = False

    @cached_property
    def weights(self) -> Array:
        return self.prox.points.flat_weights()

    @property
    def comm(self) -> Comm:
        return self.prox.points.comm

    @cached_property
    def is_constraint(self) -> bool:
        """Whether some values are not admissible. Collective."""
        far = np.full(self.weights.size, 1e100)
        return any(anywhere(self.comm, self.nearest(z) != z) for z in (far, -far))

    @cached_property
    def cones(self) -> Cones | None:
        return self.prox.cones()

    @property
    def bounds(self) -> Array:
        """The lower and the upper bound of each entry, as far as ``cones`` have any."""
        bounds = np.outer([-np.inf, np.inf], np.ones(self.weights.size))
        for cone in self.cones.cones if self.cones else ():
            if cone.kind in (Kind.LOWER, Kind.UPPER):
                bounds[int(cone.kind is Kind.UPPER), cone.entries[:, 0]] = cone.size
        return bounds

    @property
    def is_box(self) -> bool:
        """Whether ``phi`` only bounds each entry. Collective."""
        if self.cones is None or anywhere(self.comm, self.cones.slope):
            return False
        return all(cone.kind in (Kind.LOWER, Kind.UPPER) for cone in self.cones.cones)

    def argument(self, point: Point) -> Array:
        return point.control if self.output is None else point.outputs[self.output]

    def jacobian(self, model: Model) -> BlockMatrix:
        assert self.output is not None
        return model.jacobians[self.output]

    def inner(self, a: Array, b: Array) -> float:
        return dot(self.comm, a, self.weights, b)

    def nearest(self, v: Array, step: Array | float = 0.0) -> Array:
        """Return the prox, which for the step 0 is the projection on the domain."""
        return self.prox(self._shaped(v), self.prox.as_step(step)).ravel()

    def derivative(self, v: Array, step: Array | float, u: Array) -> Jacobian:
        return self.prox.derivative(self._shaped(v), self.prox.as_step(step), self._shaped(u))

    def value(self, z: Array) -> float:
        """Return ``phi`` at the nearest point of its domain."""
        return self.prox.value(self._shaped(self.nearest(z)))

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self.prox.points.shape)


def misfit(value: float, terms: Iterable[Term], point: Point) -> float:
    """Return ``sqrt(2 J)``, given the ``value`` of the smooth part. Collective."""
    value += sum(term.value(term.argument(point)) for term in terms if term.is_in_cost)
    return math.sqrt(2 * max(value, 0.0))


@dataclass(frozen=True)
class Envelope:
    """The least value of ``phi(w) + <multiplier, z - w> + stiffness/2 |z - w|^2`` over ``w``."""

    term: Term
    multiplier: Array
    stiffness: Array | float

    def at(self, z: Array) -> "Contact":
        return Contact(self, z)


class Contact:
    """An envelope at ``z``. All is collective.

    Attributes:
        nearest: The minimising ``w``.
        gradient: That of the envelope. It is a subgradient of ``phi`` at ``nearest``.
    """

    def __init__(self, envelope: Envelope, z: Array) -> None:
        self.envelope, self.term, self.z = envelope, envelope.term, z
        self._v = z + envelope.multiplier / envelope.stiffness
        self.nearest = self.term.nearest(self._v, 1 / envelope.stiffness)
        self.gradient = envelope.stiffness * (self._v - self.nearest)

    @cached_property
    def value(self) -> float:
        mean = (self.gradient + self.envelope.multiplier) / 2
        return self.term.value(self.nearest) + self.term.inner(mean, self.z - self.nearest)

    @cached_property
    def error(self) -> float:
        """The change of the multiplier, in units of the root of the objective."""
        miss = self.z - self.nearest
        return math.sqrt(self.term.inner(miss, self.envelope.stiffness * miss))

    def slack(self, z: Array) -> float:
        """Return the term's share of the duality gap, if its argument is ``z``."""
        term, w = self.term, self.nearest
        return abs(term.value(z) - term.value(w) - term.inner(self.gradient, z - w))

    @cached_property
    def derivative(self) -> Jacobian:
        return self.term.derivative(self._v, 1 / self.envelope.stiffness, self.nearest)

    def curvature(self, predicted: Array | None = None) -> "Curvature":
        """Return the Hessian, raised by the secant towards a ``predicted`` gradient.

        The multiplier is thus an unknown of the Newton step. Where it disagrees with the gradient,
        the last step ran over a kink, and the secant keeps the next one from running back.
        """
        secant = 0.0 if predicted is None else self._secant(predicted)
        return Curvature(self.derivative, self.envelope.stiffness, secant, self.term.weights)

    def _secant(self, predicted: Array) -> Array | float:
        term, envelope, w = self.term, self.envelope, self.nearest
        force = largest(term.comm, np.abs(predicted))
        if force == 0:
            return 0.0
        # A prox with a long step finds the place on the subdifferential that has this slope.
        step = 1e4 * (largest(term.comm, np.abs(w)) / force + 1 / envelope.stiffness)
        slope = predicted + (w - term.nearest(w + step * predicted, step)) / step
        slope += 0.01 * (self.gradient - slope)
        place = term.nearest(w + step * slope, step)
        slope += (w - place) / step
        rise = self.gradient - slope
        run = w - place + rise / envelope.stiffness
        width = term.prox.points.components
        slope, length = ((run * other).reshape(-1, width).sum(axis=1) for other in (rise, run))
        secant = np.divide(slope, length, out=np.zeros_like(slope), where=length > 0)
        return np.clip(np.repeat(secant, width), 0.0, envelope.stiffness)


@dataclass(frozen=True)
class Curvature:
    """The map ``stiffness (I - D) + secant D``, where ``D`` is the derivative of the prox."""

    derivative: Jacobian
    stiffness: Array | float
    secant: Array | float
    weights: Array

    def __call__(self, h: Array) -> Array:
        moved = np.empty_like(h)
        self.derivative.apply(h, moved)
        if not self.derivative.is_local:
            # The secant differs from point to point, and would not commute with the couplings.
            return self.stiffness * (h - moved) + self.secant * h
        return self.stiffness * (h - moved) + self.secant * moved

    def local_part(self) -> sparse.csr_array:
        """Return the weighted matrix without distant couplings, in a pattern that stays fixed."""
        size, width = self.weights.size, self.derivative.components
        D, stiff = self.derivative.local_part(), self.weights * self.stiffness
        if width == 1 and D.nnz <= size:
            moves = D.diagonal()
            entries = stiff * (1 - moves + 2e-15) + self.weights * self.secant * moves
            return sparse.csr_array((entries, np.arange(size), np.arange(size + 1)), (size, size))
        rows = sparse.diags_array(stiff) @ (sparse.eye_array(size) - D)
        rows += sparse.diags_array(self.weights * self.secant) @ D
        pattern = sparse.kron(
            sparse.eye_array(size // width), np.ones((width, width)) + np.eye(width)
        )
        return sparse.csr_array(rows + sparse.diags_array(1e-15 * stiff) @ pattern)
