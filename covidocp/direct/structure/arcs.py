"""Reading from an iterate where controls sit on their bounds, and where constraints bind."""

from __future__ import annotations

import itertools
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import SLIVER, Flags, Mesh, basis, bernstein
from covidocp.model.problem import Problem
from covidocp.model.solution import Switch
from covidocp.simulation.margins import control_sizes

from .kinks import Laws, runs

MIN, FREE, MAX = -1, 0, 1
BOUNDS: dict[int, Literal["min", "max"]] = {MIN: "min", MAX: "max"}
BRIEF = 1e-6  # of the horizon: a shorter pulse is the work of the barrier
SAME, TOGETHER = 0.02, 0.5  # of a ramp's width: a passage this close is that of a junction, or of another control
JUMP = 0.02  # of a control's size: a smaller step between two arcs is taken for a kink


class Passage(NamedTuple):
    """A control passes from one arc to the next, somewhere in these intervals."""

    time: float
    before: int
    after: int
    zone: slice
    jumps: bool = True


def sides(problem: Problem, iterate: Iterate, idle: Flags | bool = False) -> NDArray[np.intp]:
    """MIN, FREE or MAX for each Bernstein coefficient of each control. The barrier keeps them a little inside.

    In its last intervals a control may be `idle`: it no longer matters, and counts as staying where it was.
    """
    values, (lower, upper) = basis(iterate.mesh.degree).to_coefficients @ iterate.u, problem.bounds
    blur = np.sqrt(iterate.barrier * iterate.mesh.horizon / iterate.mesh.widths).clip(1e-7, 0.03)
    near = blur[:, None, None] * control_sizes(problem, iterate.u)
    side = (values > upper - near).astype(np.intp) - (values < lower + near)
    for j in np.flatnonzero(np.any(idle, axis=0) & ~np.all(idle, axis=0)) if np.ndim(idle) else ():
        k = np.argmax(np.asarray(idle)[:, j])
        side[k:, :, j] = side[k - 1, -1, j]
    return side if iterate.pins is None else np.where(iterate.pins.any(axis=(0, 1)), iterate.pins, side)


def passages(problem: Problem, iterate: Iterate, side: NDArray[np.intp], j: int) -> tuple[int, list[Passage]]:
    """The first arc of control j, and its passages. The NLP gives each as a ramp, which is read as the jump that has the same area."""
    mesh, s, labels = iterate.mesh, iterate.mesh.degree, side[..., j].ravel()
    values = iterate.u[..., j] @ basis(s).to_coefficients.T
    edges = np.append(mesh.times(np.arange(s) / s), mesh.horizon)
    bounds, size = {MIN: problem.bounds[0][j], MAX: problem.bounds[1][j]}, control_sizes(problem, iterate.u)[j]
    # An arc fills an interval on a bound, or lasts longer than a ramp between the bounds.
    arcs = [(a, b) for a, b in runs(labels) if (b // s > -(-a // s) if labels[a] else b - a > s + 1)]
    found = []
    for (_, a), (b, _) in itertools.pairwise(arcs):
        before, after, middle = int(labels[a - 1]), int(labels[b]), float(edges[a] + edges[b]) / 2
        zone = slice((a - (before == FREE)) // s, -(-(b + (after == FREE)) // s))
        left = bounds.get(before, values[max(zone.start - 1, 0), -1])
        right = bounds.get(after, values[min(zone.stop, len(mesh) - 1), 0])
        start, stop = mesh.breaks[zone.start], mesh.breaks[zone.stop]
        area = float(mesh.widths[zone] @ (values[zone].mean(axis=1) - right))
        if iterate.pins is not None and before != after:
            kink = a % s or b % s  # then the coefficient next to the junction is pinned too
            k = a // s if after == FREE else -(-b // s)
            found.append(Passage(float(mesh.breaks[k]), before, after, slice(k, k), not kink))
        elif before == after:
            half = area / (bounds[-before] - right) / 2 if before != FREE else 0.0
            if half > BRIEF * mesh.horizon:  # a pulse to the other bound
                found += [Passage(middle - half, before, -before, zone), Passage(middle + half, -before, after, zone)]
        elif abs(left - right) > JUMP * size:
            found.append(Passage(float(np.clip(start + area / (left - right), start, stop)), before, after, zone))
        else:
            inwards = range(zone.stop - 1, len(mesh)) if after == FREE else range(zone.start, -1, -1)
            found.append(
                Passage(
                    _arrival(mesh, values - bounds[before or after], side[..., j], middle, inwards), before, after, zone, False
                )
            )
    return int(labels[arcs[0][0]]) if arcs else FREE, found


def joined(passages: list[list[Passage]], mesh: Mesh) -> Array:
    """The times of each control's passages. Those of two controls within one ramp are one: a handover."""
    times: list[float] = []
    for own in passages:
        others = np.array(times)
        for time, _, _, zone, _ in own:
            ends, span = slice(zone.start, zone.stop + 1), mesh.widths[zone].sum() + SLIVER * mesh.horizon
            known = mesh.breaks[ends][mesh.junctions[ends]]
            time = next(iter(known[np.abs(known - time) <= SAME * span]), time)
            if not np.any(np.abs(others - time) <= TOGETHER * span):
                times.append(time)
    return np.array(times)


def _arrival(mesh: Mesh, heights: Array, side: NDArray[np.intp], near: float, inwards: range) -> float:
    """When a free arc meets a bound without a jump. The ramp blurs that, so extend the arc from as far back as is safe."""
    time = near
    for k in itertools.takewhile(lambda k: time == near or not side[k].any(), inwards):
        share = (near - mesh.breaks[k]) / mesh.widths[k]
        if 0.5 < abs(share - 0.5) < 1.5 and not side[k, 1:-1].any():
            points = share + np.linspace(-0.5, 0.5, 201)
            values = bernstein(mesh.degree, points) @ heights[k]
            if len(i := np.flatnonzero(values[1:] * values[:-1] < 0)) == 1:
                root = points[i] + (points[1] - points[0]) * values[i] / (values[i] - values[i + 1])
                time = float(mesh.breaks[k] + mesh.widths[k] * root[0])
    return time


def switches(problem: Problem, iterate: Iterate, laws: Laws, arcs: dict[int, tuple[int, list[Passage]]]) -> tuple[Switch, ...]:
    found, (lower, upper) = [], problem.bounds
    times = joined([own for _, own in arcs.values()], iterate.mesh)
    for j, (name, control) in enumerate(problem.controls.items()):
        if j in arcs:
            for each in arcs[j][1]:
                time = float(times[np.abs(times - each.time).argmin()])
                found += [Switch(name, BOUNDS[arc], time) for arc in (each.before, each.after) if arc != FREE]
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
