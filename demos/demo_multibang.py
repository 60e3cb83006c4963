"""A control with five settings

The multibang penalty is a convex way to ask for a control that takes only given values. The
larger its weight is against ``alpha``, the thinner are the transitions between them.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 96, 96)
V = fem.functionspace(msh, ("Lagrange", 1))
U = fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

z = fem.Function(V)
z.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * np.exp(x[0]) / 2)
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - z) ** 2 * dx

penalty = ssn.MultiBang([-30, -15, 0, 15, 30], weight=5e-5)
result = ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=1e-5, penalty=penalty).solve(progress=True)

if msh.comm.rank == 0:
    print(result)
result.plot("out/multibang.png")
