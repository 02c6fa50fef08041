"""How wrong an iterate is, and where: residuals of the optimality conditions between the nodes."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..model.compiled import Pointwise
from ..model.equations import column, rows
from ..model.frozen import Array
from ..model.margins import POINTS, Margins, Sizes, control_sizes, violation
from ..model.piecewise import Piecewise, differentiation, lagrange, quadrature
from ..model.problem import Problem
from .gap import Parabolas
from .iterate import Iterate, scattered

# From values at POINTS to their integrals from 0 to each later point.
ANTIDERIVATIVE = np.linalg.inv(differentiation(POINTS)[1:, 1:])


@dataclass(frozen=True)
class Estimate:
    """Each array starts with one entry an interval. All errors are relative."""

    sizes: Sizes
    consistency: Array  # in the objective, from integrating this control inexactly
    gap: Array  # in the objective, from this control not being the best
    violation: Array  # of the worst path constraint
    violation_cost: Array  # in the objective, from keeping the path constraints only at the nodes
    violation_times: Array
    barrier: float  # in the objective, from the interior-point method's distance to the constraints
    states: Array  # in the worst state, within the interval
    drift: Array  # in the worst state, at the interval's end; zero unless a constraint binds, which then feels it
    controls: Array  # in the worst control that has a law
    law: Array  # the unclipped minimiser of the Hamiltonian at POINTS: (intervals, points, controls)
    active: NDArray[np.bool_]  # (intervals, degree, path constraints)
    costates: Piecewise

    @property
    def objective(self) -> Array:
        return self.consistency + self.gap + self.violation_cost

    @property
    def error(self) -> float:
        return float(np.nan_to_num(self.objective.sum() + self.barrier, nan=np.inf))


class Estimator:
    def __init__(self, problem: Problem) -> None:
        s = problem.symbols
        self._margins = Margins.of(problem)
        n, path, integral, terminal = s.x.numel(), *map(problem.indices, ("path", "integral", "terminal"))
        costates, mu, nu = ca.SX.sym("lambda", n), ca.SX.sym("mu", len(path)), ca.SX.sym("nu", s.left.numel())
        g = s.left - s.right
        integrands = rows(s.left, integral)
        running = s.running + ca.dot(rows(nu, integral), integrands)
        H_u = ca.gradient(running + ca.dot(costates, s.dynamics) + ca.dot(mu, rows(g, path)), s.u)
        self._pointwise = Pointwise(
            [*s.arguments, costates, mu, nu],
            [s.dynamics, running, integrands, H_u, _diagonal(H_u, s.u), _diagonal(s.dynamics, s.x)],
        )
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
        mesh, states, controls = iterate.mesh, iterate.states, iterate.controls
        sizes = iterate.sizes(problem)
        path = problem.indices("path")
        masses = np.abs(iterate.densities) * mesh.weights[..., None] * sizes.constraints[path] / sizes.objective
        slack = np.zeros_like(masses)
        if path:
            nodes = np.tile(mesh.nodes, (len(mesh), 1))
            slack = -self._margins.path(problem, states, controls, nodes) / sizes.constraints[path]
        active = (masses * mesh.horizon / mesh.weights[..., None] > np.maximum(slack, 1e-7)) & (slack < 1e-5)
        costates = self._costates(problem, iterate, active)

        lower, upper = problem.bounds
        x, u, lam = states.sample(POINTS), np.clip(controls.sample(POINTS), lower, upper), costates.sample(POINTS)
        t, mu = states.times(POINTS)[..., None], iterate.nodal(iterate.densities).sample(POINTS)
        f, running, integrands, H_u, H_uu, f_xx = self._pointwise(
            t, x, u, problem.p, mesh.horizon, lam, mu, iterate.multipliers
        )
        weights = mesh.widths[:, None] * quadrature(POINTS)

        # The dual-weighted residual: to first order, a residual r in the equations moves the objective by lambda . r.
        residual = f - states.derivative().sample(POINTS)
        consistency = (weights * (running[..., 0] + (lam * residual).sum(axis=-1))).sum(axis=1) - iterate.costs

        parabolas, unspent = Parabolas(u, H_uu, lower, upper, control_sizes(problem, u)), 0.0
        for j, constraint in self._on_controls.items():
            g, g_u = constraint(t, x, u, problem.p, mesh.horizon)
            relation = problem.constraints[path[j]].relation
            sign = -1.0 if relation == ">=" else 1.0
            better = sign * parabolas.best_multiplier(
                H_u, sign * mu[..., j], sign * g[..., 0], sign * g_u, relation == "=="
            )
            H_u, unspent = H_u + (better - mu[..., j])[..., None] * g_u, unspent + np.abs(better * g[..., 0])
        law = parabolas.law(H_u)
        # What the control misses at the nodes too comes from the barrier, and no finer mesh would mend it.
        miss = np.where(H_uu > 0, np.abs(np.clip(law, lower, upper) - u) / parabolas.size, 0.0)
        nodal_law = np.clip(lagrange(POINTS, mesh.nodes) @ law, lower, upper)
        blur = np.abs(nodal_law - iterate.u).max(axis=1) / parabolas.size

        # A stiff state forgets its residual within the interval.
        damping = 1 + mesh.widths[:, None] * np.maximum(-f_xx, 0).min(axis=1) / 10
        local = np.abs(x).max(axis=1)
        returns = (
            strict & (np.maximum.accumulate(local[::-1])[::-1] > 1e-3 * sizes.states) & (np.abs(x).min(axis=1) > 0)
        )
        local += np.where(returns, 0.0, 1e-3 * sizes.states)
        missed = _integrate(residual) * (mesh.widths[:, None] / damping / local)[:, None]

        worst, times = self._margins.worst(problem, states, controls)
        worst = np.maximum(worst, 0.0) / sizes.constraints[path]
        differences = self._margins.at_end(
            problem, x[-1, -1], np.einsum("kj,kjq->q", weights, integrands), mesh.horizon
        )[1]
        # A constraint that was held as an equality must not pull the wrong way: letting go would then gain.
        signs = [{"<=": 1, ">=": -1, "==": 0}[problem.constraints[i].relation] for i in path]
        # Its neighbours' push may make up for it, as at the end of an arc.
        net = np.pad((masses * np.sign(iterate.densities) * signs).sum(axis=1), ((1, 1), (0, 0)))
        pulling = np.maximum(-np.maximum(net[1:-1], net[:-2] + net[1:-1] + net[2:]), 0.0).sum(axis=1)
        spare = np.maximum(-violation(problem, differences), 0.0)
        binds = (
            active.any() or (spare < 1e-5 * sizes.constraints)[[c.kind != "path" for c in problem.constraints]].any()
        )
        return Estimate(
            sizes,
            consistency=np.abs(consistency) / sizes.objective,
            gap=(weights * (parabolas.gain(H_u) + unspent)).sum(axis=1) / sizes.objective + pulling,
            violation=worst.max(axis=1, initial=0.0),
            violation_cost=(worst * masses.sum(axis=1)).sum(axis=1),
            violation_times=times[np.arange(len(mesh)), worst.argmax(axis=1)] if path else mesh.breaks[1:],
            barrier=float((masses * np.abs(slack)).sum() + np.abs(iterate.multipliers) @ spare / sizes.objective),
            states=np.abs(missed).max(axis=(1, 2)),
            drift=np.abs(missed[:, -1]).max(axis=1) * binds,
            controls=(miss.max(axis=1) - 4 * blur).max(axis=1).clip(0),
            law=law,
            active=active,
            costates=costates,
        )

    def _costates(self, problem: Problem, iterate: Iterate, active: NDArray[np.bool_]) -> Piecewise:
        """Continuous costates, one order more accurate than the polynomial through their nodal values.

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
        return Piecewise(mesh.breaks, mesh.state_nodes, values + closing[:, None] * jumps[:, None])


def _integrate(values: Array) -> Array:
    """The integrals from 0 to each later one of POINTS: the last by the quadrature itself, which is more exact."""
    integrals = ANTIDERIVATIVE @ values[:, 1:]
    integrals[:, -1] = quadrature(POINTS) @ values
    return integrals


def _diagonal(expressions: ca.SX, symbols: ca.SX) -> ca.SX:
    return ca.diag(ca.jacobian(expressions, symbols)) if symbols.numel() else column([])
