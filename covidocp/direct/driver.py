"""A direct method: start, solve, estimate the error, refine, and offer the answer to be certified."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterator
from typing import ClassVar

from covidocp.model.method import Guess, Settings
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution

from .engines import Engines
from .error.estimate import Estimator
from .iterate import Stalled
from .nlp.element import Elements
from .nlp.transcription import Transcription
from .record import Answer, Record
from .starts.order import Start, starts
from .starts.warm import Memory
from .state import State
from .verdict import solution, verdict

log = logging.getLogger(__name__)

MOST_SHARP_MESHES = 4
GOOD = 1e-4  # once an answer is this close, another start would only stall where the first did
MOST_STARTS = 3  # that may fail after one has come close


class Direct:
    name: ClassVar[str]
    transcription: ClassVar[type[Transcription]]
    condenses: ClassVar[bool] = False  # whether the condensed methods solve this transcription's equations

    def __init__(self, problem: Problem) -> None:
        self.nlp = self.transcription(Elements(problem))
        self.estimator = Estimator(problem, self.nlp.elements.on_states)
        self.memory = Memory()

    def candidates(self, problem: Problem, settings: Settings, guess: Guess | None) -> Iterator[Solution]:
        record = Record(problem, settings)
        try:
            for start in starts(record, guess, self.memory, self.nlp):
                try:
                    yield from self._follow(record, start)
                except Stalled as failure:
                    record.fail(failure)
                good = record.best is not None and record.best.shortfall < GOOD and not start.warm
                if good or settings.seconds_left <= 0 or (record.close and len(record.failures) >= MOST_STARTS):
                    break
        except TimeoutError:
            log.info("The time limit ran out in a simulation")
        yield verdict(record, self.name)

    def _follow(self, record: Record, start: Start) -> Iterator[Solution]:
        """Ends only by raising Stalled, or by not being resumed."""
        state, answer = self._best_rival(record, start)
        while True:
            record.add(answer)
            if state.wants_sharp(answer):
                state.sharp = self._sharpened(state, answer)
            if sharp := state.sharp_for(answer):
                record.add(answer := sharp)
            if state.is_done(answer):
                candidate = solution(record, self.name, answer)
                self.memory.keep(candidate, answer, start.warm)
                yield candidate
                state.tighten(answer)  # the check has refused it
            state.refine(answer)
            answer = self._solve(state)

    def _sharpened(self, state: State, blunt: Answer) -> Answer | None:
        """The answer with exact passages between its arcs, refined for as long as that helps."""
        trial, answers = dataclasses.replace(state, shortfalls=[]), [blunt]
        try:
            while len(answers) <= MOST_SHARP_MESHES and (len(answers) == 1 or not state.accepts(answers[-1])):
                trial.refine(answers[-1], sharp=True)
                answer = self._solve(trial)
                log.info("With its arcs fixed, the error on %d intervals is %.1e", len(answer.iterate.mesh), answer.shortfall)
                if not answer.shortfall < max(answers[-1].shortfall / 3 if answers[1:] else GOOD, state.goal.objective):
                    return answer if answer.shortfall < GOOD else None
                answers.append(answer)
        except Stalled as failure:
            log.info("Fixing the arcs failed: %s", failure)
        return answers[-1] if answers[1:] else None

    def _solve(self, state: State) -> Answer:
        iterate = state.engines.solve(state.guess, state.sizes, state.effort)
        return Answer(state.problem, iterate, self.estimator(state.problem, iterate, strict=state.strict), state.engines.linear)

    def _best_rival(self, record: Record, start: Start) -> tuple[State, Answer]:
        """Each is solved on its first mesh, and refined for as long as it cannot be told from the best."""
        problem, settings = record.problem, record.settings
        linear = self.estimator.linear(problem, start.rivals[0])
        # Options for IPOPT are a wish that IPOPT does the work.
        engines = Engines(
            self.nlp, self.estimator.valleys, self.condenses and not settings.options, problem, linear, settings
        )
        found, failure = [], Stalled("there is no start")
        for rival in start.rivals:
            try:
                state = State.first(engines, rival, start)
                found.append((state, self._solve(state)))
            except Stalled as stalled:
                failure = stalled
        if not found:
            raise failure
        best = found[0]
        for other in found[1:]:
            best = self._better(best, other)
        return best

    def _better(self, *pair: tuple[State, Answer]) -> tuple[State, Answer]:
        first, second = pair
        while first[1].rivals(second[1]):
            first, second = sorted((first, second), key=lambda each: -each[1].shortfall)
            try:
                first[0].refine(first[1])
                first = first[0], self._solve(first[0])
            except Stalled:
                return second
        log.info("The rival starts lead to %.6g and %.6g", first[1].iterate.objective, second[1].iterate.objective)
        return min(first, second, key=lambda each: each[1].iterate.objective)
