"""An independent solver: the whole discrete problem as one cone program, for Clarabel."""

from dataclasses import dataclass
from itertools import pairwise

import clarabel
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

import ssn_dolfinx as ssn


@dataclass(frozen=True)
class Terms:
    """A penalty, described so that both solvers can be given it."""

    box: tuple | None = None
    l1: float | None = None
    multibang: tuple | None = None
    ball: float | None = None
    pointwise_ball: float | None = None
    group: float | None = None
    in_space: float | None = None
    in_time: float | None = None

    def penalty(self):
        makers = {
            "box": lambda a: ssn.Box(*a),
            "l1": ssn.L1,
            "multibang": lambda a: ssn.MultiBang(*a),
            "ball": ssn.L2Ball,
            "pointwise_ball": ssn.PointwiseBall,
            "group": ssn.GroupSparsity,
            "in_space": ssn.DirectionalSparsity,
            "in_time": lambda a: ssn.DirectionalSparsity(a, sparse_in="time"),
        }
        return sum(makers[k](a) for k, a in vars(self).items() if a is not None) or None


def matrix(form, maps=None):
    A = petsc.assemble_matrix(fem.form(form, entity_maps=maps))
    A.assemble()
    return sparse.csr_array(A.getValuesCSR()[::-1], shape=A.getSize())


def vector(form, maps=None):
    return fem.assemble_vector(fem.form(form, entity_maps=maps)).array.copy()


def by(form, f, number):
    return ufl.derivative(form, f, ufl.Argument(f.function_space, number))


def lumped(U):
    test = ufl.TestFunction(U)
    size = U.dofmap.index_map_bs
    return vector((test[0] if test.ufl_shape else test) * ufl.dx)[::size], size


def equation(case, *others):
    """Return the matrices by y, u and others, and the right-hand side, with Dirichlet rows."""
    maps = case.keywords.get("entity_maps")
    for f in (case.y, case.u, *others):
        f.x.array[:] = 0.0
    free, rhs = np.ones(case.y.x.array.size), -vector(case.F, maps)
    for bc in case.bcs:
        free[bc.dof_indices()[0]] = 0.0
        bc.set(rhs)
    keep = sparse.diags_array(free)
    K, *rest = (keep @ matrix(by(case.F, f, 1), maps) for f in (case.y, case.u, *others))
    return K + sparse.diags_array(1 - free), *rest, rhs


def quadratic(J, y):
    y.x.array[:] = 0.0
    return matrix(by(by(J, y, 0), y, 1)), vector(by(J, y, 0)), fem.assemble_scalar(fem.form(J))


def stationary(case, alpha, terms, sensors=None, state_bounds=None, u_ref=0.0):
    """Return the optimal value for a case on one rank. ``sensors`` is (C, readings)."""
    K, B, rhs = equation(case)
    n = rhs.size
    M, b, c = (sparse.csr_array((n, n)), 0, 0) if case.J is None else quadratic(case.J, case.y)
    if sensors:
        C, d = sensors
        M, b, c = M + C.T @ C, b - C.T @ d, c + d @ d / 2
    if z := case.keywords.get("nullspace"):
        # One equation is redundant. Its place goes to the condition on the mean.
        K, row = K.tolil(), z.x.array.argmax()
        K[row] = vector(ufl.inner(z, ufl.TestFunction(z.function_space)) * ufl.dx)
        rhs[row] = 0.0
    weights, size = lumped(case.u.function_space)
    program = Program(K, B, rhs, M, b, c, np.ones(1), weights, size)
    return program.solve(alpha, terms, state_bounds, u_ref)


