"""Cost-effectiveness as health economists work it out: dominance, extended dominance and incremental ratios."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

FRONTIER, DOMINATED, EXTENDED = "frontier", "dominated", "extendedly dominated"


def frontier(costs: Sequence[float], effects: Sequence[float], tie: float = 0.0) -> tuple[list[str], list[float]]:
    """Each strategy's mark, and its incremental cost-effectiveness ratio (ICER) if it is on the frontier.

    A strategy is dominated if another costs no more and achieves no less. It is extendedly dominated if a mix of two
    others does: its ICER is then above that of the next more effective one. The cheapest has no ICER. Differences
    below `tie` times the largest cost or effect are noise, and strategies that differ by no more share their marks.
    """
    cheap = tie * max(map(abs, costs), default=0.0)
    slight = tie * max(map(abs, effects), default=0.0)

    def as_good(i: int, j: int) -> bool:
        return costs[i] <= costs[j] + cheap and effects[i] >= effects[j] - slight

    def ratio(i: int, j: int) -> float:
        return (costs[j] - costs[i]) / (effects[j] - effects[i])

    twin: list[int] = []
    for j in range(len(costs)):
        twin.append(next((i for i in twin if as_good(i, j) and as_good(j, i)), j))
    distinct = sorted(set(twin), key=lambda i: effects[i])
    marks = {j: DOMINATED if any(as_good(i, j) for i in distinct if i != j) else FRONTIER for j in distinct}
    hull: list[int] = []
    for j in (j for j in distinct if marks[j] == FRONTIER):
        while len(hull) > 1 and ratio(hull[-2], hull[-1]) > ratio(hull[-1], j):
            marks[hull.pop()] = EXTENDED
        hull.append(j)
    ratios = {j: ratio(i, j) for i, j in pairwise(hull)}
    return [marks[i] for i in twin], [ratios.get(i, math.nan) for i in twin]
