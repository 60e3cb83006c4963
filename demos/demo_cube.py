"""A 3D problem for mpirun

Run it as ``mpirun -n 2 python demos/demo_cube.py``. At this size the library chooses multigrid,
and loosens its tolerance where that is safe. The fields go to ``out/cube`` for ParaView, and the
picture shows a slice.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

msh = mesh.create_unit_cube(MPI.COMM_WORLD, 32, 32, 32)
V, U = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(msh, 2, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, walls), V)

z = fem.Function(V)
z.interpolate(lambda x: 10 * x[0] * np.sin(5 * x[0]) * np.cos(7 * x[1]) * np.cos(3 * x[2]))
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - z) ** 2 * dx
penalty = ssn.L1(5e-3) + ssn.Box(-100, 100)
result = ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=1e-4, penalty=penalty).solve(progress=True)

if msh.comm.rank == 0:
    print(result)
result.write_paraview("out/cube")

# Draw the cells' midpoints in one layer of cubes.
own = U.dofmap.index_map.size_local
x = U.tabulate_dof_coordinates()[:own]
layer = np.isclose(x[:, 2], 8.5 / 32)
samples = msh.comm.gather(np.column_stack([x[layer, :2], u.x.array[:own][layer]]))
if msh.comm.rank == 0:
    figure = Figure(figsize=(4.4, 3.6), layout="constrained")
    axes = figure.add_subplot(title="control at height 0.27", aspect="equal")
    figure.colorbar(axes.tripcolor(*np.concatenate(samples).T, cmap="RdBu_r"))
    figure.savefig("out/cube.png")
