"""The former face of `breaks`."""

from __future__ import annotations

import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.problem import Problem

from .breaks import has_corners, known_breaks


class Steps:
    @classmethod
    def of(cls, problem: Problem) -> Steps:
        return cls(problem)

    def __init__(self, problem: Problem) -> None:
        self.corners = has_corners(problem)

    def times(self, problem: Problem) -> Array:
        return np.zeros(0) if problem.horizon.free else known_breaks(problem).times
