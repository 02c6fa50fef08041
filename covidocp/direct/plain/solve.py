"""Solving one mesh of a plain problem."""

from __future__ import annotations

from covidocp.direct.iterate import Effort, Iterate, Stalled
from covidocp.direct.nlp.element import Elements
from covidocp.model.method import Settings
from covidocp.model.problem import Problem
from covidocp.simulation.margins import Sizes

from .descent import descend
from .newton import newton
from .point import Point


def solve_plain(
    elements: Elements, problem: Problem, guess: Iterate, sizes: Sizes, effort: Effort, settings: Settings
) -> Iterate:
    """By descent while only the shape of the answer is wanted, and then by Newton's method. Raises Stalled."""
    point = Point.of(elements, problem, guess)
    if effort.gain or guess.costates is None:
        if found := descend(point, guess, sizes, effort.gain, settings, effort.damping):
            return found
        raise Stalled("the equations have no solution on this mesh")
    if found := newton(point, guess.costates, sizes, effort.last_step, settings):
        return found
    raise Stalled("there is no strict minimum close by")
