"""One policy for many sets of values, in a time that grows only in proportion to their number.

Only a few rows are stacked: those that would break a constraint or cost the most, and for the mean a few whose
weighted costs have the same slopes in the policy as the mean of all. Every row is then simulated under the answer,
and the choice is mended until it holds.
"""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Mapping, Sequence

import numpy as np

from covidocp.base.errors import InputError
from covidocp.base.frozen import Array, Named
from covidocp.model.method import Guess, Settings
from covidocp.model.piecewise import Piecewise
from covidocp.model.problem import Problem
from covidocp.model.solution import Member, Solution, Status
from covidocp.reductions.quadrature import Slopes, weighted
from covidocp.reductions.reduction import choosing, laws_of
from covidocp.reductions.stack import Stack
from covidocp.reductions.tiers.periods import tiered
from covidocp.simulation.ensemble import by_risk
from covidocp.simulation.failure import BlowUp
from covidocp.simulation.margins import allowed_violation
from covidocp.simulation.pricing import Price, price

from .checked import checked
from .route import Route, loosened

FEW_STATES = 16  # a stack of no more is solved whole
ROUGH = 1e-4  # the tol while rows are still being added
FIRST_MISMATCH = 3e-3  # of the weighted slopes, relative to the mean's
EXACT = 1e-10  # a mismatch that is only rounding, as where the cost does not depend on the row
CAUTION = 10.0  # times the cost that a mismatch seems to have
MOST_ROUNDS = 20

log = logging.getLogger(__name__)


