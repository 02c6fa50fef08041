"""Scans of problems with a start, a date, decisions, steps and series."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import covidocp

from .test_scan import REGULATOR, lines, problem  # noqa: F401

CHOSEN_START = (
    "date = 2020-03-01\nstart = 1"
    + REGULATOR.replace("horizon = 1", "horizon = 2").replace("x = 1", 'x = "q"')
    + 'terminal = "(q - 1)^2"\n[decisions]\nq = { min = 0, max = 2 }'
)


def load(text):
    Path("p.toml").write_text(text)
    return covidocp.load("p.toml")


def test_a_scan_reports_the_decisions_that_it_does_not_vary():
    r = np.array([0.5, 2])
    riccati = np.sqrt(r) * np.tanh(1 / np.sqrt(r))
    table = covidocp.scan(load(CHOSEN_START), {"r": r}, jobs=1, out="out")
    np.testing.assert_allclose(table["objective"], riccati / (1 + riccati), rtol=1e-8)
    np.testing.assert_allclose(table["q"], 1 / (1 + riccati), rtol=1e-5)
    assert {"decisions.png", "controls.png"} <= set(os.listdir("out"))
    fixed = covidocp.scan(load(CHOSEN_START), {"q": [1, 2]}, jobs=1)
    np.testing.assert_allclose(fixed["objective"], [np.tanh(1), 4 * np.tanh(1) + 1], rtol=1e-8)
    assert list(fixed)[:5] == ["q", "status", "objective", "error", "burden"]


def test_a_scan_keeps_the_steps():
    r = np.array([0.5, 1, 2])
    table = covidocp.scan(load(REGULATOR.replace('max = "cap"', 'max = "cap", every = 1')), {"r": r}, jobs=1)
    np.testing.assert_allclose(table["objective"], 1 - 1 / (4 * (1 / 3 + r)), rtol=1e-8)  # of 1 + u + (1/3 + r) u^2


def test_a_series_belongs_to_the_scan_in_every_process():
    text = REGULATOR.replace("r*u", "w*r*u") + '[series]\nw = { times = [0, 2], values = [1, 5], between = "constant" }'
    assert covidocp.scan(load(text), {"r": [1]}, out="out")["objective"][0] == pytest.approx(np.tanh(1), rel=1e-8)
    again = "import covidocp; covidocp.scan(covidocp.load('p.toml'), {'r': [1]}, out='out')"
    subprocess.run([sys.executable, "-c", again], check=True)
    assert len(lines("out/scan.jsonl")) == 2
    with pytest.raises(covidocp.InputError, match="different scan"):
        covidocp.scan(load(text.replace("[1, 5]", "[2, 5]")), {"r": [1]}, out="out")
    with pytest.raises(covidocp.InputError, match="w is a series"):
        covidocp.scan(load(text), {"w": [1]})
