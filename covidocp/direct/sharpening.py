"""When to try for exact passages between the arcs of linear controls, and whether to keep the result."""

from __future__ import annotations

import dataclasses
import logging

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
        self._sharp: Answer | None = None

    def better(self, state: State, blunt: Answer) -> Answer | None:
        """A sharp answer that meets the goal."""
        counts = [len(passages) for _, passages in blunt.arcs.values()] if blunt.shortfall < TRUSTED else []
        if state.phase not in (Phase.REFINE, Phase.POLISH) or not counts or max(counts) > MOST_PASSAGES:
            return None
        reached = state.goal.reached(blunt.estimate)
        if not (found := self._accepted(state, blunt)) and (self._early or (self._late and reached)):
            self._early, self._late, self._sharp = False, not reached, _sharpened(state, blunt)
            found = self._accepted(state, blunt)
        return found

    def _accepted(self, state: State, blunt: Answer) -> Answer | None:
        """By its own estimate, or by costing no more than an answer that meets the goal."""
        sharp = self._sharp
        if sharp is None or sharp.iterate.objective - sharp.doubt > blunt.iterate.objective + blunt.doubt:
            return None
        return next(filter(state.accepts, (sharp, sharp.vouched_by(blunt))), None)


def _sharpened(state: State, blunt: Answer) -> Answer | None:
    """Refined for as long as that helps."""
    state, answer, bar = dataclasses.replace(state, shortfalls=[]), None, GOOD
    try:
        for _ in range(MOST_MESHES):
            state.refine(answer or blunt, sharp=True)
            if len(state.guess.mesh) > BLOAT * len(blunt.iterate.mesh) + 20:
                break
            answer = state.solve()
            log.info(
                "With its arcs fixed, the error on %d intervals is %.1e", len(answer.iterate.mesh), answer.shortfall
            )
            if state.accepts(answer) or not answer.shortfall < bar:
                break
            bar = max(answer.shortfall / 3, state.goal.objective)
    except Stalled as failure:
        log.info("Fixing the arcs failed: %s", failure)
    return answer if answer and answer.shortfall < GOOD else None