class Program:
    """Minimise y'My/2 + b'y + c + G(u) subject to K y + B u = rhs."""

    def __init__(self, K, B, rhs, M, b, c, durations, weights, size):
        self.n, self.m = B.shape
        self.M, self.c, self.durations, self.weights = M, c, durations, weights
        self.index = self.n + np.arange(self.m).reshape(durations.size, weights.size, size)
        self.W = np.repeat(np.outer(durations, weights).ravel(), size)
        self.q = [b + np.zeros(self.n), np.zeros(self.m)]
        self.blocks = [(sparse.coo_array(sparse.hstack([K, B])), rhs, clarabel.ZeroConeT(self.n))]

    def variables(self, costs):
        first = sum(map(len, self.q))
        self.q.append(np.ravel(costs))
        return first + np.arange(np.size(costs))

    def constrain(self, terms, bound, cone=clarabel.NonnegativeConeT):
        """Put bound - sum(factor * x[index]) in the cone, with one row for each index."""
        count = np.size(terms[0][1])
        data = np.concatenate([np.broadcast_to(factor, count) for factor, _ in terms])
        columns = np.concatenate([np.ravel(index) for _, index in terms])
        rows = sparse.coo_array((data, (np.tile(np.arange(count), len(terms)), columns)))
        self.blocks.append((rows, np.broadcast_to(bound, count), cone(count)))

    def bound(self, index, lower, upper):
        for sign, limit in ((-1.0, lower), (1.0, upper)):
            limit = np.broadcast_to(limit, self.index.shape if index is self.index else index.shape)
            if (finite := np.isfinite(limit)).any():
                self.constrain([(sign, index[finite])], sign * limit[finite])

    def norms(self, groups, inner_weights, costs=None, radius=0.0):
        tops = self.variables(np.zeros(len(groups)) if costs is None else costs)
        if costs is None:
            self.constrain([(1.0, tops)], radius)
        for top, group in zip(tops, groups, strict=True):
            factors = -np.append(1.0, np.sqrt(np.broadcast_to(inner_weights, group.shape)))
            self.constrain([(factors, np.append(top, group))], 0.0, clarabel.SecondOrderConeT)

    def multibang(self, values, weight):
        values, u = np.array(values, dtype=float), self.index
        if values.ndim == 1:
            self.bound(u, values[0], values[-1])
            top = self.variables(weight * self.W)
            for a, b in pairwise(values):
                self.constrain([(a + b, u), (-1.0, top)], a * b)
            return
        shares = [self.variables(weight * v @ v * self.W[:: len(v)]) for v in values]
        self.constrain([(-1.0, np.concatenate(shares))], 0.0)
        self.constrain([(1.0, share) for share in shares], 1.0, clarabel.ZeroConeT)
        for i, column in enumerate(values.T):
            mixture = [(-1.0, u[..., i]), *zip(column, shares, strict=True)]
            self.constrain(mixture, 0.0, clarabel.ZeroConeT)

    def solve(self, alpha, terms, state_bounds=None, u_ref=0.0):
        u, size = self.index, self.index.shape[2]
        self.q[1] = -alpha * self.W * u_ref
        if state_bounds:
            self.bound(np.arange(self.n), *state_bounds)
        if terms.box:
            self.bound(u, *terms.box)
        if terms.l1:
            top = self.variables(terms.l1 * self.W)
            for sign in (-1.0, 1.0):
                self.constrain([(sign, u), (-1.0, top)], 0.0)
        if terms.multibang:
            self.multibang(*terms.multibang)
        if terms.ball:
            self.norms(u.reshape(1, -1), self.W, radius=terms.ball)
        if terms.pointwise_ball:
            self.norms(u.reshape(-1, size), 1.0, radius=terms.pointwise_ball)
        if terms.group:
            self.norms(u.reshape(-1, size), 1.0, terms.group * self.W[::size])
        if terms.in_space:
            self.norms(u.swapaxes(0, 1), self.durations[:, None], terms.in_space * self.weights)
        if terms.in_time:
            self.norms(u, self.weights[:, None], terms.in_time * self.durations)

        q = np.concatenate(self.q)
        rest = np.append(alpha * self.W, np.zeros(q.size - self.n - self.m))
        P = sparse.triu(sparse.block_diag([self.M, sparse.diags_array(rest)]), format="csc")
        rows, bounds, cones = zip(*self.blocks, strict=True)
        for block in rows:
            block.resize((block.shape[0], q.size))
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        A = sparse.vstack(rows, format="csc")
        # The solver's tolerances are absolute for values below one.
        found = clarabel.DefaultSolver(
            1e3 * P, 1e3 * q, A, np.concatenate(bounds), list(cones), settings
        ).solve()
        assert "Solved" in str(found.status)
        return found.obj_val / 1e3 + self.c + alpha / 2 * np.sum(self.W * u_ref**2)
