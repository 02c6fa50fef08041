"""Scans over a Latin hypercube."""

import json
import os

import pandas as pd

import covidocp
from covidocp.cli import main

from .test_scan import assert_exact, lines, problem  # noqa: F401


def test_a_sample_gives_correlations_and_goes_on_with_its_seed(problem, capsys):  # noqa: F811
    command = [
        "scan",
        "regulator.toml",
        "--sample",
        "r=0.1:10:log",
        "--sample",
        "x=-2:-1",
        "--count",
        "12",
        "--jobs",
        "1",
        "--out",
        "out",
        "--json",
    ]
    assert main([*command, "--seed", "3", "--format", "svg"]) == 0
    prcc = json.loads(capsys.readouterr().out)["prcc"]
    assert prcc["r"] > 0.7 and prcc["x"] < -0.7  # the optimum is x^2 sqrt(r) tanh(1/sqrt(r))
    assert_exact(pd.read_csv("out/scan.csv"), 12)
    assert sorted(os.listdir("out")) == ["controls.svg", "prcc.csv", "prcc.svg", "scan.csv", "scan.jsonl", "scan.svg"]
    sample = {"r": (0.1, 10, "log"), "x": (-2, -1)}
    assert covidocp.scan(problem, sample=sample, count=12, seed=3, out="out").attrs["prcc"] == prcc
    assert len(lines("out/scan.jsonl")) == 13 and not os.path.exists("out/prcc.svg")
    assert main([*command, "--seed", "4"]) == 2
    assert "differs in its points" in capsys.readouterr().err
