"""A budget for the control

The constraint ``||u|| <= 10`` in L2 couples all points, so the derivative of its prox has a term
of rank one. Here it is joined with a lower bound.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(msh, ("Lagrange", 1))
U = fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

z = fem.Function(V)
z.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * np.exp(x[0]) / 2)
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - z) ** 2 * dx

penalty = ssn.L2Ball(10.0) + ssn.Box(-12.0, None)
result = ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=1e-6, penalty=penalty).solve(progress=True)

if msh.comm.rank == 0:
    print(result)
result.plot("out/l2_ball.png")
