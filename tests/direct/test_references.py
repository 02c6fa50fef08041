"""The direct methods against optima computed elsewhere, and against the sweep on variations of them.

tests/examples/README.md says where the values come from.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import covidocp
from benchmarks import script
from benchmarks.growth import age_groups
from benchmarks.variations import batch

REFERENCES = json.loads((Path(__file__).parents[1] / "examples" / "references.json").read_text())
DIRECT = ["collocation", "shooting"]
LONG_KUMAR = 1.8991736841e11


# The reports' tests hold shooting to the same references on the papers' own problems.
@pytest.mark.parametrize(
    "name, method", [(name, m) for name in REFERENCES for m in DIRECT if m == "collocation" or ":" in name]
)
def test_scenario(name, method):
    expected, solution = REFERENCES[name], covidocp.solve(covidocp.load(name), method)
    assert solution.status == "optimal", solution.message
    assert solution.objective == pytest.approx(expected["objective"], rel=1e-8)
    # The references have eleven digits.
    assert abs(solution.objective / expected["objective"] - 1) <= 10 * solution.error + 5e-11

    start, end = solution(0.0), solution(solution.horizon)
    for control, value in expected["controls_at_0"].items():
        assert start[control] == pytest.approx(value, abs=1e-4)
    largest = max(map(abs, expected["costates_at_0"].values()))
    for state, value in expected["costates_at_0"].items():
        assert start[f"lambda_{state}"] == pytest.approx(value, abs=1e-4 * largest)
    for state, value in expected["states_at_end"].items():
        assert end[state] == pytest.approx(value, rel=1e-3)
    if name != "butt-quarantine":  # its controls fade to nothing, and the reference lists no switches
        found = sorted((s.control, s.bound, s.time) for s in solution.switches)
        wanted = sorted((s["control"], s["bound"], s["time"]) for s in expected["switches"])
        assert [s[:2] for s in found] == [s[:2] for s in wanted]
        assert [s[2] for s in found] == pytest.approx([s[2] for s in wanted], abs=5e-4 * solution.horizon)


@pytest.mark.parametrize("name", REFERENCES)
def test_cost_without_control(name):
    assert covidocp.simulate(covidocp.load(name)).objective == pytest.approx(REFERENCES[name]["uncontrolled"], rel=1e-6)


def test_a_plain_script_confirms_the_long_optimum(monkeypatch):
    monkeypatch.setitem(script.TUNINGS, "kumar", script.Tuning(np.linspace(0, 1, 151) ** 2, 0.2, nonnegative=True))
    objective, success, _ = script.solve(covidocp.load("kumar", horizon=300))
    assert success and objective == pytest.approx(LONG_KUMAR, rel=2e-9)


@pytest.mark.parametrize("method", DIRECT)
def test_an_infected_class_that_falls_by_many_decades(method):
    solution = covidocp.solve(covidocp.load("kumar", horizon=300), method)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(LONG_KUMAR, rel=1e-8)


@pytest.mark.parametrize("groups, objective", [(2, 1.246786977), (4, 0.9255362834), (16, 0.8212769504)])
def test_age_groups(groups, objective):
    solution = covidocp.solve(age_groups(groups))
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(objective, rel=1e-8)


# Zamir's outbreak from a tiny seed has many local optima, so two methods need not meet there.
@pytest.mark.parametrize(
    "variation", [v for v in batch(36) if not (v.name == "zamir" and "seeded" in v.label)], ids=lambda v: v.number
)
def test_variation_agrees_with_the_sweep(variation):
    problem = variation.problem()
    direct, sweep = covidocp.solve(problem), covidocp.solve(problem, "sweep", tol=1e-9)
    assert (direct.status, sweep.status) == ("optimal", "optimal")
    assert abs(direct.objective / sweep.objective - 1) <= min(1e-8, 10 * direct.error + sweep.error)


# On a coarse mesh, IPOPT hides the outbreak that follows when these controls are dropped at the end.
@pytest.mark.parametrize("factor, horizon", [(2, 1), (1, 0.72), (2, 1.03), (1.5, 1.4)])
def test_an_outbreak_at_the_very_end_is_resolved(factor, horizon):
    problem = covidocp.load("zamir")
    faster = {name: factor * problem.parameters[name].value for name in ("beta1", "beta2")}
    problem = problem.replace(set=faster, horizon=horizon * problem.horizon.value)
    direct, sweep = covidocp.solve(problem), covidocp.solve(problem, "sweep", tol=1e-9)
    assert (direct.status, sweep.status) == ("optimal", "optimal")
    assert direct.objective == pytest.approx(sweep.objective, rel=1e-8)


def test_explosive_outbreak_from_a_tiny_seed():
    problem = next(v for v in batch(36) if v.name == "zamir" and v.label == "seeded at 1e-6").problem()
    direct = covidocp.solve(problem)
    polished = covidocp.solve(problem, "sweep", guess={c: lambda t, c=c: direct(t)[c] for c in problem.controls})
    assert direct.status == "optimal"
    assert polished.objective >= direct.objective * (1 - 1e-8)
    assert min(direct.to_frame()[state].min() for state in problem.states) > 0


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-7, 1e-10])
@pytest.mark.parametrize("name", ["khondaker", "shah", "kumar"])
def test_other_tolerances_are_kept(name, tol):
    solution = covidocp.solve(covidocp.load(name), tol=tol)
    assert solution.status == "optimal" and solution.error <= tol
    assert abs(solution.objective / REFERENCES[name]["objective"] - 1) <= min(tol, 10 * solution.error) + 5e-11


def test_scipy_gets_the_same_cost_from_the_returned_control():
    problem = covidocp.load("shah")
    solution = covidocp.solve(problem)

    def rates(t, y):
        at = solution(t)
        f, running, *_ = problem.equations.values(t, y[:-1], [at[c] for c in problem.controls], problem.p, 7.0)
        return np.append(f, running)

    end = solve_ivp(rates, (0, 7), [*problem.x0, 0], "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    assert end[-1] == pytest.approx(solution.objective, rel=1e-8)


def test_costates_are_right_where_the_states_have_died_out():
    problem = covidocp.load("butt-quarantine", horizon=90)
    times = np.linspace(70, 90, 41)
    direct, sweep = (covidocp.solve(problem, method)(times)["lambda_H"] for method in ("collocation", "sweep"))
    assert direct == pytest.approx(sweep, abs=1e-3 * np.abs(sweep).max())
