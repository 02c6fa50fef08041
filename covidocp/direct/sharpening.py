"""When to try for exact passages between the arcs of linear controls, and whether to keep the result."""

from __future__ import annotations

import dataclasses
import logging
import math

from .iterate import Stalled
from .record import GOOD, Answer
from .state import Phase, State

log = logging.getLogger(__name__)

TRUSTED = 1e-5  # the error below which the arcs are likely to be right
MOST_PASSAGES = 12  # of one control; more are chatter
MOST_MESHES = 4
BLOAT = 1.5  # times the intervals: if the sharp mesh needs more, the arcs were not all that was wrong


class Sharpener:
    """Tries once when the arcs can be trusted, which may save several meshes, and once more at the end."""

    def __init__(self) -> None:
        self._early = self._late = True
        self._tried: list[Answer] = []

    def better(self, state: State, blunt: Answer) -> Answer | None:
        """A sharp answer that is done: by its own estimate, or by costing no more than one that meets the goal."""
        counts = [len(passages) for _, passages in blunt.arcs.values()] if blunt.shortfall < TRUSTED else []
        if state.phase not in (Phase.REFINE, Phase.POLISH) or not counts or max(counts) > MOST_PASSAGES:
            return None
        reached = state.goal.reached(blunt.estimate)
        if not (found := self._vouched(state, blunt)) and (self._early or (self._late and reached)):
            self._early, self._late = False, not reached
            found = self._sharpened(state, blunt) or self._vouched(state, blunt)
        return found

    def _vouched(self, state: State, blunt: Answer) -> Answer | None:
        return next(filter(state.accepts, (sharp.vouched_by(blunt) for sharp in reversed(self._tried))), None)

    def _sharpened(self, state: State, blunt: Answer) -> Answer | None:
        """Refined for as long as that helps."""
        state, answer, bar = dataclasses.replace(state, seen=[], roughness=math.inf), blunt, GOOD
        try:
            for _ in range(MOST_MESHES):
                state.refine(answer, sharp=True)
                if len(state.guess.mesh) > BLOAT * len(blunt.iterate.mesh) + 20:
                    break
                self._tried.append(answer := state.solve())
                count = len(answer.iterate.mesh)
                log.info("With its arcs fixed, the error on %d intervals is %.1e", count, answer.shortfall)
                if answer.iterate.objective - answer.doubt > blunt.iterate.objective + blunt.doubt:
                    break
                if state.is_done(answer):
                    return answer
                if not answer.shortfall < bar or state.accepts(answer.vouched_by(blunt)):
                    break
                bar = max(answer.shortfall / 3, state.goal.objective)
        except Stalled as failure:
            log.info("Fixing the arcs failed: %s", failure)
        return None
