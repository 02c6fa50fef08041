"""Reaching the optimum on one mesh: the quick way first, and a safer one when that fails."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from covidocp.model.method import Settings
from covidocp.model.problem import Problem
from covidocp.simulation.margins import Sizes

from .condensed.descent import ROUGH_GAIN, descend, unresolved
from .condensed.equations import Point
from .condensed.newton import newton
from .iterate import Iterate
from .mesh import DEGREE, Mesh
from .nlp.ipopt import Effort, Stalled
from .nlp.transcription import Transcription


def is_plain(problem: Problem, mesh: Mesh) -> bool:
    """Whether the controls' bounds are all that constrains the NLP, besides the equations."""
    return not (problem.constraints or problem.horizon.free or mesh.shapes.any() or mesh.junctions.any())


def solve_mesh(
    nlp: Transcription, problem: Problem, guess: Iterate, sizes: Sizes, effort: Effort, settings: Settings
) -> Iterate:
    """Raises Stalled where nothing works."""
    if not is_plain(problem, guess.mesh):
        return _unpinning(nlp, problem, guess, sizes, effort, settings)

    cold = guess.costates is None
    # Options for IPOPT are a wish that IPOPT does the work.
    condensed = nlp.condenses and guess.mesh.degree == DEGREE and not settings.options

    def descended(start: Iterate, gain: float) -> Iterate | None:
        return descend(Point.of(nlp.elements, problem, start), start, sizes, gain, settings)

    def nearby(start: Iterate, iterations: int) -> Iterate | None:
        """The optimum, if it is as close to `start` as it should be."""
        assert start.costates is not None
        size = max(abs(start.objective), 1e-4 * sizes.objective) if cold else sizes.objective
        scaled = Sizes(size, sizes.constraints, np.maximum(np.abs(start.x).max(axis=(0, 1)), 1e-3 * sizes.states))
        with contextlib.suppress(np.linalg.LinAlgError, Stalled):
            if condensed:
                point = Point.of(nlp.elements, problem, start)
                return newton(point, start.costates, scaled, effort.last_step, settings)
            brief = Effort(min(effort.start, 1e-5), effort.end, iterations)
            if start.mesh.degree == DEGREE:
                return nlp.solve(problem, start, scaled, brief, settings)
            for _ in range(3):  # on a first mesh IPOPT may cheat; then it gets a finer one there
                found = nlp.solve(problem, start, scaled, brief, settings)
                if not abs(found.objective - start.objective) < size / 20:
                    break
                rough = unresolved(Point.of(nlp.elements, problem, found), found.costates, scaled)
                if not rough.any():
                    return found
                start = start.on(start.mesh.split(1 + 2 * rough))
        return None

    start = descended(guess, ROUGH_GAIN) if cold else guess
    if start is not None:
        if found := nearby(start, 25):
            return found
        if better := descended(start, 1e-7 if cold else min(1e-9, settings.tol / 10)):
            if cold:
                return better  # good enough to choose the next mesh by
            if found := nearby(better, 60):
                return found
            guess = better
    return _unpinning(nlp, problem, guess, sizes, effort, settings)


def _unpinning(
    nlp: Transcription, problem: Problem, guess: Iterate, sizes: Sizes, effort: Effort, settings: Settings
) -> Iterate:
    if guess.pins is not None:
        with contextlib.suppress(Stalled):
            return nlp.solve(problem, guess, sizes, dataclasses.replace(effort, iterations=40), settings)
    return nlp.persist(problem, dataclasses.replace(guess, pins=None), sizes, effort, settings)
