"""Reading from an iterate where controls sit on their bounds, and where constraints bind."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.error.estimate import Estimate
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import DEGREE, Mesh, Shape
from covidocp.model.piecewise import quadrature
from covidocp.model.problem import Problem
from covidocp.model.solution import Switch
from covidocp.simulation.margins import control_sizes

from .kinks import Laws, runs
from .supply import following, priced, used_up

Flags = NDArray[np.bool_]
BOUNDS: dict[Literal["min", "max"], Shape] = {"min": Shape.MIN, "max": Shape.MAX}


@dataclass(frozen=True)
class Arc:
    start: float
    shape: Shape  # MIN, MAX, or SMOOTH for anything between


def switches(problem: Problem, iterate: Iterate, estimate: Estimate, linear: Flags) -> tuple[Switch, ...]:
    found, laws = [], Laws(problem, iterate.controls, estimate.law, bool(estimate.active.any()))
    lower, upper = problem.bounds
    for j, name in enumerate(problem.controls):
        if linear[j]:
            for before, after in itertools.pairwise(linear_arcs(problem, iterate, j)):
                found += [Switch(name, b, after.start) for b, shape in BOUNDS.items() if before.shape == shape]
                found += [Switch(name, b, after.start) for b, shape in BOUNDS.items() if after.shape == shape]
        elif lower[j] < upper[j]:
            found += [Switch(name, b, time) for b in BOUNDS for time, _ in laws.crossings(j, b)]
    return tuple(sorted(found, key=lambda switch: switch.time))


def linear_arcs(problem: Problem, iterate: Iterate, j: int) -> list[Arc]:
    """The arcs of a control that enters linearly. A constant piece between the bounds may hide a jump."""
    mesh, lower, upper = iterate.mesh, problem.bounds[0][j], problem.bounds[1][j]
    levels, close = iterate.u[..., j] @ quadrature(mesh.nodes), 1e-3 * control_sizes(problem, iterate.u)[j]
    constant = mesh.shapes[:, j] == Shape.CONSTANT
    close = np.where(constant, close, 1e-3 * close)
    labels = np.select([levels < lower + close, levels > upper - close], [Shape.MIN, Shape.MAX], Shape.SMOOTH)
    value = {Shape.MIN: lower, Shape.MAX: upper}
    s = problem.symbols
    limited = any(ca.depends_on(s.left[i] - s.right[i], s.u[j]) for i in problem.indices("path"))
    follows = limited & following(problem, iterate)
    arcs: list[Arc] = []
    for start, stop in runs(labels):
        begin, end = float(mesh.breaks[start]), float(mesh.breaks[stop])
        before = Shape(labels[start - 1]) if start else None
        after = Shape(labels[stop]) if stop < len(mesh) else None
        side = before or after
        if labels[start] != Shape.SMOOTH or not constant[start:stop].all() or side is None:
            arcs.append(Arc(begin, Shape(labels[start])))
        elif before != after and stop - start <= 2 and follows[start:stop].any():
            arcs.append(Arc(begin, Shape.SMOOTH))
        elif limited and before == after and stop - start == 1:  # its other bound may be out of reach
            arcs.append(Arc(begin, side if abs(levels[start] - value[side]) < 30 * close[start] else Shape.SMOOTH))
        elif np.isfinite(upper - lower) and stop - start <= (2 if before and after and before != after else 1):
            # Keep the area under the control: one jump between different bounds, or else a pulse to the other.
            other = Shape.MIN if side == Shape.MAX else Shape.MAX
            away = float(mesh.widths[start:stop] @ np.abs(levels[start:stop] - value[side]) / (upper - lower))
            offset = 0.0 if before is None else (end - begin - away) / (2 if before == after else 1)
            arcs += [Arc(begin, side), Arc(begin + offset, other), Arc(begin + offset + away, after or other)]
        else:
            # The first and last pieces mix the bound beside them with the arc's own level.
            inner = levels[start + 1 : stop - 1] if stop - start > 2 else levels[start:stop]
            for k, edge, level in ((start, before, inner[:2].mean()), (stop - 1, after, inner[-2:].mean())):
                mixed = stop - start > 2 and not follows[k]
                share = np.clip((levels[k] - level) / (value[edge] - level), 0, 0.95) if edge and mixed else 0
                if k == start and edge == before:
                    begin += float(share * mesh.widths[k])
                else:
                    end -= float(share * mesh.widths[k])
            arcs += [Arc(float(mesh.breaks[start]), before or side), Arc(begin, Shape.SMOOTH)]
            held = not limited and priced(problem, iterate)[start:stop].any()
            if held and after and stop - start > 3 and np.isfinite(upper - lower):
                heights = np.abs(levels[stop - 4 : stop] - value[after]) / (upper - lower)
                if pulse := _parting_pulse(mesh.breaks[stop - 2 : stop + 1], heights):
                    arcs.append(Arc(pulse[0], Shape.MIN if after == Shape.MAX else Shape.MAX))
                    end = pulse[1]
            arcs += [Arc(end, after)] if after else []
    ends = [arc.start for arc in arcs[1:]] + [mesh.horizon]
    lasting = [arc for arc, end in zip(arcs, ends, strict=True) if end - arc.start > 1e-7 * mesh.horizon]
    return [next(group) for _, group in itertools.groupby(lasting, key=lambda arc: arc.shape)]


def _parting_pulse(breaks: Array, heights: Array) -> tuple[float, float] | None:
    """The start and end of a pulse to the far bound that hides in an arc's last two pieces, between these breaks.

    A lockdown that holds infections at a limit may end so. `heights` are of the last four, from the bound that follows.
    """
    level, widths = heights[1], np.diff(breaks)
    excess = np.maximum(heights[2:] - level, 0.0)
    if excess.max() < 0.005 + 3 * max(level - heights[0], 0.0):
        return None
    width = float(excess @ widths) / (1 - level)
    start = float(breaks[0] + (heights[2:] @ widths - width) / level)
    return start, start + width


def active_spans(mesh: Mesh, active: Flags) -> tuple[tuple[float, float], ...]:
    """The spans of time covered by runs of active nodes. A constraint that is only touched gives a very short one."""
    t = (mesh.breaks[:-1, None] + mesh.widths[:, None] * mesh.nodes).ravel()
    spans: list[tuple[float, float]] = []
    last_stop, reach = 0, mesh.degree * (2 if (mesh.shapes == Shape.CONSTANT).any() else 1)
    for start, stop in runs(active.ravel()):
        if active.flat[start]:
            begin = 0.0 if start == 0 and stop > 1 else float(t[start])
            # Along an arc, the discrete multiplier may skip a few nodes.
            if spans and start - last_stop <= reach:
                begin = spans.pop()[0]
            spans.append((begin, float(t[stop - 1])))
            last_stop = stop
    return tuple(spans)


def structured(problem: Problem, iterate: Iterate, estimate: Estimate, linear: Flags) -> Mesh:
    """A mesh on which each linear control follows the arcs found in `iterate`, between junctions that may move."""
    mesh = iterate.mesh
    arcs = {j: linear_arcs(problem, iterate, j) for j in np.flatnonzero(linear).tolist()}
    spans = [(a, b) for a, b in active_spans(mesh, np.asarray(estimate.active.any(axis=2))) if _count(mesh, a, b) > 1]
    _join_handovers(mesh, priced(problem, iterate), list(arcs.values()))

    junctions: list[float] = []
    for time in sorted(arc.start for each in arcs.values() for arc in each[1:]):
        shared = junctions and sum(any(junctions[-1] <= a.start <= time for a in each) for each in arcs.values()) > 1
        if not (shared and time - junctions[-1] < 0.05 * mesh.widths[mesh.containing(np.array(time))]):
            junctions.append(time)
    # A control may also jump where a singular arc meets a constrained one.
    for time in itertools.chain.from_iterable(spans):
        free = any(_shapes_at(each, np.array(time)) == Shape.SMOOTH for each in arcs.values())
        if free and all(_count(mesh, *sorted((time, other))) > 2 for other in (0.0, *junctions, mesh.horizon)):
            junctions.append(time)

    new = mesh.through(np.array(junctions))
    middles = (new.breaks[:-1] + new.breaks[1:]) / 2
    flags = (new.breaks[:, None] == junctions).any(axis=1)
    flags[[0, -1]] = False
    # Between two junctions, a free control is either set by a constraint all the way, or singular.
    segments = np.cumsum(flags)[:-1]
    covered = 1.0 * used_up(problem, iterate)[mesh.containing(middles)]
    for j in range(covered.shape[1]):
        for start, stop in active_spans(mesh, estimate.active[..., j]):
            covered[(middles > start) & (middles < stop), j] = 1.0
    together = (segments[:, None] == np.arange(segments[-1] + 1)) * new.widths[:, None]
    binding = (together.T @ covered / together.sum(axis=0)[:, None])[segments] > 0.5
    shapes = new.shapes.copy()
    for j, each in arcs.items():
        shapes[:, j] = _shapes_at(each, middles)
        shapes[binding.any(axis=1) & (shapes[:, j] == Shape.SMOOTH), j] = Shape.NODAL
    binding &= (shapes[:, linear] == Shape.NODAL).any(axis=1)[:, None]
    return Mesh(new.breaks, DEGREE, shapes, flags, binding)


def relaxed(problem: Problem, iterate: Iterate, estimate: Estimate, linear: Flags, mesh: Mesh) -> Mesh:
    """`mesh` without junctions, and with linear controls free again: constant pieces, except well inside an arc."""
    old = iterate.mesh.containing((mesh.breaks[:-1] + mesh.breaks[1:]) / 2)
    lower, upper = problem.bounds
    close = 1e-3 * control_sizes(problem, iterate.u)
    between = ((iterate.u > lower + close) & (iterate.u < upper - close)).all(axis=1)
    padded = np.pad(between, ((1, 1), (0, 0)), mode="edge")
    inside = (padded[:-2] & between & padded[2:])[old]
    free = np.where(np.expand_dims(estimate.active[old].any(axis=(1, 2)), 1), Shape.NODAL, Shape.SMOOTH)
    shapes = np.where(linear, np.where(inside, free, Shape.CONSTANT), Shape.NODAL)
    return dataclasses.replace(mesh, shapes=shapes, junctions=np.zeros_like(mesh.junctions), binding=None)


def _join_handovers(mesh: Mesh, binding: Flags, arcs: list[list[Arc]]) -> None:
    """While a constraint stays `binding`, one control leaves its bound at the very time that another reaches one."""
    for giver, taker in itertools.permutations(arcs, 2):
        for i, k in itertools.product(range(1, len(giver)), range(1, len(taker))):
            first, last = sorted((giver[i].start, taker[k].start))
            handover = giver[i - 1].shape == Shape.SMOOTH == taker[k].shape and _count(mesh, first, last) < 2
            if handover and binding[(mesh.breaks[1:] >= first) & (mesh.breaks[:-1] <= last)].any():
                giver[i], taker[k] = (Arc((first + last) / 2, arc.shape) for arc in (giver[i], taker[k]))


def _shapes_at(arcs: list[Arc], times: Array) -> NDArray[np.intp]:
    return np.array([arc.shape for arc in arcs])[np.searchsorted([arc.start for arc in arcs[1:]], times)]


def _count(mesh: Mesh, start: float, stop: float) -> float:
    """The number of intervals between two times."""
    return float(np.diff(np.interp([start, stop], mesh.breaks, np.arange(len(mesh) + 1)))[0])
