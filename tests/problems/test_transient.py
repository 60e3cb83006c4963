from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import interior_point as ip
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from families import bottom, left, tagged
from helpers import (
    WORLD,
    Case,
    clamped,
    forward_solve,
    functions,
    integral,
    interpolated,
    l2,
    orders,
    poisson,
    values,
    wave,
)
from interior_point import Terms
from scipy import sparse
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

UNEVEN = np.array([0, 0.1, 0.15, 0.3, 0.4, 0.7])


@dataclass
class Heat(Case):
    def problem(self, times=UNEVEN, **keywords):
        keywords = {"alpha": 1e-3, "bcs": self.bcs, "times": times} | self.keywords | keywords
        return ssn.TransientControlProblem(self.F, self.J, self.y, self.u, **keywords)

    def go_to(self, times, k):
        self.keywords["t"].value, self.keywords["dt"].value = times[k + 1], times[k + 1] - times[k]
        for constant, source in self.keywords["time_data"].items():
            constant.value = source(times[k + 1])


def heat(comm, control="distributed", theta=1.0, n=4, varying=True):
    """Advection and diffusion in which, if ``varying``, everything depends on time."""
    msh = mesh.create_unit_square(comm, n, n)
    x, keywords = ufl.SpatialCoordinate(msh), {}
    y, u, v = functions(msh)
    force, where, everywhere = u, dx, dx(msh)
    if control == "subdomain":
        where = tagged(msh, 2, left)[0]
        everywhere = where("everywhere")
    elif control == "boundary":
        where, facets = tagged(msh, 1, bottom)
        submesh, entity_map, *_ = mesh.create_submesh(msh, 1, facets)
        u = fem.Function(fem.functionspace(submesh, ("DG", 0)))
        force, keywords = u, {"entity_maps": [entity_map]}
    elif control == "amplitudes":
        u = fem.Function(fem.functionspace(msh, basix.ufl.real_element("triangle", (2,))))
        force = u[0] * x[0] + u[1] * (1 - x[1])
    previous = interpolated(y.function_space, lambda x: x[0] * x[1])
    t, dt, wall = (fem.Constant(msh, 0.0) for _ in range(3))
    mean, clock = theta * y + (1 - theta) * previous, t if varying else 0.0
    rest = (y - previous) / dt * v + (0.3 + clock) * inner(grad(mean), grad(v)) + mean.dx(0) * v
    F = (rest - t * x[1] * v) * everywhere - (1 + clock) * force * v * where
    z = interpolated(y.function_space, wave)
    side = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
    keywords |= {"previous": previous, "t": t, "dt": dt, "time_data": {wall: lambda t: np.sin(t)}}
    keywords["terminal"] = 0.1 * (y - z) ** 2 * dx
    J = 0.5 * (1 + clock) * (mean - (1 - 3 * t) * z) ** 2 * dx
    return Heat(F, J, y, u, [clamped(y.function_space, wall, side)], keywords)


def reference(case, times, alpha, terms):
    """Assemble all steps into one program, with the initial state as a step of its own."""
    previous, steps = case.keywords["previous"], len(times) - 1
    initial = previous.x.array.copy()
    n, m = initial.size, case.u.x.array.size
    K, M = (sparse.lil_array((n * (steps + 1),) * 2) for _ in range(2))
    B, rhs, b, c = sparse.lil_array((K.shape[0], m * steps)), [initial], np.zeros(K.shape[0]), 0.0
    K[:n, :n] = sparse.eye_array(n)
    for k in range(steps):
        case.go_to(times, k)
        new, old = slice((k + 1) * n, (k + 2) * n), slice(k * n, (k + 1) * n)
        K[new, new], B[new, k * m : (k + 1) * m], K[new, old], load = ip.equation(case, previous)
        rhs.append(load)
        weight = times[k + 1] - times[k]
        for J, factor in [(case.J, weight), (case.keywords["terminal"], k == steps - 1)]:
            if J is None:
                continue
            c += factor * fem.assemble_scalar(fem.form(J))
            present = [
                (f, at) for f, at in [(case.y, new), (previous, old)] if f in J.coefficients()
            ]
            for f, rows in present:
                b[rows] += factor * ip.vector(ip.by(J, f, 0))
                for g, columns in present:
                    M[rows, columns] += factor * ip.matrix(ip.by(ip.by(J, f, 0), g, 1))
    previous.x.array[:] = initial
    weights, size = ip.lumped(case.u.function_space)
    return ip.Program(K, B, np.concatenate(rhs), M, b, c, np.diff(times), weights, size).solve(
        alpha, terms
    )


