"""The checker accepts every true form, and finds every slip."""

import json
import math
import re
from pathlib import Path

import covidocp_problems
import pytest

import covidocp
from covidocp import InputError, check_derivation
from covidocp.cli import main
from tests.derivation.test_derive import EXAMPLES, made

# SEIR with vaccination, derived by hand.
ADJOINT = {
    "S": "lambda_S*(d + c*I + u) - lambda_E*c*I",
    "E": "lambda_E*(e + d) - lambda_I*e",
    "I": "-A + (lambda_S - lambda_E)*c*S + lambda_I*(g + a + d) + lambda_N*a",
    "N": "-lambda_S*b - lambda_N*(b - d)",
}
LAW = "S*lambda_S/2"


@pytest.fixture(scope="module")
def seir():
    return covidocp.load(EXAMPLES / "seir_vaccination.toml")


def check(problem, adjoint=None, control=None, **tables):
    return check_derivation(problem, {"adjoint": adjoint or {}, "control": control or {}, **tables}, cost=False)


def printed(name):
    return Path(covidocp_problems.__file__).with_name(f"{name}-printed.toml")


@pytest.mark.parametrize(
    "law",
    [
        LAW,
        "0.5*λ_S*S",
        "((S + lambda_S)^2 - S^2 - lambda_S^2)/4",
        "exp(log(S) - log(2))*lambda_S",
        "half*S",
        "lambda_S*(S^2 - S*I)/(2*S - 2*I)",
        f"min(0.9, max(0, {LAW}))",
        f"max(min({LAW}, 0.9), 0)",
    ],
)
def test_equal_forms_are_accepted(seir, law):
    verdict = check(seir, ADJOINT, {"u": law}, definitions={"half": "lambda_S/2"})
    assert (verdict.correct, verdict.convention, verdict.checked) == (True, "standard", ("S", "E", "I", "N", "u"))


@pytest.mark.parametrize("values", [{}, {"a": 1e-40, "c": 0, "d": 1e-300, "I": 0}])
@pytest.mark.parametrize(
    ("name", "old", "new", "difference"),
    [
        ("I", " + lambda_N*a", "", "-a*lambda_N"),
        ("I", "-A", "A", "2*A"),
        ("E", "e + d", "e - d", "-2*d*lambda_E"),
        ("S", "lambda_E*c*I", "lambda_E*c", "-(1 - I)*c*lambda_E"),
        ("N", "b - d", "b - d - 1e-25", "1e-25*lambda_N"),
    ],
)
def test_a_slip_is_found_whatever_the_values(seir, values, name, old, new, difference):
    verdict = check(seir.replace(set=values), ADJOINT | {name: ADJOINT[name].replace(old, new)}, {"u": LAW})
    assert (verdict.correct, verdict.differences) == (False, {name: difference})


@pytest.mark.parametrize("law", [f"-{LAW}", f"min(1, {LAW})", f"abs({LAW})", "u", f"{LAW}*0.999999999"])
def test_wrong_laws(seir, law):
    assert check(seir, ADJOINT, {"u": law}).wrong == ("u",)


def test_the_opposite_convention_is_named_and_checked_in_its_own_terms(seir):
    opposite = ADJOINT | {"I": ADJOINT["I"].replace("-A", "A")}
    verdict = check(seir, opposite, {"u": f"-{LAW}"})
    assert (verdict.correct, verdict.convention) == (True, "opposite")
    assert "opposite sign convention" in str(verdict)
    verdict = check(seir, opposite | {"E": "lambda_E*e - lambda_I*e"}, {"u": f"-{LAW}"})
    assert (verdict.differences, verdict.convention) == ({"E": "-d*lambda_E"}, "opposite")


def test_a_forgotten_minus_sign_is_no_convention(seir):
    verdict = check(seir, {name: f"-({text})" for name, text in ADJOINT.items()})
    assert verdict.wrong == tuple(ADJOINT)
    assert any("overall sign" in note for note in verdict.notes)


