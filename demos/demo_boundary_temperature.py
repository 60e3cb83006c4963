"""An oven's temperature over time

A body is heated through its surface by an oven whose temperature depends on time alone. At the
end it is to have temperature one throughout. The steps are Crank-Nicolson's.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
V = fem.functionspace(msh, ("Lagrange", 1))
U = fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), ()))
y, previous, u, v = fem.Function(V), fem.Function(V), fem.Function(U), ufl.TestFunction(V)
dt = fem.Constant(msh, 0.0)

mean = (y + previous) / 2
F = ((y - previous) / dt * v + 0.1 * inner(grad(mean), grad(v))) * dx + (mean - u) * v * ufl.ds
problem = ssn.TransientControlProblem(
    F, None, y, u, previous=previous, times=np.linspace(0, 1, 81), dt=dt,
    terminal=0.5 * (y - 1) ** 2 * dx, alpha=1e-4, penalty=ssn.Box(0, 1.5), u_ref=1.0,
)  # fmt: skip
result = problem.solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"oven": result.control, "body": result.state}, "out/boundary_temperature.png")
