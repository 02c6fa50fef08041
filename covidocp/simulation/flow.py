"""Integrating a problem's equations under a given control, with adaptive Runge-Kutta steps."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping

import casadi as ca
import numpy as np

from covidocp.base.errors import InputError, finite, unknown
from covidocp.base.frozen import Array
from covidocp.model.compiled import Buffered, EvaluationError
from covidocp.model.equations import rows
from covidocp.model.method import ControlLaw
from covidocp.model.piecewise import NUDGE, Piecewise, lobatto, subdivide
from covidocp.model.problem import Problem

NODES = lobatto(9)
LARGEST = 1e150  # a value beyond it has blown up: its square would overflow, and make every error look small
MOST_INTERVALS = 20_000


class BlowUp(RuntimeError):
    """The integration could not go on."""

    def __init__(self, reason: str, after: float) -> None:
        super().__init__(f"{reason} after t = {after:.4g}")


class Flow:
    """Integrates the states, the running cost and the integral constraints' left sides, in that order.

    Each interval is integrated by itself, since the control may jump at a break, and with errors measured against
    each state's size there: an infected class that has fallen by ten decades is still followed to full accuracy.
    """

    @classmethod
    def of(cls, problem: Problem) -> Flow:
        return problem.equations.tool(cls, problem)

    def __init__(self, problem: Problem) -> None:
        s = self._symbols = problem.symbols
        rates = ca.densify(ca.vertcat(s.dynamics, s.running, rows(s.left, problem.indices("integral"))))
        self._size = rates.numel()
        self._rates = ca.Function("rates", s.arguments, [rates])
        # Rounding in the terms of an equation limits the accuracy of a state that is their small difference.
        xu = ca.vertcat(s.x, s.u)
        terms = ca.fabs(rates) + ca.mtimes(ca.fabs(ca.jacobian(rates, xu)), ca.fabs(xu))
        self._sizes = ca.Function("terms", s.arguments, [ca.densify(terms)])
        self._terms = Buffered(self._sizes)
        self._integrators: dict[tuple[str, int, float], Buffered] = {}
        self._odes: dict[int, ca.Function] = {}

    def __call__(self, problem: Problem, controls: Piecewise, rtol: float, deadline: float = math.inf) -> Piecewise:
        """The integrated values on NODES of each interval of `controls`, which are clipped to their bounds."""
        count, n = len(controls.nodes), len(problem.states)
        lower, upper = problem.bounds
        coefficients = powers(controls)
        middles = np.clip(controls.sample(np.array([0.5]))[:, 0], lower, upper)
        t, x, u, p, tf = self._terms.inputs
        p[:], tf[:] = problem.p, controls.breaks[-1]
        common = np.concatenate([p, tf, lower, upper])
        values = np.empty((len(coefficients), len(NODES), self._size))
        y = np.concatenate([problem.x0, np.zeros(self._size - n)])
        schemes = ["erk", "rosenbrock"]
        for k, (start, width) in enumerate(zip(controls.breaks, controls.widths, strict=False)):
            if time.perf_counter() > deadline:
                raise TimeoutError
            t[:], x[:], u[:] = start + width / 2, y[:n], middles[k]
            scale = 1e-4 * (np.abs(y) + width * self._terms()[0])
            if not 1e-250 < scale.min() <= scale.max() < np.inf:
                known = np.isfinite(scale) & (scale > 0)
                scale = np.where(known, np.maximum(scale, 1e-250), 1e-6 * max(scale[known], default=1.0))
            arguments = np.concatenate([common, [start, width], coefficients[k], scale])
            while True:
                integrator = self._integrator(schemes[0], count, rtol)
                integrator.inputs[0][:], integrator.inputs[2][:] = y / scale, arguments
                try:
                    values[k, 0], values[k, 1:] = y, integrator()[0].reshape(-1, self._size) * scale
                    break
                except EvaluationError:
                    schemes.pop(0)  # too many explicit steps: the equations may be stiff
                    if not schemes:
                        raise BlowUp("the equations blow up or become undefined", start) from None
            y = values[k, -1]
            if not np.abs(y).max() < LARGEST:
                raise BlowUp("the equations blow up or become undefined", start)
        return Piecewise(controls.breaks, NODES, values)

    def resolved(
        self, problem: Problem, controls: Piecewise, accuracy: float, deadline: float = math.inf
    ) -> tuple[Piecewise, Piecewise]:
        """The integrated values and the controls, on breaks fine enough to interpolate to `accuracy`."""
        for _ in range(12):
            values = self(problem, controls, max(accuracy / 100, 1e-13), deadline)
            local = np.abs(values.values).max(axis=1)
            roughness = values.tail() / (local + 1e-6 * local.max(axis=0) + 1e-300) / accuracy
            pieces = np.ceil(np.clip(roughness.max(axis=1), 1, 1e5) ** (1 / 7)).astype(int)
            if pieces.max() == 1 or pieces.sum() > MOST_INTERVALS:
                break
            controls = controls.on(subdivide(controls.breaks, pieces), controls.nodes)
        return values, controls.on(values.breaks, controls.nodes)

    def _integrator(self, scheme: str, count: int, rtol: float) -> Buffered:
        key = scheme, count, rtol
        if key not in self._integrators:
            if count not in self._odes:
                self._odes[count] = self._ode(count)
            options = {"reltol": rtol, "abstol": rtol, "show_eval_warnings": False, "max_num_steps": 3000}
            integrator = ca.integrator("flow", scheme, self._odes[count], 0.0, NODES[1:].tolist(), options)
            self._integrators[key] = Buffered(integrator)
        return self._integrators[key]

    def within_interval(self, count: int) -> tuple[ca.Function, ca.Function]:
        """The rates, and the sizes of their terms, in a time that runs from 0 to 1 across an interval.

        Both take that time, the values, and (p, tf, the bounds, the interval's start and width, the `powers` of a
        control with `count` nodes).
        """
        s = self._symbols
        m = s.u.numel()
        tau, y, start, width = ca.SX.sym("tau"), ca.SX.sym("y", self._size), ca.SX.sym("start"), ca.SX.sym("width")
        lower, upper, coefficients = ca.SX.sym("lower", m), ca.SX.sym("upper", m), ca.SX.sym("powers", m, count)
        u, z = coefficients[:, 0], 2 * tau - 1
        for j in range(1, count):
            u = u * z + coefficients[:, j]
        point = (
            start + ca.fmax(width * tau, NUDGE * s.tf),
            y[: s.x.numel()],
            ca.fmin(ca.fmax(u, lower), upper),
            s.p,
            s.tf,
        )
        inputs = [tau, y, ca.vertcat(s.p, s.tf, lower, upper, start, width, ca.vec(coefficients))]
        rates, terms = (ca.Function("within", inputs, [width * each(*point)]) for each in (self._rates, self._sizes))
        return rates, terms

    def _ode(self, count: int) -> ca.Function:
        rates = self.within_interval(count)[0]
        (tau, y, arguments), scale = rates.sx_in(), ca.SX.sym("scale", self._size)
        ode = {"t": tau, "x": y, "p": ca.vertcat(arguments, scale), "ode": rates(tau, y * scale, arguments) / scale}
        ode |= {name: ca.SX(0, 1) for name in ("z", "u", "alg", "quad", "zero")}
        return ca.Function("ode", ode, ca.dyn_in(), ca.dyn_out())


def powers(controls: Piecewise) -> Array:
    """A row an interval: the coefficients of the controls in a time from -1 to 1, the highest power first."""
    return (np.linalg.inv(np.vander(2 * controls.nodes - 1)) @ controls.values).reshape(len(controls.values), -1)


def sample_controls(problem: Problem, laws: Mapping[str, ControlLaw], default: Array, breaks: Array) -> Piecewise:
    """Constants or functions of time as polynomials, on breaks that close in on any jump. Others take `default`."""
    for name in laws:
        if name not in problem.controls:
            raise unknown("control", name, problem.controls)
    for _ in range(40):
        t = breaks[:-1, None] + np.diff(breaks)[:, None] * NODES
        columns = [_law(name, laws.get(name, value), t) for name, value in zip(problem.controls, default, strict=True)]
        controls = Piecewise(breaks, NODES, np.stack(columns, axis=-1) if columns else np.empty((*t.shape, 0)))
        rough = (controls.tail() > 1e-10 * np.abs(controls.values).max(axis=(0, 1))).any(axis=1)
        rough &= controls.widths > 1e-11 * breaks[-1]
        if not rough.any() or len(breaks) > MOST_INTERVALS / 4:
            break
        breaks = subdivide(breaks, 1 + rough)
    return controls


def _law(name: str, law: ControlLaw, t: Array) -> Array:
    if not callable(law):
        return np.full(t.shape, finite(f"The control {name}", law))
    try:
        values = np.broadcast_to(np.asarray(law(t.ravel()), dtype=float), t.size)
    except (TypeError, ValueError):  # a function of one time, not of an array
        values = np.array([law(moment) for moment in t.ravel().tolist()], dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"The control {name} is not a finite number at t = {t.ravel()[~np.isfinite(values)][0]:g}.")
    return values.reshape(t.shape)
