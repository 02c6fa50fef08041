"""Finding the arcs of controls that enter linearly."""

from __future__ import annotations

import numpy as np

from covidocp.direct.error.estimate import Estimate
from covidocp.direct.iterate import Iterate
from covidocp.direct.mesh import FIRST_DEGREE, Mesh
from covidocp.model.problem import Problem

from . import arcs
from .tails import without_idle_tails

MOST_TRIES = 4


class ArcSearch:
    """Alternates between constant pieces, which show the arcs, and those arcs with junctions that the NLP moves.

    Arcs are given up when their error stops falling. After a few tries only plain refinement is left.
    """

    def __init__(self, problem: Problem, linear: arcs.Flags, mesh: Mesh, deadline: float) -> None:
        self._problem, self._linear, self._deadline = problem, linear, deadline
        self._structured = bool(mesh.on_bounds.any() or mesh.junctions.any())
        self._tries = 0
        self._errors: list[float] = []  # since the last change between the two
        self._fallback: Iterate | None = None

    @property
    def settled(self) -> bool:
        """Whether sharp switches were at least tried for."""
        return self._structured or self._tries > 0 or not self._linear.any()

    def next(self, before: Mesh, iterate: Iterate, estimate: Estimate, refined: Mesh) -> Iterate:
        """The next guess, given the mesh of the last one and the mesh that the error estimates ask for."""
        problem, linear, errors = self._problem, self._linear, self._errors
        if not linear.any():
            return iterate.on(refined)
        errors.append(max(estimate.error, estimate.violation.max() / 10))
        if self._structured:
            # If dropping an arc was a mistake, the next try waits until it has shrunk three times.
            if iterate.held and (self._tries % 2 or len(errors) > 2):
                old, new = (np.diff(mesh.breaks[mesh.knots]) for mesh in (before, iterate.mesh))
                vanishing = np.flatnonzero((new < 0.8 * old) & (new < 0.01 * iterate.mesh.horizon))
                if len(vanishing):
                    errors.clear()
                    return iterate.on(iterate.mesh.without_arc(vanishing[new[vanishing].argmin()]))
            if iterate.held and len(errors) < 3:
                return iterate
            falling = len(errors) < 2 or errors[-1] < 0.5 * errors[-2] or errors[-1] < 0.2 * errors[-3:][0]
            crawling = iterate.held and len(errors) > 5
            if falling or (errors[-1] < 1e-6 and min(errors[-2:]) <= min(errors) and not crawling):
                return iterate.on(refined)
            self._structured, self._errors = False, []
            return self._free(iterate, estimate, refined)
        if self._tries < MOST_TRIES and (estimate.consistency.sum() < 1e-3 or len(errors) > 2):
            self._structured, self._errors, self._tries = True, [], self._tries + 1
            self._fallback = self._free(iterate, estimate, refined)
            if self._tries < MOST_TRIES:
                iterate = without_idle_tails(problem, iterate, estimate.sizes, linear, self._deadline)
            return iterate.on(arcs.structured(problem, iterate, estimate, linear))
        return self._free(iterate, estimate, refined)

    def retreat(self) -> Iterate | None:
        """Where to go on if the NLP for the guessed arcs has no solution."""
        fallback = self._fallback if self._structured else None
        self._structured, self._errors, self._fallback = False, [], None
        return fallback

    def _free(self, iterate: Iterate, estimate: Estimate, refined: Mesh) -> Iterate:
        if self._tries >= MOST_TRIES:
            return iterate.on(arcs.relaxed(self._problem, iterate, estimate, self._linear, refined))
        # Look closer where an arc may be hiding: at the junctions, and where the error is largest.
        mesh, starts = iterate.mesh, [0.0]
        for j in np.flatnonzero(self._linear).tolist():
            starts += [arc.start for arc in arcs.linear_arcs(self._problem, iterate, j)]
        close = estimate.objective > 0.3 * estimate.objective.max()
        for side in (-1e-6, 1e-6):
            close[mesh.containing(np.array([t + side * mesh.horizon for t in starts if t > 0]))] = True
        pieces = np.where(close & (mesh.widths > 1e-4 * mesh.horizon), 4, 1 + (estimate.states > 1e-3))
        pieces = np.maximum(pieces, np.ceil(mesh.widths / mesh.horizon * 20).astype(np.intp))
        return iterate.on(Mesh.plain(mesh.split(pieces).breaks, FIRST_DEGREE, self._linear))
