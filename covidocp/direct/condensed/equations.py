"""The collocation equations, linearised, with each interval's states eliminated by one dense solve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array

from .chain import recurrence

FEW_STATES = 8


class Condensed:
    """Within an interval, every step is linear in v = (the step of its first state, 1, the steps of its controls)."""

    def __init__(self, rates_z: Array, D: Array, weights: Array) -> None:
        count, s, n = self.shape = rates_z.shape[:3]
        self.rates_z, self._weights = rates_z, weights[:, None]
        # States that do not act on each other, as in a stack of copies, are eliminated block by block.
        self._blocks = blocks = _blocks(rates_z[..., :n])
        nodes, (copies, b) = np.arange(s), blocks.shape
        within = rates_z[:, :, None, :, :n] if copies == 1 else rates_z[:, :, blocks[:, :, None], blocks[:, None]]
        within = within.swapaxes(1, 2).reshape(count * copies, s, b, b)
        self._inverse, base = np.empty((count, copies, s * b, s * b)), D[:, None, 1:, None] * np.eye(b)[:, None]
        for batch in batches(len(within), base.size):
            M = np.repeat(base[None], batch.stop - batch.start, axis=0)
            M[:, nodes, :, nodes, :] -= within[batch].swapaxes(0, 1)
            self._inverse.reshape(-1, s * b, s * b)[batch] = np.linalg.inv(M.reshape(-1, s * b, s * b))
        by_start = -(D[:, 0] @ self._inverse.reshape(count, copies, s * b, s, b)).reshape(count, copies, s, b, b)
        self.by_start = np.zeros((count, s, n, n))
        self.by_start[:, :, blocks[:, :, None], blocks[:, None]] = by_start.swapaxes(1, 2)

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        """The step in each interval's states that a forcing gives, with its first state and its controls at rest."""
        inverse, (count, s, _) = self._inverse.swapaxes(2, 3) if transposed else self._inverse, self.shape
        if len(self._blocks) == 1:
            return (inverse[:, 0] @ right.reshape(count, inverse.shape[2], -1)).reshape(right.shape)
        steps = inverse @ right[:, :, self._blocks].swapaxes(1, 2).reshape(*inverse.shape[:3], -1)
        found = np.empty(right.shape)
        found[:, :, self._blocks] = steps.reshape(count, len(self._blocks), s, -1, *right.shape[3:]).swapaxes(1, 2)
        return found

    def correction(self, defects: Array) -> Array:
        """The step in the states that removes `defects` under unchanged controls."""
        own = self.solve(defects)
        starts = recurrence(self.by_start[:-1, -1], own[:-1, -1], np.zeros(self.shape[-1]))
        return own + (self.by_start @ starts[:, None, :, None])[..., 0]

    def costates(self, gradients: Array, last: Array) -> Array:
        """The solution of the discrete adjoint equations, from the cost's gradient in x at the nodes and at the end."""
        count, s, n = self.shape
        sources = gradients * self._weights
        own = (sources.reshape(count, 1, s * n) @ self.by_start.reshape(count, s * n, n))[:, 0]
        sources[:, -1] += recurrence(self.by_start[:0:-1, -1].swapaxes(1, 2), own[:0:-1], last)[::-1]
        return self.solve(sources, transposed=True) / self._weights

    def sensitivities(self, unit: Array) -> Array:
        """Z, with which the steps in (x, u) at the nodes are Z v, for controls in these units. Its 1 does nothing."""
        count, s, n = self.shape
        m, a = len(unit), n + 1
        Z = np.zeros((count, s, n + m, a + s * m))
        Z[:, :, n:, a:] = np.diag(np.tile(unit, s)).reshape(s, m, s * m)
        Z[:, :, :n, :n] = self.by_start
        Z[:, :, :n, a:] = self.solve(self.rates_z[..., n:] @ Z[:, :, n:, a:])
        return Z


def _blocks(jacobians: Array) -> NDArray[np.intp]:
    """The states in rows of equal length, none of which acts on another. Few are not worth parting."""
    n = jacobians.shape[-1]
    if n > FEW_STATES:
        linked = jacobians.any(axis=(0, 1))
        linked, first = linked | linked.T | np.eye(n, dtype=bool), np.arange(n)
        while not np.array_equal(first, lowest := np.where(linked, first, n).min(axis=1)):
            first = lowest
        sizes = np.bincount(first)[first]
        if (sizes == sizes[0]).all():
            return np.argsort(first, kind="stable").reshape(-1, sizes[0])
    return np.arange(n)[None]


def batches(count: int, size: int) -> Iterator[slice]:
    """Intervals in groups whose matrices of this size fit in the processor's cache."""
    step = max(1, 100_000 // size)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
