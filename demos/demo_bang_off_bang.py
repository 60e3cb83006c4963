"""No regularisation

With ``alpha = 0`` the library runs the proximal point method and stops on the duality gap. This
is Example 7.1 of G. and D. Wachsmuth (ESAIM: COCV 17, 2011), whose control is -30, 0 or 30.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_interval(MPI.COMM_WORLD, 600)
V, U = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] % 1, 0)), V)

exact = fem.Function(U)
exact.interpolate(lambda x: -30 * np.round(np.sin(2 * np.pi * x[0])))
a = inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
direct = {"ksp_type": "preonly", "pc_type": "lu"}
state = LinearProblem(a, exact * v * dx, bcs=[bc], petsc_options=direct, petsc_options_prefix="z_")
z = state.solve() - 4 * np.pi**2 * ufl.sin(2 * np.pi * ufl.SpatialCoordinate(msh)[0])

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - z) ** 2 * dx
penalty = ssn.L1(0.5) + ssn.Box(-30, 30)
result = ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=0, penalty=penalty).solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"adjoint": result.adjoint, "control": u}, "out/bang_off_bang.png")
