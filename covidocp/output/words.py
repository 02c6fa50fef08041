"""A solution in words: what each control does, and what the result rests on."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.compiled import LOCK
from covidocp.model.piecewise import Piecewise
from covidocp.model.problem import Control, Problem
from covidocp.model.solution import Solution

from . import binding

# As shares of a control's largest value. An objective good to 1e-8 fixes the control only to about 1e-4.
ON_BOUND = 1e-4
VISIBLE = 0.01
# As shares of the horizon: a lull that is worth telling, and a phase that is not.
PLATEAU = 0.4
BRIEF = 1e-4
MOST_ARCS = 8
MOST_TURNS = 3


@dataclass(frozen=True)
class Arc:
    """A span of time on which a control is on one bound or between them, with its values in order."""

    kind: Literal["minimum", "maximum", "free"]
    times: Array
    values: Array
    start: float
    end: float
    held_by: tuple[str, ...] = ()


def policy(solution: Solution) -> dict[str, str]:
    """For each control, a sentence that starts with its name."""
    active = binding.spans(solution)
    return {name: f"{name} {_control(solution, name, active)}" for name in solution.problem.controls}


def constraints(solution: Solution) -> list[str]:
    """For each constraint, a sentence on when it binds or what it costs."""
    slack = binding.slack(solution)
    return [
        f"{name} binds {spans(solution, pairs)}" if pairs else f"{name} never binds"
        for name, pairs in binding.spans(solution).items()
    ] + [
        f"{name} does not bind" if name in slack else f"{name} has a shadow price of {price:.5g}"
        for name, price in solution.shadow_prices.items()
    ]


def moment(problem: Problem, time: float, horizon: float) -> str:
    """'day 47.6', to about a thousandth of the horizon and with at least two digits."""
    text = f"{round(time, _decimals(time, horizon)):.10g}"
    unit = problem.time_unit
    return f"{unit.removesuffix('s')} {text}" if len(unit) > 2 else f"t = {text} {unit}".rstrip()


def spans(solution: Solution, pairs: Iterable[tuple[float, float]]) -> str:
    """When a constraint binds."""
    parts = []
    for pair in pairs:
        start, end = (moment(solution.problem, time, solution.horizon) for time in pair)
        parts.append(f"at {start}" if start == end else f"from {start} to {end}")
    return ", ".join(parts) or "never"


def with_source(problem: Problem, kind: str, but: Collection[str] = ()) -> list[str]:
    """The values whose source is of one kind, such as 'assumed', as 'name = value'; `but` names some to leave out."""
    found = [
        f"{name}{'(0)' if name in problem.states else ''} = {quantity.value:g}"
        for name, quantity in problem.quantities.items()
        if quantity.source and quantity.source.kind == kind and name not in but
    ]
    for name, control in problem.controls.items():
        if control.source and control.source.kind == kind and not control.off:
            found.append(f"{control.lower:g} <= {name} <= {control.upper:g}")
    horizon = problem.horizon
    if horizon.source and horizon.source.kind == kind and "horizon" not in but:
        found.append(
            f"{horizon.lower:g} <= horizon <= {horizon.upper:g}" if horizon.free else f"horizon = {horizon.value:g}"
        )
    return found


def _decimals(time: float, horizon: float) -> int:
    decimals = 2 - math.floor(math.log10(0.99 * horizon))
    return max(decimals, min(1 - math.floor(math.log10(time)), decimals + 3)) if time > 0 else decimals


def _fleeting(arc: Arc, horizon: float) -> bool:
    """Whether an arc is shorter than the last digit of the times that are told."""
    return bool(arc.end - arc.start < 0.99 * 10.0 ** -_decimals(arc.end, horizon))


def _control(solution: Solution, name: str, active: Mapping[str, list[binding.Span]]) -> str:
    control = solution.problem.controls[name]
    if control.off:
        return "is switched off" + (f", at {control.idle:g}" if control.idle else "")
    if control.lower == control.upper:
        return f"is fixed at {control.lower:g} by its bounds"
    holding = binding.can_hold(solution.problem, name)
    arcs, size = _arcs(solution, name, {key: pairs for key, pairs in active.items() if key in holding})
    told = arcs if len(arcs) <= MOST_ARCS + 1 else arcs[:MOST_ARCS]  # one more is as soon told as counted
    singular = _enters_linearly(solution.problem, name)
    phrases = []
    for before, arc in zip([None, *arcs], told, strict=False):
        start, end = (moment(solution.problem, time, solution.horizon) for time in (arc.start, arc.end))
        until = "" if arc is arcs[-1] else " for a moment" if start == end else f" until {end}"
        jumps = before is not None and abs(arc.values[0] - before.values[-1]) > VISIBLE * size
        if arc.kind != "free":
            value = control.upper if arc.kind == "maximum" else control.lower
            level = "0" if value == 0 and arc.kind == "minimum" else f"its {arc.kind}"
            verb = "is at" if before is None else "jumps to" if jumps else "stays at"
            phrase = f"{verb} {level}" + (until or (" throughout" if before is None else " until the end"))
        else:
            phrase = _course(
                solution, control, arc, size, "starts at" if before is None else "jumps to" if jumps else ""
            )
            steady = np.ptp(arc.values) <= VISIBLE * size or phrase.endswith("near that")
            phrase += until if steady else until.replace("until", "by").replace("for a", "in a")
            if arc.held_by:
                phrase += f" (held by {' and '.join(arc.held_by)})"
            elif singular and not _fleeting(arc, solution.horizon):
                phrase += " (a singular arc)"
        phrases.append(phrase)
    if len(arcs) > len(told):
        phrases.append(f"goes through {len(arcs) - len(told)} more phases")
    return ", then ".join(phrases)


def _arcs(solution: Solution, name: str, active: Mapping[str, list[binding.Span]]) -> tuple[list[Arc], float]:
    """The control, cut where it meets a bound, jumps, or a constraint starts or stops binding; and its size."""
    problem, pieces, horizon = solution.problem, solution.trajectory.controls, solution.horizon
    control, j = problem.controls[name], list(problem.controls).index(name)
    inside = np.linspace(1e-6, 1 - 1e-6, 9)
    grid = np.clip(pieces.sample(inside)[..., j], control.lower, control.upper)
    cuts = {switch.time for switch in solution.switches if switch.control == name}
    cuts |= {time for pairs in active.values() for pair in pairs if pair[0] < pair[1] for time in pair}
    beside = np.add.outer([0.0, *cuts, horizon], [-1e-6 * horizon, 1e-6 * horizon]).ravel()
    t = np.sort(np.concatenate([pieces.times(inside).ravel(), np.linspace(0, horizon, 1001), beside]))
    u = np.clip(Piecewise(pieces.breaks, pieces.nodes, pieces.values[..., [j]])(t)[:, 0], control.lower, control.upper)
    # Without the floor, the noise on a control that is never used would be told as a policy.
    width = control.upper - control.lower
    size = min(max(float(np.abs(grid).max()), 1e-4 * min(width, 1.0)), width)

    cuts |= set(pieces.breaks[1:-1][np.abs(grid[1:, 0] - grid[:-1, -1]) > 10 * VISIBLE * size])
    arcs: list[Arc] = []
    for start, end in pairwise([0.0, *sorted(time for time in cuts if 0 < time < horizon), horizon]):
        within = (t > start + 5e-7 * horizon) & (t < end - 5e-7 * horizon)
        if end - start < BRIEF * horizon or not within.any():
            continue
        arc = Arc("free", t[within], u[within], float(start), float(end))
        if _on_bound((arc.values - control.lower) / size):
            arc = replace(arc, kind="minimum")
        elif _on_bound((control.upper - arc.values) / size):
            arc = replace(arc, kind="maximum")
        else:
            middle = (start + end) / 2
            held_by = [key for key, pairs in active.items() if any(a <= middle <= b for a, b in pairs)]
            arc = replace(arc, held_by=tuple(held_by))
        arcs.append(arc)
    return _joined(_without_passages(_joined(arcs), horizon, VISIBLE * size)), size


def _joined(arcs: list[Arc]) -> list[Arc]:
    """With neighbours of one kind made one."""
    joined: list[Arc] = []
    for arc in arcs:
        if joined and (joined[-1].kind, joined[-1].held_by) == (arc.kind, arc.held_by):
            before = joined.pop()
            times, values = np.append(before.times, arc.times), np.append(before.values, arc.values)
            arc = replace(arc, times=times, values=values, start=before.start)
        joined.append(arc)
    return joined


def _without_passages(arcs: list[Arc], horizon: float, visible: float) -> list[Arc]:
    """Leave out the fleeting arcs that only lead from one phase to the next. A pulse stays, however short."""
    kept = arcs[:1]
    for i, arc in enumerate(arcs[1:], start=1):
        sides = [kept[-1].values[-1], *(after.values[0] for after in arcs[i + 1 : i + 2])]
        between = min(sides) - visible <= arc.values.min() and arc.values.max() <= max(sides) + visible
        if not (arc.kind == "free" and between and _fleeting(arc, horizon)):
            kept.append(arc)
    return kept


def _on_bound(gaps: Array) -> bool:
    # Beside a switch, a polynomial through nodes that lie on the bound dips a little between them.
    return bool(gaps.max() <= ON_BOUND or (gaps.max() <= VISIBLE and np.mean(gaps <= ON_BOUND / 10) > 0.5))


def _course(solution: Solution, control: Control, arc: Arc, size: float, opening: str) -> str:
    """How a control moves between its bounds: 'starts at 0.2, rises to 0.6 at day 12 and eases to 0'."""

    def level(value: float) -> str:
        mark = min(control.lower, control.upper, control.idle, key=lambda mark: abs(mark - value))
        return f"{mark if abs(mark - value) <= VISIBLE * size / 4 else value:.3g}"

    u = arc.values
    low, high = level(u.min()), level(u.max())
    if np.ptp(u) <= VISIBLE * size:
        steady = low if low == high else f"about {level(np.sort(u)[len(u) // 2])}"
        return f"{'jumps to' if opening == 'jumps to' else 'stays at'} {steady}"
    turns = _turns(u, VISIBLE * size)
    if len(turns) > MOST_TURNS:
        return f"swings between {low} and {high}, turning {len(turns)} times"

    def when(i: int) -> str:
        return moment(solution.problem, arc.times[i], solution.horizon)

    def move(i: int, k: int) -> str:
        verb = "rises" if u[k] > u[i] else "eases" if u[k] >= -VISIBLE * size else "falls"
        return f"{verb} to {level(u[k])}"

    steps = [f"{opening} {level(u[0])}"] if opening else []
    for i, k in pairwise([0, *turns, len(u) - 1]):
        middle = int(np.searchsorted(arc.times, (arc.times[i] + arc.times[k]) / 2))
        first, last = i + np.flatnonzero(np.abs(u[i : k + 1] - u[middle]) <= VISIBLE * size)[[0, -1]]
        if arc.times[last] - arc.times[first] > PLATEAU * solution.horizon and (first, last) != (i, k):
            if first > i:
                steps.append(f"{move(i, k if last == k else middle).replace(' to ', ' to about ')} by {when(first)}")
            if last == k:
                steps.append("stays near that")
                continue
            steps.append(f"stays near {'that' if steps else level(u[i])} until {when(last)}")
        steps.append(move(i, k) + (f" at {when(k)}" if k in turns else ""))
    return steps[0] if len(steps) == 1 else f"{', '.join(steps[:-1])} and {steps[-1]}"


def _turns(values: Array, least: float) -> list[int]:
    """The peaks and troughs that stand out by more than `least` on both sides."""
    turns, direction, top, bottom = [], 0, 0, 0
    u = values.tolist()
    for i, value in enumerate(u):
        top, bottom = i if value > u[top] else top, i if value < u[bottom] else bottom
        if direction >= 0 and u[top] - value > least:
            turns += [top] if direction else []
            direction, bottom = -1, i
        elif direction <= 0 and value - u[bottom] > least:
            turns += [bottom] if direction else []
            direction, top = 1, i
    return turns


def _enters_linearly(problem: Problem, name: str) -> bool:
    s = problem.symbols
    with LOCK:
        u = s.u[list(problem.controls).index(name)]
        terms = ca.vertcat(s.running, s.dynamics, *(s.left[i] for i in problem.indices("integral")))
        return ca.depends_on(terms, u) and not any(ca.which_depends(terms, u, 2, False))


def rests_on(problem: Problem, *, initial: bool) -> dict[str, list[str]]:
    """The assumed and inferred values of the model itself: not the weights, bounds or horizon of its control."""
    s = problem.symbols
    with LOCK:
        read = {symbol.name() for symbol in ca.symvar(ca.vertcat(s.dynamics, s.formulas, s.disease_free))}
    names = (read & set(problem.parameters)) | {f"{name}(0)" for name in problem.states if initial}
    return {
        kind: [text for text in with_source(problem, kind) if text.partition(" = ")[0] in names]
        for kind in ("assumed", "inferred")
    }
