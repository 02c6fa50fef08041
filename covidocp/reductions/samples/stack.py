"""One policy for several sets of values is the policy of a stack of copies, which share the controls and decisions."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array, Named
from covidocp.model.equations import column
from covidocp.model.piecewise import Piecewise
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Trajectory

from covidocp.reductions.draft import Condition, Draft, Value
from covidocp.reductions.peak import ceiling
from covidocp.reductions.probe import Probe
from covidocp.reductions.reduction import choosing
from covidocp.reductions.tiers.periods import tiered


class Stack:
    """`rows` are variants of `problem`, by their place in the table. Those in `guarded` keep the constraints.

    The objective is the sum of their costs times `weights` or, without any, the largest.
    """

    def __init__(
        self,
        problem: Problem,
        rows: Mapping[int, Problem],
        guarded: Collection[int],
        weights: Mapping[int, float] | None,
    ) -> None:
        self.problem, self.rows, s, draft = problem, rows, problem.symbols, Draft(problem)
        draft.parameters = {name: draft.parameters[name] for name in problem.decisions}
        draft.states, draft.conditions, draft.peak = {}, [], column([])
        self._names: dict[str, list[str]] = {constraint.name: [] for constraint in problem.constraints}
        runnings, terminals, lowers, uppers, seen = [], [], [], [], set()
        for r, row in rows.items():
            copy = _copy(draft, row, r)
            for i, constraint in enumerate(problem.constraints if r in guarded else ()):
                own = Condition(
                    dataclasses.replace(constraint, name=_in_row(constraint.name, r)), copy(s.left[i]), copy(s.right[i])
                )
                # One on the controls alone is the same constraint in all rows that have the same values in it.
                difference = s.left[i] - s.right[i]
                key = (
                    i,
                    r
                    if ca.depends_on(difference, s.x)
                    else row.p[ca.which_depends(difference, s.p, 1, False)].tobytes(),
                )
                if key not in seen:
                    seen.add(key)
                    draft.conditions.append(own)
                    self._names[constraint.name].append(own.constraint.name)
            running = copy(s.running)
            if s.peak.numel():
                size = draft.parameter(_in_row("the size of the peak", r), Probe(row).size(s.peak))
                running += ceiling(draft, _in_row("the peak", r), copy(s.peak), size) / (s.tf - problem.start)
            for found, each in zip(
                (runnings, terminals, lowers, uppers),
                (running, *map(copy, (s.terminal, s.lower, s.upper))),
                strict=True,
            ):
                found.append(each)
        for j, lever in enumerate(draft.controls.values()):
            lever.lower = reduce(_tighter(ca.fmax), [each[j] for each in lowers])
            lever.upper = reduce(_tighter(ca.fmin), [each[j] for each in uppers])
        if weights is not None:
            shares = column([draft.parameter(_in_row("the weight", r), weights.get(r, 0.0)) for r in rows])
            draft.running, draft.terminal = ca.dot(shares, column(runnings)), ca.dot(shares, column(terminals))
        else:
            _worst(draft, dict(zip(rows, zip(runnings, terminals, strict=True), strict=True)))
        self.plainer = draft.problem()

    def back(self, inner: Solution, states: Piecewise) -> Solution:
        """The stack's solution, with these `states` in place of the copies'. Its prices are the sums of theirs."""
        problem, was, n = choosing(self.problem, self.choices(inner)), inner.trajectory, len(self.problem.states)

        def summed(name: str, values: Array, names: list[str]) -> Array:
            return values[..., [names.index(each) for each in self._names[name]]].sum(axis=-1)

        costates = was.costates.values[..., : n * len(self.rows)].reshape(*was.costates.values.shape[:2], -1, n)
        paths, multipliers = [problem.constraints[i].name for i in problem.indices("path")], None
        if paths and was.multipliers is not None:
            names = [inner.problem.constraints[i].name for i in inner.problem.indices("path")]
            densities = np.stack([summed(name, was.multipliers.values, names) for name in paths], axis=-1)
            multipliers = dataclasses.replace(was.multipliers, values=densities)
        parts = self.policy(inner), dataclasses.replace(was.costates, values=costates.sum(axis=2)), multipliers
        prices = {name: sum(inner.shadow_prices.get(each, 0.0) for each in own) for name, own in self._names.items()}
        spans = {name: [span for each in self._names[name] for span in inner.active.get(each, ())] for name in paths}
        return dataclasses.replace(
            inner,
            problem=problem,
            switches=tuple(switch for switch in inner.switches if switch.control in problem.controls),
            active=Named((name, _union(spans[name])) for name in paths),
            shadow_prices=Named((name, price) for name, price in prices.items() if name not in paths),
            _trajectory=Trajectory(states, *(part and part.on(states.breaks, part.nodes) for part in parts)),
            _sensitivities=partial(_sensitivities, inner, tuple(problem.quantities), tuple(self.rows)),
        )

    def choices(self, inner: Solution) -> Mapping[str, float]:
        return {name: inner.decisions[name] for name in self.problem.decisions}

    def policy(self, inner: Solution) -> Piecewise:
        controls = inner.trajectory.controls
        return dataclasses.replace(controls, values=controls.values[..., : len(self.problem.controls)])


def _in_row(name: str, r: int) -> str:
    return f"{name} in row {r + 1}"


def _copy(draft: Draft, row: Problem, r: int) -> partial[ca.SX]:
    """Add a row's parameters and states. Returns what puts them for the problem's own in an expression."""
    s, own = row.symbols, [name for name in row.quantities if name not in row.decisions]
    new = {name: ca.SX.sym(_in_row(name, r)) for name in own} | {
        name: draft.parameters[name].symbol for name in row.decisions
    }
    copy = partial(_substituted, ca.vertcat(s.p, s.x), column([new[name] for name in row.quantities]))
    formulas = dict(zip(row.quantities, copy(s.formulas).elements(), strict=True))
    rates = dict(zip(row.states, copy(s.dynamics).elements(), strict=True))
    for name, quantity in row.quantities.items():
        if name not in row.decisions:
            group = draft.states if name in row.states else draft.parameters
            group[_in_row(name, r)] = Value(new[name], quantity, formulas[name], rates.get(name))
    return copy


def _substituted(old: ca.SX, new: ca.SX, expression: ca.SX) -> ca.SX:
    return ca.substitute(expression, old, new)


def _tighter(pick: Callable[[ca.SX, ca.SX], ca.SX]) -> Callable[[ca.SX, ca.SX], ca.SX]:
    return lambda a, b: a if ca.is_equal(a, b) else pick(a, b)


def _worst(draft: Draft, costs: Mapping[int, tuple[ca.SX, ca.SX]]) -> None:
    """Each copy's cost is gathered in a state. The largest is a constant above them all, but a tree needs no slopes."""
    totals = [draft.state(_in_row("the cost", r), 0.0, running) + terminal for r, (running, terminal) in costs.items()]
    draft.running = ca.SX(0)
    if tiered(draft.source):
        draft.terminal = reduce(ca.fmax, totals)
        return
    s, probe = draft.source.symbols, Probe(draft.source)
    size = draft.parameter(
        "the size of the cost",
        probe.size(ca.fabs(s.running) * (s.tf - draft.start) + ca.fabs(s.terminal) + ca.sum1(s.peak)),
    )
    draft.terminal = size * draft.decision("the worst cost", -math.inf, math.inf, 1.0)
    for r, total in zip(costs, totals, strict=True):
        draft.constrain(_in_row("the cost", r), "terminal", total - draft.terminal)


def _union(spans: list[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    joined: list[tuple[float, float]] = []
    for first, last in sorted(spans):
        if joined and first <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(last, joined[-1][1])
        else:
            joined.append((first, last))
    return tuple(joined)


def _sensitivities(inner: Solution, names: tuple[str, ...], rows: tuple[int, ...]) -> Mapping[str, float]:
    """To a change by the same amount in every row."""
    slopes = inner.sensitivities
    return Named(
        (name, slopes[name] if name in slopes else sum(slopes[_in_row(name, r)] for r in rows)) for name in names
    )
