"""Nonlinear problems that need the Hessian of the Lagrangian. The optima are SciPy's."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    WORLD,
    Case,
    clamped,
    forward_solve,
    functions,
    integral,
    interpolated,
    poisson,
    values,
)
from ufl import ds, dx, grad, inner

import ssn_dolfinx as ssn


def held(V, where):
    return [clamped(V, facets=mesh.locate_entities_boundary(V.mesh, 1, where))]


def steps(result):
    return [step for step in result.history if step.kind in ("lagrange", "gauss-newton")]


def heat_sink(n):
    c = poisson(n)
    c.bcs = held(c.y.function_space, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
    c.F, c.J = ((1e-3 + c.u) * inner(grad(c.y), grad(c.v)) - 1e-2 * c.v) * dx, 1e-2 * c.y * dx
    c.u.x.array[:], c.keywords = 0.4, {"alpha": 1e-8, "penalty": ssn.L1(1e-4) + ssn.Box(0, 1)}
    return c


def test_least_compliance():
    coarse, fine = (heat_sink(n).problem().solve() for n in (6, 24))
    assert fine.objective == pytest.approx(6.63720169e-05, rel=1e-8)
    assert len(steps(fine)) <= len(steps(coarse)) + 4


@pytest.mark.serial
def test_a_cost_that_is_nearly_not_differentiable():
    c = poisson(32, control=("P", 1))
    image = interpolated(
        c.y.function_space, lambda x: 1.0 * (np.hypot(x[0] - 0.45, x[1] - 0.5) < 0.3)
    )
    seen = interpolated(c.y.function_space, lambda x: 1.0 * (abs(x[0] - x[1]) > 0.12))
    c.F, c.bcs = (c.y - c.u) * c.v * dx, []
    c.J = (
        0.5 * seen * (c.y - image) ** 2 + 1e-2 * ufl.sqrt(1e-8 + inner(grad(c.y), grad(c.y)))
    ) * dx(degree=3)
    assert c.problem(alpha=1e-8).solve().objective == pytest.approx(0.0185484126, rel=1e-8)


def test_radiation():
    c = poisson(16)
    c.F = (20 * inner(grad(c.y), grad(c.v)) - c.u * c.v) * dx + 5.67e-8 * (
        c.y**4 - 300.0**4
    ) * c.v * ds
    c.J, c.y.x.array[:] = 0.5 * (c.y - 900 - 200 * ufl.SpatialCoordinate(c.msh)[0]) ** 2 * dx, 300.0
    result = c.problem(alpha=1e-9, bcs=[], penalty=ssn.Box(0, 1e6)).solve()
    assert result.objective == pytest.approx(271.763294, rel=1e-8)
    assert result.pde_solves <= 400


def test_an_equation_with_several_solutions_converges_superlinearly():
    c = poisson(24)
    c.F = (0.01 * inner(grad(c.y), grad(c.v)) + (c.y**3 - c.y - c.u) * c.v) * dx
    c.J = 0.5 * (c.y - ufl.tanh(10 * (ufl.SpatialCoordinate(c.msh)[0] - 0.4))) ** 2 * dx(degree=4)
    result = c.problem(alpha=1e-2).solve()
    assert result.objective == pytest.approx(0.0433453957, rel=1e-8)
    sizes = np.array([step.residual for step in steps(result)])
    ratios = sizes[1:] / sizes[:-1]
    assert ratios[-1] < 0.1 * ratios[-3] < 0.01


def test_a_cost_that_is_not_convex():
    c = poisson(16)
    c.J = 0.25 * (c.y**2 - (0.2 + 0.1 * ufl.SpatialCoordinate(c.msh)[0]) ** 2) ** 2 * dx
    c.u.x.array[:] = 1.0
    result = c.problem(alpha=1e-7).solve()
    assert (result.reason, result.gap) == ("stationary", None)
    assert result.objective == pytest.approx(2.15109079e-04, rel=1e-8)


@pytest.mark.parametrize("factors", [(10, 0.1), (0.1, 0.1), (10, 1.5), (0.1, 1.5)])
def test_two_elastic_constants_in_si_units(factors):
    msh, truth = mesh.create_unit_square(WORLD, 5, 5), np.array([1e11, 0.3])
    y, u, v = functions(msh, ("P", 1, (2,)), basix.ufl.real_element("triangle", (2,)))
    stress = (
        u[0] / (1 + u[1]) * (ufl.sym(grad(y)) + u[1] / (1 - u[1]) * ufl.div(y) * ufl.Identity(2))
    )
    case = Case(
        (inner(stress, grad(v)) - 1e6 * (v[0] - v[1])) * dx,
        None,
        y,
        u,
        held(y.function_space, lambda x: x[0] < 1e-9),
    )
    u.x.array[:] = truth[: u.x.array.size]
    forward_solve(case)
    data = y.copy()
    case.J, y.x.array[:], u.x.array[:] = (
        inner(y - data, y - data) * dx,
        0.0,
        (truth * factors)[: u.x.array.size],
    )
    assert values(case.problem(alpha=0).solve().control) == pytest.approx(truth, rel=1e-7)


def test_two_steady_conductivities_in_si_units():
    c, truth = poisson(5), np.array([400.0, 1.2])
    k, last = (
        fem.Function(fem.functionspace(c.msh, basix.ufl.real_element("triangle", (2,)))),
        c.y.copy(),
    )
    conductivity = ufl.conditional(ufl.SpatialCoordinate(c.msh)[0] < 0.4, k[0], k[1])
    c.F = ((3e6 * (c.y - last) / 1e3 - 1e5) * c.v + conductivity * inner(grad(c.y), grad(c.v))) * dx
    k.x.array[:], data = truth[: k.x.array.size], []
    for _ in range(4):
        forward_solve(c)
        last.x.array[:] = c.y.x.array
        data.append(c.y.copy())
    last.x.array[:], k.x.array[:] = 0.0, (truth * [0.1, 10])[: k.x.array.size]
    problem = ssn.TransientControlProblem(
        c.F,
        c.J,
        c.y,
        k,
        steady=[k],
        previous=last,
        times=1e3 * np.arange(5),
        time_data={c.z: data},
        bcs=c.bcs,
    )
    assert values(problem.solve().control) == pytest.approx(truth, rel=1e-7)


def test_a_state_that_needs_a_homotopy():
    """The boundary values turn the first cells of a hyperelastic bar inside out."""
    msh = mesh.create_unit_square(WORLD, 6, 2)
    y, u, v = functions(msh, ("P", 1, (2,)), basix.ufl.real_element("triangle", (2,)))
    deformation = ufl.Identity(2) + grad(y)
    volume = ufl.ln(ufl.det(deformation))
    energy = (inner(deformation, deformation) / 2 - volume + volume**2 - inner(u, y)) * dx(degree=1)
    right = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > 1 - 1e-9)
    bcs = [
        *held(y.function_space, lambda x: x[0] < 1e-9),
        clamped(y.function_space, [-0.25, 0.3], right),
    ]
    J = (y[1] - 0.3 * ufl.SpatialCoordinate(msh)[0] - 0.05) ** 2 * dx
    case = Case(ufl.derivative(energy, y, v), J, y, u, bcs)
    result = case.problem().solve()
    assert np.isfinite(integral(volume * dx(degree=1)))
    for change in np.vstack([np.eye(2), -np.eye(2)]) * 1e-2:
        u.x.array[:] = result.control.x.array + change[: u.x.array.size]
        forward_solve(case)
        assert integral(J + 5e-4 * inner(u, u) * dx) > result.objective


def test_topology_optimisation_with_a_filter_and_continuation():
    c = heat_sink(6)
    W = c.y.function_space.clone()
    density, w, power = fem.Function(W), ufl.TestFunction(W), fem.Constant(c.msh, 1.0)
    F = [
        ((1e-3 + density**power) * inner(grad(c.y), grad(c.v)) - c.v) * dx(degree=3),
        (0.01 * inner(grad(density), grad(w)) + (density - c.u) * w) * dx,
    ]
    budget = ssn.Box(None, 0.4).of(c.u * dx)
    problem = ssn.ControlProblem(
        F, c.y * dx + budget, [c.y, density], c.u, bcs=c.bcs, penalty=ssn.Box(0, 1)
    )
    for power.value in (1.0, 3.0):
        result = problem.solve()
        assert integral(c.u * dx) == pytest.approx(0.4, rel=1e-7)
    # Where the density is free, more material is worth exactly its price.
    gain = fem.assemble_vector(
        fem.form(result.adjoint[1] * ufl.TestFunction(c.u.function_space) * dx)
    )
    excess = values(fem.Function(c.u.function_space, gain)) * 72 / result.multiplier_of(budget) - 1
    u = values(c.u)
    assert np.abs(u - np.clip(u + excess, 0, 1)).max() < 1e-3


def test_a_bounded_number_from_exact_data():
    c = poisson(6, control=basix.ufl.real_element("triangle", ()))
    c.F, c.u.x.array[:] = (c.u * inner(grad(c.y), grad(c.v)) - c.v) * dx, 2.5
    forward_solve(c)
    c.z.x.array[:], c.u.x.array[:] = c.y.x.array, 1.0
    result = c.problem(alpha=0, penalty=ssn.Box(0.1, None)).solve()
    assert values(result.control) == pytest.approx([2.5], rel=ssn.Options().rtol)
    assert result.iterations < 40
