"""The benchmark problems beyond the paper's two examples."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ssn_dolfinx as ssn


def _spaces(msh):
    V, U = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
    dimension = msh.topology.dim
    msh.topology.create_connectivity(dimension - 1, dimension)
    boundary = mesh.exterior_facet_indices(msh.topology)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dimension - 1, boundary), V)
    z = fem.Function(V)
    z.interpolate(lambda x: 10 * x[0] * np.sin(5 * x[0]) * np.cos(7 * x[1]) * np.cos(3 * x[2]))
    return fem.Function(V), fem.Function(U), ufl.TestFunction(V), z, bc


def cube(n, alpha=1e-4, **keywords):
    """Example 1 carried over to n^3 cubes of six tetrahedra."""
    y, u, v, z, bc = _spaces(mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n))
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    penalty = ssn.L1(1e-2) + ssn.Box(-200, 200)
    J = 0.5 * (y - z) ** 2 * dx
    return ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=alpha, penalty=penalty, **keywords)


def heat(n, steps, alpha=1e-4):
    """The heat equation on (0, 1), with implicit Euler steps and an oscillating target."""
    y, u, v, z, bc = _spaces(msh := mesh.create_unit_square(MPI.COMM_WORLD, n, n))
    previous, t, dt = y.copy(), fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    F = ((y - previous) / dt * v + inner(grad(y), grad(v)) - u * v) * dx
    J = 0.5 * (y - ufl.sin(2 * np.pi * t) * z) ** 2 * dx
    return ssn.TransientControlProblem(
        F, J, y, u, previous=previous, times=np.linspace(0, 1, steps + 1), t=t, dt=dt,
        bcs=[bc], alpha=alpha, penalty=ssn.L1(1e-2) + ssn.Box(-200, 200),
    )  # fmt: skip
