"""Finding sources from sensor readings

Two small sources are located, to the spacing of the sensors, from 49 noisy readings of the state.
The L1 term and the sign constraint make up for the missing data.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(msh, ("Lagrange", 1))
U = fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)
F = inner(grad(y), grad(v)) * dx - u * v * dx

# Make the readings: solve with the true source, and evaluate at the sensors.
centres = np.array([[0.3, 0.68], [0.7, 0.33]])
truth = fem.Function(U)
truth.interpolate(lambda x: sum(200.0 * (np.hypot(x[0] - a, x[1] - b) < 0.05) for a, b in centres))
a = inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
direct = {"ksp_type": "preonly", "pc_type": "lu"}
z = LinearProblem(
    a, truth * v * dx, bcs=[bc], petsc_options=direct, petsc_options_prefix="z_"
).solve()

points = np.array([[i / 8, j / 8, 0] for i in range(1, 8) for j in range(1, 8)])
near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2, padding=1e-9), points)
cells = geometry.compute_colliding_cells(msh, near, points)
here = np.diff(cells.offsets) > 0
local = np.full(len(points), -np.inf)
local[here] = z.eval(points[here], cells.array[cells.offsets[:-1][here]]).ravel()
readings = np.max(msh.comm.allgather(local), axis=0)
readings += np.random.default_rng(0).normal(0, 2e-3, len(points))

J = ssn.Sensors(y, points, readings)
penalty = ssn.L1(2e-3) + ssn.Box(0, None)
result = ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=1e-5, penalty=penalty).solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"true source": truth, "state": y, "recovered source": u}, "out/source_finding.png")
