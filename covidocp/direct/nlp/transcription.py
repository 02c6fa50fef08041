"""What collocation and shooting share: the controls, the times, the objective and the constraints of the NLP."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from covidocp.base.frozen import Array
from covidocp.direct.iterate import Iterate, scattered, state_scales
from covidocp.direct.mesh import FIRST_DEGREE, Mesh, Shape, shape_bases
from covidocp.model.method import Settings
from covidocp.model.piecewise import merged, quadrature
from covidocp.model.problem import Problem
from covidocp.simulation.margins import Sizes, control_sizes
from covidocp.simulation.steps import Steps

from . import ipopt
from .assembly import OBJECTIVE, Index, Nlp
from .element import Elements

REACH = 0.45  # of the way to its neighbours, that a junction may move in one solve


@dataclass(frozen=True)
class Frame:
    """The variables of an NLP that do not depend on how it treats the states."""

    mesh: Mesh
    coefficients: Index  # of the controls: (intervals, degree, controls)
    bases: Array  # from those to values at the nodes: (intervals, controls, node, coefficient)
    knots: Index  # time 0, the junctions and the horizon
    arcs: Index  # for each break, the knot before it ...
    shares: Array  # ... and how far it lies towards the next
    moving: bool

    def feed_controls(self, nlp: Nlp, inputs: Index) -> None:
        """`inputs`, of shape (intervals, degree, controls), take the controls at the nodes."""
        nlp.feed.add(inputs.swapaxes(1, 2)[..., None], self.coefficients.swapaxes(1, 2)[:, :, None], self.bases)

    def feed_times(self, nlp: Nlp, inputs: Index, points: Array) -> None:
        """`inputs`, of shape (intervals, points, 3), take the time, the interval's width and the horizon."""
        for side, weight, sign in ((slice(None, -1), 1 - points, -1.0), (slice(1, None), points, 1.0)):
            for knot, share in ((self.arcs[side], 1 - self.shares[side]), (self.arcs[side] + 1, self.shares[side])):
                nlp.feed.add(inputs[..., 0], self.knots[knot, None], share[:, None] * weight)
                nlp.feed.add(inputs[..., 1], self.knots[knot, None], share[:, None] * sign)
        nlp.feed.add(inputs[..., 2], self.knots[-1])

    def breaks(self, values: Array) -> Array:
        times = values[self.knots]
        return times[self.arcs] * (1 - self.shares) + times[self.arcs + 1] * self.shares


@dataclass(frozen=True)
class Dynamics:
    """Where a transcription put the states, and how to read them and the costates from IPOPT's answer."""

    end: Index  # the variables of the final state
    integrands: Index  # outputs, (intervals, terms, 1 + integral constraints), that add up to the integrals ...
    weights: Array  # ... with these weights for the terms
    path: Index  # outputs, (intervals, degree, path constraints): left - right at the nodes
    read: Callable[[ipopt.Result], tuple[Array, Array]]


