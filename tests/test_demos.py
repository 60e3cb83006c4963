"""Each demo runs, draws its picture, and gives the same numbers on any number of ranks."""

import re
import runpy

import numpy as np
import pytest
import ufl
from helpers import ROOT, WORLD, integral, l2, orders, values

CHECKS = {}


def check(objective=None):
    """Register what is known of a demo's answer, and the objective that it has on one rank."""
    return lambda test: CHECKS.update({test.__name__: (objective, test)})


@check(3.59999838916)
def example1(result, **_):
    assert result.inactive_measure == pytest.approx(0.27, abs=1e-3)


@check(2.86577214835e-05)
def example2(first, result, **_):
    assert first.inactive_measure > result.inactive_measure > 0.4


@check()
def globalization(damped, undamped, **_):
    assert damped.objective == pytest.approx(3.41053406, abs=1e-8)
    assert undamped.history[-1].residual > 80


@check(0.032651064894)
def l2_ball(u, **_):
    assert (l2(u), values(u).min()) == (pytest.approx(10), -12)


@check(0.0224159253558)
def multibang(u, **_):
    assert np.isin(values(u), [-30, -15, 0, 15, 30]).mean() > 0.85


@check()
def variational(errors, **_):
    for name, order in [("DG0", 1), ("variational", 2)]:
        assert orders([errors[name, n] for n in (16, 32, 64)]) == pytest.approx(order, abs=0.1)


@check()
def nested_iteration(nested, separate, **_):
    assert [r.objective for r in nested] == pytest.approx([r.objective for r in separate], rel=1e-9)
    assert nested[-1].iterations < separate[-1].iterations / 3


@check()  # The mesh depends on the version of gmsh.
def heaters(y, u, dx, **_):
    assert integral(u * dx) == pytest.approx(integral(5 * y * ufl.ds), rel=1e-9)
    assert integral((y - 1) ** 2 * dx(2)) < 1e-3 * integral(1 * dx(2))
    assert (values(u) == 0).mean() > 0.9


@check(0.0105395992965)
def boundary_control(u, **_):
    assert (values(u).min(), values(u).max()) == (-0.7, 0.7)


@check(0.0189462973497)
def stokes(u, p, **_):
    assert np.hypot(*values(u).reshape(-1, 2).T).max() == pytest.approx(6)
    assert abs(integral(p * ufl.dx)) < 1e-12


@check(0.00708006104784)
def source_finding(u, truth, msh, **_):
    x = ufl.SpatialCoordinate(msh)
    for half in (ufl.conditional(x[0] < 0.5, 1, 0), ufl.conditional(x[0] > 0.5, 1, 0)):
        for moment in (1, x[0], x[1]):
            found, true = (integral(f * half * moment * ufl.dx) for f in (u, truth))
            assert found == pytest.approx(true, rel=0.15)


@check(2.39972556871)
def cube(result, **_):
    assert result.solver.startswith("cg + ")


@check()
def actuator_placement(results, **_):
    used = {name: np.hstack(WORLD.allgather(r.control.array > 0)) for name, r in results.items()}
    places = {name: when.any(axis=0) for name, when in used.items()}
    assert 0 < places["directional"].mean() < 0.25
    assert (
        used["directional"][:, places["directional"]].mean()
        > 2 * used["L1"][:, places["L1"]].mean()
    )


@check(0.000221221003949)
def boundary_temperature(y, **_):
    assert l2(y - 1) < 0.03


@check(399.636364136)
def bang_off_bang(u, exact, **_):
    assert np.array_equal(values(u), values(exact))


@check(0.0634708688676)
def robust_tracking(plain, result, clean, **_):
    assert l2(result.state - clean) < l2(plain.state - clean) / 4


@check(0.0371265788375)
def state_bounds(y, **_):
    assert values(y).max() == pytest.approx(0.2, rel=1e-7)


@check(0.000199577676553)
def navier_stokes(result, u, **_):
    assert result.reason == "stationary"
    assert (values(u) == 0).mean() > 0.6


@pytest.mark.parametrize("path", sorted((ROOT / "demos").glob("demo_*.py")), ids=lambda p: p.stem)
def test_demo(path, folder, monkeypatch):
    name = path.stem.removeprefix("demo_")
    if name == "heaters":
        try:
            import gmsh  # noqa: F401
        except OSError as error:
            pytest.skip(f"gmsh lacks a system library: {error}")
    monkeypatch.chdir(folder)
    variables = runpy.run_path(path)
    WORLD.barrier()
    assert (folder / "out" / f"{name}.png").stat().st_size > 5000
    objective, test = CHECKS[name]
    if objective is not None:
        assert variables["result"].objective == pytest.approx(objective, rel=1e-8)
    test(**variables)


@pytest.mark.parametrize(
    ("page", "objective"), [("README.md", 3.85370031), ("docs/tutorial.md", None)]
)
def test_the_code_in_the_manual_runs(page, objective, folder, monkeypatch):
    monkeypatch.chdir(folder)
    variables = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(block, variables)
    assert variables["result"].converged
    assert objective is None or variables["result"].objective == pytest.approx(objective, abs=1e-8)
