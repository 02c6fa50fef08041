"""Integrating a problem's equations under a given control, with adaptive steps that stop at every known break."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import casadi as ca
import numpy as np

from covidocp.base.frozen import Array
from covidocp.model.compiled import Buffered, EvaluationError
from covidocp.model.interrupts import heed
from covidocp.model.piecewise import Piecewise, merged, subdivide
from covidocp.model.problem import Problem

from .breaks import breaks_along, depends_on_course
from .extrapolation import Extrapolation, local_sizes
from .failure import BlowUp, why_stopped
from .laws import sample_controls
from .rates import LARGEST, NODES, Rates, arguments, on_known_breaks
from .survey import FINEST

__all__ = ["LARGEST", "NODES", "BlowUp", "Flow", "sample_controls"]

MOST_INTERVALS = 20_000
MOST_ROUNDS = 12  # of making the intervals finer
TIGHTEST = 1e-13
MOST_STEPS = {"erk": 400, "rosenbrock": 3000}  # between two nodes. More explicit ones are a sign of stiffness
SMALL = 40  # states. With more, entering CasADi's integrator costs less than filling in the extrapolation's steps
ROOM = 10  # the extrapolation's error estimate is that of the order below, so it is given more room


class Flow:
    """Integrates the states, the running cost and the integral constraints' left sides, in that order.

    Each interval is integrated by itself, since the control may jump at a break, and with errors measured against
    each state's size there: an infected class that has fallen by ten decades is still followed to full accuracy.
    Controls are clipped to their bounds. Raises BlowUp, or TimeoutError after the deadline.
    """

    @classmethod
    def of(cls, problem: Problem) -> Flow:
        return problem.equations.tool(cls, problem)

    def __init__(self, problem: Problem) -> None:
        self._rates, self._quick = Rates.of(problem), Extrapolation(problem)
        self._terms: dict[int, Buffered] = {}
        self._integrators: dict[tuple[str, int, float], Buffered] = {}
        self._odes: dict[int, ca.Function] = {}

    def __call__(self, problem: Problem, controls: Piecewise, rtol: float, deadline: float = math.inf) -> Piecewise:
        """The integrated values on NODES of each interval of `controls`."""
        finer = on_known_breaks(problem, controls)
        values = self._by_intervals(problem, finer, rtol, deadline)
        return values if finer is controls else values.on(controls.breaks, NODES)

    def outline(self, problem: Problem, controls: Piecewise, rtol: float, deadline: float = math.inf) -> Piecewise:
        """The values as quickly as can be, on breaks of their own: accurate at those, and rough between them."""
        if depends_on_course(problem):
            return self.resolved(problem, controls, 100 * rtol, deadline)[0]
        controls = on_known_breaks(problem, controls)
        steps = self._quick(problem, controls, ROOM * rtol, deadline)
        return (
            self._by_intervals(problem, controls, rtol, deadline, len(problem.states) <= SMALL)
            if steps is None
            else steps
        )

    def resolved(
        self,
        problem: Problem,
        controls: Piecewise,
        accuracy: float,
        deadline: float = math.inf,
        like: Piecewise | None = None,
    ) -> tuple[Piecewise, Piecewise]:
        """The integrated values and the controls, on breaks fine enough to interpolate to `accuracy`.

        It is quicker when given states that are `like` the true ones.
        """
        controls, rtol, n = on_known_breaks(problem, controls), max(accuracy / 100, TIGHTEST), len(problem.states)
        quick = n <= SMALL
        for _ in range(MOST_ROUNDS):
            steps = self._quick(problem, controls, ROOM * rtol, deadline) if quick else None
            values = None if steps is None else self._quick.filled(problem, steps, controls, accuracy, like)
            if values is None:
                values, quick = self._by_intervals(problem, controls, rtol, deadline, n <= SMALL), False
            roughness = (values.tail() / local_sizes(values)).max(axis=1) / accuracy
            roughness[values.widths < FINEST * np.ptp(values.breaks)] = 0.0  # these hold a jump
            breaks = subdivide(values.breaks, np.ceil(np.clip(roughness, 1, 1e5) ** (1 / 7)).astype(int))
            like = Piecewise(values.breaks, NODES, values.values[..., :n])
            breaks = breaks_along(problem, like, controls).into(breaks)
            if not len(values.breaks) < len(breaks) <= MOST_INTERVALS:
                break
            controls = controls.on(merged(breaks), controls.nodes)
        return values, controls.on(values.breaks, controls.nodes)

    def _by_intervals(
        self, problem: Problem, controls: Piecewise, rtol: float, deadline: float, stiff: bool = False
    ) -> Piecewise:
        rows, y = arguments(problem, controls), self._rates.initial(problem)
        values, count = np.empty((len(rows), len(NODES), len(y))), len(controls.nodes)
        schemes = ["rosenbrock"] if stiff else ["erk", "rosenbrock"]
        for k, row in enumerate(rows):
            for scheme, scale in self._attempts(schemes, problem, controls, k, y, row, rtol):
                heed(deadline)
                integrator = self._integrator(scheme, count, rtol)
                integrator.inputs[0][:], integrator.inputs[2][:] = y / scale, np.append(row, scale)
                with contextlib.suppress(EvaluationError):
                    values[k, 0], values[k, 1:] = y, integrator()[0].reshape(-1, len(y)) * scale
                    break
            if not (schemes and np.abs(values[k, -1]).max() < LARGEST):
                raise why_stopped(problem, controls, k, y)
            y = values[k, -1]
        return Piecewise(controls.breaks, NODES, values)

    def _attempts(
        self, schemes: list[str], problem: Problem, controls: Piecewise, k: int, y: Array, row: Array, rtol: float
    ) -> Iterator[tuple[str, Array]]:
        """Schemes and sizes below which errors count as absolute, to try in turn. A scheme that fails is dropped."""
        count = len(controls.nodes)
        if count not in self._terms:
            rates, terms = self._rates.within_interval(count)
            symbols = rates.sx_in()[1:]
            sizes = ca.fabs(symbols[0]) + ca.fmax(terms(0.5, *symbols), ca.fabs(rates(1, *symbols)))
            self._terms[count] = Buffered(ca.Function("sizes", symbols, [sizes]))
        self._terms[count].inputs[0][:], self._terms[count].inputs[1][:] = y, row
        scale = 1e-4 * self._terms[count]()[0]
        if not 1e-250 < scale.min() <= scale.max() < np.inf:
            known = np.isfinite(scale) & (scale > 0)
            scale = np.where(known, np.maximum(scale, 1e-250), 1e-6 * max(scale[known], default=1.0))
        while schemes:
            yield schemes[0], scale
            if ((floor := self._rates.floor(problem, controls, k, y, rtol)) > 100 * scale).any():
                yield schemes[0], np.maximum(scale, floor)
            schemes.pop(0)

    def _integrator(self, scheme: str, count: int, rtol: float) -> Buffered:
        key = scheme, count, rtol
        if key not in self._integrators:
            if count not in self._odes:
                self._odes[count] = self._ode(count)
            options = {"reltol": rtol, "abstol": rtol, "show_eval_warnings": False, "max_num_steps": MOST_STEPS[scheme]}
            integrator = ca.integrator("flow", scheme, self._odes[count], 0.0, NODES[1:].tolist(), options)
            self._integrators[key] = Buffered(integrator)
        return self._integrators[key]

    def _ode(self, count: int) -> ca.Function:
        rates = self._rates.within_interval(count)[0]
        (tau, y, row), scale = rates.sx_in(), ca.SX.sym("scale", self._rates.size)
        ode = {"t": tau, "x": y, "p": ca.vertcat(row, scale), "ode": rates(tau, y * scale, row) / scale}
        ode |= {name: ca.SX(0, 1) for name in ("z", "u", "alg", "quad", "zero")}
        return ca.Function("ode", ode, ca.dyn_in(), ca.dyn_out())