class Transcription(ABC):
    """Solves the problem on one mesh. A subclass says how the differential equations become constraints."""

    condenses: ClassVar[bool] = False  # whether `newton` solves this transcription's equations

    def __init__(self, problem: Problem) -> None:
        self.elements = Elements(problem)

    @abstractmethod
    def dynamics(self, nlp: Nlp, frame: Frame, problem: Problem, guess: Iterate, scale: Array) -> Dynamics:
        """Add the states and their equations, given the size of each state in each interval."""

    def persist(
        self, problem: Problem, guess: Iterate, sizes: Sizes, effort: ipopt.Effort, settings: Settings
    ) -> Iterate:
        """`solve`, where nothing else is left to try on this mesh."""
        return self.solve(problem, guess, sizes, effort, settings)

    def solve(
        self,
        problem: Problem,
        guess: Iterate,
        sizes: Sizes,
        effort: ipopt.Effort,
        settings: Settings,
        *,
        elastic: bool = False,
    ) -> Iterate:
        """The optimum on the guess's mesh. If `elastic`, minimise instead the sum of the constraints' violations."""
        mesh = guess.mesh
        nlp = Nlp(problem.p, (1.0 if elastic else sizes.objective) / ipopt.OBJECTIVE_SIZE)
        frame = _frame(nlp, problem, guess)
        dynamics = self.dynamics(nlp, frame, problem, guess, state_scales(guess.x, guess.costates, sizes))
        inputs, at_end = nlp.copies(self.elements.endpoint, ())
        nlp.feed.add(inputs, np.append(dynamics.end, frame.knots[-1]))
        if not elastic:
            nlp.collect.add(OBJECTIVE, dynamics.integrands[..., 0], dynamics.weights)
            nlp.collect.add(OBJECTIVE, at_end[0])
        constraints = _constrain(nlp, problem, guess, sizes, dynamics, at_end[1:], elastic)

        result = ipopt.solve(nlp, effort, guess.costates is not None, settings)

        _, _, lower, upper = nlp.variables.arrays()[:, frame.knots]
        times = result.values[frame.knots]
        margin = 1e-3 * (upper - lower)
        limited = (times < lower + margin) & (lower > problem.horizon.lower * (frame.knots == frame.knots[-1]))
        limited[:-1] |= times[:-1] > (upper - margin)[:-1]
        mesh = dataclasses.replace(mesh, breaks=frame.breaks(result.values)) if frame.moving else mesh
        densities, multipliers = np.zeros_like(guess.densities), np.zeros_like(guess.multipliers)
        for i, where in constraints:
            if problem.constraints[i].kind == "path":
                masses = np.einsum("kr,krj->kj", result.multipliers[where], _blend(problem, mesh, i))
                densities[..., problem.indices("path").index(i)] += masses / mesh.weights
            else:
                multipliers[i] += result.multipliers[where]
        x, costates = dynamics.read(result)
        integrals = np.einsum("kjq,j->kq", result.outputs[dynamics.integrands], dynamics.weights)
        return Iterate(
            mesh,
            x,
            np.einsum("kujc,kcu->kju", frame.bases, result.values[frame.coefficients]),
            result.objective,
            costates,
            densities,
            multipliers,
            integrals @ np.append(float(not elastic), multipliers[problem.indices("integral")]),
            result.iterations,
            held=bool(limited.any() and mesh.junctions.any()),
            barrier=result.barrier,
        )


def _frame(nlp: Nlp, problem: Problem, guess: Iterate) -> Frame:
    mesh = guess.mesh
    bases = shape_bases(mesh.degree)[mesh.shapes]
    used = np.swapaxes(bases.any(axis=2), 1, 2)
    lower, upper = problem.bounds
    shapes = mesh.shapes[:, None, :]
    lower, upper = np.where(shapes == Shape.MAX, upper, lower), np.where(shapes == Shape.MIN, lower, upper)
    if guess.pins is not None:
        lower, upper = np.where(guess.pins > 0, upper, lower), np.where(guess.pins < 0, lower, upper)
    values = np.einsum("kucj,kju->kcu", np.linalg.pinv(shape_bases(mesh.degree))[mesh.shapes], guess.u)
    size = control_sizes(problem, guess.u)
    if mesh.degree == FIRST_DEGREE:  # a symmetric problem must not come to rest on a symmetric saddle
        values += 1e-3 * scattered(values.shape) * np.minimum(np.minimum(values - lower, upper - values), size).clip(0)
    coefficients = nlp.variables.add(values, size, np.where(used, lower, 0.0), np.where(used, upper, 0.0))

    fixed = (mesh.breaks[:, None] == Steps.of(problem).times(problem)).any(axis=1)
    at = merged(mesh.knots, np.flatnonzero(fixed)).astype(np.intp)
    times = mesh.breaks[at]
    spans = np.diff(times)
    earliest, latest = times - REACH * np.append(0.0, spans), times + REACH * np.append(spans, 0.0)
    latest[0] = 0.0
    earliest[-1] = max(problem.horizon.lower, earliest[-1] if len(at) > 2 else 1e-6 * mesh.horizon)
    latest[-1] = problem.horizon.upper
    earliest, latest = (np.where(fixed[at], times, limit) for limit in (earliest, latest))
    knots = nlp.variables.add(times, mesh.horizon, earliest, latest)
    arcs = np.minimum(np.searchsorted(at, np.arange(len(mesh) + 1), side="right") - 1, len(spans) - 1)
    shares = (mesh.breaks - times[arcs]) / spans[arcs]
    return Frame(
        mesh, coefficients, bases, knots, arcs, shares, problem.horizon.free or bool((mesh.junctions & ~fixed).any())
    )


