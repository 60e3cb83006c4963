"""A nearly singular control

Example 2 of the paper, and its Figure 2. A control with ``|u| <= 1`` is to imitate a source that
is five times as strong. As ``alpha`` falls, it chatters between its bounds along the edge of the
region where it vanishes. The paper's mesh has 500 cells along each side.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 125, 125)
V = fem.functionspace(msh, ("Lagrange", 1))
U = fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

f = fem.Function(U)
f.interpolate(lambda x: 5 * np.sin(np.pi * x[1]) * (x[0] <= 0.2))
a = inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
direct = {"ksp_type": "preonly", "pc_type": "lu"}
z = LinearProblem(a, f * v * dx, bcs=[bc], petsc_options=direct, petsc_options_prefix="z_").solve()

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - z) ** 2 * dx
problem = ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=1e-8, penalty=ssn.Box(-1, 1))
first = problem.solve(progress=True)
problem.alpha = 1e-10
result = problem.solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"alpha = 1e-8": first.control, "alpha = 1e-10": result.control}, "out/example2.png")
