"""The benchmark problems beyond the paper's two examples."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import ssn_dolfinx as ssn


def _spaces(msh):
    V, U = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
    dimension = msh.topology.dim
    msh.topology.create_connectivity(dimension - 1, dimension)
    boundary = mesh.exterior_facet_indices(msh.topology)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dimension - 1, boundary), V)
    z = fem.Function(V)
    z.interpolate(lambda x: 10 * x[0] * np.sin(5 * x[0]) * np.cos(7 * x[1]) * np.cos(3 * x[2]))
    return fem.Function(V), fem.Function(U), ufl.TestFunction(V), z, bc


def cube(n, alpha=1e-4, **keywords):
    """Example 1 carried over to n^3 cubes of six tetrahedra."""
    y, u, v, z, bc = _spaces(mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n))
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    penalty = ssn.L1(1e-2) + ssn.Box(-200, 200)
    J = 0.5 * (y - z) ** 2 * dx
    return ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=alpha, penalty=penalty, **keywords)


def heat(n, steps, alpha=1e-4):
    """The heat equation on (0, 1), with implicit Euler steps and an oscillating target."""
    y, u, v, z, bc = _spaces(msh := mesh.create_unit_square(MPI.COMM_WORLD, n, n))
    previous, t, dt = y.copy(), fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    F = ((y - previous) / dt * v + inner(grad(y), grad(v)) - u * v) * dx
    J = 0.5 * (y - ufl.sin(2 * np.pi * t) * z) ** 2 * dx
    return ssn.TransientControlProblem(
        F, J, y, u, previous=previous, times=np.linspace(0, 1, steps + 1), t=t, dt=dt,
        bcs=[bc], alpha=alpha, penalty=ssn.L1(1e-2) + ssn.Box(-200, 200),
    )  # fmt: skip


def _square(n, control=("DG", 0)):
    y, _, v, z, bc = _spaces(msh := mesh.create_unit_square(MPI.COMM_WORLD, n, n))
    u = fem.Function(fem.functionspace(msh, control))
    return y, u, v, z, bc, (inner(grad(y), grad(v)) - u * v) * dx, 0.5 * (y - z) ** 2 * dx


def control(n, kind):
    """Example 1's equation and target, with each kind of control."""
    element = {"P2": ("P", 2), "two controls": ("DG", 0)}.get(kind, ("P", 1))
    y, u, v, _, bc, F, J = _square(n, element)
    msh, dofs = y.function_space.mesh, bc.dof_indices()[0]
    keywords = {"bcs": [bc], "penalty": ssn.L1(1e-2) + ssn.Box(-300, 300)}
    if kind == "lumped P1":
        keywords["alpha"] = 1e-5
    elif kind == "consistent P1":
        J += 0.5e-5 * u**2 * dx
    elif kind == "P2":
        keywords |= {"alpha": 1e-5, "penalty": None}
    elif kind in ("H1 with bounds", "control_bcs"):
        J += 0.5e-6 * (u**2 + inner(grad(u), grad(u))) * dx
        keywords["penalty"] = ssn.Box(-100, 100)
        keywords["control_bcs"] = [fem.dirichletbc(5.0, dofs, u.function_space)] * (
            kind == "control_bcs"
        )
    elif kind == "Dirichlet":
        F, J = (inner(grad(y), grad(v)) - v) * dx, J + 0.5e-2 * u**2 * ufl.ds
        keywords = {"bcs": [fem.dirichletbc(u, dofs)], "penalty": ssn.Box(-3, 3)}
    else:
        edge, entity_map = mesh.create_submesh(msh, 1, mesh.exterior_facet_indices(msh.topology))[
            :2
        ]
        flux = fem.Function(fem.functionspace(edge, ("DG", 0)))
        F, u = F + (y - flux) * v * ufl.ds(msh), [u, flux]
        keywords = {
            "alpha": [1e-5, 1e-4],
            "penalty": [ssn.Box(-100, 100), None],
            "entity_maps": [entity_map],
        }
    return ssn.ControlProblem(F, J, y, u, **keywords)


#: The data of ``term``, which the conic solver shares.
VARIATION, BOUND, SLOPE = 2e-4, 150.0, 6.0


def term(n, kind):
    """The same with a nonsmooth term."""
    y, u, _, z, bc, F, J = _square(n)
    bounds = ssn.Box(-BOUND, BOUND)
    J, alpha, penalty = {
        "total variation": (J, 0.0, ssn.TotalVariation(VARIATION) + bounds),
        "gradient bound": (J + ssn.PointwiseBall(SLOPE).of(grad(y), dx), 1e-4, None),
        "L1 fit": (ssn.L1(1).of(y - z, dx), 1e-4, None),
        "no budget": (J, 1e-5, ssn.Box(0, 300)),
        "budget": (J + ssn.Box(None, 20).of(u * dx), 1e-5, ssn.Box(0, 300)),
    }[kind]
    return ssn.ControlProblem(F, J, y, u, bcs=[bc], alpha=alpha, penalty=penalty)