@pytest.mark.parametrize(
    ("running", "right", "wrong"),
    [
        ("x*sqrt(2)*exp(1)/7", "-exp(1)*sqrt(2)/7", "-0.549176"),
        ("x*cos(2*pi/365*t)", "-cos(2*pi*t/365)", "-cos(2*pi*t/366)"),
        ("x*0.123456*0.654321", "-0.123456*0.654321", "-0.08077985"),
        ("sqrt(x*k)", "-sqrt(k/x)/2", "-sqrt(k/x)"),
        ("max(x - 5000, 0)^2", "-2*max(x - 5000, 0)", "0"),
        ("x*if_else(t > 0.999, 2, 1)", "-if_else(t <= 0.999, 1, 2)", "-1"),
        ("abs(x)", "-x/abs(x)", "-1"),
        ("x*m", "-1/k", "-k"),
    ],
)
def test_constants_kinks_and_formulas(running, right, wrong):
    problem = made(f"{running} + u^2", parameters={"k": 2, "m": "1/k"})
    assert [check(problem, {"x": text}, {"u": "-lambda_x/2"}).wrong for text in (right, wrong)] == [(), ("x",)]


def test_a_law_must_be_the_minimum():
    problem = made("u^3/3")
    assert [check(problem, control={"u": f"{sign}sqrt(-lambda_x)"}).correct for sign in "+-"] == [True, False]


def test_coupled_laws_one_by_one_or_solved_together():
    problem = made("u^2 + u*v + v^2", controls={"u": {}, "v": {}})
    assert check(problem, control={"u": "-(lambda_x + v)/2", "v": "-u/2"}).correct
    assert check(problem, control={"u": "-2*lambda_x/3", "v": "lambda_x/3"}).correct
    assert check(problem, control={"u": "-lambda_x/2", "v": "0"}).wrong == ("v",)


def test_switching_functions_and_multipliers():
    problem = covidocp.load(EXAMPLES / "sir_flatten_curve.toml")
    adjoint = {"S": "(lambda_S - lambda_I)*incidence/S", "I": "(lambda_S - lambda_I)*incidence/I + gamma*lambda_I"}
    without = check(problem, adjoint, {"u": "1 + (lambda_S - lambda_I)*beta*S*I"})
    assert without.correct
    assert "checked without them" in without.notes[0]
    assert check(problem, adjoint | {"I": adjoint["I"] + " - eta_1"}).correct
    assert check(problem, adjoint | {"S": adjoint["S"] + " - eta_1"}).wrong == ("S", "I")
    assert check(problem, adjoint, {"u": "1 + lambda_S*beta*S*I"}).wrong == ("u",)


def test_a_control_that_is_off_may_be_left_out(seir):
    without = ADJOINT | {"S": ADJOINT["S"].replace(" + u", "")}
    assert check(seir.replace(off=["u"]), without).correct
    assert check(seir.replace(off=["u"]), ADJOINT).correct
    assert check(seir, without).wrong == ("S",)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({}, "no equations"),
        ({"adjoints": ADJOINT}, "Did you mean 'adjoint'"),
        ({"adjoint": {"S": "0"}}, "lacks E, I, N"),
        ({"adjoint": ADJOINT | {"S": "lamda_S"}}, "adjoint.S: Unknown name 'lamda_S'. Did you mean 'lambda_S'"),
        ({"adjoint": ADJOINT | {"lambda_S": "0"}}, "given twice"),
        ({"control": {"w": "0"}}, "control.w: Unknown control"),
        ({"control": {"u": "9^9^9^9"}}, "limit"),
        ({"control": {"u": "1/(S*I + c - I*S - c)"}}, "divides by zero"),
        ({"definitions": {"p": "q", "q": "p"}}, "circle"),
        ({"definitions": {"q0": "S"} | {f"q{i + 1}": f"sin(q{i})*cos(q{i})" for i in range(50)}}, "limit"),
    ],
)
def test_refusals(seir, tables, words):
    with pytest.raises(InputError, match=re.escape(words)):
        check_derivation(seir, tables)