def _constrain(
    nlp: Nlp, problem: Problem, guess: Iterate, sizes: Sizes, dynamics: Dynamics, at_end: Index, elastic: bool
) -> list[tuple[int, Index]]:
    """Add the rows of each constraint, and say where they are."""
    places = []
    ends = dict(zip(problem.indices("terminal") + problem.indices("integral"), at_end, strict=True))
    for i, constraint in enumerate(problem.constraints):
        j, size = problem.indices(constraint.kind).index(i), sizes.constraints[i]
        relations = ["<=", ">="] if elastic and constraint.relation == "==" else [constraint.relation]
        if elastic:
            slack = nlp.variables.add(size, size, 0.0)
            nlp.linear.add(OBJECTIVE, slack, 1 / size)
        for relation in relations:
            on_path = constraint.kind == "path"
            multiplier, (tight, moot) = guess.multipliers[i], np.zeros(2, dtype=bool)
            if on_path:
                blend, (tight, moot) = _blend(problem, guess.mesh, i), _nodes_of(problem, guess, i)
                multiplier = np.einsum("krj,kj->kr", blend > 0, guess.densities[..., j] * guess.mesh.weights)
                moot |= ~blend.any(axis=2)
            lower = np.where((tight | (relation != "<=")) & np.logical_not(moot), 0.0, -np.inf)
            upper = np.where((tight | (relation != ">=")) & np.logical_not(moot), 0.0, np.inf)
            where = nlp.rows.add(multiplier, size, lower, upper)
            if on_path:
                nlp.collect.add(where[..., None], dynamics.path[:, None, :, j], blend)
            else:
                nlp.collect.add(where, ends[i])
            if constraint.kind == "integral":
                nlp.collect.add(where, dynamics.integrands[..., 1 + j], dynamics.weights)
            if elastic:
                nlp.linear.add(where, slack, -1.0 if relation == "<=" else 1.0)
            places.append((i, where))
    return places


def _blend(problem: Problem, mesh: Mesh, i: int) -> Array:
    """From the values of path constraint i at an interval's nodes to its rows: (intervals, rows, nodes).

    Constant pieces cannot follow a limit that moves with the states. Held to it at every node they would fall short,
    unequally for each control, and show the wrong arcs. So they keep it on average.
    """
    s = problem.symbols
    g = s.left[i] - s.right[i]
    blend = np.tile(np.eye(mesh.degree), (len(mesh), 1, 1))
    shapes = mesh.shapes[:, [ca.depends_on(g, u) for u in ca.vertsplit(s.u)]]
    if mesh.degree == FIRST_DEGREE and shapes.size and ca.depends_on(g, ca.vertcat(s.t, s.x)):
        blend[(shapes == Shape.CONSTANT).all(axis=1)] = np.outer(np.eye(mesh.degree)[0], quadrature(mesh.nodes))
    return blend


def _nodes_of(problem: Problem, guess: Iterate, i: int) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Where path constraint i is an equality, and where it has nothing left to act on.

    It is an equality on its arcs and, as a state cannot jump, at the entry to each.
    """
    s, mesh = problem.symbols, guess.mesh
    g, (tight, moot) = s.left[i] - s.right[i], np.zeros((2, *mesh.weights.shape), dtype=bool)
    if mesh.binding is not None:
        binding = mesh.binding[:, problem.indices("path").index(i)]
        tight[binding] = True
        if not ca.depends_on(g, s.u):
            tight[:-1, -1] |= binding[1:]
    if not ca.depends_on(g, ca.vertcat(s.t, s.x, s.tf)):
        fixed = mesh.on_bounds[:, None] | (guess.pins is not None and guess.pins != 0)
        moot |= fixed[..., [ca.depends_on(g, u) for u in ca.vertsplit(s.u)]].all(axis=-1)
    return tight, moot
