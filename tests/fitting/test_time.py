"""A fit in the problem's own time: its start and date, its brief events, and the problem that goes on from the data."""

import datetime
import json
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import erf

import covidocp
from covidocp import InputError
from covidocp.cli import main

from .test_counts import dated
from .test_fit import single

# x grows at the rate r until day 20 and shrinks from then on.
TURN = """
horizon = 60
[parameters]
r = 0.15
[states]
x = 80
[controls]
u = { min = 0, max = 1, every = 7 }
[dynamics]
x = "(if_else(t < 20, r, -0.05) - u)*x"
[objective]
running = "x/100 + u^2"
"""
DAYS = np.arange(31)


def turn(t, r=0.1, x=100):
    return x * np.exp(r * np.minimum(t, 20) - 0.05 * np.maximum(t - 20, 0))


@pytest.fixture(autouse=True)
def load(tmp_path, monkeypatch):
    def load(text=TURN):
        Path("problem.toml").write_text(text)
        return covidocp.load("problem.toml")

    monkeypatch.chdir(tmp_path)
    return load


@pytest.mark.parametrize(
    ("head", "data", "options", "start", "warning"),
    [
        ("date = 2021-01-04", dated(DAYS[5:], y=turn(DAYS[5:])), {}, 0, ""),
        ("date = 2021-01-04", dated(DAYS, y=turn(DAYS)), {"start": "2021-01-10"}, 0, ""),
        ("date = 2021-01-04\nstart = 10", dated(DAYS, y=turn(DAYS)), {}, 10, "10 of the rows come too early"),
        ("start = 10", dated(DAYS[10:], y=turn(DAYS[10:])), {}, 10, ""),
        ("start = 10", pd.DataFrame({"t": DAYS[12:], "y": turn(DAYS[12:])}), {}, 10, ""),
    ],
)
def test_data_are_placed_by_the_start_and_the_date(load, head, data, options, start, warning):
    result = covidocp.fit(load(head + TURN), data, "x=y", "r,x", **options)
    assert result.estimates == approx({"r": 0.1, "x": turn(start)}, rel=1e-6)
    assert result.problem.date == (datetime.date(2021, 1, 4) if "date" in data else None)
    assert [warning in text for text in result.warnings] == [True] * bool(warning)


def test_numbered_rows_that_start_late_under_equations_in_time(load):
    data = pd.DataFrame({"t": DAYS[2:], "y": turn(DAYS[2:])})
    assert "give --from 0" in covidocp.fit(load(), data, "x=y", "r,x").warnings[0]
    assert covidocp.fit(load(), data, "x=y", "r,x", start=0).estimates == approx({"r": 0.1, "x": 100})


def test_data_that_end_before_the_problem_starts(load):
    with pytest.raises(InputError, match="no values from 2022-01-01 on"):
        covidocp.fit(load("date = 2022-01-01" + TURN), dated(DAYS, y=turn(DAYS)), "x=y", "r")


def test_the_restart_and_its_draws_go_on_from_the_last_day(load, capsys):
    load()
    dated(DAYS, y=np.random.default_rng(0).poisson(turn(DAYS))).to_csv("data.csv", index=False)
    words = ["fit", "problem.toml", "data.csv", "--observe", "x=y", "--free", "r,x", "--out", "out", "--format", "svg"]
    assert main([*words, "--likelihood", "poisson", "--draws", "4", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    (r, x), (low, high) = summary["estimates"].values(), summary["intervals"]["r"]
    assert low < r < high
    restart = covidocp.load("out/restart.toml")
    assert (restart.start, restart.date, restart.horizon.value) == (30, datetime.date(2021, 1, 4), 60)
    assert covidocp.simulate(restart)(60)["x"] == approx(turn(60, r, x))
    draws, carried = pd.read_csv("out/draws.csv"), pd.read_csv("out/restart-draws.csv")
    assert list(draws) == ["r", "x"] and carried["r"].equals(draws["r"])
    assert list(carried["x"]) == approx(list(turn(30, draws["r"], draws["x"])))
    assert "2021" in Path("out/fit.svg").read_text()
    assert main(words) == 0
    assert not list(Path("out").glob("*draws.csv"))


@pytest.mark.parametrize(("horizon", "expected"), [("25", (55, 55)), ("{ min = 5, max = 40, guess = 20 }", (30, 40))])
def test_the_restart_has_time_left(load, horizon, expected):
    restart = covidocp.fit(load(TURN.replace("60", horizon)), dated(DAYS, y=turn(DAYS)), "x=y", "r,x").restart
    end = load(covidocp.to_toml(restart)).horizon
    assert (end.lower, end.upper) == approx(expected, abs=0.01) and end.value > 30


PULSES = {
    "box": (lambda t, day: ca.if_else(t < day, 0, ca.if_else(t < day + 0.01, 100, 0)), lambda t, day: 1.0 * (t > day)),
    "bell": (
        lambda t, day: ca.exp(-(((t - day) / 0.02) ** 2)) / 0.02 / np.sqrt(np.pi),
        lambda t, day: (1 + erf((t - day) / 0.02)) / 2,
    ),
}


@pytest.mark.parametrize("day", [33.3, 171.7])
@pytest.mark.parametrize("shape", PULSES)
def test_a_brief_event_is_not_stepped_over(shape, day):
    rate, integral = PULSES[shape]
    t = np.arange(0, 365, 14)  # past the horizon, too
    problem = single(lambda t, x, size: size * rate(t, day), size=1)
    result = covidocp.fit(problem, pd.DataFrame({"t": t, "y": 1 + 40 * integral(t, day)}), "x=y", "size")
    assert result.estimates["size"] == approx(40, rel=1e-6)


def test_a_brief_event_that_only_an_observed_total_has():
    data = pd.DataFrame({"t": [0, 100, 200], "y": [100, 100 + np.sqrt(np.pi), 100]})
    result = covidocp.fit(single(lambda t, x, a: 0, a=1), data, "total(x + a*exp(-((t - 133)*50)^2))=y", "a")
    assert result.estimates["a"] == approx(50, rel=1e-5)


def test_the_day_of_a_jump_is_estimated():
    problem = single(lambda t, x, day, r: ca.if_else(t < day, r, -0.05) * x, 100, day=14.5, r=0.12)
    result = covidocp.fit(problem, dated(DAYS + 0.0, y=turn(DAYS * 1.0)).drop(20), "x=y", "day,r")
    assert result.estimates == approx({"day": 20, "r": 0.1}, rel=1e-5)


def test_a_decision_must_not_reach_into_the_data(load):
    text = TURN.replace("- u)", "- u - if_else(t < closing, 0, 0.1))") + "[decisions]\nclosing = { min = 30, max = 50 }"
    result = covidocp.fit(load(text), dated(DAYS, y=turn(DAYS)), "x=y", "r,x")
    assert result.estimates["r"] == approx(0.1) and list(result.restart.decisions) == ["closing"]
    with pytest.raises(InputError, match=r"closing is a decision.*--set closing="):
        covidocp.fit(load(text.replace("min = 30", "min = 25")), dated(DAYS, y=turn(DAYS)), "x=y", "r,x")
