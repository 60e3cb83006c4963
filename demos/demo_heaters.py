"""Placing heaters on a gmsh geometry

A plate with a hole loses heat through all its edges. Heaters outside a round work area are to
hold that area at temperature one. The L1 term leaves them only where they matter: in a thin ring.
"""

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from ufl import grad, inner

import ssn_dolfinx as ssn

HEATED, WORK_AREA = 1, 2

gmsh.initialize(interruptible=False)
if MPI.COMM_WORLD.rank == 0:
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.025)
    shapes = gmsh.model.occ
    plate, _ = shapes.cut(
        [(2, shapes.addRectangle(0, 0, 0, 2, 1))], [(2, shapes.addDisk(0.45, 0.65, 0, 0.2, 0.2))]
    )
    _, (pieces, (area,)) = shapes.fragment(plate, [(2, shapes.addDisk(1.2, 0.45, 0, 0.28, 0.28))])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in pieces if tag != area[1]], HEATED)
    gmsh.model.addPhysicalGroup(2, [area[1]], WORK_AREA)
    gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()

msh = data.mesh
dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
V, U = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)

F = inner(grad(y), grad(v)) * dx + 5 * y * v * ufl.ds - u * v * dx(HEATED)
J = 0.5 * (y - 1) ** 2 * dx(WORK_AREA)
penalty = ssn.L1(1e-4) + ssn.Box(0, 60)
result = ssn.ControlProblem(F, J, y, u, alpha=1e-7, penalty=penalty).solve(progress=True)

if msh.comm.rank == 0:
    print(result)
ssn.plot({"temperature": y, "heating": u}, "out/heaters.png")
