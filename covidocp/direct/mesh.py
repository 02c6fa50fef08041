"""The intervals of a transcription, and the shape that each control may take on each."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from covidocp.base.frozen import Array, readonly
from covidocp.model.piecewise import lagrange, lobatto, quadrature, subdivide

DEGREE = 5
FIRST_DEGREE = 3  # while the shape of the answer is still being looked for


class Shape(IntEnum):
    NODAL = 0  # a value of its own at every node
    CONSTANT = 1
    SMOOTH = 2  # a parabola: on a singular arc, nodal values would chatter and cheat the quadrature
    MIN = 3
    MAX = 4


@lru_cache(maxsize=16)
def radau(degree: int) -> Array:
    """The Radau IIA points in (0, 1]: the roots of P_degree - P_(degree-1)."""
    roots = legendre.legroots([0] * (degree - 1) + [-1, 1])
    return readonly(np.append((roots[:-1] + 1) / 2, 1.0))


@lru_cache(maxsize=16)
def shape_bases(degree: int) -> Array:
    """For each shape, the matrix from its coefficients to values at the nodes, padded with zero columns."""
    bases = np.zeros((len(Shape), degree, degree))
    bases[:, :, 0] = 1.0
    bases[Shape.NODAL] = np.eye(degree)
    if degree > 3:
        bases[Shape.SMOOTH, :, :3] = lagrange(lobatto(3), radau(degree))
    return readonly(bases)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The NLP may move the breaks that are `junctions`.

    `shapes` has a row an interval and a column a control. `binding` says likewise which path constraints are
    equalities there.
    """

    breaks: Array
    degree: int
    shapes: NDArray[np.intp]
    junctions: NDArray[np.bool_]
    binding: NDArray[np.bool_] | None = None

    @classmethod
    def plain(cls, breaks: Array, degree: int, linear: NDArray[np.bool_]) -> Mesh:
        shapes = np.tile(np.where(linear, Shape.CONSTANT, Shape.NODAL), (len(breaks) - 1, 1))
        return cls(breaks, degree, shapes, np.zeros(len(breaks), dtype=bool))

    def __len__(self) -> int:
        return len(self.breaks) - 1

    @property
    def on_bounds(self) -> NDArray[np.bool_]:
        return self.shapes >= Shape.MIN

    @property
    def knots(self) -> NDArray[np.intp]:
        """The breaks that bound the arcs: the first, the junctions and the last."""
        return np.concatenate([[0], np.flatnonzero(self.junctions), [len(self)]])

    @property
    def horizon(self) -> float:
        return float(self.breaks[-1])

    @property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    @property
    def nodes(self) -> Array:
        return radau(self.degree)

    @property
    def state_nodes(self) -> Array:
        return np.append(0.0, self.nodes)

    @property
    def weights(self) -> Array:
        """The weight of each node in an integral over time: (intervals, degree)."""
        return self.widths[:, None] * quadrature(self.nodes)

    def containing(self, times: Array) -> NDArray[np.intp]:
        return np.clip(np.searchsorted(self.breaks, times, side="right") - 1, 0, len(self) - 1)

    def with_breaks(self, breaks: Array) -> Mesh:
        """Other breaks, with the shapes and junctions of the old ones."""
        old = self.containing((breaks[:-1] + breaks[1:]) / 2)
        junctions = (breaks[:, None] == self.breaks[self.junctions]).any(axis=1)
        return Mesh(
            breaks, self.degree, self.shapes[old], junctions, None if self.binding is None else self.binding[old]
        )

    def split(self, pieces: NDArray[np.intp]) -> Mesh:
        return self.with_breaks(subdivide(self.breaks, pieces))

    def without_arc(self, arc: int) -> Mesh:
        """A mesh in which the arc's neighbours meet in its middle."""
        start, stop = self.knots[arc], self.knots[arc + 1]
        breaks, junctions = self.breaks.copy(), self.junctions.copy()
        breaks[start] = 0.0 if start == 0 else self.horizon if stop == len(self) else breaks[[start, stop]].mean()
        inside = np.arange(start, stop)
        shapes = np.delete(self.shapes, inside, axis=0)
        binding = None if self.binding is None else np.delete(self.binding, inside, axis=0)
        junctions[start] = 0 < start < len(shapes) and (shapes[start - 1] != shapes[start]).any()
        return Mesh(np.delete(breaks, inside + 1), self.degree, shapes, np.delete(junctions, inside + 1), binding)

    def coarsened(self, count: int) -> Mesh:
        """About `count` intervals, graded as these are, with the same junctions."""
        kept = np.interp(np.linspace(0, len(self), count + 1), np.arange(len(self) + 1), self.breaks)
        junctions = self.breaks[self.junctions]
        plain = dataclasses.replace(self, junctions=np.zeros_like(self.junctions))
        return self.with_breaks(plain.with_breaks(kept).through(junctions).breaks)

    def through(self, times: Array, reach: float = 0.3) -> Mesh:
        """A mesh with a break at each of `times`: one within `reach` of a width is moved, or else a new one made."""
        breaks, held = list(self.breaks), [True, *self.junctions[1:-1], True]
        for time in np.sort(times):
            k = int(np.clip(np.searchsorted(breaks, time), 1, len(breaks) - 1))
            near, width = k - int(time - breaks[k - 1] < breaks[k] - time), breaks[k] - breaks[k - 1]
            distance = abs(time - breaks[near])
            if not held[near] and distance <= reach * width:
                breaks[near], held[near] = time, True
            elif distance > max(1e-4 * width, 1e-9 * self.horizon):
                breaks.insert(k, time)
                held.insert(k, True)
        return self.with_breaks(np.array(breaks))

    def following(self, times: Array) -> Mesh:
        """`through` times that have moved a little. The breaks between them go along, so that few new ones are made."""
        times = np.sort(times)
        nearest = self.breaks[np.abs(self.breaks[:, None] - times).argmin(axis=0)]
        anchors = np.concatenate([[0.0], nearest, [self.horizon]])
        arcs, shifts = np.diff(anchors), times - nearest
        shifts *= np.abs(shifts) < 0.1 * np.minimum(arcs[:-1], arcs[1:])
        breaks = self.breaks + np.interp(self.breaks, anchors, np.concatenate([[0.0], shifts, [0.0]]))
        return dataclasses.replace(self, breaks=breaks).through(times, 0.15)

    def of_degree(self, degree: int) -> Mesh:
        return dataclasses.replace(self, degree=degree)


def on_steps(mesh: Mesh, steps: Array) -> Mesh:
    """A mesh with a break on each step. A junction that is very near one is taken to be caused by it."""
    for step in steps:
        distances = np.where(
            mesh.junctions & (mesh.breaks[:, None] != steps).all(axis=1), np.abs(mesh.breaks - step), np.inf
        )
        junction = mesh.breaks[distances.argmin()]
        passed = ((mesh.breaks - junction) * (mesh.breaks - step) <= 0) & (mesh.breaks != junction)
        if distances.min() < 2e-3 * mesh.horizon and not mesh.junctions[passed].any():
            mesh = mesh.with_breaks(mesh.breaks[~passed])
            mesh = dataclasses.replace(mesh, breaks=np.where(mesh.breaks == junction, step, mesh.breaks))
    return mesh.through(steps)
