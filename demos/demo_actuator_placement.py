"""Placing actuators for the heat equation

The target is a warm spot that circles. Plain L1 lets the control follow it, which no real device
can. Directional sparsity picks places that are used at all times.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
V = fem.functionspace(msh, ("Lagrange", 1))
U = fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)
previous, t, dt = fem.Function(V), fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)

x = ufl.SpatialCoordinate(msh)
centre = ufl.as_vector([0.5 + 0.28 * ufl.cos(2 * np.pi * t), 0.5 + 0.15 * ufl.sin(2 * np.pi * t)])
z = ufl.exp(-30 * inner(x - centre, x - centre))
F = ((y - previous) / dt * v + 0.1 * inner(grad(y), grad(v)) - u * v) * dx
J = 0.5 * (y - z) ** 2 * dx(degree=4)
problem = ssn.TransientControlProblem(
    F, J, y, u, previous=previous, times=np.linspace(0, 1, 33), t=t, dt=dt, bcs=[bc], alpha=1e-4
)

results, pictures = {}, {}
for name, penalty in {"L1": ssn.L1(3e-2), "directional": ssn.DirectionalSparsity(2.2e-2)}.items():
    problem.penalty = penalty + ssn.Box(0, 60)
    results[name] = problem.solve(progress=True)
    control = results[name].control
    pictures |= {f"{name}, t = {control.times[k]:.2f}": control[k] for k in (3, 13, 23)}

results["directional"].write_paraview("out/actuator_placement")
ssn.plot(pictures, "out/actuator_placement.png")
