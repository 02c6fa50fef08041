"""The conditions of problems with steps, a peak or a start, worked by hand; and the problems that have none here."""

import pytest

import covidocp

PROBLEM = """
start = 2
horizon = 10
[parameters]
M = 3
[states]
x = 1
[controls]
u = { min = 0, max = 1 }
[dynamics]
x = "M*u - x"
[objective]
running = "x^2 + u^2"
"""


@pytest.fixture
def load(tmp_path):
    def load(text, **changes):
        (tmp_path / "p.toml").write_text(text)
        return covidocp.load(tmp_path / "p.toml", **changes)

    return load


def control(more):
    return PROBLEM.replace("max = 1", f"max = 1, {more}")


def right(problem, **tables):
    return covidocp.check_derivation(problem, tables, cost=False).correct


def test_a_stepwise_control_has_a_slope_and_no_law(load):
    problem = load(control("every = 2"))
    derivation = covidocp.derive(problem)
    assert (list(derivation.stepwise), dict(derivation.control)) == (["u"], {})
    assert "Over each step" in str(derivation) and "at each time" not in str(derivation)
    assert right(problem, adjoint={"x": "lambda_x - 2*x"}, control={"u": "2*u + M*lambda_x"})
    verdict = covidocp.check_derivation(problem, {"control": {"u": "-M*lambda_x/2"}})
    assert not verdict.correct and "stepwise" in str(verdict) and verdict.cost is None


def test_a_peak_is_a_limit_whose_multiplier_adds_up_to_one(load):
    problem = load(PROBLEM + 'peak = "x^3"')
    derivation = covidocp.derive(problem)
    assert dict(derivation.multipliers) == {"eta_1": "the peak"}
    assert "1 = integral(eta_1)" in str(derivation) and "M_ is the peak" in str(derivation)
    assert r"\int_{2}" in derivation.to_latex()
    assert right(problem, adjoint={"x": "lambda_x - 2*x - 3*eta_1*x^2"})
    assert not right(problem, adjoint={"x": "lambda_x - 2*x"})


@pytest.mark.parametrize(
    ("text", "said", "mend"),
    [
        (control("rate = 0.1"), "rate, such as u", {"off": ["u"]}),
        (PROBLEM.replace("min = 0, max = 1", "levels = [0, 1], every = 2"), "tiers, such as u", {"off": ["u"]}),
        (PROBLEM + "[decisions]\nq = { min = 0, max = 1 }", "decision, such as q", {"set": {"q": 1}}),
    ],
)
def test_conditions_that_are_not_derived_are_refused(load, text, said, mend):
    with pytest.raises(covidocp.InputError, match=f"{said}, are not derived"):
        covidocp.derive(load(text))
    assert list(covidocp.derive(load(text, **mend)).adjoint) == ["x"]


def test_a_series_stands_by_its_name(load):
    series = '[series]\nw = { times = [0, 5, 20], values = [1, 2, 1], between = "linear" }'
    text = PROBLEM.replace("x^2 + u^2", "w*x^2 + u^2")
    problem = load(text + series)
    assert covidocp.derive(problem).adjoint["x"] in ("-2*w*x + lambda_x", "lambda_x - 2*w*x")
    assert right(problem, adjoint={"x": "lambda_x - 2*x*w"})
    assert not right(problem, adjoint={"x": "lambda_x - 2*x"})
    with pytest.raises(covidocp.InputError, match="reads a series, such as w"):
        covidocp.derive(
            load(text.replace("horizon = 10", "horizon = { min = 3, max = 10 }") + f'terminal = "w"\n{series}')
        )
