"""R0, indices and equilibria of the five papers, against their printed values and closed forms."""

from types import SimpleNamespace

import pytest
from pytest import approx

import covidocp


def khondaker(q):
    E, I, H = (1 - q.p) * q.xi2 + q.p * q.xi1 + q.mu, q.gamma + q.mu + q.tau1, q.mu + q.mu1 + q.tau2
    return q.beta * q.Lambda / q.mu * q.p * q.xi1 * (H + q.gamma) / (E * I * H)


def kumar(q):
    alpha1, alpha2 = getattr(q, "alpha1", 0), getattr(q, "alpha2", 0)
    exits = (q.d + q.gamma1 + q.gamma2) * (q.d + q.delta1 + q.delta2 + q.mu1)
    return q.beta * q.Lambda * (q.d + alpha2) * q.gamma1 / (q.d * exits * (q.d + alpha1 + alpha2))


def shah(q):
    return q.B * q.beta1 / (q.B * q.beta10 + q.mu * (q.beta2 + q.beta6 + q.beta8 + q.mu))


def zamir(q):
    """From the time that one case spends in each class; the printed formula has + where it needs products."""
    E = 1 / (q.kappaE + q.mu)
    I1 = q.r1 * q.kappaE * E / (q.kI + q.D2 + q.mu)
    I2 = (1 - q.r1 - q.r2) * q.kappaE * E / (q.rn + q.D2 + q.mu)
    H = (q.kI * I1 + q.ktheta * q.r2 * q.kappaE * E / (q.ktheta + q.mu)) / (q.rt + q.D1 + q.mu)
    goods = (q.xi1 * I1 + q.xi2 * I2 + q.xi3 * H) * q.A / q.eX / (q.epsilon + q.eX)
    return q.Lambda / q.mu * (q.beta1 * (I1 + q.c2 * I2 + q.c3 * H + q.c4 * E) + q.beta2 * goods)


def butt(q):
    k1, k2, k3 = q.alpha5 + q.alpha6 + q.alpha7 + q.mu, q.alpha8 + q.alpha9 + q.mu + q.deltaI, q.phi1 + q.mu
    k4, k5 = q.phi2 + q.phi3 + q.mu + q.deltaP, q.phi4 + q.deltaH + q.mu
    direct = q.alpha1 * q.alpha5 / k2 + q.alpha2 * q.alpha6 / k3 + q.alpha3 * q.alpha7 / k4
    return (direct + q.alpha4 * (q.alpha5 * q.alpha8 / k2 + q.alpha7 * q.phi2 / k4) / k5) / k1


CASES = {
    "khondaker": (khondaker, "85.40660706"),
    "kumar-lockdown": (kumar, "0.767908"),
    "kumar-lockdown:dies-out": (kumar, "0.888797"),
    "kumar-lockdown:endemic": (kumar, "1.749750"),
    "kumar": (kumar, None),
    "shah": (shah, "1.653514"),
    "zamir": (zamir, "8.201517"),
    "zamir:table2": (zamir, "158.7653"),
    "butt-quarantine": (butt, "0.7193992625"),
    "butt-protection": (butt, "0.7193992625"),
}


def analyze(name, **values):
    return covidocp.analyze(covidocp.load(name, set=values))


def closed_form(formula, problem, **changes):
    """With the values that follow formulas brought along, by the model layer."""
    parameters = problem.replace(set=changes).parameters
    return formula(SimpleNamespace(**{name: quantity.value for name, quantity in parameters.items()}))


@pytest.mark.parametrize("name", CASES)
def test_r0_and_its_indices_equal_the_closed_form(name):
    (formula, digits), result = CASES[name], analyze(name)
    problem = result.problem
    assert result.r0 == approx(closed_form(formula, problem), rel=1e-12)
    if digits:
        assert f"{result.r0:.{len(digits.partition('.')[2])}f}" == digits
    for parameter, quantity in problem.parameters.items():
        up, down = (closed_form(formula, problem, **{parameter: quantity.value * (1 + h)}) for h in (1e-5, -1e-5))
        assert result.sensitivity[parameter] == approx((up - down) / 2e-5 / result.r0, abs=1e-8), parameter
    assert [e.stable for e in result.equilibria] == ([True] if result.r0 < 1 else [False, True])
    assert result.leaks == result.warnings == ()


@pytest.mark.parametrize("name", ["khondaker", "kumar-lockdown", "shah"])
def test_r0_is_one_at_each_threshold(name):
    result = analyze(name)
    assert len(result.thresholds) >= 7
    for parameter, value in result.thresholds.items():
        assert closed_form(CASES[name][0], result.problem, **{parameter: value}) == approx(1, rel=1e-9)


def test_printed_indices():
    table = {"mu1": -0.100343, "tau1": -0.209703, "tau2": -0.62788, "beta": 1, "gamma": -0.0613694}
    butts = {"alpha1": 0.154906, "alpha3": 0.704355, "alpha7": 0.273165, "mu": -0.566429}
    for result, expected in (
        (analyze("khondaker"), table | {"xi1": 0.666737, "xi2": -0.666340}),
        (analyze("khondaker", p=0.05), {"xi1": 0.904781, "xi2": -0.904328}),
        (analyze("butt-quarantine"), butts),
    ):
        assert {name: result.sensitivity[name] for name in expected} == approx(expected, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "digits", "state"),
    [
        ("kumar-lockdown:dies-out", 6, {"S": 2.58278e8, "L": 1.24172e9, "E": 0, "IA": 0, "IS": 0}),
        ("kumar-lockdown:endemic", 6, {"S": 2.90502e8, "L": 1.42403e9, "E": 197734, "IA": 126428, "IS": 133514}),
        ("shah", 7, {"E": 4.391304, "I": 25.40714, "C": 28.75663, "H": 21.44493, "D": 11.32068}),
    ],
)
def test_printed_stable_equilibria(name, digits, state):
    (found,) = [e for e in analyze(name).equilibria if e.stable]
    assert {key: float(f"{found.state[key]:.{digits}g}") for key in state} == state


def test_r0_over_two_parameters():
    result = analyze("kumar-lockdown")
    grid = result.r0_over({"alpha1": [0, 0.002, 0.01], "beta": [1e-9, 3e-9]})
    assert len(grid) == 6
    for (alpha1, beta), r0 in grid.items():
        assert r0 == approx(closed_form(kumar, result.problem, alpha1=alpha1, beta=beta), rel=1e-12)
