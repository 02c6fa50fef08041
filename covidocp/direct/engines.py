"""Reaching the optimum on one mesh: the quickest way first, and a safer one when that fails."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covidocp.model.method import Settings
from covidocp.model.problem import Problem
from covidocp.simulation.margins import Sizes

from .condensed.approach import BARRIER, approach
from .condensed.descent import descend
from .condensed.equations import Point
from .condensed.interior import interior
from .condensed.newton import newton
from .condensed.stages import Stages
from .iterate import Effort, Iterate, Stalled
from .levers import Levers
from .mesh import Flags, Mesh
from .nlp.transcription import Transcription
from .structure.jumps import untangled
from .structure.valleys import Valleys

log = logging.getLogger(__name__)

MOST_UNTANGLING = 3  # solves on one mesh


@dataclass(frozen=True)
class Engines:
    """Unless the method `condenses`, each answer comes from IPOPT, and the others only lead it there."""

    nlp: Transcription
    valleys: Valleys
    condenses: bool
    problem: Problem
    linear: Flags
    settings: Settings

    def is_plain(self, mesh: Mesh) -> bool:
        """Whether every control has a law, and its bounds are all that constrains the NLP besides the equations."""
        problem = self.problem
        stepwise = any(control.stepwise for control in problem.controls.values())
        return not (problem.constraints or problem.horizon.free or stepwise or self.linear.any() or mesh.junctions.any())

    def solve(self, guess: Iterate, sizes: Sizes, effort: Effort, damping: float = 0.0) -> Iterate:
        """With each control in the deepest valley of the Hamiltonian. Raises Stalled where nothing works."""
        iterate = self._locally(guess, sizes, dataclasses.replace(effort, damping=damping))
        for _ in range(MOST_UNTANGLING):
            if (again := untangled(self.problem, self.valleys, iterate)) is None:
                break
            log.info("Moving the controls to deeper valleys of the Hamiltonian")
            try:
                iterate = self._locally(again, sizes, effort)
            except Stalled:
                break
        return iterate

    def _locally(self, guess: Iterate, sizes: Sizes, effort: Effort) -> Iterate:
        ways: list[Callable[[Iterate, Sizes, Effort], Iterate]] = [self._interior, self._ipopt]
        if self.is_plain(guess.mesh):
            ways = [self._descent if effort.gain else self._newton, *ways]
        if not (self.condenses or effort.gain):
            ways = [self._brief_ipopt, *ways[:-1]]
        failures = []
        for way in ways:
            try:
                iterate = way(guess, sizes, effort)
            except Stalled as failure:
                log.info("%s gave up: %s", way.__doc__, failure)
                failures.append(failure)
                if self.settings.seconds_left <= 0:
                    break
            else:
                log.info("%s took %d steps", way.__doc__, iterate.iterations)
                led = not self.condenses and way != self._brief_ipopt
                return dataclasses.replace(iterate, provisional=True) if led else iterate
        raise Stalled(str(failures[-1]), any(failure.runaway for failure in failures))

    def _newton(self, guess: Iterate, sizes: Sizes, effort: Effort) -> Iterate:
        """Newton's method"""
        try:
            found = guess.costates is not None and newton(self._point(guess), guess.costates, sizes, effort.last_step, self.settings)
        except np.linalg.LinAlgError:
            found = None
        if not found:
            raise Stalled("there is no strict minimum close by")
        return found

    def _descent(self, guess: Iterate, sizes: Sizes, effort: Effort) -> Iterate:
        """The descent"""
        found = descend(self._point(guess), guess, sizes, effort.gain, self.settings, effort.damping)
        if found is None:
            raise Stalled("the equations have no solution on this mesh")
        return found

    def _interior(self, guess: Iterate, sizes: Sizes, effort: Effort) -> Iterate:
        """The interior-point method"""
        try:
            if guess.costates is None:
                guess = approach(self.nlp.elements, self.problem, guess, sizes, self._springs(guess.mesh), self.settings, effort.damping)
                log.info("The approach took %d steps", guess.iterations)
                sizes, effort = guess.sizes(self.problem), dataclasses.replace(effort, start=BARRIER)
            levers = Levers.of(self.problem, guess, sizes, springs=self._springs(guess.mesh))
            return interior(Stages(self.nlp.elements, self.problem, levers, sizes), guess, sizes, effort, self.settings)
        except np.linalg.LinAlgError:
            raise Stalled("the equations are singular on this mesh") from None

    def _ipopt(self, guess: Iterate, sizes: Sizes, effort: Effort) -> Iterate:
        """IPOPT"""
        return self.nlp.solve(self.problem, guess, sizes, effort, self.settings, springs=self._springs(guess.mesh))

    def _brief_ipopt(self, guess: Iterate, sizes: Sizes, effort: Effort) -> Iterate:
        """IPOPT"""
        return self._ipopt(guess, sizes, dataclasses.replace(effort, iterations=80))

    def _springs(self, mesh: Mesh) -> NDArray[np.intp]:
        return (1 + self.linear) * (not self.is_plain(mesh))

    def _point(self, guess: Iterate) -> Point:
        return Point.of(self.nlp.elements, self.problem, guess)
