"""A seeded test of a penalty against the properties that the method relies on."""

from collections.abc import Iterator
from itertools import product

from mpi4py import MPI

import numpy as np

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.penalties.base import Penalty, bind
from ssn_dolfinx.penalties.points import Data, Points, sample_numbers
from ssn_dolfinx.penalties.prox import Prox

_POINTS = 24


def check_penalty(
    penalty: Penalty, *, components: int = 1, scale: float = 1.0, seed: int = 0
) -> None:
    """Test a penalty at random arguments. It needs no mesh and is not collective.

    The prox must minimise its objective and be firmly nonexpansive, and the derivative must be
    self-adjoint and agree with differences of the prox. The penalty's data must be numbers, or
    callables of ``x``, which are evaluated in the unit cube.

    Args:
        penalty: Any penalty or sum of penalties.
        components: The number of components of the control.
        scale: The size of the control's values at which the penalty changes its behaviour.
        seed: The seed of the random arguments.

    Raises:
        ValueError: Naming the first property that fails.
    """
    rng = np.random.default_rng(seed)
    x = rng.random((3, _POINTS))

    def evaluate(data: Data, name: str) -> Array:
        if callable(data) and not hasattr(data, "ufl_shape"):
            return np.atleast_2d(np.asarray(data(x), dtype=float)).T[None]
        return sample_numbers(getattr(data, "value", data), name, components)

    weights, durations = rng.uniform(0.5, 1.5, _POINTS) / _POINTS, rng.uniform(0.2, 0.5, 3)
    prox = bind(penalty, Points(MPI.COMM_SELF, weights, components, evaluate, durations))
    for size, step in product((0.1, 1.0, 3.0, 30.0), (0.03, 1.0, 10.0)):
        v, w, h = size * scale * rng.standard_normal((3, *prox.points.shape))
        for fault in _faults(prox, step, v, w, h):
            raise ValueError(
                f"{penalty!r} fails at step {step} and arguments of size {size * scale:g}: {fault}."
            )


def _faults(prox: Prox, step: float, v: Array, w: Array, h: Array) -> Iterator[str]:
    def inner(a: Array, b: Array) -> float:
        return prox.points.integrate(a * b)

    u, other = prox(v, step), prox(w, step)
    slack = 1e-10 * (inner(v, v) + inner(u, u) + step * abs(prox.value(u)))
    if inner(u - other, u - other) > inner(u - other, v - w) + slack:
        yield "the prox is not firmly nonexpansive"

    # Rivals are images of the prox, so they lie in the domain. Near ones find small errors.
    rivals = [other, *(prox(v * (1 + t), step) for t in (-0.1, -1e-3, 1e-3, 0.1))]
    rivals += [prox(v, step * t) for t in (0.5, 0.99, 1.01, 2.0)]
    for rival in rivals:
        if inner(v - u, rival - u) > step * (prox.value(rival) - prox.value(u)) + slack:
            yield "the prox does not minimise |u - v|^2 / 2 + step * value(u)"

    derivative = prox.derivative(v, step, u)
    Dh, Dw = np.empty((2, *v.shape))
    derivative.apply(h, Dh)
    derivative.apply(w, Dw)
    if abs(inner(Dh, w) - inner(h, Dw)) > 1e-8 * inner(h, h):
        yield "the derivative is not symmetric"
    # A kink can spoil the difference on one side only.
    errors = [np.abs((prox(v + t * h, step) - u) / t - Dh) for t in (-1e-7, 1e-7)]
    if np.minimum(*errors).max() > 1e-4 * np.abs(h).max():
        yield "the derivative does not match differences of the prox"
