"""A seeded batch of what a user tries next on the six problems: other horizons, weights, transmission and seeds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import covidocp

BUTT = ("alpha1", "alpha2", "alpha3", "alpha4")
# For each problem: the parameters of transmission, and the states that carry the infection.
OUTBREAKS = {
    "khondaker": (("beta",), ("E", "I", "H")),
    "kumar": (("beta",), ("E", "IA", "IS")),
    "shah": (("beta1",), ("I", "C", "H", "D")),
    "zamir": (("beta1", "beta2"), ("E", "I1", "Q", "H", "I2", "Wi")),
    "butt-quarantine": (BUTT, ("E", "I", "A", "P", "H")),
    "butt-protection": (BUTT, ("E", "I", "A", "P", "H")),
}
PROBLEMS = tuple(OUTBREAKS)


@dataclass(frozen=True)
class Variation:
    number: int
    name: str
    set: dict[str, float]
    horizon: float | None
    label: str

    def problem(self) -> covidocp.Problem:
        return covidocp.load(self.name, set=self.set, horizon=self.horizon)


def batch(count: int = 204, seed: int = 0) -> list[Variation]:
    """The problems take turns, and a shorter batch is the start of a longer one."""
    problems = {name: covidocp.load(name) for name in PROBLEMS}
    return [
        _vary(number, problems[PROBLEMS[number % len(PROBLEMS)]], np.random.default_rng([seed, number]))
        for number in range(count)
    ]


def _vary(number: int, problem: covidocp.Problem, random: np.random.Generator) -> Variation:
    """At least one of four changes, and often several at once."""
    chosen = random.random(4) < (0.5, 0.5, 0.2, 0.1)
    chosen[random.choice(4, p=(0.3, 0.4, 0.15, 0.15))] = True
    transmission, infected = OUTBREAKS[problem.name]
    values, horizon, labels = {}, None, []
    if chosen[0]:
        factor = 3 ** _exponent(random)
        horizon = float(problem.horizon.value * factor)
        labels.append(f"horizon x{factor:.2g}")
    if chosen[1]:
        weights = [name for name, parameter in problem.parameters.items() if parameter.meaning.startswith("weight")]
        efforts = weights[-len(problem.controls) :]
        if random.random() < 0.5:
            factors = dict.fromkeys(efforts, 100 ** _exponent(random))
            labels.append(f"effort x{factors[efforts[0]]:.2g}")
        else:
            factors = {str(name): 100 ** _exponent(random) for name in random.choice(weights, 2, replace=False)}
            labels += [f"{name} x{factor:.2g}" for name, factor in factors.items()]
        values |= {name: float(problem.parameters[name].value * factor) for name, factor in factors.items()}
    if chosen[2]:
        values |= {name: 2 * problem.parameters[name].value for name in transmission}
        labels.append("transmission x2")
    if chosen[3]:
        share = problem.x0.sum() / sum(problem.states[name].value for name in infected)
        values |= {name: float(1e-6 * share * problem.states[name].value) for name in infected}
        labels.append("seeded at 1e-6")
    return Variation(number, problem.name, values, horizon, ", ".join(labels))


def _exponent(random: np.random.Generator) -> float:
    """In [-1, 1], and at one end a third of the time."""
    return float(np.clip(random.uniform(-1.5, 1.5), -1, 1))
