"""The Newton step of a large model, by conjugate gradients in the levers: each costs about two simulations."""

from __future__ import annotations

import numpy as np

from covidocp.base.frozen import Array

from .feedback import Feedback
from .stages import Linear
from .step import Step

ACCURACY = 1e-2  # of a step, in the norm that the levers' own curvature gives
MOST_PRODUCTS = 150  # after which the step is taken as it is: it still leads downhill
LEAST_SHIFT = 1e-9  # keeps the curvature of a lever that does nothing from being zero
MOST_SHIFTS = 12  # each at least threefold


class Krylov:
    """As `Newton`. Negative curvature shows only during a step, which then adds to the shift by itself."""

    def __init__(self, linear: Linear, costates: Array, z: Array, stiffness: Array) -> None:
        self.linear, self.costates, self.stiffness = linear, costates, stiffness
        self.stages = stages = linear.stages
        weights, end_weights = stages.output_weights(costates, z)
        self.hessians = stages.node.sparse_hessians(linear.at.inputs, stages.problem.p, weights)
        self.end_hessian = stages.endpoint.hessians(linear.end, stages.problem.p, end_weights)
        self.constraints = linear.jacobians[..., stages.n + 1 :, :]
        self._last = 0 * linear.at.x, 0 * linear.at.y, 0 * linear.at.defects

    def factorise(self, shift: Array) -> None:
        """With this curvature added in each lever. Raises LinAlgError if a derivative is not finite."""
        if not np.isfinite(self.hessians.nonzeros.sum() + self.end_hessian.sum()):
            raise np.linalg.LinAlgError
        stages, (low, high, _, _) = self.stages, self.stages.split(self.stiffness)
        self.shift = np.maximum(shift, LEAST_SHIFT * stages.metric)
        curvatures, added = self.hessians.diagonal()[..., stages.n :], self.shift + stages.on_levers(low, high)
        self.likeness = Feedback(self.linear, curvatures, added, self.stiffness)

    def step(self, z: Array, defects: Array, residuals: Array, stiffness: Array) -> Step:
        """The step that removes `defects`, if each row's multiplier is z + stiffness (residuals + its own step)."""
        linear, stages, z = self.linear, self.stages, z + stiffness * residuals
        # The Lagrangian's gradient, not the cost's: it is small, and so is what the inexact solves lose of it.
        weights, ends = stages.output_weights(self.costates, z)
        on_nodes = (weights[:, :, None] @ linear.jacobians)[:, :, 0]
        on_polynomials = stages.D.T @ weights[..., : stages.n]
        on_polynomials[:-1, -1] += on_polynomials[1:, 0]
        on_nodes[..., : stages.n] -= on_polynomials[:, 1:]
        slopes = self._gathered(on_nodes, ends @ linear.end_jacobian, linear.at.y, z)
        for _ in range(MOST_SHIFTS):
            if not isinstance(found := self._minimum(slopes, defects), float):
                return found
            self.factorise(3 * self.shift - 3 * found * stages.metric)
        raise np.linalg.LinAlgError

    def _minimum(self, slopes: tuple[Array, Array], defects: Array) -> Step | float:
        """From the last step on, which correctors change little. Or else a curvature that is not positive."""
        likeness, (x, y, removed), none = self.likeness, self._last, 0 * defects
        dx, dy = likeness.expanded(np.zeros(self.stages.own.shape), defects - removed)
        x, y = x + dx, y + dy
        on_states, on_levers, rows = self._product(x, y)
        residual = likeness.reduced(on_states + slopes[0], on_levers + slopes[1])
        direction, size = -residual, np.vdot(residual, residual)
        for count in range(MOST_PRODUCTS):
            if size <= ACCURACY**2 * (likeness.diagonal @ y**2) * (count > 0):
                break
            dx, dy = likeness.expanded(direction, none)
            on_states, on_levers, d_rows = self._product(dx, dy)
            product = likeness.reduced(on_states, on_levers)
            if not (curvature := np.vdot(direction, product)) > 0:
                return float(curvature / (self.stages.metric @ dy**2))
            length = size / curvature
            x, y, rows, residual = x + length * dx, y + length * dy, rows + length * d_rows, residual + length * product
            size, before = np.vdot(residual, residual), size
            direction = size / before * direction - residual
        self._last = x, y, defects
        return Step(x, y * self.stages.levers.scale, rows)

    def _product(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The Hessian times a step, in the states and the levers; and the step of each row."""
        stages, n, unscaled = self.stages, self.stages.n, y * self.stages.levers.scale
        inputs = np.concatenate([x, stages.levers.at_nodes(unscaled)], axis=-1)
        nodes, end = inputs[..., : stages.node.varying, None], np.append(x[-1, -1], inputs[-1, -1, -1])
        integrands, path = np.split((self.constraints @ nodes)[..., 0], [stages.handed - n], axis=-1)
        at_end = self.linear.end_jacobian[1:] @ end
        at_end[len(at_end) - integrands.shape[-1] :] += stages.weights @ integrands.sum(axis=0)
        along = stages.blend @ path.swapaxes(1, 2)[..., None]
        rows = np.concatenate([-y[stages.low], y[stages.high], along.ravel(), at_end * stages.factors[stages.ends]])

        weights, ends = stages.output_weights(x, z := self.stiffness * rows)
        on_nodes = (self.hessians @ nodes)[..., 0] + (weights[:, :, None, n + 1 :] @ self.constraints)[:, :, 0]
        on_end = self.end_hessian @ end + ends[1:] @ self.linear.end_jacobian[1:]
        on_states, on_levers = self._gathered(on_nodes, on_end, unscaled, z)
        return on_states, on_levers + self.shift * y, rows

    def _gathered(self, on_nodes: Array, on_end: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Gradients in the states and the scaled levers, with those of the springs at `y` and the bounds under `z`."""
        stages, n, (low, high, _, _) = self.stages, self.stages.n, self.stages.split(z)
        on_slots = stages.levers.on_slots(on_nodes[..., n:]) + stages.spring_forces(y)
        on_slots[-1, -2] += on_end[n]
        on_nodes[-1, -1, :n] += on_end[:n]
        return on_nodes[..., :n], stages.gathered(on_slots) + stages.on_levers(-low, high)
