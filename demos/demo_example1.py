"""Sparse control with bounds

Example 1 of the paper, and its Figure 1. We minimise
``||y - z||^2 / 2 + alpha/2 ||u||^2 + beta ||u||_1`` subject to ``-Δy = u`` and ``|u| <= 1000``.
The derivative of the prox is one (light) where the control is neither zero nor at a bound.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 125, 125)
V = fem.functionspace(msh, ("Lagrange", 1))
U = fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

z = fem.Function(V)
z.interpolate(lambda x: 10 * x[0] * np.sin(5 * x[0]) * np.cos(7 * x[1]))
bc.set(z.x.array)  # As in the paper's computations. A target need not meet the conditions.

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - z) ** 2 * dx
penalty = ssn.L1(1e-2) + ssn.Box(-1000, 1000)
problem = ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=1e-5, penalty=penalty)
result = problem.solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"control": u, "derivative of the prox": 1 - result.active_set}, "out/example1.png")
