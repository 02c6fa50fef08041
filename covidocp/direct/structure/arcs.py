"""Reading from an iterate where controls sit on their bounds, and where constraints bind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import Flags, Mesh, basis
from covidocp.model.piecewise import lagrange
from covidocp.model.problem import Problem
from covidocp.model.solution import Switch
from covidocp.simulation.margins import control_sizes

from .kinks import Laws, runs

MIN, FREE, MAX = -1, 0, 1
BOUNDS: dict[int, Literal["min", "max"]] = {MIN: "min", MAX: "max"}
JUMP = 0.02  # of a control's size: a smaller step between two arcs is taken for a kink


@dataclass(frozen=True)
class Junction:
    """A control passes from one arc to the next, somewhere between two breaks."""

    time: float
    before: int
    after: int
    first: int
    last: int
    control: int
    levels: tuple[float, float]
    jump: bool


def sides(problem: Problem, iterate: Iterate) -> NDArray[np.intp]:
    """MIN, FREE or MAX for each Bernstein coefficient of each control. The barrier keeps them a little inside."""
    values, (lower, upper) = basis(iterate.mesh.degree).to_coefficients @ iterate.u, problem.bounds
    blur = np.sqrt(iterate.barrier * iterate.mesh.horizon / iterate.mesh.widths).clip(1e-7, 0.03)
    near = blur[:, None, None] * control_sizes(problem, iterate.u)
    return (values > upper - near).astype(np.intp) - (values < lower + near)


def junctions(problem: Problem, iterate: Iterate, side: NDArray[np.intp], j: int) -> list[Junction]:
    """Those of control j. The NLP gives each as a ramp, which is read as the jump that has the same area."""
    mesh, s, labels = iterate.mesh, iterate.mesh.degree, side[..., j].ravel()
    values = (basis(s).to_coefficients @ iterate.u[..., j, None])[..., 0]
    edges = np.append(mesh.times(np.arange(s) / s), mesh.horizon)
    bounds, size = {MIN: problem.bounds[0][j], MAX: problem.bounds[1][j]}, control_sizes(problem, iterate.u)[j]
    # An arc fills an interval on a bound, or lasts longer than a ramp between the bounds.
    arcs = [(a, b) for a, b in runs(labels) if (b // s > -(-a // s) if labels[a] else b - a > s + 1)]
    found = []
    for (_, a), (b, _) in zip(arcs, arcs[1:], strict=False):
        before, after = int(labels[a - 1]), int(labels[b])
        first, last = (a - (before == FREE)) // s, -(-(b + (after == FREE)) // s)
        left = bounds.get(before, values[max(first - 1, 0), -1])
        right = bounds.get(after, values[min(last, len(mesh) - 1), 0])
        start, stop = mesh.breaks[first], mesh.breaks[last]
        area = float(mesh.widths[first:last] @ (values[first:last].mean(axis=1) - right))
        if before == after:
            if before != FREE and np.isfinite(bounds[-before]):
                middle, half = (edges[a] + edges[b]) / 2, area / (bounds[-before] - right) / 2
                found += [Junction(middle - half, before, -before, first, last, j, (left, bounds[-before]), True), Junction(middle + half, -before, after, first, last, j, (bounds[-before], right), True)]
        elif abs(left - right) > JUMP * size:
            found.append(Junction(float(np.clip(start + area / (left - right), start, stop)), before, after, first, last, j, (left, right), True))
        else:
            time = _arrival(iterate, j, float(edges[a] + edges[b]) / 2, first if before == FREE else last - 1, 1 if after == FREE else -1, bounds[before or after], side)
            found.append(Junction(time, before, after, first, last, j, (left, right), False))
    return found


def _arrival(iterate: Iterate, j: int, near: float, k: int, way: int, bound: float, side: NDArray[np.intp]) -> float:
    """When a free arc meets a bound without a jump. The ramp blurs that, so extend the arc from further back."""
    mesh, best = iterate.mesh, near
    while 0 <= k < len(mesh):
        share = (near - mesh.breaks[k]) / mesh.widths[k]
        if abs(share - 0.5) > 0.5 and side[k, :, j].any() and best != near:
            break
        if 0.5 < abs(share - 0.5) < 1.5 and not side[k, 1:-1, j].any():
            points = share + np.linspace(-0.5, 0.5, 201)
            values = lagrange(mesh.nodes, points) @ iterate.u[k, :, j] - bound
            if len(i := np.flatnonzero(values[1:] * values[:-1] < 0)) == 1:
                root = points[i] + (points[1] - points[0]) * values[i] / (values[i] - values[i + 1])
                best = float(mesh.breaks[k] + mesh.widths[k] * root[0])
        k += way
    return best


def switches(problem: Problem, iterate: Iterate, law: Array, linear: Flags, constrained: bool) -> tuple[Switch, ...]:
    found, laws, side = [], Laws(problem, iterate.controls, law, constrained), sides(problem, iterate)
    lower, upper = problem.bounds
    for j, (name, control) in enumerate(problem.controls.items()):
        if linear[j]:
            for each in junctions(problem, iterate, side, j):
                found += [Switch(name, BOUNDS[arc], each.time) for arc in (each.before, each.after) if arc != FREE]
        elif lower[j] < upper[j] and not control.stepwise:
            found += [Switch(name, bound, time) for bound in BOUNDS.values() for time, _ in laws.crossings(j, bound)]
    return tuple(sorted(found, key=lambda switch: switch.time))


def binding_spans(mesh: Mesh, binds: Flags) -> tuple[tuple[float, float], ...]:
    """The spans of time on which a constraint binds. One that is only touched gives a very short one."""
    t, spans, last_stop = mesh.times(np.linspace(0, 1, mesh.degree)).ravel(), list[tuple[float, float]](), 0
    for start, stop in runs(binds.ravel()):
        if binds.flat[start]:
            # Along an arc, the discrete multiplier may skip a few coefficients.
            begin = spans.pop()[0] if spans and start - last_stop <= mesh.degree else float(t[start])
            spans.append((begin, float(t[stop - 1])))
            last_stop = stop
    return tuple(spans)