@pytest.mark.parametrize(
    ("control", "theta"),
    [
        ("distributed", 1),
        ("distributed", 0.5),
        ("subdomain", 1),
        ("boundary", 1),
        ("amplitudes", 0.5),
    ],
)
def test_the_optimum_is_that_of_a_conic_solver(control, theta):
    problem, alone = heat(WORLD, control, theta).problem(), heat(MPI.COMM_SELF, control, theta)
    for terms in [
        Terms(box=(-2, 3), l1=5e-3),
        Terms(in_space=2e-2),
        Terms(in_time=2e-2),
        Terms(in_space=1e-2, box=(-2, 1)),
        Terms(in_time=1e-2, box=(-2, 1)),
        Terms(ball=0.5, multibang=([-2, 0, 1], 1e-3)),
    ]:
        problem.penalty = terms.penalty()
        expected = reference(alone, UNEVEN, 1e-3, terms)
        assert problem.solve().objective == pytest.approx(expected, rel=1e-7), terms
    problem.result = None
    assert problem.solve(ssn.Options.paper()).objective == pytest.approx(expected, rel=1e-7)


def test_a_terminal_cost_alone_and_alpha_zero():
    case, alone = heat(WORLD), heat(MPI.COMM_SELF)
    case.J = alone.J = None
    terms = Terms(box=(-1, 1), l1=1e-3)
    for alpha in (1e-3, 0):
        result = case.problem(alpha=alpha, penalty=terms.penalty()).solve()
        assert result.objective == pytest.approx(reference(alone, UNEVEN, alpha, terms), rel=1e-7)


def test_the_state_is_that_of_a_forward_run():
    case = heat(WORLD, "boundary", 0.5)
    previous, initial = case.keywords["previous"], values(case.keywords["previous"])
    result = case.problem(penalty=ssn.Box(-1, 1)).solve()
    assert np.array_equal(values(previous), initial)
    assert np.array_equal(values(case.y), values(result.state[-1]))
    for k, (state, control) in enumerate(zip(result.state, result.control, strict=True)):
        case.go_to(UNEVEN, k)
        case.u.x.array[:], case.y.x.array[:] = control.x.array, 0.0
        forward_solve(case)
        assert values(state) == pytest.approx(values(case.y), abs=1e-11)
        previous.x.array[:] = case.y.x.array


@pytest.mark.parametrize(("theta", "order"), [(1.0, 1), (0.5, 2)])
def test_convergence_in_time(theta, order):
    """With y = t sin(pi x) and p = (1 - t)^2 sin(pi x), the control is p / alpha."""
    msh, alpha, errors = mesh.create_unit_interval(WORLD, 12), 0.5, []
    y, u, v = functions(msh, ("P", 4), basix.ufl.quadrature_element("interval", degree=8))
    previous, t, dt = y.copy(), fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    mode, s = ufl.sin(np.pi * ufl.SpatialCoordinate(msh)[0]), t - (1 - theta) * dt
    mean, control = theta * y + (1 - theta) * previous, (1 - s) ** 2 / alpha * mode
    source = (ufl.cos(s) + np.pi**2 * ufl.sin(s)) * mode - control
    target = (ufl.sin(s) + 2 * (1 - s) + np.pi**2 * (1 - s) ** 2) * mode
    F = ((y - previous) / dt * v + inner(grad(mean), grad(v)) - (u + source) * v) * dx
    for steps in (20, 40, 80):
        times = np.linspace(0, 1, steps + 1)
        result = ssn.TransientControlProblem(
            F, 0.5 * (mean - target) ** 2 * dx(degree=8), y, u, previous=previous, times=times,
            t=t, dt=dt, alpha=alpha, bcs=[clamped(y.function_space)],
        ).solve()  # fmt: skip
        k = steps // 2
        t.value = times[k + 1]
        errors.append(l2(result.control[k] - control, 8))
    assert orders(errors) == pytest.approx(order, abs=0.15)


def test_counts_stay_flat_and_the_support_is_the_same_at_all_times():
    counts = []
    for n in (8, 16, 32):
        case = heat(WORLD, n=n, varying=False)
        problem = case.problem(np.linspace(0, 1, n + 1), penalty=ssn.DirectionalSparsity(3e-2))
        result = problem.solve()
        counts.append(result.iterations)
        support = np.hstack(WORLD.allgather(result.control.array != 0))
        assert (support == support[0]).all()
        assert 0.05 < support.mean() < 0.95
    assert np.ptp(counts) <= 2


