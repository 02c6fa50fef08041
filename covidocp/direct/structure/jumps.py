"""Controls whose Hamiltonian has several valleys, as with an angle or a cost that saturates.

The NLP leaves each node in the valley where it fell, and a polynomial through such nodes is nonsense between them. So
the nodes are moved to the deepest valleys, with as few jumps as ties allow, and each jump left gets a junction.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate
from covidocp.model.problem import Problem

from .valleys import Valleys

TRIALS = 128
MOST_VALLEYS = 6
MOST_JUMPS = 8  # more are chatter
TRAVEL = 1e-4  # the price of crossing a control's range, against that of lying on H's peak at all nodes


def untangled(problem: Problem, valleys: Valleys, iterate: Iterate) -> Iterate | None:
    """A better guess than this optimum of the NLP, or None."""
    if not valleys.controls or iterate.costates is None:
        return None
    mesh, u = iterate.mesh, iterate.u.copy()
    t, jumps = iterate.controls.times(mesh.nodes), np.zeros(mesh.weights.size - 1, dtype=bool)
    given = [t[..., None], iterate.x[:, 1:], u, problem.p, mesh.breaks[-1:], iterate.costates, iterate.densities]
    for j in valleys.controls:
        grid, H = valleys.scan(problem, [*given, iterate.multipliers], j, TRIALS)
        H = H.reshape(len(H), -1)
        if grid[0] < grid[-1] and (path := _deepest_path(u[..., j].ravel(), H[0], grid, H[1:])) is not None:
            u[..., j] = path.reshape(t.shape)
            jumps |= _over_ridges(path, grid, H[1:])
    after, known = np.flatnonzero(jumps & (jumps.sum() <= MOST_JUMPS)), np.flatnonzero(mesh.junctions)
    if len(after) == 0:
        return None if np.array_equal(u, iterate.u) else dataclasses.replace(iterate, u=u)
    if len(after) == len(known) and np.abs(after + 1 - known * mesh.degree).max() <= mesh.degree:
        return None  # next to a junction the valleys tie, and the NLP has placed it better than the nodes can
    return _with_junctions(dataclasses.replace(iterate, u=u), after)


def _with_junctions(iterate: Iterate, after: NDArray[np.intp]) -> Iterate:
    """On a mesh whose only junctions follow these nodes."""
    old, t = iterate.mesh, iterate.controls.times(iterate.mesh.nodes).ravel()
    sides = (t[:-1] + t[1:]) / 2
    times = sides[after] = np.where((after + 1) % old.degree, sides[after], t[after])
    # An arc that was a mistake has shrunk to a sliver, and its breaks go with its junctions.
    stale = np.any(np.abs(old.breaks[1:-1, None] - old.breaks[old.junctions]) < 1e-3 * old.horizon, axis=1)
    mesh = dataclasses.replace(old, junctions=np.zeros_like(old.junctions))
    mesh = mesh.without(stale).through(times, "junctions")
    guess = iterate.on(mesh)
    # Each new node takes the nearest old one on its own side of the jumps.
    nearest = np.searchsorted(sides, guess.controls.times(mesh.nodes) - 1e-6 * mesh.widths[:, None])
    return dataclasses.replace(guess, u=iterate.u.reshape(len(t), -1)[nearest])


def _deepest_path(u: Array, at_u: Array, grid: Array, H: Array) -> Array | None:
    """A valley for each node, by dynamic programming; or None if each has only the one in which it lies."""
    step, padded = grid[1] - grid[0], np.pad(H, ((1, 1), (0, 0)), constant_values=np.inf)
    before, after = padded[:-2], padded[2:]
    shift = np.nan_to_num((before - after) / (before + after - 2 * H) / 2, posinf=0.0, neginf=0.0)
    places, bottoms = grid[:, None] + step * shift, H - np.where(shift != 0, shift * (before - after) / 4, 0.0)
    bottoms[~((before > H) & (after > H)) | (np.abs(places - u) < 2 * step)] = np.inf
    if not np.isfinite(bottoms).any() or not np.isfinite(at_u).all():
        return None
    best = bottoms.argsort(axis=0)[:MOST_VALLEYS]
    places = np.vstack([u, np.take_along_axis(places, best, axis=0)]).T
    bottoms = np.vstack([at_u, np.take_along_axis(bottoms, best, axis=0)]).T
    relief = np.where(np.isfinite(H), np.abs(H - at_u), 0.0).max(axis=0)[:, None] + 1e-300
    costs = (bottoms - at_u[:, None]) / np.maximum(relief, 1e-6 * relief.max()) / len(u)
    costs[:, 1:] += 0.1 * TRAVEL / len(u)  # in a tie, stay
    totals, choices = costs[0], []
    for i in range(1, len(u)):
        ways = totals + TRAVEL * np.abs(places[i][:, None] - places[i - 1]) / (grid[-1] - grid[0])
        choices.append(ways.argmin(axis=1))
        totals = costs[i] + ways.min(axis=1)
    path = [totals.argmin()]
    for choice in reversed(choices):
        path.append(choice[path[-1]])
    return places[np.arange(len(u)), path[::-1]]


def _over_ridges(u: Array, grid: Array, H: Array) -> NDArray[np.bool_]:
    """Between which neighbouring nodes the control crosses a ridge that the Hamiltonian has at both."""
    between = (grid[:, None] > np.minimum(u[:-1], u[1:])) & (grid[:, None] < np.maximum(u[:-1], u[1:]))
    ridges = np.pad((H[1:-1] > H[:-2]) & (H[1:-1] > H[2:]), ((1, 1), (0, 0)))
    return np.logical_and((between & ridges[:, :-1]).any(axis=0), (between & ridges[:, 1:]).any(axis=0))
