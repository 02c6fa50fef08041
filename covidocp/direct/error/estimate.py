"""How wrong an iterate is, and where: residuals of the optimality conditions between the nodes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate, scattered
from covidocp.direct.structure.valleys import Valleys
from covidocp.model.compiled import Pointwise
from covidocp.model.equations import rows
from covidocp.model.piecewise import Piecewise, differentiation, lagrange, quadrature
from covidocp.model.problem import Problem
from covidocp.simulation.margins import POINTS, Sizes, control_sizes

from .activity import SIGNS, Activity, spare_at_end
from .gap import Parabolas

# From values at POINTS to their integrals from 0 to each later point.
ANTIDERIVATIVE = np.linalg.inv(differentiation(POINTS)[1:, 1:])


@dataclass(frozen=True)
class Estimate:
    """Each array starts with one entry an interval. All errors are relative."""

    sizes: Sizes
    consistency: Array  # in the objective, from integrating this control inexactly
    gap: Array  # in the objective, from this control not being the best
    constraints: Activity
    barrier: float  # in the objective, from the barrier's distance to the terminal and integral constraints
    states: Array  # in the worst state or costate, within the interval
    drift: Array  # in the worst state, at the interval's end; zero unless a constraint binds, which then feels it
    controls: Array  # in the worst control that has a law
    law: Array  # the unclipped minimiser of the Hamiltonian at POINTS: (intervals, points, controls)
    better: Array  # likewise, the bottom of a deeper valley of the Hamiltonian, or NaN
    costates: Piecewise

    @property
    def active(self) -> NDArray[np.bool_]:
        return self.constraints.active

    @property
    def violation(self) -> Array:
        return self.constraints.violation

    @property
    def objective(self) -> Array:
        return self.consistency + self.gap + self.constraints.cost

    @property
    def error(self) -> float:
        total = float(self.objective.sum() + self.barrier)
        return math.inf if math.isnan(total) else total


class Estimator:
    def __init__(self, problem: Problem) -> None:
        s = problem.symbols
        n, path = s.x.numel(), problem.indices("path")
        integral, terminal = problem.indices("integral"), problem.indices("terminal")
        costates, mu, nu = ca.SX.sym("lambda", n), ca.SX.sym("mu", len(path)), ca.SX.sym("nu", s.left.numel())
        inputs, g, integrands = [*s.arguments, costates, mu, nu], s.left - s.right, rows(s.left, integral)
        running = s.running + ca.dot(rows(nu, integral), integrands)
        hamiltonian = running + ca.dot(costates, s.dynamics)
        H_u = ca.gradient(hamiltonian + ca.dot(mu, rows(g, path)), s.u)
        H_uu, f_xx = ca.diag(ca.jacobian(H_u, s.u)), ca.diag(ca.jacobian(s.dynamics, s.x))
        self._pointwise = Pointwise(inputs, [s.dynamics, running, integrands, H_u, H_uu, f_xx])
        self.valleys = Valleys(problem, inputs, hamiltonian, H_uu)
        self._on_controls = {
            j: Pointwise(s.arguments, [g[i], ca.gradient(g[i], s.u)])
            for j, i in enumerate(path)
            if not ca.depends_on(g[i], s.x)
        }
        endpoint = s.terminal + ca.dot(rows(nu, terminal), rows(g, terminal))
        self._transversality = Pointwise([s.x, s.p, s.tf, nu], [ca.gradient(endpoint, s.x)])

    def linear(self, problem: Problem, start: Iterate) -> NDArray[np.bool_]:
        """The controls in which the Hamiltonian is nowhere convex, so that they jump or follow singular arcs."""
        t, x = start.controls.times(start.mesh.nodes), start.x[:, 1:]
        x = x + 0.1 * np.abs(x).max(axis=(0, 1)) * np.abs(scattered(x.shape))
        costates, mu = scattered(x.shape[::-1]).T, scattered(start.densities.shape)
        nu = scattered((*t.shape, len(start.multipliers)))
        H_uu = self._pointwise(t[..., None], x, start.u, problem.p, start.mesh.horizon, costates, mu, nu)[4]
        lower, upper = problem.bounds
        return ~(H_uu > 0).any(axis=(0, 1)) & (lower < upper)

    def __call__(self, problem: Problem, iterate: Iterate, strict: bool = False) -> Estimate:
        """If `strict`, a state that is small now and large later is judged against its size now."""
        mesh, states, sizes = iterate.mesh, iterate.states, iterate.sizes(problem)
        constraints = Activity.of(problem, iterate, sizes)
        costates, jumps = self._costates(problem, iterate, constraints.active)
        x, u = states.sample(POINTS), np.clip(iterate.controls.sample(POINTS), *problem.bounds)
        t, lam, mu = states.inner_times(POINTS)[..., None], costates.sample(POINTS), iterate.nodal(iterate.densities)
        arguments = [t, x, u, problem.p, mesh.breaks[-1:], lam, mu.sample(POINTS), iterate.multipliers]
        f, running, integrands, H_u, H_uu, f_xx = self._pointwise(*arguments)
        weights = mesh.widths[:, None] * quadrature(POINTS)

        # The dual-weighted residual: to first order, a residual r in the equations moves the objective by lambda . r.
        residual = f - states.derivative().sample(POINTS)
        consistency = (weights * (running[..., 0] + (lam * residual).sum(axis=-1))).sum(axis=1) - iterate.costs
        missed = _state_errors(mesh.widths, x, residual, f_xx, sizes, strict)
        costate_sizes = np.abs(lam).max(axis=(0, 1)) + 1e-3 * sizes.objective / sizes.states

        parabolas = Parabolas(u, H_uu, *problem.bounds, control_sizes(problem, u), self.valleys.controls)
        H_u, unspent = self._without_arbitrary_multipliers(problem, arguments, parabolas, H_u)
        at_hand = parabolas.gain(H_u)
        deeper, better = self.valleys.deeper(problem, arguments, parabolas, at_hand)
        gain, law = np.maximum(at_hand, deeper) + unspent, parabolas.law(H_u)
        # Next to a bound the barrier blurs a control, the more the shorter the interval: no finer mesh mends that.
        blur = np.sqrt(iterate.barrier / (mesh.weights[:, -1, None, None] * H_uu))
        blur *= np.minimum(1, blur / np.minimum(u - parabolas.lower, parabolas.upper - u))
        miss = (
            np.where(H_uu > 0, np.abs(np.clip(law, *problem.bounds) - u) - 4 * np.nan_to_num(blur), 0.0)
            / parabolas.size
        )

        spare = spare_at_end(problem, iterate, np.einsum("kj,kjq->q", weights, integrands))
        binds = constraints.active.any() or (spare < 1e-5 * sizes.constraints).any()
        return Estimate(
            sizes,
            consistency=np.abs(consistency) / sizes.objective,
            gap=(weights * gain).sum(axis=1) / sizes.objective,
            constraints=constraints,
            barrier=float(np.abs(iterate.multipliers) @ np.where(spare < np.inf, spare, 0.0)) / sizes.objective,
            # Closing a jump takes away nearly all of the error that it shows.
            states=np.maximum(missed.max(axis=(1, 2)), np.abs(jumps / costate_sizes).max(axis=1) / 30),
            drift=missed[:, -1].max(axis=1) * binds,
            controls=miss.max(axis=(1, 2)).clip(0),
            law=law,
            better=better,
            costates=costates,
        )

    def _without_arbitrary_multipliers(
        self, problem: Problem, arguments: list[Array], parabolas: Parabolas, H_u: Array
    ) -> tuple[Array, Array | float]:
        """H_u with the best multiplier of each constraint on the controls alone, and multiplier times slack."""
        unspent: Array | float = 0.0
        for j, constraint in self._on_controls.items():
            (g, g_u), mu = constraint(*arguments[:5]), arguments[6][..., j]
            sign = SIGNS[problem.constraints[problem.indices("path")[j]].relation]
            flip = sign or 1.0
            best = flip * parabolas.best_multiplier(H_u, flip * mu, flip * g[..., 0], flip * g_u, equality=not sign)
            H_u, unspent = H_u + (best - mu)[..., None] * g_u, unspent + np.abs(best * g[..., 0])
        return H_u, unspent

    def _costates(self, problem: Problem, iterate: Iterate, active: NDArray[np.bool_]) -> tuple[Piecewise, Array]:
        """Continuous costates, one order more accurate than the polynomial through their nodal values; and its jumps.

        That polynomial is very accurate at its interval's start but jumps at the end. Closing the jump with the
        polynomial that vanishes at the mirrored nodes gives the collocation solution of the adjoint equations.
        """
        assert iterate.costates is not None
        mesh = iterate.mesh
        values = iterate.nodal(iterate.costates).sample(mesh.state_nodes)
        (last,) = self._transversality(iterate.x[-1, -1], problem.p, mesh.horizon, iterate.multipliers)
        jumps = np.vstack([values[1:, 0], last]) - values[:, -1]
        jumps[active[:, -1].any(axis=-1)] = 0.0  # at an active constraint the jump may be real
        closing = lagrange(mesh.state_nodes, 1 - mesh.state_nodes)[:, 0]
        costates = Piecewise(mesh.breaks, mesh.state_nodes, values + closing[:, None] * jumps[:, None])
        return costates, jumps * np.expand_dims(~active.any(axis=(1, 2)), 1)


def _state_errors(widths: Array, x: Array, residual: Array, f_xx: Array, sizes: Sizes, strict: bool) -> Array:
    """The error that each interval adds to each state by each later one of POINTS, against the state's size there."""
    local = np.abs(x).max(axis=1)
    returns = np.maximum.accumulate(local[::-1])[::-1] > 1e-3 * sizes.states
    local += np.where(strict & returns & (np.abs(x).min(axis=1) > 0), 0.0, 1e-3 * sizes.states)
    damping = 1 + widths[:, None] * np.maximum(-f_xx, 0).min(axis=1) / 10  # a stiff state forgets its residual
    integrals = ANTIDERIVATIVE @ residual[:, 1:]
    integrals[:, -1] = quadrature(POINTS) @ residual  # far more exact, as it must be where the error is smallest
    return np.abs(integrals) * (widths[:, None] / damping / local)[:, None]
