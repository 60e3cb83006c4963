"""Long time-dependent problems."""

import tracemalloc

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from helpers import poisson
from ufl import dx, grad, inner

import ssn_dolfinx as ssn
from ssn_dolfinx.linalg.lagged import LaggedOperator
from ssn_dolfinx.models import posing, tables, timeline


def heater(n, steps, sees_all=False):
    case = poisson(n, control=basix.ufl.real_element("triangle", ()))
    last = case.y.copy()
    F = (
        (case.y - last) * steps * case.v + inner(grad(case.y), grad(case.v)) - case.u * case.v
    ) * dx
    sensors = ssn.Sensors(case.y, [[0.3, 0.4]], [0.0])
    return ssn.TransientControlProblem(
        F, case.J if sees_all else sensors, case.y, case.u, previous=last, bcs=case.bcs, alpha=0.1,
        times=np.linspace(0, 1, steps + 1), time_data={sensors: lambda t: [np.sin(5 * t)]},
    )  # fmt: skip


def test_a_few_sensors_and_amplitudes_need_no_trajectory_in_memory():
    expected, problem = heater(60, 200).solve(), heater(60, 200)
    tracemalloc.start()
    result = problem.solve(ssn.Options(memory_limit=2e6))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * expected.state.array.nbytes
    assert result.objective == pytest.approx(expected.objective, rel=1e-10)
    assert np.allclose(result.state[150].x.array, expected.state[150].x.array, atol=1e-7)


def test_a_problem_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(posing, "memory_share", lambda comm: 1e6)
    with pytest.raises(MemoryError, match=r"needs about .* GB .* observe less of the state"):
        heater(20, 500, sees_all=True).solve()


def test_a_result_that_the_disk_cannot_take_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(tables, "disk_share", lambda comm: 100.0)
    with pytest.raises(OSError, match=r"states and adjoints need .* GB .* Set TMPDIR"):
        heater(10, 20).solve(ssn.Options(memory_limit=0))


@pytest.mark.three_ranks
@pytest.mark.parametrize(("n", "growth"), [(8, 1.0), (8, 30.0), (1, 1.0)])
def test_steps_beyond_the_limit_borrow_the_factors_of_others(n, growth, monkeypatch):
    case, solve, borrowed = poisson(n, ("P", 2)), LaggedOperator.solve, []
    y, v, last, t = case.y, case.v, case.y.copy(), fem.Constant(case.msh, 0.0)
    flow = (1 + t) ** growth * y.dx(0) * v
    F = ((y - last) * 8 * v + inner(grad(y), grad(v)) + flow - case.u * v) * dx
    keywords = {"previous": last, "t": t, "times": np.linspace(0, 1, 9), "bcs": case.bcs}

    def counted(*arguments, **options):
        borrowed.append(options.get("transpose", False))
        return solve(*arguments, **options)

    monkeypatch.setattr(LaggedOperator, "solve", counted)
    usual, frugal = (
        ssn.TransientControlProblem(F, case.J, y, case.u, alpha=1e-2, **keywords).solve(
            ssn.Options(memory_limit=limit)
        )
        for limit in (None, 0)
    )
    assert set(borrowed) == {False, True}
    assert frugal.objective == pytest.approx(usual.objective, rel=1e-11)
    assert np.allclose(frugal.control.array, usual.control.array, atol=1e-7)


@pytest.mark.serial
def test_long_sweeps_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(timeline, "_PATIENCE", 0.0)
    heater(4, 3).solve(progress=True)
    assert "adjoint: 2 of 3 time steps" in capsys.readouterr().out
