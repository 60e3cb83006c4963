"""Stirring a Stokes flow

A force of bounded length is to drive two vortices in a closed box. The pressure is defined only
up to a constant, which we name as the null space.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
velocity = basix.ufl.element("Lagrange", msh.basix_cell(), 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", msh.basix_cell(), 1)
V = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
U = fem.functionspace(msh, ("DG", 0, (2,)))
y, u = fem.Function(V), fem.Function(U)
(w, p), (v, q) = ufl.split(y), ufl.TestFunctions(V)

no_slip = fem.Function(V.sub(0).collapse()[0])
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
dofs = fem.locate_dofs_topological((V.sub(0), no_slip.function_space), 1, walls)
bc = fem.dirichletbc(no_slip, dofs, V.sub(0))
constant_pressure = fem.Function(V)
constant_pressure.sub(1).interpolate(lambda x: np.ones(x.shape[1]))

x = ufl.SpatialCoordinate(msh)
stream = ufl.sin(2 * np.pi * x[0]) * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) ** 2 / 4
z = ufl.as_vector([stream.dx(1), -stream.dx(0)])
F = (0.1 * inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
J = 0.5 * inner(w - z, w - z) * dx(degree=6)
problem = ssn.ControlProblem(
    F, J, y, u, bcs=[bc], alpha=1e-3, penalty=ssn.PointwiseBall(6.0), nullspace=constant_pressure
)
result = problem.solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"speed": w, "pressure": p, "length of the force": u}, "out/stokes.png")
