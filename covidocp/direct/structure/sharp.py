"""Making the passages between arcs exact: a last polish, whose failure loses nothing.

The general route leaves a short ramp at each, in a cluster of narrow intervals. Here the cluster gives way to one
junction, and each control is pinned to its bound wherever its arc lies there.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import Flags, Mesh
from covidocp.model.piecewise import lagrange, merged
from covidocp.model.problem import Problem

from .arcs import FREE, Passage, joined

CLUSTER = 0.4  # of the usual width in an arc: a break closer to its end belongs to the ramp


def sharpened(problem: Problem, iterate: Iterate, mesh: Mesh, arcs: dict[int, tuple[int, list[Passage]]]) -> Iterate:
    """`iterate` as a guess on about this mesh, given each linear control's first arc and its passages."""
    times = joined([passages for _, passages in arcs.values()], iterate.mesh)
    mesh = dataclasses.replace(mesh, junctions=mesh.junctions & False)
    if iterate.pins is None:
        mesh = mesh.without(_clustered(mesh, times))
    mesh = mesh.through(times, "junctions")
    guess, s, middles = iterate.on(mesh), mesh.degree, mesh.times(np.array([0.5]))[:, 0]
    u, pins = guess.u.copy(), np.zeros(guess.u.shape, dtype=np.intp)
    for j, (first, passages) in arcs.items():
        at = mesh.nearest([times[np.abs(times - passage.time).argmin()] for passage in passages]).clip(1, len(mesh) - 1)
        labels = np.array([first, *(passage.after for passage in passages)])
        pins[..., j] = labels[np.searchsorted(mesh.breaks[at], middles)][:, None]
        for k, passage in zip(at.tolist(), passages, strict=True):
            # The nodes next to the passage may lie on its ramp.
            u[k - 1 : k + 1, :, j] = u[k - 1 : k + 1, 1:-1, j] @ lagrange(mesh.nodes[1:-1], mesh.nodes).T
            if not passage.jumps:  # then arriving at the bound is what fixes the junction
                pins[(k, 0, j) if passage.after == FREE else (k - 1, s - 1, j)] = passage.before or passage.after
    return dataclasses.replace(guess, u=u, pins=pins)


def _clustered(mesh: Mesh, times: Array) -> Flags:
    """The inner breaks that only serve the ramps at these times."""
    ends, inner = merged([0.0, mesh.horizon], times), mesh.breaks[1:-1]
    arc, squares = (np.searchsorted(ends[1:-1], each) for each in (inner, mesh.breaks[:-1] + mesh.widths / 2))
    usual = np.bincount(squares, mesh.widths**2, len(ends) - 1) / np.diff(ends)
    distance = np.abs(inner[:, None] - times).min(axis=1, initial=np.inf)
    return distance < CLUSTER * np.minimum(usual, np.diff(ends))[arc]
