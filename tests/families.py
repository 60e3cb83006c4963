"""Small problems of each kind that users pose. Each is built on a given communicator."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import Case, boundary_facets, clamped, functions, interpolated, poisson, wave
from ufl import div, dot, dx, grad, inner

FAMILIES = {}


def family(build):
    FAMILIES[build.__name__] = build
    return build


def square(comm, n=6, **keywords):
    return mesh.create_unit_square(comm, n, n, ghost_mode=mesh.GhostMode.shared_facet, **keywords)


def tagged(msh, dimension, where):
    locate = (
        mesh.locate_entities if dimension == msh.topology.dim else mesh.locate_entities_boundary
    )
    entities = locate(msh, dimension, where)
    name = "dx" if dimension == msh.topology.dim else "ds"
    tags = mesh.meshtags(msh, dimension, entities, 1)
    return ufl.Measure(name, msh, subdomain_data=tags)(1), entities


def tracking(y, measure=dx):
    return 0.5 * (y - interpolated(y.function_space, wave)) ** 2 * measure


def left(x):
    return x[0] < 0.5 + 1e-9


def bottom(x):
    return np.isclose(x[1], 0)


@family
def interval(comm):
    return poisson(mesh.create_unit_interval(comm, 30))


@family
def two_cells(comm):
    """On three ranks, one owns nothing."""
    return poisson(mesh.create_unit_interval(comm, 2), ("P", 3))


@family
def all_cells_on_one_rank(comm):
    def to_first(_, __, ___, cells):
        from dolfinx import graph

        return graph.adjacencylist(np.zeros((len(cells[0]) // 3, 1), dtype=np.int32))._cpp_object

    return poisson(mesh.create_unit_square(comm, 5, 5, partitioner=to_first))


@family
def quadrilaterals(comm):
    msh = square(comm, cell_type=mesh.CellType.quadrilateral)
    msh.geometry.x[:, :2] **= 2
    return poisson(msh, ("P", 2))


@family
def tetrahedra(comm):
    return poisson(mesh.create_unit_cube(comm, 4, 3, 3))


@family
def hexahedra(comm):
    return poisson(mesh.create_unit_cube(comm, 4, 3, 3, mesh.CellType.hexahedron))


@family
def lumped_p1(comm):
    case = poisson(square(comm))
    case.u = fem.Function(case.y.function_space)
    case.F = inner(grad(case.y), grad(case.v)) * dx - case.u * case.v * dx
    return case


@family
def quadrature_control(comm):
    return poisson(square(comm), ("P", 2), basix.ufl.quadrature_element("triangle", degree=2))


@family
def advection_with_all_boundary_conditions(comm):
    msh = square(comm)
    y, u, v = functions(msh)
    x = ufl.SpatialCoordinate(msh)
    robin, _ = tagged(msh, 1, bottom)
    F = ((0.2 + x[0]) * inner(grad(y), grad(v)) + dot(ufl.as_vector([3, x[0]]), grad(y)) * v) * dx
    F += -(u + x[1]) * v * dx + (2 * y - 1) * v * robin - x[0] * v * ufl.ds
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    bc = clamped(y.function_space, interpolated(y.function_space, lambda x: x[1] - 0.4), facets)
    # The forward solve with DOLFINx alone wants the same tags on all integrals of a type.
    tags = robin.subdomain_data()
    F = ufl.Form(
        [
            i.reconstruct(subdomain_data=tags) if "facet" in i.integral_type() else i
            for i in F.integrals()
        ]
    )
    return Case(F, tracking(y), y, u, [bc])


@family
def discontinuous_galerkin(comm):
    msh = square(comm, 4)
    y, u, v = functions(msh, ("DG", 1))
    n, avg, jump = ufl.FacetNormal(msh), ufl.avg, ufl.jump
    F = (inner(grad(y), grad(v)) + y * v - u * v) * dx + 40 * jump(y) * jump(v) * ufl.dS
    F -= (inner(avg(grad(y)), jump(v, n)) + inner(avg(grad(v)), jump(y, n))) * ufl.dS
    return Case(F, tracking(y), y, u)


@family
def elasticity(comm):
    msh = square(comm, 4)
    y, u, v = functions(msh, ("P", 1, (2,)), ("DG", 0, (2,)))
    F = (0.3 * inner(ufl.sym(grad(y)), grad(v)) + 0.5 * div(y) * div(v) - inner(u, v)) * dx
    z = interpolated(y.function_space, lambda x: np.array([wave(x), x[0] - x[1]]))
    return Case(F, 0.5 * inner(y - z, y - z) * dx, y, u, [clamped(y.function_space)])


def flow(comm, n=4, viscosity=0.2):
    msh = square(comm, n)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    y, u, test = functions(msh, basix.ufl.mixed_element(parts), ("DG", 0, (2,)))
    (w, p), (v, q), V = ufl.split(y), ufl.split(test), y.function_space
    F = (viscosity * inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
    x = ufl.SpatialCoordinate(msh)
    misfit = w - 2 * ufl.as_vector([x[1] - 0.5, x[0] * (0.5 - x[0])])
    walls = fem.Function(V.sub(0).collapse()[0])
    dofs = fem.locate_dofs_topological((V.sub(0), walls.function_space), 1, boundary_facets(msh))
    constant = fem.Function(V)
    constant.sub(1).interpolate(lambda x: np.ones(x.shape[1]))
    bcs = [fem.dirichletbc(walls, dofs, V.sub(0))]
    return Case(F, 0.5 * inner(misfit, misfit) * dx, y, u, bcs, {"nullspace": constant})


@family
def enclosed_stokes(comm):
    return flow(comm)


@family
def stokes_with_observed_pressure(comm):
    case = flow(comm)
    case.J += 0.01 * (case.y[2] - 1) ** 2 * tagged(case.msh, 2, left)[0]
    tags = case.J.integrals()[-1].subdomain_data() or case.J.integrals()[0].subdomain_data()
    case.J = ufl.Form([i.reconstruct(subdomain_data=tags) for i in case.J.integrals()])
    return case


@family
def control_by_tag(comm):
    case = poisson(square(comm))
    part, _ = tagged(case.msh, 2, left)
    case.F = inner(grad(case.y), grad(case.v)) * part("everywhere") - case.u * case.v * part
    return case


@family
def control_on_a_submesh(comm):
    msh = square(comm)
    part, cells = tagged(msh, 2, lambda x: left(x) & (x[1] < 0.51))
    submesh, entity_map, *_ = mesh.create_submesh(msh, 2, cells)
    y, u, v = functions(msh, control_mesh=submesh)
    F = inner(grad(y), grad(v)) * part("everywhere") - 3 * u * v * part
    return Case(F, tracking(y), y, u, [clamped(y.function_space)], {"entity_maps": [entity_map]})


def on_the_bottom(comm, control=("DG", 0)):
    msh = square(comm)
    ds, facets = tagged(msh, 1, bottom)
    submesh, entity_map, *_ = mesh.create_submesh(msh, 1, facets)
    y, u, v = functions(msh, control=control, control_mesh=submesh)
    F = (inner(grad(y), grad(v)) + y * v) * dx(msh)
    return Case(F, tracking(y), y, u, [], {"entity_maps": [entity_map]}), v, ds


@family
def boundary_flux(comm):
    case, v, ds = on_the_bottom(comm)
    case.F -= 0.3 * case.u * v * ds
    return case


@family
def robin_data(comm):
    case, v, ds = on_the_bottom(comm, ("P", 1))
    case.F += 2 * (case.y - 0.2 * case.u) * v * ds
    return case


@family
def dirichlet_value_by_nitsche(comm):
    case, v, ds = on_the_bottom(comm, ("P", 1))
    n, defect = ufl.FacetNormal(case.msh), case.y - 0.1 * case.u
    case.F += (60 * defect * v - dot(grad(case.y), n) * v - dot(grad(v), n) * defect) * ds
    return case


@family
def amplitudes(comm):
    case = poisson(square(comm))
    case.u = fem.Function(fem.functionspace(case.msh, basix.ufl.real_element("triangle", (3,))))
    x = ufl.SpatialCoordinate(case.msh)
    source = 3 * dot(case.u, ufl.as_vector([1, 2 * x[0] - 1, x[0] * x[1] - 0.3]))
    case.F = inner(grad(case.y), grad(case.v)) * dx - source * case.v * dx
    return case


@family
def observed_on_a_subdomain(comm):
    case = poisson(square(comm))
    case.J = tracking(case.y, tagged(case.msh, 2, left)[0])
    return case


@family
def observed_on_the_boundary(comm):
    case = poisson(square(comm))
    case.F, case.bcs = case.F + 5 * case.y * case.v * dx, []
    case.J = tracking(case.y, ufl.ds)
    return case


@family
def observed_gradient_with_a_linear_term(comm):
    case = poisson(square(comm))
    misfit, x = grad(case.y - case.z), ufl.SpatialCoordinate(case.msh)
    case.J = 0.01 * (1 + x[0]) * inner(misfit, misfit) * dx + 0.1 * x[1] * case.y * dx
    return case


@family
def observed_component(comm):
    case = elasticity(comm)
    case.J = 0.5 * (case.y[0] - ufl.SpatialCoordinate(case.msh)[0] + 0.3) ** 2 * dx
    return case


def twice(name):
    """The family on all ranks, and on this rank alone for the reference."""
    return FAMILIES[name](MPI.COMM_WORLD), FAMILIES[name](MPI.COMM_SELF)