def test_one_factorisation_and_no_assembly_in_the_iteration(caplog, monkeypatch):
    problem = heat(WORLD, varying=False).problem(
        np.linspace(0.3, 1, 201), penalty=ssn.Box(-1, 1), alpha=0.1
    )
    assembled, seen = [], []
    real = fem.assemble_vector
    monkeypatch.setattr(fem, "assemble_vector", lambda *a: assembled.append(1) or real(*a))
    with caplog.at_level("INFO", "ssn_dolfinx"):
        result = problem.solve(callback=lambda step: seen.append(len(assembled)))
    assert caplog.text.count("State solver") == 1
    assert len(seen) > 1
    assert len(set(seen)) == 1
    assert len(result.adjoint) == 200


def test_factorisations_beyond_the_limit_are_made_again():
    expected = heat(WORLD).problem().solve().objective
    found = heat(WORLD).problem().solve(ssn.Options(memory_limit=0))
    assert found.objective == pytest.approx(expected, rel=1e-12)


def test_the_factors_of_a_very_short_step_do_not_end_the_next_ones_newton_method():
    case = poisson(4)
    y, v, last, dt = case.y, case.v, case.z.copy(), fem.Constant(case.msh, 0.0)
    F = ((y - last) / dt * v + (1 + y**2) * inner(grad(y), grad(v)) - case.u * v) * dx
    with_pauses, without = (
        ssn.TransientControlProblem(
            F, None, y, case.u, previous=last, times=times, dt=dt, terminal=case.J, alpha=1e-3
        ).solve()
        for times in (np.cumsum([0, 0.1, 1e-11, 0.1, 1e-7, 0.1]), [0, 0.1, 0.2, 0.3])
    )
    assert with_pauses.objective == pytest.approx(without.objective, rel=1e-5)


def test_bounds_and_data_follow_the_time():
    case = heat(WORLD)
    t, x = case.keywords["t"], ufl.SpatialCoordinate(case.msh)
    level, f = fem.Constant(case.msh, 0.0), case.u.copy()
    ends = UNEVEN[1:]
    for bound, data in [
        (2 * t * x[0], {}),
        (level, {level: ends}),
        (f, {f: 2 * t * x[0]}),
        (f, {f: 2 * level * x[0], level: ends}),
        (f, {f: lambda x, t: 2 * t * x[0]}),
        (f, {f: [interpolated(f.function_space, lambda x, s=s: s + 0 * x[0]) for s in ends]}),
    ]:
        result = case.problem(penalty=ssn.Box(bound, bound), time_data=data).solve()
        assert [integral(u * dx) for u in result.control] == pytest.approx(ends)
    again = case.problem(penalty=ssn.Box(result.control, result.control)).solve()
    assert np.array_equal(again.control.array, result.control.array)


@pytest.mark.parametrize("seed", range(6))
def test_sensor_readings_follow_the_time(seed):
    """At this alpha, the rounding of an adjoint solve can also overturn the span's steps."""
    case = heat(WORLD, "amplitudes")
    readings = np.random.default_rng(seed).random((5, 2))
    case.J = ssn.Sensors(case.y, [[0.2, 0.3], [0.5, 0.9]], readings[0])
    result = case.problem(alpha=1e-12, terminal=None, time_data={case.J: readings}).solve()
    assert 0 < result.objective < 1e-6
    assert np.abs(values(result.state[2]) - values(result.state[3])).max() > 0.1


def test_bad_input():
    case = heat(WORLD)
    with pytest.raises(ValueError, match=r"increase strictly, but times\[1\] = 0.5"):
        case.problem([0, 0.5, 0.5, 1])
    with pytest.raises(ValueError, match="length 3, but there are 5 steps"):
        case.problem(time_data={fem.Constant(case.msh, 0.0): [1, 2, 3]})
    with pytest.raises(ValueError, match="has shape"):
        case.problem(penalty=ssn.Box(0, [1, 2, 3])).solve()
    with pytest.raises(ValueError, match="must not vary along time"):
        case.problem(penalty=ssn.DirectionalSparsity(case.keywords["t"])).solve()
    with pytest.raises(ValueError, match="fixed in time"):
        case.problem(terminal=ssn.Sensors(case.keywords["t"] * case.y, [[0.5, 0.5]], [1]))
