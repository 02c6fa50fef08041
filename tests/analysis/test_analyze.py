"""The analysis on textbook models, against their closed forms."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import covidocp
from covidocp import InputError
from covidocp.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(parameters, states, new, infected=None, free=None, extra=""):
    """`states` maps each name to its initial value and its equation."""

    def table(entries):
        return [f"{name} = {json.dumps(value)}" for name, value in entries.items()]

    lines = ['name = "model"', "horizon = 100", "[parameters]", *table(parameters)]
    lines += ["[states]", *table({name: pair[0] for name, pair in states.items()}), extra]
    lines += ["[dynamics]", *table({name: pair[1] for name, pair in states.items()})]
    if new:
        lines += ["[epidemic]", f"infected = {json.dumps(infected or list(new))}"]
        lines += [f"new_infections = {{ {', '.join(table(new))} }}"]
        lines += [f"disease_free = {{ {', '.join(table(free))} }}"] if free else []
    Path("model.toml").write_text("\n".join(lines))
    return "model.toml"


def analyze(*model, set=None, **more):
    return covidocp.analyze(covidocp.load(write(*model, **more), set=set))


def endemic(result):
    return [e for e in result.equilibria if e.kind == "endemic"]


RATES = {"beta": 0.5, "gamma": 0.2}
SIR = {"S": (0.99, "-beta*S*I"), "I": (0.01, "beta*S*I - gamma*I"), "R": (0, "gamma*I")}
NEW = {"I": "beta*S*I"}
BIRTHS = {"S": (0.99, "mu - beta*S*I - mu*S"), "I": (0.01, "beta*S*I - (gamma + mu)*I")}


@pytest.mark.parametrize(("beta", "stable"), [(0.5, False), (0.1, True), (0.2, None)])
def test_closed_sir(beta, stable):
    result = analyze(RATES, SIR, NEW, set={"beta": beta})
    (found,) = result.equilibria
    assert result.r0 == approx(beta / 0.2)
    assert (found.kind, found.stable, found.neutral) == ("disease-free", stable, 1)
    assert found.state == approx({"S": 1, "I": 0, "R": 0})
    assert found.eigenvalues == approx([beta - 0.2])
    assert result.thresholds == approx({"beta": 0.2, "gamma": beta})
    assert "S = 1" in result.warnings[0]


def test_a_given_disease_free_state_is_used_and_followed():
    result = analyze(RATES | {"immune": 0.2}, SIR, NEW, free={"S": "1 - immune"})
    assert result.r0 == approx(2)
    assert result.sensitivity == approx({"beta": 1, "gamma": -1, "immune": -0.25})
    assert result.thresholds["immune"] == approx(0.6)
    assert not result.warnings


def test_counters_do_not_disturb_a_closed_population():
    states = SIR | {"I": (0.01, "beta*S*I - 0.25*I"), "R": (0.1, "gamma*I"), "D": (0.02, "0.05*I")}
    result = analyze(RATES, states | {"C": (0.5, "beta*S*I")}, NEW)
    assert result.disease_free == approx({"S": 1.12, "I": 0, "R": 0, "D": 0, "C": 0})


@pytest.mark.parametrize("size", [1e-3, 1, 1.4e9])
def test_closed_sirs_with_standard_incidence(size):
    force = "beta*S*I/(S + I + R)"
    states = {"S": ("N - I", f"w*R - {force}"), "I": (1e-8 * size, f"{force} - gamma*I"), "R": (0, "gamma*I - w*R")}
    result = analyze(RATES | {"w": 0.01, "N": size}, states | {"cases": (0, force)}, {"I": force})
    (found,) = endemic(result)
    infected = size * 0.6 / 21
    assert result.sensitivity == approx({"beta": 1, "gamma": -1, "w": 0, "N": 0})
    assert found.state == approx({"S": 0.4 * size, "I": infected, "R": 20 * infected}, rel=1e-10)
    assert found.growing == approx({"cases": 0.2 * infected})
    force = 0.5 * infected / size
    assert sorted(found.eigenvalues, key=np.imag) == approx(
        sorted(np.roots([1, force + 0.01, force * 0.21]), key=np.imag)
    )
    assert (found.stable, found.neutral) == (True, 1)


def test_indices_follow_formulas():
    parameters = {"contacts": 10, "risk": 1e-4, "beta": "contacts*risk^2/1e-4", "days": 5, "gamma": "1/days", "N": 500}
    result = analyze(parameters, SIR | {"S": ("N - I", "-beta*S*I")}, NEW)
    assert result.r0 == approx(2.5)
    assert result.sensitivity == approx({"contacts": 1, "risk": 2, "beta": 1, "days": 1, "gamma": -1, "N": 1})
    assert result.thresholds["risk"] == approx(1e-4 / math.sqrt(2.5))
    assert result.r0_over({"days": [1, 2]}).to_dict() == approx({1: 0.5, 2: 1})
    assert result.r0_over({"gamma": [0, 0.25]}).tolist() == approx([math.nan, 2], nan_ok=True)


def test_an_imperfect_vaccine_has_a_threshold_only_below_full_efficacy():
    states = {
        "S": (0.99, "mu - beta*S*I - (mu + nu)*S"),
        "V": (0, "nu*S - (1 - e)*beta*V*I - mu*V"),
        "I": (0.01, "beta*(S + (1 - e)*V)*I - (gamma + mu)*I"),
    }
    model = RATES | {"mu": 0.05, "nu": 0.055, "e": 0.5}, states, {"I": "beta*(S + (1 - e)*V)*I"}
    result = analyze(*model)
    assert result.r0 == approx(2 * (0.05 + 0.5 * 0.055) / 0.105)
    assert result.thresholds["e"] == approx(0.5 * 0.105 / 0.055)
    assert "e" not in analyze(*model, set={"nu": 0.04}).thresholds  # it would take e = 1.125


def test_where_the_closed_population_ends_up_depends_on_a_parameter():
    states = SIR | {"S": (0.99, "-beta*S*I - nu*S"), "U": (0, "fail*nu*S - beta*U*I"), "V": (0, "(1 - fail)*nu*S")}
    states["I"] = (0.01, "beta*(S + U)*I - gamma*I")
    result = analyze(RATES | {"nu": 0.1, "fail": 0.3}, states, {"I": "beta*(S + U)*I"})
    assert result.r0 == approx(0.75)
    assert result.sensitivity == approx({"beta": 1, "gamma": -1, "nu": 0, "fail": 1})
    assert result.equilibria[0].state == approx({"S": 0, "I": 0, "R": 0, "U": 0.3, "V": 0.7})


def test_vector_and_host_with_logistic_mosquitoes():
    parameters = {"a": 0.3, "b": 0.4, "c": 0.5, "r": 0.05, "g": 0.1, "H": 1e6, "K": 8e6, "births": 0.2}
    states = {
        "Sh": ("H - Ih", "r*Ih - a*b*Iv*Sh/H"),
        "Ih": (10, "a*b*Iv*Sh/H - r*Ih"),
        "Sv": (100, "births*(Sv + Iv)*(1 - (Sv + Iv)/K) - a*c*Sv*Ih/H - g*Sv"),
        "Iv": (5, "a*c*Sv*Ih/H - g*Iv"),
    }
    result = analyze(parameters, states, {"Ih": "a*b*Iv*Sh/H", "Iv": "a*c*Sv*Ih/H"})
    squared = 4 * 0.09 * 0.2 / (0.05 * 0.1)
    assert result.r0 == approx(math.sqrt(squared))
    expected = {"a": 1, "b": 0.5, "c": 0.5, "r": -0.5, "g": -1, "H": -0.5, "K": 0.5, "births": 0.5}
    assert result.sensitivity == approx(expected)
    assert [e.state["Ih"] for e in endemic(result)] == approx([1e6 * (squared - 1) / (squared + 1.5)])


@pytest.mark.parametrize("total", ["1e9", "(S + I1 + I2 + R)"])
def test_two_strains_have_an_equilibrium_each(total):
    new = {"I1": f"b1*S*I1/{total}", "I2": f"b2*S*I2/{total}"}
    states = {"S": (1e9, f"mu*(1e9 - S) - {new['I1']} - {new['I2']}"), "R": (0, "gamma*(I1 + I2) - mu*R")}
    states |= {name: (10, f"{rate} - (gamma + mu)*{name}") for name, rate in new.items()}
    model = {"b1": 0.4, "b2": 0.6, "gamma": 0.1999, "mu": 1e-4}, states, new
    result = analyze(*model)
    assert result.r0 == approx(3)
    assert (result.sensitivity["b1"], result.sensitivity["b2"]) == approx((0, 1))
    weak, strong = endemic(result)
    assert (weak.state["S"], weak.state["I2"], weak.stable) == (approx(5e8), 0, False)
    assert (strong.state["S"], strong.state["I1"], strong.stable) == (approx(1e9 / 3), 0, True)
    equal = analyze(*model, set={"b1": 0.6})
    assert "share this R0" in equal.warnings[0]
    assert [e.stable for e in endemic(equal)] == [None] * 3  # each alone, and one of the line between them


def test_backward_bifurcation():
    force = "beta*(1 + v*I)*I*S"
    states = {"S": (0.99, f"gamma*I - {force}"), "I": (0.01, f"{force} - gamma*I")}
    result = analyze({"beta": 0.16, "gamma": 0.2, "v": 4}, states, {"I": force})
    assert result.r0 == approx(0.8)
    assert [e.stable for e in result.equilibria] == [True, False, True]
    assert [e.state["I"] for e in endemic(result)] == approx(sorted(np.roots([-4, 3, 1 - 1.25])))


@pytest.mark.parametrize("excess", [0, 1e-6])
def test_at_and_just_above_the_threshold(excess):
    result = analyze({"beta": 0.25 * (1 + excess), "gamma": 0.2, "mu": 0.05}, BIRTHS, NEW)
    assert [e.state["I"] for e in endemic(result)] == approx([0.2 * excess] * (excess > 0), rel=1e-5)


def test_sis_in_one_equation():
    result = analyze(RATES, {"I": (0.001, "beta*(1 - I)*I - gamma*I")}, {"I": "beta*(1 - I)*I"})
    assert [(e.state["I"], *e.eigenvalues) for e in result.equilibria] == [approx((0, 0.3)), approx((0.6, -0.3))]


@pytest.mark.parametrize("waning", [0, 0.01])
def test_twenty_age_groups(waning):
    n = 20
    contacts = np.random.default_rng(1).uniform(0.2, 2, (n, n)).round(3) / n
    sizes = np.linspace(0.5, 1.5, n)
    new = {f"E{i}": f"beta*S{i}*({' + '.join(f'{c}*I{j}' for j, c in enumerate(contacts[i]))})" for i in range(n)}
    states = {}
    for i in range(n):
        states[f"S{i}"] = (sizes[i] - 0.002, f"w*R{i} - {new[f'E{i}']}")
        states[f"E{i}"] = (0.001, f"{new[f'E{i}']} - sigma*E{i}")
        states[f"I{i}"] = (0.001, f"sigma*E{i} - gamma*I{i}")
        states[f"R{i}"] = (0, f"gamma*I{i} - w*R{i}")
    result = analyze(RATES | {"sigma": 0.25, "w": waning}, states, new, [name for name in states if name[0] in "EI"])
    assert result.r0 == approx(2.5 * np.abs(np.linalg.eigvals(sizes[:, None] * contacts)).max(), rel=1e-12)
    assert result.sensitivity == approx({"beta": 1, "gamma": -1, "sigma": 0, "w": 0})
    assert [e.stable for e in result.equilibria] == [False, True][: 1 + (waning > 0)]
    if waning:
        infected = np.ones(n)
        for _ in range(200):  # each group's size is shared out in proportion to the time spent in each class
            infected = sizes * 5 / (1 / (0.5 * contacts @ infected) + 4 + 5 + 100)
        assert [endemic(result)[0].state[f"I{i}"] for i in range(n)] == approx(infected, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_long_run_ends_in_a_stable_equilibrium_that_was_found(seed):
    random = np.random.default_rng(seed)
    beta, sigma, gamma, d, w, nu, mu, k = 10 ** random.uniform(
        [0, -1, -1, -3, -3, -4, -3, 0], [1, 0, 0, -1, -1, -2, -2, 2]
    )
    size = 10 ** random.uniform(0, 9)
    force = f"{beta}*S*I/(S + E + I + R + {k}*I)"
    states = {
        "S": (size, f"{mu * size} + {w}*R - {force} - {mu + nu}*S"),
        "E": (size / 100, f"{force} - {sigma + mu}*E"),
        "I": (0, f"{sigma}*E - {gamma + d + mu}*I"),
        "R": (0, f"{gamma}*I + {nu}*S - {w + mu}*R"),
    }

    def slopes(_, x):
        S, E, I, R = x
        new = beta * S * I / (x.sum() + k * I)
        first = mu * size + w * R - new - (mu + nu) * S
        return [first, new - (sigma + mu) * E, sigma * E - (gamma + d + mu) * I, gamma * I + nu * S - (w + mu) * R]

    end = solve_ivp(slopes, (0, 1e5), [size, size / 100, 0, 0], "LSODA", rtol=1e-10, atol=1e-16 * size).y[:, -1]
    (found,) = [e for e in analyze({}, states, {"E": force}, ["E", "I"]).equilibria if e.stable]
    assert list(found.state.values()) == approx(end, rel=1e-6, abs=1e-12 * size)


@pytest.mark.parametrize(
    ("changes", "free", "r0", "warning"),
    [
        ({"I": (0.01, "beta*S*I - (gamma + 0.05 + t)*I")}, None, 2, "depend on time"),
        ({"I": (0.01, "beta*S*I - 0.25*I + 1e-4")}, None, 2, "no disease-free equilibrium"),
        ({}, {"S": 0.5}, 1, "no equilibrium: S changes"),
        ({"S": (1, "mu*S - beta*S*I")}, {"S": 1}, 2, "no equilibrium: S changes"),
        ({"S": (1, "-mu*S - beta*S*I")}, None, 0, "R0 is 0"),
        ({"R": (-1, "gamma*I - R")}, None, 2, "R starts below zero"),
    ],
)
def test_warnings(changes, free, r0, warning):
    result = analyze(RATES | {"mu": 0.05}, BIRTHS | changes, NEW, free=free)
    assert result.r0 == approx(r0)
    assert warning in " ".join(result.warnings)
    assert set(result.thresholds) <= {"beta", "gamma", "mu"}


@pytest.mark.parametrize(
    ("changes", "new", "infected", "message"),
    [
        ({}, None, None, r"\[epidemic\]\ninfected"),
        ({"S": (1, "0.1*S - beta*S*I")}, NEW, None, "disease_free = { S = 1 }"),
        ({"S": (1, "0.1 - beta*S*I")}, NEW, None, "never comes to a rest"),
        ({"I": (0.01, "beta*S*I - gamma*S")}, NEW, None, "equation for I does not keep it non-negative"),
        ({}, NEW, ["I", "R"], "R does not die out"),
        ({"E": (0, "beta*S*I - E"), "I": (0.01, "E - gamma*I")}, {"E": "beta*S*I"}, None, "I gives rise"),
        ({"I": (0.01, "beta*S*sqrt(I) - gamma*I")}, {"I": "beta*S*sqrt(I)"}, None, "no finite slope"),
    ],
)
def test_refusals(changes, new, infected, message):
    with pytest.raises(InputError, match=message):
        analyze(RATES, SIR | changes, new, infected)


@pytest.mark.parametrize(
    ("state", "equation", "needs"),
    [
        ("R", "gamma*I - mu*S", {"S"}),
        ("R", "gamma*I - mu*S - mu*R", {"S"}),
        ("R", "-gamma*I - mu*R", {"I"}),
        ("S", "mu - beta*R*I - mu*S", {"R", "I"}),
        ("R", "gamma*I - mu*R - u*S", {"S", "u"}),
    ],
)
def test_a_typing_error_is_traced_to_its_equation(state, equation, needs):
    states = BIRTHS | {"R": (0, "gamma*I - mu*R")} | {state: (0.5, equation)}
    extra = "[controls]\nu = { min = 0, max = 1 }"
    (leak,) = analyze(RATES | {"mu": 0.01}, states, NEW, extra=extra).leaks
    assert (leak.state, set(leak.at)) == (state, needs)
    values = dict.fromkeys("SIRu", 0) | RATES | {"mu": 0.01} | dict(leak.at)
    assert leak.rate == approx(eval(equation, values)) and leak.rate < 0


@pytest.mark.parametrize(("total", "named"), [("mu - mu*N - 0.1*I", []), ("mu - mu*N - 0.3*I", ["N"])])
def test_a_total_is_zero_only_with_its_parts(total, named):
    assert [leak.state for leak in analyze(RATES | {"mu": 0.01}, BIRTHS | {"N": (1, total)}, NEW).leaks] == named


@pytest.mark.parametrize("unit", [1e-20, 1, 1e14])
def test_the_unit_of_a_pathogen_does_not_matter(unit):
    force = f"S*B/({unit} + B)"
    states = {"S": (1, f"1e-4*(1 - S) - {force}"), "I": (1e-4, f"{force} - 0.2*I"), "B": (0, f"{unit}*I - 0.25*B")}
    result = analyze({}, states, {"I": force}, ["I", "B"])
    infected = 0.95 / (2000 + 0.2)
    assert result.r0 == approx(20)
    assert [(e.state["I"], e.state["B"] / unit) for e in endemic(result)] == [approx((infected, 4 * infected))]


def test_the_result_is_immutable_and_pickles():
    result = analyze(RATES, SIR, NEW)
    with pytest.raises(TypeError):
        result.sensitivity["beta"] = 0
    assert pickle.loads(pickle.dumps(result)).thresholds == approx({"beta": 0.2, "gamma": 0.5})


def test_the_command(capsys):
    path = write(RATES, SIR, NEW)
    assert main(["analyze", path]) == 0
    assert "Endemic equilibrium: none found" in capsys.readouterr().out
    assert main(["analyze", path, "--json", "--vary", "beta=0.1:0.5:3", "--vary", "gamma=0:0.4:3", "--out", "out"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result == json.loads(Path("out/analysis.json").read_text())
    assert (result["r0"], result["sensitivity"]) == (approx(2.5), approx({"beta": 1, "gamma": -1}))
    assert [(e["kind"], e["state"]["S"], e["stable"]) for e in result["equilibria"]] == [("disease-free", 1, False)]
    table = pd.read_csv("out/r0.csv")
    assert table["r0"].isna().tolist() == [True, False, False] * 3
    assert table["r0"].dropna().tolist() == approx((table["beta"] / table["gamma"])[table["gamma"] > 0].tolist())
    assert {file.name for file in Path("out").iterdir()} == {"analysis.json", "sensitivity.png", "r0.csv", "r0.png"}
    assert main(["analyze", path, "--out", "out"]) == 0
    assert not Path("out/r0.png").exists()


@pytest.mark.parametrize("vary", [["betta=0:1:3"], ["beta=0:1"], ["beta=0:1:2", "gamma=0:1:2", "S=0:1:2"]])
def test_a_bad_grid_is_refused_and_writes_nothing(vary):
    assert main(["analyze", write(RATES, SIR, NEW), "--out", "out", *(f"--vary={text}" for text in vary)]) == 2
    assert not Path("out").exists()


@pytest.mark.parametrize("new", ["beta*S*I", "beta*S*I/(S + I + R)"])
@pytest.mark.parametrize("sign", ["", "-"])
def test_a_missing_minus_on_the_new_infections_is_named(new, sign):
    states = SIR | {"S": (0.99, f"{sign}{new} + 0.01*R"), "I": (0.01, f"{new} - gamma*I")}
    warnings = analyze(RATES, states, {"I": new}, free={"S": 1, "R": 0}).warnings
    assert any("missing minus in the equation for S" in warning for warning in warnings) == (sign == "")
