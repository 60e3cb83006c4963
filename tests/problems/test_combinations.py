"""Features, alone and in pairs, against SLSQP on the whole problem in space and time."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from helpers import values
from line import CELLS, DT, Line, tracking

import ssn_dolfinx as ssn
from ssn_dolfinx.models import tables as tables_module


def plus(formula, extra):
    return lambda v: formula(v) + extra(v)


FEATURES = {
    "unregularised": lambda p: replace(p, alpha=0.0),
    "state_bounds": lambda p: replace(p, state_bounds=(-0.1, 0.25)),
    "general_J": lambda p: replace(p, cost=plus(p.cost, lambda v: v.y**4)),
    "nonlinear_F": lambda p: replace(p, source=plus(p.source, lambda v: 8 * v.y**3)),
    "time": lambda p: replace(p, steps=3),
    "H1": lambda p: replace(p, cost=plus(p.cost, lambda v: 1e-5 * (v.du**2 + 30 * v.u * v.y))),
    "budget": lambda p: replace(p, integrals=[(lambda v: v.u, None, 0.5, False)]),
    "mixed_limit": lambda p: replace(p, limit=(lambda v: v.y + 0.01 * v.u, None, 0.27)),
    "control_bcs": lambda p: replace(p, pinned=0.2),
    "dirichlet": lambda p: replace(p, is_dirichlet=True),
}
CHOICES = [*combinations(FEATURES, 2), ("time", "state_bounds", "general_J", "nonlinear_F")]
CHOICES += [tuple(FEATURES), tuple(FEATURES)[1:]]


def check(line, rel=1e-6):
    result, expected = line.problem().solve(), line.optimum()
    assert result.objective == pytest.approx(expected, rel=rel)
    if result.gap is not None:
        assert result.objective - expected - 1e-9 * expected <= result.gap <= 1e-4 * expected
    assert (result.violation or 0.0) < 1e-7
    return result


@pytest.mark.parametrize("names", CHOICES, ids="+".join)
def test_features_combine(names):
    line = Line()
    for name in names:
        line = FEATURES[name](line)
    result = check(line)
    if "nonlinear_F" in names:
        assert (result.reason, result.gap) == ("stationary", None)
    elif not {"H1", "general_J"} <= set(names):
        assert result.reason == "tolerance"
        assert result.gap is not None


def final_misfit(v):
    return 0.5 * (v.y - v.x * (1 - v.x) * (1 - 2 * v.x)) ** 2


def burgers(v):
    return 5 * v.y * v.dy - v.u


IN_TIME = {
    "bdf2": {"rate": lambda v: (3 * v.y - 4 * v.last + v.before) / (2 * DT)},
    "wave": {"rate": lambda v: (v.y - 2 * v.last + v.before) / DT**2},
    "burgers_bdf2": {
        "source": burgers,
        "rate": lambda v: (3 * v.y - 4 * v.last + v.before) / (2 * DT),
    },
    "lagged_burgers": {"source": lambda v: 5 * v.last * v.dy - v.u},
    "rate_alone": {
        "alpha": 0.0,
        "cost": plus(tracking, lambda v: 1e-5 * ((v.u - v.old) / DT) ** 2),
    },
    "rate_limit": {"limit": (lambda v: v.u - v.old, -1.0, 1.0)},
    "delayed_control": {"source": lambda v: -(v.u + v.old) / 2},
    "total": {"integrals": [(lambda v: v.u, 0.1, 0.1, True), (lambda v: v.y, None, 0.05, False)]},
    "energy": {"integrals": [(lambda v: v.u**2, None, 1.0, True)]},
    "steady_number": {
        "has_number": True,
        "flux": lambda v: (0.5 + v.k**2) * v.dy,
        "terminal": lambda v: 1e-3 * (v.k - 1) ** 2,
    },
    "initial": {
        "is_initial": True,
        "source": lambda v: 0 * v.y - 1,
        "terminal": lambda v: final_misfit(v) + 1e-4 * v.du**2,
    },
    "initial_burgers": {
        "is_initial": True,
        "source": lambda v: 5 * v.y * v.dy,
        "flux": lambda v: 0.1 * v.dy,
        "cost": None,
        "terminal": final_misfit,
        "box": (-0.1, 0.2),
    },
}


@pytest.mark.parametrize("name", IN_TIME)
def test_schemes_and_controls_in_time(name):
    check(Line(steps=4, **IN_TIME[name]))


@pytest.mark.parametrize("name", ["bdf2", "burgers_bdf2", "initial_burgers", "total"])
def test_little_memory_costs_time_and_not_the_answer(name):
    line = Line(steps=4, **IN_TIME[name])
    usual, frugal = (line.problem().solve(ssn.Options(memory_limit=limit)) for limit in (None, 0))
    assert_same(frugal, usual)


def assert_same(result, expected):
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    for name in ("state", "adjoint"):
        right, found = (np.array([values(f) for f in getattr(r, name)]) for r in (expected, result))
        assert np.abs(found - right).max() < 1e-4 * np.abs(right).max()


def far_misfit(v):
    return 0.5 * (v.y - 3 * v.x * (1 - v.x) * (1 - 3 * v.x)) ** 2


AT_THE_END = {
    "burgers_bdf2": IN_TIME["burgers_bdf2"],
    "initial_burgers": IN_TIME["initial_burgers"],
    "steady_number": IN_TIME["steady_number"]
    | {"terminal": plus(far_misfit, lambda v: 1e-3 * (v.k - 1) ** 2)},
    "bilinear_with_delay": {"source": lambda v: v.u * v.last - v.old * (1 + v.y), "pinned": 0.2},
    "dirichlet": {"source": lambda v: 2 * v.y**3, "is_dirichlet": True, "box": (-2, 2)},
    "energy": IN_TIME["energy"] | {"source": burgers},
}


@pytest.mark.parametrize(
    ("name", "tables"), [*zip(AT_THE_END, [2, 2, 100, 2, 100, 100], strict=True)]
)
def test_without_whole_states_the_hessian_is_still_exact(name, tables, monkeypatch):
    """The disk has room for this many tables. With two, the sweeps run from checkpoints."""
    line = Line(steps=7, **{"cost": None, "terminal": far_misfit} | AT_THE_END[name])
    usual = check(line)
    monkeypatch.setattr(tables_module, "disk_share", lambda comm: tables * 8 * 8 * (CELLS + 1))
    lean = line.problem().solve(ssn.Options(memory_limit=0))
    assert_same(lean, usual)
    exact, right = ([s for s in r.history if s.kind == "lagrange"] for r in (lean, usual))
    assert 0 < len(exact) <= len(right) + 1


@pytest.mark.parametrize("name", ["state_bounds", "nonlinear_F", "general_J", "unregularised"])
def test_one_step_equals_its_stationary_twin(name):
    def first_step(v):
        return tracking(type(v)(**vars(v) | {"t": DT}))

    line = FEATURES[name](Line(cost=first_step))
    stepped = replace(line, steps=1, rate=lambda v: (v.y - v.last) / DT).problem().solve()
    twin = replace(line, source=plus(line.source, lambda v: (v.y - v.last) / DT)).problem().solve()
    assert stepped.objective == pytest.approx(DT * twin.objective, rel=1e-7)


def test_a_multiplier_is_a_shadow_price():
    def solved(budget, limit):
        line = Line(
            integrals=[(lambda v: v.u, None, budget, False)], limit=(lambda v: v.y, None, limit)
        )
        return line.problem().solve(), line.terms

    result, (budget, limit) = solved(0.2, 0.15)
    slopes = [
        (solved(0.2 + a, 0.15 + b)[0].objective - solved(0.2 - a, 0.15 - b)[0].objective) / 2e-3
        for a, b in ((1e-3, 0), (0, 1e-3))
    ]
    density = values(result.multiplier_of(limit)).reshape(-1, 3) @ np.array([5, 8, 5]) / 18
    assert [result.multiplier_of(budget), density.mean()] == pytest.approx(
        -np.array(slopes), rel=1e-3
    )
    with pytest.raises(ValueError, match="no term of the problem"):
        result.multiplier_of(ssn.Box(0, 1))


@pytest.mark.parametrize(
    "extra", [{}, {"steps": 3}, {"source": lambda v: v.y**3 - v.u}, {"alpha": 0.0}]
)
@pytest.mark.parametrize(
    "term",
    [{"integrals": [(lambda v: v.u, 11.0, None, False)]}, {"limit": (lambda v: v.y, None, -5.0)}],
)
def test_a_constraint_that_cannot_be_met_is_named(term, extra):
    with pytest.raises(ssn.ConvergenceError, match=r"infeasible.*Box\(.*\).of"):
        Line(**term, **extra).problem().solve()


@pytest.mark.parametrize("name", ["total", "initial", "steady_number", "rate_limit"])
def test_a_checkpoint_resumes(name, folder):
    line, path = Line(steps=4, **IN_TIME[name]), folder / "run.ssn"
    expected = line.problem().solve()
    early = line.problem().solve(callback=lambda step: step.iteration >= 2, checkpoint=path)
    assert not early.converged
    problem = line.problem()
    assert problem.solve(checkpoint=path).objective == pytest.approx(expected.objective, rel=1e-7)
    solved, loaded = problem.result, problem.load(path)
    for term in line.terms:
        old, new = (r.multiplier_of(term) for r in (solved, loaded))
        assert np.array_equal(getattr(old, "array", old), getattr(new, "array", new))
