"""The prox of the convex envelope of ``|u|^2`` on a finite set of vectors.

The envelope is linear on each simplex of the Delaunay triangulation of the set. On each face of
that triangulation the prox is an affine map, and the optimality conditions say which face applies.
"""

from itertools import combinations

import numpy as np
from scipy.spatial import Delaunay

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.penalties.points import Points
from ssn_dolfinx.penalties.prox import Jacobian, Prox, StepSize


class _Face:
    """A simplex with the affine function that interpolates ``|u|^2`` at its corners."""

    def __init__(self, corners: Array) -> None:
        self.origin = corners[0]
        edges = corners[1:] - self.origin
        self.coordinates = np.linalg.pinv(edges)
        self.projector = self.coordinates @ edges
        squares = (corners**2).sum(axis=1)
        self.gradient = self.coordinates @ (squares[1:] - squares[0])

    def height(self, u: Array) -> Array:
        return self.origin @ self.origin + (u - self.origin) @ self.gradient

    def minimizer(self, v: Array, tau: Array) -> Array:
        return self.origin + (v - self.origin) @ self.projector - tau * self.gradient

    def distance_outside(self, u: Array) -> Array:
        """Return the most negative barycentric coordinate of ``u``, negated."""
        coordinates = (u - self.origin) @ self.coordinates
        return np.maximum(-coordinates.min(axis=-1, initial=0.0), coordinates.sum(axis=-1) - 1)


def _triangulate(vectors: Array) -> list[list[int]]:
    centred = vectors - vectors.mean(axis=0)
    dimension = np.linalg.matrix_rank(centred, rtol=1e-12)
    if dimension == 0:
        return [[0]]
    # Qhull needs the points in their own affine hull.
    flat = centred @ np.linalg.svd(centred)[2][:dimension].T
    if dimension == 1:
        order = np.argsort(flat[:, 0])
        return np.column_stack([order[:-1], order[1:]]).tolist()
    simplices = Delaunay(flat / np.abs(flat).max()).simplices
    ranks = np.linalg.matrix_rank(flat[simplices[:, 1:]] - flat[simplices[:, :1]], rtol=1e-10)
    return simplices[ranks == dimension].tolist()


class Envelope(Prox):
    """``weight`` times the convex envelope of ``|u|^2`` on the rows of ``vectors``."""

    is_bounded = True

    def __init__(self, points: Points, vectors: Array, weight: Array) -> None:
        super().__init__(points)
        self._vectors, self._weight = vectors, weight
        simplices = _triangulate(vectors)
        faces = {
            face
            for simplex in simplices
            for size in range(1, len(simplex) + 1)
            for face in combinations(sorted(simplex), size)
        }
        self._cells = [_Face(vectors[simplex]) for simplex in simplices]
        # Corners come first and win ties, so that the given vectors are attained exactly.
        self._faces = [_Face(vectors[list(f)]) for f in sorted(faces, key=lambda f: (len(f), f))]

    def __call__(self, v: Array, step: StepSize) -> Array:
        return self._locate(v, step)[0]

    def derivative(self, v: Array, step: StepSize, u: Array) -> Jacobian:
        projectors = np.array([face.projector for face in self._faces])
        return Jacobian(self.points, projectors[self._locate(v, step)[1]])

    def value(self, u: Array) -> float:
        height = np.maximum.reduce([cell.height(u) for cell in self._cells])
        return self.points.integrate(self._weight * height[..., None])

    def _locate(self, v: Array, step: StepSize) -> tuple[Array, np.ndarray]:
        tau, vectors = step * self._weight, self._vectors
        squares = (vectors**2).sum(axis=1)
        diameter = np.ptp(vectors, axis=0).max() or 1.0
        size = diameter * (np.abs(v).max(axis=-1) + (1 + tau[..., 0]) * np.abs(vectors).max())
        best, chosen = np.empty_like(v), np.zeros(v.shape[:2], dtype=int)
        least = np.full(v.shape[:2], np.inf)
        for index, face in enumerate(self._faces):
            u = face.minimizer(v, tau)
            # The rate at which a move towards each of the vectors would lower the objective.
            pull = (v - u) @ vectors.T - ((v - u) * u).sum(axis=-1, keepdims=True)
            pull -= tau * (squares - face.height(u)[..., None])
            defect = np.maximum(
                pull.max(axis=-1) / np.maximum(size, 1e-300), face.distance_outside(u)
            )
            better = defect < least - 1e-15
            best[better], chosen[better], least[better] = u[better], index, defect[better]
        return best, chosen
