"""Calming a Navier-Stokes flow

A lid drives the flow in a cavity at Reynolds number 100. A sparse force is to calm its lower
half. The equation is nonlinear, so the result is a stationary point, with no duality gap.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
velocity = basix.ufl.element("Lagrange", msh.basix_cell(), 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", msh.basix_cell(), 1)
V = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
U = fem.functionspace(msh, ("DG", 0, (2,)))
y, u = fem.Function(V), fem.Function(U)
(w, p), (v, q) = ufl.split(y), ufl.TestFunctions(V)

lid = fem.Function(V.sub(0).collapse()[0])
lid.interpolate(lambda x: [16 * (x[0] * (1 - x[0])) ** 2 * np.isclose(x[1], 1), 0 * x[0]])
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
dofs = fem.locate_dofs_topological((V.sub(0), lid.function_space), 1, walls)
bc = fem.dirichletbc(lid, dofs, V.sub(0))
constant_pressure = fem.Function(V)
constant_pressure.sub(1).interpolate(lambda x: np.ones(x.shape[1]))

F = (0.01 * inner(grad(w), grad(v)) + inner(grad(w) * w - u, v) - p * div(v) - q * div(w)) * dx
J = 0.5 * ufl.conditional(ufl.SpatialCoordinate(msh)[1] < 0.5, 1, 0) * inner(w, w) * dx
problem = ssn.ControlProblem(
    F, J, y, u, bcs=[bc], alpha=1e-2, penalty=ssn.GroupSparsity(4e-3), nullspace=constant_pressure
)
result = problem.solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"speed": w, "length of the force": u}, "out/navier_stokes.png")
