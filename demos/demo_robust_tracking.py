"""A cost that is not quadratic

The target has a spike of bad data. A log-cosh cost grows only linearly with the misfit, so the
spike hardly moves the state, whereas least squares chase it.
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

clean, z = fem.Function(V), fem.Function(V)
clean.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
z.interpolate(lambda x: 15.0 * (np.hypot(x[0] - 0.25, x[1] - 0.7) < 0.06))
z.x.array[:] += clean.x.array
F = inner(grad(y), grad(v)) * dx - u * v * dx

squares = 0.5 * (y - z) ** 2 * dx
log_cosh = (0.01 * (y - z) ** 2 + ufl.ln(ufl.cosh(4 * (y - z))) / 16) * dx(degree=4)
plain, result = (
    ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=1e-5, penalty=ssn.Box(-150, 150)).solve(
        progress=True
    )
    for J in (squares, log_cosh)
)

if msh.comm.rank == 0:
    print(result)
pictures = {"target": z, "least squares": plain.state, "log-cosh": result.state}
ssn.plot(pictures, "out/robust_tracking.png")
