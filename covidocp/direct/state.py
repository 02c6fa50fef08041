"""Where one start has got to, and what its next mesh must achieve."""

from __future__ import annotations

import dataclasses
import logging
import math
from dataclasses import dataclass, field
from enum import Enum

from covidocp.model.problem import Problem
from covidocp.simulation.margins import Sizes

from .condensed.interior import K
from .engines import Engines
from .error.goal import Goal
from .error.refinement import refine
from .iterate import Effort, Iterate, Stalled
from .record import Answer
from .starts.order import Start
from .starts.simulated import fine_throughout
from .structure.known import with_known_breaks

log = logging.getLogger(__name__)

PATIENCE = 3  # meshes, in which the error must halve
MOST_INTERVALS, MOST_VARIABLES = 3000, 400_000
MOST_POLISHING = 3  # meshes spent on the trajectories once the objective is within tol
TRUSTED = K("TR", 1e-5)  # the error below which the arcs are likely to be right
MOST_PASSAGES = 12  # of one control; more are chatter
WARM_ERROR = 1e-2  # what a change in the values is taken to leave
GUESS_DAMPING = 100.0  # so that the first steps do not leap from a guess into the basin of another optimum


class Phase(Enum):
    SCREEN = "telling rival starts apart"
    SURVEY = "finding the shape of the answer"
    REFINE = "refining until the objective is within tol"
    POLISH = "refining the trajectories"
    TIGHTEN = "refining further, since the check refused"


@dataclass
class State:
    engines: Engines
    guess: Iterate  # on the mesh that is to be solved next
    sizes: Sizes
    goal: Goal
    phase: Phase
    error: float  # of the guess
    damping: float = 0.0
    polishing: int = 0
    sharpenings: int = 0
    sharp: Answer | None = None
    shortfalls: list[float] = field(default_factory=list)

    @classmethod
    def first(cls, engines: Engines, guess: Iterate, start: Start) -> State:
        problem, mesh = engines.problem, guess.mesh
        if not (start.warm or engines.is_plain(mesh)):
            mesh = fine_throughout(problem, guess, engines.linear)
        guess, goal = guess.on(with_known_breaks(problem, mesh)), Goal(engines.settings.tol, start.warm)
        phase, error = (
            (Phase.REFINE, WARM_ERROR) if start.warm else (Phase.SCREEN if start.rivals[1:] else Phase.SURVEY, math.inf)
        )
        return cls(engines, guess, guess.sizes(problem), goal, phase, error, GUESS_DAMPING * start.guessed)

    @property
    def problem(self) -> Problem:
        return self.engines.problem

    @property
    def strict(self) -> bool:
        return self.phase == Phase.TIGHTEN

    @property
    def effort(self) -> Effort:
        """The barrier starts about as wrong as the guess is, and ends no lower than this mesh can use."""
        if self.phase == Phase.SCREEN:
            return Effort(1e-2, 1e-2, 100, gain=1e-2, damping=self.damping)
        if self.phase == Phase.SURVEY:
            return Effort(1e-2, K("E1", 1e-3), 100, gain=K("SG", 1e-4), damping=self.damping)
        start, end = min(self.error / K("ST", 3), 1e-2), max(self.goal.tol / 30, min(self.error, 0.1) / K("EN", 1e3))
        if self.engines.is_plain(self.guess.mesh):
            end = self.goal.tol / 100
        if self.guess.pins is not None:
            return Effort(max(start, 1e-7), self.goal.tol / 30, 30)
        return Effort(start, end, 100, last_step=min(7 * self.goal.controls, 3e-3))

    def wants_sharp(self, answer: Answer) -> bool:
        """Once when the arcs can be trusted, and once more when nothing else is left to do."""
        counts = [len(passages) for _, passages in answer.arcs.values()]
        if self.phase in (Phase.SCREEN, Phase.SURVEY) or not 0 <= max(counts, default=-1) <= MOST_PASSAGES or answer.iterate.pins is not None:
            return False
        wanted = (self.sharpenings == 0 and answer.shortfall < TRUSTED) or (self.sharpenings < 2 and self.goal.reached(answer.estimate) and not self.sharp_for(answer))
        self.sharpenings += wanted * (1 + self.goal.reached(answer.estimate))
        return wanted

    def sharp_for(self, blunt: Answer) -> Answer | None:
        """The sharp answer, if it meets the goal: by its own estimate, or by costing no more than one that does."""
        if self.sharp is None or self.sharp.iterate.objective - self.sharp.doubt > blunt.iterate.objective + blunt.doubt:
            return None
        estimate = self.sharp.estimate
        excess = max(self.sharp.iterate.objective - blunt.iterate.objective, 0.0) / estimate.sizes.objective
        vouched = dataclasses.replace(estimate, gaps=0 * estimate.gaps, barrier=blunt.shortfall + excess)
        options = self.sharp, dataclasses.replace(self.sharp, estimate=vouched)
        return next(filter(self.accepts, options), None)

    def accepts(self, answer: Answer) -> bool:
        return self.goal.reached(answer.estimate) and self.goal.polished(answer.estimate) and not answer.iterate.provisional

    def is_done(self, answer: Answer) -> bool:
        if (
            self.phase in (Phase.SCREEN, Phase.SURVEY)
            or answer.iterate.provisional
            or not self.goal.reached(answer.estimate)
        ):
            return False
        self.polishing += 1
        if self.goal.polished(answer.estimate) or self.polishing > MOST_POLISHING:
            return True
        self._enter(Phase.POLISH)
        return False

    def tighten(self, answer: Answer) -> None:
        self.goal = self.goal.tightened(answer.estimate.error, self.engines.settings.tol)
        self.polishing, self.shortfalls, self.sharp, self.sharpenings = MOST_POLISHING - 1, [], None, 1
        self._enter(Phase.TIGHTEN)

    def refine(self, answer: Answer, sharp: bool = False) -> None:
        """Raises Stalled if that is of no use."""
        if self.phase == Phase.SCREEN:
            self.guess, self.sizes = answer.iterate, answer.estimate.sizes
            return self._enter(Phase.SURVEY)
        errors = self.shortfalls = [*self.shortfalls, answer.shortfall]
        if len(errors) > PATIENCE and not min(errors) < min(errors[:-PATIENCE]) / 2:
            raise Stalled("finer meshes no longer lower it")
        guess = refine(answer, self.goal, sharp)
        if len(guess.mesh) > MOST_INTERVALS or guess.x.size + guess.u.size > MOST_VARIABLES:
            raise Stalled(f"the mesh would pass {MOST_INTERVALS} intervals or {MOST_VARIABLES} variables")
        self.guess, self.sizes, self.error, self.damping = guess, answer.estimate.sizes, answer.estimate.error, 0.0
        self._enter(Phase.REFINE)

    def _enter(self, phase: Phase) -> None:
        if list(Phase).index(phase) > list(Phase).index(self.phase):
            self.phase = phase
            log.info("Now %s", phase.value)
