"""A ceiling on the state

The state must stay below 0.2, and the control has bounds and an L1 term. The multiplier of a
state bound is a measure, which here peaks at the ends of the contact set.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
V = fem.functionspace(msh, ("Lagrange", 1))
U = fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

z = fem.Function(V)
z.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * np.exp(x[0]) / 2)
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - z) ** 2 * dx

problem = ssn.ControlProblem(
    F, J, y, u, bcs=[bc], alpha=1e-4, penalty=ssn.L1(1e-3) + ssn.Box(-30, 30),
    state_bounds=ssn.Box(None, 0.2),
)  # fmt: skip
result = problem.solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"state": y, "control": u, "multiplier": result.multiplier}, "out/state_bounds.png")
