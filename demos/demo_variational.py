"""The variational discretization

With ``variational=True`` the control is not discretized: it is the prox of the discrete adjoint,
and its kinks cut through the cells. Its error is of second order, where that of DG0 is of first.
The problem is made so that the solution is known.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import ssn_dolfinx as ssn

alpha = 1e-2


def solve(n, variational):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    U = fem.functionspace(msh, ("DG", 1 if variational else 0))
    y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

    x = ufl.SpatialCoordinate(msh)
    state = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    adjoint = 0.05 * ufl.sin(2 * np.pi * x[0]) * ufl.sin(np.pi * x[1])
    control = ufl.min_value(ufl.max_value(adjoint / alpha, -2), 3)
    source, z = -div(grad(state)) - control, state - div(grad(adjoint))

    F = inner(grad(y), grad(v)) * dx - u * v * dx - source * v * dx(degree=8)
    J = 0.5 * (y - z) ** 2 * dx(degree=6)
    result = ssn.ControlProblem(
        F, J, y, u, bcs=[bc], alpha=alpha, penalty=ssn.Box(-2, 3), variational=variational
    ).solve()
    error = fem.form((result.exact_control - control) ** 2 * dx(degree=8))
    return result.exact_control, np.sqrt(msh.comm.allreduce(fem.assemble_scalar(error)))


controls, errors = {}, {}
for n in (8, 16, 32, 64):
    for name in ("DG0", "variational"):
        controls[name, n], errors[name, n] = solve(n, name == "variational")
        if MPI.COMM_WORLD.rank == 0:
            print(f"n = {n:2}  {name:<12} L2 error {errors[name, n]:.3e}")
ssn.plot({name: controls[name, 16] for name in ("DG0", "variational")}, "out/variational.png")
