"""Holding a linear control on its bounds around each switch, so that only the junction can move the switch.

If the coefficients may do that too, the cost is bilinear in the two. Newton's steps then creep along a saddle, and a
switch that has far to go takes a mesh for each interval that it crosses.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import Flags, Mesh

from .arcs import Arcs, Passage


def is_switch(passage: Passage, passages: list[Passage]) -> bool:
    """Whether it goes from bound to bound, on a ramp of its own."""
    return bool(passage.before * passage.after) and sum(other.zone == passage.zone for other in passages) == 1


def around_switches(guess: Iterate, old: Mesh, arcs: Arcs, shared: Flags) -> NDArray[np.intp] | None:
    """Pins for `guess`, from the arcs on the old mesh. Where a constraint on the controls is `shared`, it sets them."""
    mesh, pins = guess.mesh, np.zeros(guess.u.shape, dtype=np.intp)
    middles = mesh.middles
    was = old.containing(middles)
    for j, (first, passages) in arcs.items():
        times, labels = [each.time for each in passages], np.array([first, *(each.after for each in passages)])
        arc = np.searchsorted(times, middles)
        for i, each in enumerate(passages):
            k = mesh.nearest([each.time])
            if not (is_switch(each, passages) and mesh.junctions[k]):
                continue
            near = (mesh.around(k) | _within(was, each.zone)) & ((arc == i) | (arc == i + 1))
            for other in passages[max(i - 1, 0) : i + 2]:
                if not is_switch(other, passages):  # it has no junction, so its ramp needs room to move
                    near &= (np.abs(middles - each.time) < np.abs(middles - other.time)) & ~_within(was, other.zone)
            if not shared[was[near]].any():
                pins[near, :, j] = labels[arc[near], None]
    return pins if pins.any() else None


def _within(intervals: NDArray[np.intp], zone: slice) -> Flags:
    return np.asarray((zone.start <= intervals) & (intervals < zone.stop))