class Hedge:
    """`guarded` and `weights` are the rows in the stack. `curvature` turns a mismatch of the slopes into a cost."""

    def __init__(self, route: Route, problem: Problem, table: Sequence[Mapping[str, float]], risk: str) -> None:
        if tiered(problem) and problem.symbols.peak.numel():
            raise InputError(
                "Levels and a peak cannot both be solved over many rows. Limit the peak by a path constraint."
            )
        self.route, self.problem, self.table, self.risk = route, problem, table, risk
        self.rows = [problem.replace(set=values) for values in table]
        self.whole = bool(tiered(problem)) or len(table) * len(problem.states) <= FEW_STATES
        self.guarded = set(range(len(table))) if self.whole else self._tightest()
        self.weights = dict.fromkeys(self.guarded, 1 / len(self.guarded))
        self.curvature = np.nan
        self._earlier: list[tuple[Slopes, dict[int, float], bool]] = []

    def solve(self, settings: Settings, guess: Guess | None) -> Solution:
        rough, answer = not self.whole and settings.tol < ROUGH, None
        for _ in range(MOST_ROUNDS):
            rows = {r: self.rows[r] for r in sorted({*self.guarded, *self.weights})}
            stack = Stack(self.problem, rows, self.guarded, self.weights if self.risk == "mean" else None)
            own = loosened(settings, ROUGH) if rough else settings
            log.info("Solving a stack of %d of the %d rows, to a tol of %g.", len(rows), len(self.rows), own.tol)
            if isinstance(guess, Solution):
                guess = laws_of(guess, self.problem) if guess.has_trajectory else None
            candidates = self.route.candidates(stack.plainer, own, guess)
            inner = next(candidates) if rough else checked(candidates, own)
            if not inner.has_trajectory:
                if answer is None or inner.status == Status.INFEASIBLE:
                    return dataclasses.replace(inner, problem=self.problem, risk=self.risk)
                break
            try:
                answer, prices = self._priced(stack, inner, own)
                wanting = self._wanting(prices, own.tol)
                doubt = self._reweigh(stack, inner, prices, wanting, settings, steady=not (rough or wanting))
            except (BlowUp, TimeoutError) as error:
                if answer is None:
                    return self._failed(inner, error)
                break
            guess = answer = dataclasses.replace(answer, error=inner.error + doubt)
            if not (rough or wanting) and (answer.error <= settings.tol or inner.status != Status.OPTIMAL):
                return answer
            self.guarded |= wanting
            rough &= bool(wanting) or doubt > ROUGH
            if settings.seconds_left <= 0:
                break
        assert answer is not None
        late, broken = settings.seconds_left <= 0, sum(bool(member.breaks) for member in answer.members)
        message = "The time limit ran out" if late else "The solve stopped"
        message += f" while {broken} rows still broke a constraint." if broken else " before the policy had settled."
        message += " Raise it, or loosen tol." if late else " Loosen tol, or use fewer rows."
        return dataclasses.replace(
            answer, status=Status.INACCURATE, message=message, error=max(answer.error, 2 * settings.tol)
        )

    def _reweigh(
        self, stack: Stack, inner: Solution, prices: list[Price], wanting: set[int], settings: Settings, *, steady: bool
    ) -> float:
        """What the weights may have cost, relative to the objective. New ones are then chosen for the next round."""
        if self.whole or self.risk != "mean":
            return 0.0
        slopes = Slopes(self._chosen(stack, inner), stack.policy(inner), prices, settings)
        if self._earlier:
            before, weights, was_steady = self._earlier[-1]
            # Later on, the policy moves more for a new row or a tighter tol than for the weights.
            if len(self._earlier) <= 2 or was_steady:
                self.curvature = np.fmax(self.curvature, before.curvature(slopes, weights))
        self._earlier.append((slopes, self.weights, steady))
        mismatch = slopes.mismatch(self.weights)
        doubt = 0.0 if mismatch < EXACT else float(np.nan_to_num(CAUTION * self.curvature * mismatch**2, nan=np.inf))
        # The policy will move, and the slopes with it, so the weights are fitted with room to spare.
        needed = np.sqrt(settings.tol / (CAUTION * self.curvature + 1e-300)) / 10
        wanted = FIRST_MISMATCH if wanting or doubt > ROUGH else min(needed, mismatch / 3) if steady else needed
        self.weights = weighted(slopes, sorted(self.guarded | wanting), float(np.fmin(wanted, FIRST_MISMATCH)))
        return doubt

    def _failed(self, inner: Solution, error: Exception) -> Solution:
        message = f"In one of the rows {error}. Check its values."
        if isinstance(error, TimeoutError):
            message = "The time limit ran out before every row was simulated. Raise it."
        return Solution(self.problem, inner.method, Status.FAILED, message, risk=self.risk)

    def _tightest(self) -> set[int]:
        """To begin with: the row that fares worst under a middling policy, and those with the narrowest bounds."""
        problem, (lower, upper) = self.problem, np.array([row.bounds for row in self.rows]).swapaxes(0, 1)
        middling = np.where(
            np.isfinite(upper - lower).all(axis=0), 0.7 * lower.max(axis=0) + 0.3 * upper.min(axis=0), problem.idle
        )
        policy = Piecewise(np.array([problem.start, problem.horizon.value]), np.ones(1), middling[None, None])

        def badness(r: int) -> tuple[float, float]:
            try:
                found = price(self.rows[r], policy, ROUGH)
            except BlowUp:
                return np.inf, np.inf
            return max(found.missed / found.sizes.constraints, default=0.0), found.objective

        varying = (np.ptp(np.nan_to_num(lower), axis=0) > 0) | (np.ptp(np.nan_to_num(upper), axis=0) > 0)
        return {
            max(range(len(self.rows)), key=badness),
            *lower.argmax(axis=0)[varying].tolist(),
            *upper.argmin(axis=0)[varying].tolist(),
        }

    def _chosen(self, stack: Stack, inner: Solution) -> list[Problem]:
        return [choosing(row, stack.choices(inner)) for row in self.rows]

    def _priced(self, stack: Stack, inner: Solution, settings: Settings) -> tuple[Solution, list[Price]]:
        """The stack's answer, with every row simulated under it, and the problem's own values for the states."""
        policy, deadline = stack.policy(inner), settings.deadline + 0.5
        prices = [price(row, policy, settings.tol, deadline) for row in self._chosen(stack, inner)]
        own = price(choosing(self.problem, stack.choices(inner)), policy, settings.tol, deadline)
        members = tuple(
            Member(Named(values), found.objective, tuple(found.broken(settings.tol)))
            for values, found in zip(self.table, prices, strict=True)
        )
        objective = by_risk((member.objective for member in members), self.risk)
        return dataclasses.replace(
            stack.back(inner, own.states), objective=objective, members=members, risk=self.risk
        ), prices

    def _wanting(self, prices: list[Price], tol: float) -> set[int]:
        """Of the rows that are not guarded: the one that breaks each constraint most, and the one that costs most."""
        excess: Array = np.array([each.missed / each.sizes.constraints - allowed_violation(tol) for each in prices])
        if self.risk == "worst":
            costs = np.array([each.objective for each in prices])
            excess = np.column_stack(
                [excess, (costs - costs[list(self.guarded)].max()) / prices[0].sizes.objective - tol / 10]
            )
        excess[list(self.guarded)] = 0.0
        return set(excess.argmax(axis=0)[excess.max(axis=0) > 0].tolist())
