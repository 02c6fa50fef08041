"""Problems with several optima, and equations that jump or have corners."""

import json
import shlex

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import covidocp
from covidocp import Model
from covidocp.cli import main
from covidocp.solver import search


def lockdown(weight, horizon, beta):
    m = Model("lockdown", horizon=horizon)
    S, I, u = m.state("S", 1 - 1e-4), m.state("I", 1e-4), m.control("u", 0, 0.9)
    m.dynamics(S=-(1 - u) * beta * S * I, I=(1 - u) * beta * S * I - 0.1 * I)
    m.minimize(running=weight * I + u**2)
    return m.build()


@pytest.mark.parametrize(
    "weight, horizon, beta", [(20, 365, 0.3), (3, 100, 0.3), (12, 365, 0.3), (2, 100, 0.5), (16, 365, 0.5)]
)
def test_the_better_of_mitigating_and_suppressing_is_found(weight, horizon, beta):
    def constant(u):
        def rates(t, z):
            new = (1 - u) * beta * z[0] * z[1]
            return [-new, new - 0.1 * z[1], weight * z[1] + u**2]

        return solve_ivp(rates, (0, horizon), [1 - 1e-4, 1e-4, 0], rtol=1e-8, atol=1e-14).y[2, -1]

    # In each case the other optimum is worse than the best constant control.
    solution = covidocp.solve(lockdown(weight, horizon, beta))
    assert solution.status == "optimal" and solution.objective < min(map(constant, np.linspace(0, 0.9, 31)))


def suggested(message):
    return shlex.split(message.splitlines()[1])


def test_verify_finds_the_optimum_that_all_the_methods_miss(tmp_path, capsys):
    # A stirred tank: cooling it hard at once costs about half as much as letting it ignite first.
    file = tmp_path / "tank.toml"
    file.write_text(
        "horizon = 0.78\n[states]\nx = 0.09\ny = 0.09\n[controls]\nu = {}\n"
        '[definitions]\nrate = "(y + 0.5)*exp(25*x/(x + 2))"\n'
        '[dynamics]\nx = "rate - (2 + u)*(x + 0.25)"\ny = "0.5 - y - rate"\n'
        '[objective]\nrunning = "x^2 + y^2 + 0.1*u^2"\n'
    )
    check = covidocp.verify(file).problems["tank"]
    assert not check.agree and "better local optimum" in check.message
    assert main(["solve", str(file), *suggested(check.message), "--json"]) == 0
    objective = json.loads(capsys.readouterr().out)["objective"]
    sweep = covidocp.solve(check.problem, "sweep", guess={"u": lambda t: 4 * np.exp(-6 * t)})
    assert objective == pytest.approx(sweep.objective, rel=1e-7)
    assert objective < 0.6 * check.solutions["collocation"].objective


def test_a_second_lockdown_is_found_where_it_beats_a_steady_effort(monkeypatch):
    monkeypatch.setattr(search, "START_SECONDS", 120.0)
    steady = covidocp.solve(covidocp.load("khondaker:distancing", horizon=1000), "sweep")
    better, _ = search.better_optimum(steady, steady.problem, 1200.0)
    assert steady.status == "optimal" and better.cost < 0.995 * steady.objective


@pytest.mark.parametrize("text, cause", [("0,5", "decimal comma"), ("S/2", "Unknown name"), ("log(t - 50)", "finite")])
def test_a_bad_guess_is_refused(text, cause, capsys):
    assert main(["solve", "khondaker", "--guess", f"w1={text}"]) == 2
    error = capsys.readouterr().err
    assert cause in error and "w1" in error


@pytest.mark.parametrize("method", ["collocation", "shooting"])
@pytest.mark.parametrize("form", ["limit", "effect"])
@pytest.mark.parametrize("before", [lambda t: t < 0.37, lambda t: t <= 0.37], ids=["<", "<="])
def test_a_control_that_arrives_late(before, form, method):
    m = Model("late", horizon=2)
    x, u = m.state("x", 1), m.control("u", 0, 5)
    arrived = ca.if_else(before(m.t), 0, 1)
    m.dynamics(x=-u * arrived if form == "effect" else -u)
    m.minimize(running=x**2 + u**2)
    if form == "limit":
        m.path(u <= 3 * arrived)
    solution = covidocp.solve(m.build(), method)
    assert solution.status == "optimal" and solution.objective == pytest.approx(0.37 + np.tanh(2 - 0.37), rel=1e-8)


def test_a_weekly_price():
    m = Model("weekly", horizon=70)
    x, u = m.state("x", 0), m.control("u")
    m.dynamics(x=u)
    m.minimize(running=ca.if_else(ca.fmod(m.t, 7) < 5, 1, 4) * u**2)
    m.terminal(x == 1)
    solution = covidocp.solve(m.build())
    assert solution.status == "optimal" and solution.objective == pytest.approx(1 / (50 + 20 / 4), rel=1e-8)


def test_a_supply_goes_first_to_the_group_that_gains_most():
    m = Model("supply", horizon=3)
    a, b, u, v = m.state("a", 2), m.state("b", 6), m.control("u", 0, 1), m.control("v", 0, 1)
    m.dynamics(a=-u * a, b=-v * b)
    m.minimize(running=3 * a + b)
    m.path(u * a + v * b <= 1)
    # All of it goes to a until a = 1 at t = 1. Then a decays at its highest rate, and a + b still falls by 1 a day.
    solution = covidocp.solve(m.build(), tol=1e-7)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(8 * 3 - 4.5 + 2 * (1.5 + 1 - np.exp(-2)), rel=1e-7)


@pytest.mark.parametrize("power, objective", [(1, 4 / 3), (2, np.tanh(3))])
def test_a_corner_in_the_cost(power, objective):
    # With the first power, u = t / 2 - 1 brings x to rest at 0 when t = 2.
    m = Model("corner", horizon=3)
    x, u = m.state("x", 1), m.control("u")
    m.dynamics(x=u)
    m.minimize(running=ca.fmax(0, x) ** power + u**2)
    solution = covidocp.solve(m.build())
    assert solution.status == "optimal" and solution.objective == pytest.approx(objective, rel=1e-8)


@pytest.mark.parametrize("arrival", np.linspace(0.1, 1.5, 15).round(1))
def test_ipopt_solves_a_constraint_that_leaves_a_control_no_room(arrival):
    m = Model("late", horizon=2)
    x, u = m.state("x", 1), m.control("u", 0, 5)
    m.dynamics(x=-u)
    m.minimize(running=x**2 + u**2)
    m.path(u <= ca.if_else(m.t < arrival, 0, 3))
    solution = covidocp.solve(m.build(), "shooting")
    assert solution.status == "optimal", solution.message
    assert solution.objective == pytest.approx(arrival + np.tanh(2 - arrival), rel=1e-8)
