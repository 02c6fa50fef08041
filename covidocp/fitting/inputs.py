"""What a fit is asked for, and the refusals that come before its search."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from covidocp.base.errors import InputError, unknown
from covidocp.model.problem import Problem

from .likelihoods import LIKELIHOODS
from .observations import Observations
from .predictions import Predictions
from .unknowns import Unknowns

MOST_DRAWS = 100_000
PAIR = re.compile(r"((?:[<>=!]=|[^=])*)=?(.*)", re.DOTALL)  # split at the first = that is no part of a comparison


def check_options(problem: Problem, likelihood: str, scale: str, draws: int, seed: int) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"fit takes a Problem, not {problem!r}. Get one from covidocp.load or Model.build.")
    if likelihood not in LIKELIHOODS:
        raise unknown("likelihood", likelihood, LIKELIHOODS)
    if likelihood != "normal" and scale != "max":
        raise InputError(f"--scale is for the normal likelihood; the {likelihood} one has its own. Leave it out.")
    for option, value in (("--draws", draws), ("--seed", seed)):
        if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < 0:
            raise InputError(f"{option} takes a whole number that is not negative, not {value!r}.")
    if draws > MOST_DRAWS:
        raise InputError(f"--draws takes at most {MOST_DRAWS:,}, since each is a fit of its own. Ask for fewer.")


def paired(observe: Mapping[str, str] | Iterable[str]) -> dict[str, str]:
    if isinstance(observe, Mapping):
        items = [(str(left), str(right)) for left, right in observe.items()]
    else:
        texts = [observe] if isinstance(observe, str) else observe or ()
        items = [(match[1], match[2]) for text in texts if (match := PAIR.fullmatch(str(text)))]
    pairs = {left.strip(): right.strip() for left, right in items}
    if not pairs or not all(left and right for left, right in pairs.items()):
        raise InputError('Pair each expression with its columns, as in --observe "I=confirmed - recovered".')
    if len(pairs) < len(items):
        raise InputError("An expression is observed twice. Give each once; to add columns, write I=first + second.")
    return pairs


def refuse_too_few(problem: Problem, seen: Observations, unknowns: Unknowns, series: Sequence[str]) -> None:
    known = ~np.isnan(seen.values)
    for column, some in zip(series, known.T, strict=True):
        if not some.any():
            raise InputError(f"'{column}' is negative throughout, so it holds no counts. Use --likelihood normal.")
    if known.sum() < len(unknowns.names) or seen.last == problem.start:
        raise InputError(
            f"{known.sum()} values, the last at t = {seen.times[-1]:g}, are too few to fit "
            f"{', '.join(unknowns.names)}. Free fewer, or widen --from and --to."
        )


def refuse_open_decisions(problem: Problem, observed: Sequence[str], unknowns: Unknowns, seen: Observations) -> None:
    """A decision is still to be made, so its value is only a guess, on which the past must not depend."""
    for name in (name for name in problem.decisions if name not in unknowns.names):
        decision, guess = problem.decisions[name], problem.parameters[name].value
        predict = Predictions(problem, [*observed, *problem.states], [name], seen.times, (seen.begins, seen.ends))
        usual, *others = (predict(np.array([value]))[0] for value in (guess, decision.lower, decision.upper))
        if any((np.abs(other - usual) > 1e-5 * np.nanmax(np.abs(usual), axis=0)).any() for other in others):
            raise InputError(
                f"{name} is a decision, and changes the model within the time of the data. Give the value that it had "
                f"with --set {name}=VALUE, estimate it with --free, or bound it so that it acts only later."
            )
