"""The benchmark of a user's problem, and the parts of benchmarks/ that judge. Nothing here tests a time."""

import dataclasses
import json
import math
from pathlib import Path

import pandas as pd
import pytest

import covidocp
from covidocp import InputError
from covidocp.cli import main

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "tests" / "examples"


@pytest.fixture(autouse=True)
def checkout_on_path(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


def test_every_method_is_measured_against_a_reference():
    result = covidocp.benchmark(covidocp.load(EXAMPLES / "lq_scalar.toml"), tols=1e-6, time_limit=60)
    exact = math.tanh(1) / 2
    assert result.reference == pytest.approx(exact, rel=1e-8)
    assert [run.status for run in result.runs] == ["optimal"] * 4 + ["converged"]
    for run in result.runs:
        assert run.objective == pytest.approx(exact, rel=1e-6)
        assert run.error == pytest.approx(abs(run.objective / exact - 1), abs=1e-8)


def test_solve_bvp_with_bounds_that_bind():
    problem = covidocp.load(EXAMPLES / "seir_vaccination.toml")
    (run,) = covidocp.benchmark(problem, "solve_bvp", 1e-8, reference=13.3967279424, time_limit=60).runs
    assert run.status == "converged"
    assert run.error < 1e-5


def test_what_does_not_apply_or_finish_is_a_row(tmp_path, capsys):
    words = ["benchmark", str(EXAMPLES / "catalyst_mixing.toml"), "--tol", "1e-4", "--method", "collocation,textbook"]
    assert main([*words, "--out", str(tmp_path)]) == 0
    assert "linear in u" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "benchmark.csv").status) == ["optimal", "skipped"]
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")

    assert main(["benchmark", "shah", "--tol", "1e-8", "--time-limit", "1e-9", "--json", "--out", str(tmp_path)]) == 1
    found = json.loads(capsys.readouterr().out)
    assert found["reference"] is None
    assert {run["status"] for run in found["runs"]} == {"timeout"}


@pytest.mark.parametrize(
    "bad", [{"methods": "swep"}, {"methods": []}, {"tols": [1e-4, 2]}, {"repeats": 0}, {"reference": math.nan}]
)
def test_bad_input(bad):
    with pytest.raises(InputError):
        covidocp.benchmark(covidocp.load("khondaker"), **bad)


def test_the_script_to_beat_is_right():
    from benchmarks import script

    objective, success, _ = script.solve(covidocp.load("khondaker"))
    assert success
    assert objective == pytest.approx(57.130288769, rel=1e-8)


def test_the_batch_is_seeded_and_varied():
    from benchmarks.variations import batch

    variations = batch()
    assert len(variations) >= 200
    assert batch(12) == variations[:12] != batch(12, seed=1)
    assert all(variation.set or variation.horizon for variation in variations)
    for change in ("horizon x3", "horizon x0.33", "effort x0.01", "effort x1e+02", "transmission", "seeded"):
        assert any(change in variation.label for variation in variations)


def test_the_judge_of_the_batch_catches_wrong_answers():
    from benchmarks.robustness import true_cost, verdict

    problem, best = covidocp.load("khondaker"), 57.130288769
    good = covidocp.solve(problem)
    assert true_cost(good) == pytest.approx(best, rel=1e-8)
    assert verdict(good, true_cost(good), best, 1e-7) == "solved"
    assert verdict(dataclasses.replace(good, objective=0.999 * best), true_cost(good), best, 1e-7) == "wrong"
    early = covidocp.solve(problem, "textbook", 1e-2, options={"delta": 0.01})
    assert verdict(early, true_cost(early), best, 1e-7) == "wrong"
    assert verdict(dataclasses.replace(early, objective=true_cost(early)), true_cost(early), best, 1e-7) == "wrong"
    assert verdict(good, true_cost(good), 0.9 * best, 1e-7) == "other optimum"


def test_eighty_states_by_sweep():
    from benchmarks.growth import age_groups

    solution = covidocp.solve(age_groups(20), "sweep")
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(0.8187681522, rel=1e-8)


def test_a_crash_and_a_time_out_are_rows():
    from benchmarks.harness import one_row

    assert one_row("speed.solve_once", "khondakr", "sweep", timeout=60)["status"] == "crashed"
    assert one_row("speed.solve_once", "khondaker", "sweep", timeout=1e-3)["status"] == "timeout"
