"""Mixing the sweeps so that the cost falls.

Replacing u by the minimiser of H is a Newton step that sees only the curvature of H itself, and it overshoots where the
states respond strongly. The rest of the curvature is learnt from earlier sweeps, by limited-memory BFGS in the compact
form of Byrd, Nocedal and Schnabel, and a line search guards each step. So the iteration cannot settle on a maximum or
cycle, as averaging and Anderson mixing can.
"""

from __future__ import annotations

import numpy as np

from covidocp.base.frozen import Array

from .grid import GAUSS, Grid
from .passes import Iterate

MEMORY = 20


class Descent:
    def __init__(self) -> None:
        self._moves: list[Array] = []  # of the control
        self._changes: list[Array] = []  # of dH/du

    def transfer(self, old: Grid, new: Grid) -> None:
        """Keep what was learnt when the grid changes."""
        if self._moves:
            both = old.curve(np.concatenate(self._moves + self._changes, axis=-1)).on(new.breaks, GAUSS)
            parts = np.split(both.values, 2 * len(self._moves), axis=-1)
            self._moves, self._changes = parts[: len(self._moves)], parts[len(self._moves) :]

    def step(self, current: Iterate, noise: float) -> Iterate | None:
        """A better iterate, or None if there is none on this grid. Costs within `noise` cannot be told apart."""
        new = _search(current, self._direction(current), noise) if self._moves else None
        if new is None:
            self._moves, self._changes = [], []
            new = _search(current, current.minimum.control - current.u, noise)
        if new is not None:
            self._moves = [*self._moves[1 - MEMORY :], new.u - current.u]
            self._changes = [*self._changes[1 - MEMORY :], new.minimum.slope - current.minimum.slope]
        return new

    def _direction(self, current: Iterate) -> Array:
        """The minimum within the bounds of the quadratic model, in units in which H has unit curvature."""
        u, minimum = current.u, current.minimum
        weights = current.grid.weights[..., None] / current.size
        unit = np.sqrt(weights * minimum.curvature)
        S = (np.array(self._moves) * unit).reshape(len(self._moves), -1)
        Y = (np.array(self._changes) * (weights / unit)).reshape(S.shape)
        along = np.einsum("ij,ij->i", S, Y)
        convex = along > 1e-8 * np.einsum("ij,ij->i", S, S)
        if not convex.any():
            return minimum.control - u
        lengths = np.sqrt(along[convex])[:, None]
        low, high = (((bound - u) * unit).ravel() for bound in current.system.bounds)
        try:
            move = _model_minimum(
                (minimum.slope * weights / unit).ravel(), S[convex] / lengths, Y[convex] / lengths, low, high
            )
        except np.linalg.LinAlgError:
            return minimum.control - u
        return move.reshape(u.shape) / unit


def _model_minimum(g: Array, S: Array, Y: Array, low: Array, high: Array) -> Array:
    """Minimise g.d + d.B d / 2 with B = theta I - W' K^-1 W, by guessing which bounds hold and mending the guess."""
    theta = max(1.0, 1 / (S[-1] @ S[-1]))  # the curvature along the last move
    count, W = len(S), np.vstack([theta * S, Y])
    K = np.zeros((2 * count, 2 * count))
    K[:count, :count], K[count:, count:] = theta * S @ S.T, -np.eye(count)
    K[:count, count:] = np.tril(S @ Y.T, -1)
    K[count:, :count] = K[:count, count:].T
    inverse = np.linalg.inv(K)
    best, lowest = np.clip(-g / theta, low, high), 0.0
    below, above = (low >= 0) & (g >= 0), (high <= 0) & (g <= 0)
    for _ in range(8):
        free = ~(below | above)
        held, part = np.where(below, low, np.where(above, high, 0.0)), W[:, free]
        pull = np.linalg.solve(K - part @ part.T / theta, W @ held - part @ g[free] / theta)
        target = (pull @ W - g) / theta
        move = np.clip(target, low, high)
        slope, curvature = g @ move, theta * move @ move - (W @ move) @ inverse @ (W @ move)
        if slope < 0 < curvature:
            length = min(1.0, -slope / curvature)
            value = length * (slope + length * curvature / 2)
            if value < lowest:
                best, lowest = length * move, value
        if np.array_equal(below | above, (target <= low) | (target >= high)):
            break
        below, above = target <= low, target >= high
    return best


def _search(current: Iterate, direction: Array, noise: float) -> Iterate | None:
    """Backtrack until the cost falls, or, within its noise, until the slopes at both ends say that it does."""
    weighted = current.grid.weights[..., None] * direction
    slope, length = float((weighted * current.minimum.slope).sum()), 1.0
    for _ in range(12):
        trial = Iterate(current.system, current.grid, current.u + length * direction)
        rise = trial.cost - current.cost
        if rise <= noise * current.size and trial.sound:
            if rise <= 1e-4 * length * min(slope, 0.0) - noise * current.size:
                return trial
            rise = length * (slope + float((weighted * trial.minimum.slope).sum())) / 2
            if rise <= 0.05 * length * slope < 0:
                return trial
        if not -slope * length > 0.01 * noise * current.size and length < 1e-2:
            break
        excess = rise - length * slope
        length *= np.clip(-length * slope / (2 * excess), 0.1, 0.5) if excess > 0 else 0.25
    return None
