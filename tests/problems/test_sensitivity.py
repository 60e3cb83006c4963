"""Derivatives of the optimum, against central differences of optima."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from helpers import WORLD, clamped, integral, interpolated, poisson, values, wave
from ufl import conditional, dx, grad, inner

import ssn_dolfinx as ssn

TIGHT = ssn.Options(rtol=1e-10)


def entries(field):
    return (
        np.concatenate(WORLD.allgather(field.array.ravel()))
        if isinstance(field, ssn.Trajectory)
        else values(field)
    )


def differences(problem, put, value, read, step=1e-3):
    found = []
    for sign in (1, -1):
        put(value * (1 + sign * step))
        found.append(read(problem.solve(TIGHT)))
    put(value)
    return (found[0] - found[1]) / (2 * step * value)


def setter(constant):
    return lambda value: setattr(constant, "value", value)


def everything(result):
    return np.concatenate([[result.objective], entries(result.control), entries(result.state)])


def assert_close(found, expected, count):
    assert found[0] == pytest.approx(expected[0], rel=1e-4, abs=1e-9)
    for part in (slice(1, 1 + count), slice(1 + count, None)):
        assert np.abs(found[part] - expected[part]).max() <= 1e-4 * max(
            np.abs(expected[part]).max(), 0.1
        )


def build(kind):
    """Return a problem, and its constants by name."""
    case = poisson(6, control=("P", 1))
    y, u, v, msh = case.y, case.u, case.v, case.msh
    start = {
        "conductivity": 1.3,
        "target": 0.9,
        "boundary": 0.1,
        "price": 2e-3,
        "bound": 7.0,
        "limit": 0.21,
    }
    c = {name: fem.Constant(msh, value) for name, value in start.items()}
    F = (c["conductivity"] * inner(grad(y), grad(v)) - u * v) * dx
    J = 0.5 * (y - c["target"] * case.z) ** 2 * dx
    keywords = {"alpha": 1e-3, "bcs": [clamped(y.function_space, c["boundary"])]}
    keywords["penalty"] = ssn.L1(c["price"]) + ssn.Box(-c["bound"], c["bound"])
    if kind == "nonlinear":
        F += 10 * y**3 * v * dx
    if kind == "state_bounds":
        keywords["state_bounds"] = ssn.Box(None, c["limit"] / 1.5)
    elif kind == "budget":
        J += ssn.Box(c["limit"], None).of(u * dx) + 1e-5 * inner(grad(u), grad(u)) * dx
    else:
        del c["limit"]
    if kind != "transient":
        return ssn.ControlProblem(F, J, y, u, **keywords), c, case
    last = y.copy()
    F += ((y - last) / 0.1 + y**3) * v * dx
    return (
        ssn.TransientControlProblem(
            F, J, y, u, previous=last, times=[0, 0.1, 0.2, 0.3], **keywords
        ),
        c,
        case,
    )


KINDS = ["plain", "nonlinear", "state_bounds", "budget", "transient"]


@pytest.mark.parametrize("kind", KINDS)
def test_by_constants_and_alpha(kind):
    problem, constants, _ = build(kind)
    count = entries(problem.solve(TIGHT).control).size
    found = {name: problem.sensitivity(c) for name, c in (constants | {"alpha": "alpha"}).items()}
    for name, sensitivity in found.items():
        put = (
            setter(constants[name]) if name in constants else lambda a: setattr(problem, "alpha", a)
        )
        value = float(constants[name]) if name in constants else problem.alpha
        assert not sensitivity.has_kink
        assert_close(
            everything(sensitivity), differences(problem, put, value, everything, 1e-4), count
        )


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_of_a_functional_by_several_constants(kind):
    problem, constants, case = build(kind)
    form = (case.y * case.u + constants["target"] * case.y**2) * dx
    problem.solve(TIGHT)
    last = {"terminal": form} if kind == "transient" else {}
    found = problem.gradient_of(None if last else form, list(constants.values()), **last)
    expected = [
        differences(problem, setter(c), float(c), lambda _: integral(form))
        for c in constants.values()
    ]
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    "role", ["coefficient", "boundary", "weight", "reference", "variation", "limit"]
)
def test_by_a_function(role):
    case = poisson(5)
    V, y, u = case.y.function_space, case.y, case.u
    f, direction = interpolated(V, lambda x: 1 + 0.5 * x[0]), interpolated(V, wave)
    case.keywords = {"penalty": ssn.Box(-6, 6)}
    if role == "coefficient":
        case.F = (f * inner(grad(y), grad(case.v)) - u * case.v) * dx
    elif role == "boundary":
        case.bcs = [clamped(V, f)]
        case.J = 0.5 * (y - 1.2 - case.z) ** 2 * dx
    elif role == "limit":
        case.J += ssn.Box(None, 0.02 * f).of(y, dx)
    else:
        case.keywords |= {
            "weight": {"penalty": ssn.L1(2e-3 * f)},
            "reference": {"u_ref": f},
            "variation": {"penalty": ssn.TotalVariation(2e-4 * f)},
        }[role]
    problem, form, start = case.problem(), (y * u + u**2) * dx, f.x.array.copy()
    problem.solve(TIGHT)
    sensitivity, gradient = problem.sensitivity(f, direction), problem.gradient_of(form, f)

    def put(t):
        f.x.array[:] = start + (t - 1) * direction.x.array

    expected = differences(problem, put, 1.0, lambda r: np.append(everything(r), integral(form)))
    assert_close(everything(sensitivity), expected[:-1], values(u).size)
    assert values(gradient) @ values(direction) == pytest.approx(expected[-1], rel=1e-4)


def test_by_the_data_of_a_huber_fit():
    case = poisson(6, control=("P", 1))
    factor, threshold = fem.Constant(case.msh, 0.7), fem.Constant(case.msh, 0.2)
    miss, rule = case.y - case.z, dx(degree=2)
    case.J = factor * ssn.Huber(threshold).of(miss, rule)
    problem = case.problem(penalty=ssn.Box(-7, 7))
    count = values(problem.solve(TIGHT).control).size
    found = {c: everything(problem.sensitivity(c)) for c in (factor, threshold)}
    # A solve with terms ends at a gap, which leaves its control too rough for differences.
    linear = threshold * (abs(miss) - threshold / 2)
    case.J = factor * conditional(abs(miss) < threshold, miss**2 / 2, linear) * rule
    twin = case.problem(penalty=ssn.Box(-7, 7))
    for c, own in found.items():
        assert_close(own, differences(twin, setter(c), float(c), everything, 1e-5), count)


def test_by_the_places_of_sensors():
    case, points = poisson(5, ("P", 2)), np.array([[0.33, 0.42], [0.71, 0.63]])
    case.J = ssn.Sensors(case.y, points, [1.0, -1.0])
    problem, form = case.problem(), case.u**2 * dx
    problem.solve()
    found = problem.gradient_of(form, points)
    expected = differences(
        problem, lambda x: points.__setitem__((1, 0), x), 0.71, lambda _: integral(form)
    )
    assert found[1, 0] == pytest.approx(expected, rel=1e-4)


def test_a_kink_is_named():
    case = poisson(5, control=basix.ufl.real_element("triangle", ()))
    bound = fem.Constant(case.msh, values(case.problem().solve(TIGHT).control)[0])
    problem = case.problem(penalty=ssn.Box(None, bound))
    problem.solve(TIGHT)
    with pytest.warns(UserWarning, match="kink"):
        assert problem.sensitivity(bound).has_kink


def test_a_result_for_other_data_is_not_differentiated():
    problem, constants, case = build("plain")
    with pytest.raises(ValueError, match="Call solve first"):
        problem.sensitivity("alpha")
    problem.solve()
    with pytest.raises(ValueError, match="give a direction"):
        problem.sensitivity(case.z)
    constants["target"].value = 2.0
    with pytest.raises(ValueError, match="not optimal for the present data"):
        problem.sensitivity("alpha")


def test_the_discrepancy_principle(folder):
    case = poisson(12)
    exact = interpolated(
        case.y.function_space, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])
    )
    case.z.interpolate(
        lambda x: (
            np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])
            + 0.05 * np.sin(917 * x[0] + 2203 * x[1] ** 2)
        )
    )
    noise = np.sqrt(integral((case.z - exact) ** 2 * dx))
    problem = case.problem(penalty=ssn.Box(0, None))
    result = problem.solve_for_noise(1.05 * noise)
    assert np.sqrt(2 * integral(case.J)) == pytest.approx(1.05 * noise, rel=2e-3)
    assert result.alpha == problem.alpha != 1e-3
    assert result.norm**2 == pytest.approx(integral(case.u**2 * dx))
    ssn.plot_l_curve(problem.solve_path([1e-3, 1e-5]), folder / "curve.png")
    assert (folder / "curve.png").stat().st_size > 5000
    with pytest.raises(ValueError, match="no larger than the noise"):
        problem.solve_for_noise(10.0)


@pytest.mark.parametrize("kind", ["plain", "nonlinear", "transient"])
def test_the_taylor_test(kind):
    problem, _, case = build(kind)
    case.u.x.array[:] = 3.0
    expected = [1, 2, np.inf if kind == "plain" else 3]
    assert problem.taylor_test().rates == pytest.approx(expected, abs=0.1)


@pytest.mark.filterwarnings("ignore:J holds abs")
def test_the_taylor_test_shows_a_kink():
    case = poisson(4)
    case.J += abs(case.u) * dx
    assert case.problem().taylor_test(interpolated(case.u.function_space, wave)).rates[1] < 1.1
    assert "rate" in str(case.problem().taylor_test())
