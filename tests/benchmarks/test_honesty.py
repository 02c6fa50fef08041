import dataclasses
import math

import pytest

import covidocp
from benchmarks.generator import draw
from benchmarks.honesty import case, fault
from benchmarks.reference import Limit, Statement, constant, outcome

SLICE = (3, 4, 8, 16, 18, 24)


def test_the_reference_agrees_with_a_closed_form():
    limits = [Limit("path", "t*x", 1.0), Limit("terminal", "x", 1.0), Limit("integral", "u^2", 1.0)]
    statement = Statement(10.0, None, {"x": 1.0}, {"u": 1.0}, {}, {"x": "-u*x"}, "x", "tf", limits)
    found = outcome(statement, constant([0.5], 10.0))
    assert found.cost == pytest.approx(2 * (1 - math.exp(-5)) + 10, rel=1e-10)
    assert found.reached == pytest.approx([2 / math.e, math.exp(-5), 2.5], rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_the_witness_is_feasible_and_costs_what_scipy_says(seed):
    drawn = draw(seed, hazards=True)
    problem = drawn.problem.replace(horizon=drawn.statement.horizon)
    simulation = covidocp.simulate(problem, drawn.witness)
    reference = outcome(drawn.statement, constant(list(drawn.witness.values()), drawn.statement.horizon))
    assert not simulation.breaks and reference.excess(drawn.statement) < 0
    assert simulation.objective == pytest.approx(reference.cost, rel=1e-8)


@pytest.mark.parametrize("seed", SLICE)
def test_no_claim_is_false(seed):
    drawn = case(seed)
    solution = covidocp.solve(drawn.problem, tol=drawn.tol)
    assert solution.status in ("optimal", "infeasible") and fault(drawn, solution) == ""


def test_false_claims_are_caught():
    drawn = case(SLICE[0])
    solution = covidocp.solve(drawn.problem, tol=drawn.tol)
    assert "it costs" in fault(drawn, dataclasses.replace(solution, objective=solution.objective * (1 + 1e-5)))
    assert "keeps the constraints" in fault(drawn, dataclasses.replace(solution, status="infeasible"))
    idle = covidocp.solve(drawn.problem.replace(off=drawn.problem.controls), tol=drawn.tol)
    assert "less than" in fault(drawn, idle)
