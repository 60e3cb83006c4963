"""Control on the boundary

A bounded heat flux through the bottom and the top steers the temperature of a fluid that moves to
the right. The control lives on a submesh of those facets, and the operator is not symmetric.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [96, 48])
facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
walls, entity_map, *_ = mesh.create_submesh(msh, 1, facets)
ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, facets, 1))

V, U = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(walls, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
inflow = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)

x = ufl.SpatialCoordinate(msh)
speed, z = 4 * x[1] * (1 - x[1]), ufl.sin(np.pi * x[0]) * (2 * x[1] - 1)
F = (0.2 * inner(grad(y), grad(v)) + speed * y.dx(0) * v) * dx - u * v * ds(1)
J = 0.5 * (y - z) ** 2 * dx
problem = ssn.ControlProblem(
    F, J, y, u, bcs=[inflow], alpha=1e-2, penalty=ssn.Box(-0.7, 0.7), entity_maps=[entity_map]
)
result = problem.solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"temperature": y, "flux": u}, "out/boundary_control.png")