@pytest.mark.parametrize(
    "law", ["((2*S)^9999)^9999", "exp(exp(exp(exp(exp(exp(S))))))", "(S + I + c)^9999", "S^S^S^S^N^N"]
)
def test_huge_expressions_are_judged(seir, law):
    assert check(seir, control={"u": law}).wrong == ("u",)


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("khondaker", "w1"),
        ("kumar", "IA"),
        ("shah", "E"),
        ("zamir", "E I1 H Ws Wi h1 h2 h3 h4"),
        ("butt-quarantine", "S E I A P Q H R"),
        ("butt-protection", "S E I A P H R"),
    ],
)
def test_the_papers_slips_are_found(name, wrong):
    verdict = check_derivation(covidocp.load(name), printed(name), cost=False)
    assert (verdict.wrong, verdict.convention) == (tuple(wrong.split()), "standard")


@pytest.mark.parametrize(
    ("name", "percent"),
    [
        *(("khondaker", 0.238), ("khondaker:dear", 1.51), ("kumar", 5.6e-5), ("shah", 0.0808)),
        *(("butt-quarantine", 0.00245), ("butt-protection", 0.194)),
    ],
)
def test_what_the_papers_slips_cost(name, percent):
    """The figures are from a separate transcription of the papers, solved by a fixed-step sweep."""
    verdict = check_derivation(covidocp.load(name), printed(name.partition(":")[0]))
    assert 100 * verdict.cost.excess == pytest.approx(percent, rel=0.01)


@pytest.mark.parametrize("tables", [{"control": {"u": "0"}}, {"adjoint": {"x": "0"}, "control": {"u": "-lambda_x"}}])
def test_the_cost_of_doing_nothing(tables):
    cost = check_derivation(covidocp.load(EXAMPLES / "lq_scalar.toml"), tables).cost
    assert (cost.objective, cost.optimum, cost.excess) == pytest.approx((0.5, math.tanh(1) / 2, 1 / math.tanh(1) - 1))


def test_the_cost_in_the_opposite_convention():
    # Its law is half the true one, so x'' = x/2 with x'(1) = 0.
    problem = made("(x^2 + u^2)/2")
    verdict = check_derivation(problem, {"adjoint": {"x": "x"}, "control": {"u": "lambda_x/2"}})
    k = math.sqrt(0.5)
    objective = (1.5 * math.sinh(2 * k) / (4 * k) + 0.25) / (2 * math.cosh(k) ** 2)
    assert (verdict.convention, verdict.wrong) == ("opposite", ("u",))
    assert verdict.cost.objective == pytest.approx(objective, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "law", "words"), [("lq_scalar", "1 + u + u^2", "does not converge"), ("bryson_denham", "0", "constraints")]
)
def test_no_cost_is_made_up(name, law, words):
    verdict = check_derivation(covidocp.load(EXAMPLES / f"{name}.toml"), {"control": {"u": law}})
    assert verdict.cost is None
    assert words in verdict.notes[-1]


def test_the_command(tmp_path, capsys):
    file, problem = tmp_path / "mine.toml", str(EXAMPLES / "lq_scalar.toml")
    file.write_text('[adjoint]\r\nx = "−x"\r\n[control]\r\nu = "-λ_x"\r\n', encoding="utf-16")
    assert main(["derive", problem, "--check", str(file)]) == 0
    assert "all 2 equations are correct" in capsys.readouterr().out
    file.write_text('[adjoint]\nx = "-2*x"\n')
    assert main(["derive", problem, "--check", str(file), "--json"]) == 1
    result = json.loads(capsys.readouterr().out)
    assert (result["correct"], result["wrong"], result["differences"]) == (False, ["x"], {"x": "-x"})
    file.write_text('[adjoint]\nx = "2 x"\n')
    assert main(["derive", problem, "--check", str(file)]) == 2
    assert "mine.toml: adjoint.x: " in capsys.readouterr().err