def coefficient(n):
    """A logarithmic conductivity from its state, with an H1 term and bounds."""
    y, u, v, z, bc, _, J = _square(n, ("P", 1))
    u.interpolate(lambda x: np.sin(3 * x[0]) * np.cos(4 * x[1]))
    a = ufl.exp(u) * inner(grad(ufl.TrialFunction(y.function_space)), grad(v)) * dx(degree=2)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    LinearProblem(
        a, 10 * v * dx, u=z, bcs=[bc], petsc_options=options, petsc_options_prefix="data_"
    ).solve()
    u.x.array[:] = 0.0
    J += 0.5e-6 * inner(grad(u), grad(u)) * dx
    return ssn.ControlProblem(
        ufl.action(a, y) - 10 * v * dx, J, y, u, bcs=[bc], penalty=ssn.Box(-0.8, 0.8)
    )


def heat_sink(n):
    """Least compliance, with a price on material."""
    y, u, v, *_ = _square(n)
    dofs = fem.locate_dofs_geometrical(
        y.function_space, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9)
    )
    u.x.array[:] = 0.4
    F, J = ((1e-3 + u) * inner(grad(y), grad(v)) - 1e-2 * v) * dx, (1e-2 * y + 1e-4 * u) * dx
    bcs = [fem.dirichletbc(0.0, dofs, y.function_space)]
    return ssn.ControlProblem(F, J, y, u, bcs=bcs, alpha=1e-8, penalty=ssn.Box(0, 1))


def navier_stokes(n):
    """A bounded force calms the flow in a driven cavity, at Reynolds number 400."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W, U = (fem.functionspace(msh, e) for e in (basix.ufl.mixed_element(parts), ("DG", 0, (2,))))
    y, constant, u, V = fem.Function(W), fem.Function(W), fem.Function(U), W.sub(0).collapse()[0]
    (w, p), (v, q), lid = ufl.split(y), ufl.TestFunctions(W), fem.Function(V)
    lid.interpolate(lambda x: [(x[1] > 1 - 1e-9) * 16 * (x[0] * (1 - x[0])) ** 2, 0 * x[0]])
    constant.sub(1).interpolate(lambda x: np.ones_like(x[0]))
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > -1)
    bc = fem.dirichletbc(lid, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))
    F = inner(grad(w), grad(v)) / 400 + inner(grad(w) * w - u, v) - p * ufl.div(v) - q * ufl.div(w)
    return ssn.ControlProblem(
        F * dx, 0.5 * inner(w, w) * dx, y, u, bcs=[bc], nullspace=constant, alpha=1e-2,
        penalty=ssn.Box(-0.2, 0.2),
    )  # fmt: skip


def evolution_forms(kind, y, previous, u, v, z, dt):
    """One step of the heat equation or of Burgers's, and its cost."""
    rest = (
        inner(grad(y), grad(v))
        if kind == "heat"
        else 0.05 * inner(grad(y), grad(v)) + y * y.dx(0) * v
    )
    return ((y - previous) / dt * v - u * v + rest) * dx, 0.5 * (y - 0.2 * z) ** 2 * dx


#: The weight of the norm and the bound, for each kind of ``evolution``.
EVOLUTIONS = {"heat": (1e-5, 30.0), "Burgers": (1e-3, 3.0)}


def evolution(n, steps, kind):
    """These two with bounds alone, which L-BFGS-B can take."""
    y, u, v, z, bc, *_ = _square(n)
    previous, (alpha, bound) = y.copy(), EVOLUTIONS[kind]
    return ssn.TransientControlProblem(
        *evolution_forms(kind, y, previous, u, v, z, 1 / steps), y, u, previous=previous, bcs=[bc],
        times=np.linspace(0, 1, steps + 1), alpha=alpha, penalty=ssn.Box(-bound, bound),
    )  # fmt: skip


def heater(n, steps, reaction=0.0):
    """One amplitude in time, with which two sensors are to follow a signal."""
    y, u, v, z, bc, *_ = _square(n, basix.ufl.real_element("triangle", ()))
    previous, sensors = y.copy(), ssn.Sensors(y, [[0.3, 0.4], [0.8, 0.5]], [0.0, 0.0])
    F = ((y - previous) * steps * v + inner(grad(y), grad(v)) - u * z * v) * dx
    F += reaction * y**3 * v * dx if reaction else 0
    return ssn.TransientControlProblem(
        F, sensors, y, u, previous=previous, times=np.linspace(0, 1, steps + 1), bcs=[bc],
        time_data={sensors: lambda t: [-np.sin(5 * t), np.sin(5 * t)]}, alpha=1e-2,
        penalty=ssn.Box(-9, 9),
    )  # fmt: skip
