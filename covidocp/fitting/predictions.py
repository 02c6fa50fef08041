"""What the model predicts for the observed expressions, with exact derivatives by the unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import casadi as ca
import numpy as np

from covidocp.base.errors import InputError
from covidocp.base.frozen import Array
from covidocp.model.compiled import EvaluationError, Pointwise, call
from covidocp.model.equations import column
from covidocp.model.expression import parse
from covidocp.model.following import following
from covidocp.model.problem import Problem

TOLERANCE = 1e-8
EXPLICIT_STEPS = 4000  # over the whole span; equations that need more are stiff


class Predictions:
    """The expressions at rising `times`, as a function of the `free` values, with the controls idle.

    The sensitivities dx/d(free) are integrated with the states, by their own equations.
    """

    def __init__(self, problem: Problem, expressions: Sequence[str], free: Sequence[str], times: Array) -> None:
        s = problem.symbols
        self._times = times
        unknowns, p, x0 = following(problem, free)
        held = ca.vertcat(s.u, s.p, s.tf), ca.vertcat(problem.idle, p, problem.horizon.value)
        f, observed = (
            ca.substitute(e, *held) for e in (s.dynamics, column([_parsed(problem, e) for e in expressions]))
        )
        # An outbreak may start from one case in a billion, so the states' errors count against the smallest of them.
        # The sensitivities, which jump where an equation has a kink, are scaled to count against the largest.
        sizes = np.abs(problem.x0[problem.x0 != 0]) if problem.x0.any() else np.ones(1)
        self._floor = 1e-3 * min(sizes.min(), 1e-3 * sizes.max())
        weights = self._floor / sizes.max() * ca.if_else(unknowns == 0, 1, ca.fabs(unknowns))
        dx = ca.SX.sym("dx", s.x.numel(), len(free))
        y = ca.vertcat(s.x, ca.vec(dx))

        def slopes(e: ca.SX) -> ca.SX:
            return ca.jacobian(e, s.x) @ dx + ca.jacobian(e, unknowns) @ ca.diag(weights)

        self._ode = {"t": s.t, "x": y, "p": unknowns, "ode": ca.densify(ca.vertcat(f, ca.vec(slopes(f))))}
        self._start = ca.Function("start", [unknowns], [ca.densify(ca.vertcat(x0, ca.vec(slopes(x0))))])
        self._observe = Pointwise([s.t, y, unknowns], [observed, (slopes(observed) @ ca.diag(1 / weights)).T])
        self._integrators: dict[str, ca.Function] = {}

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Arrays (time, expression) and (time, expression, unknown), of NaN if the equations cannot be integrated."""
        y = np.full((len(self._times), self._start.numel_out(0)), np.nan)
        for scheme in ("erk", "rosenbrock"):
            if scheme not in self._integrators:
                self._integrators[scheme] = self._integrator(scheme)
            with suppress(EvaluationError):
                y = call(self._integrators[scheme], [values])[0].reshape(y.shape)
                break
        observed, slopes = self._observe(self._times[:, None], y, values)
        return observed, slopes.reshape(*observed.shape, -1)

    def _integrator(self, scheme: str) -> ca.Function:
        times = self._times
        longest = np.diff(times, prepend=0.0).max()
        options = {
            "reltol": TOLERANCE,
            "abstol": TOLERANCE * self._floor,
            "max_num_steps": int(100 + EXPLICIT_STEPS * longest / times[-1]) if scheme == "erk" else 10_000,
            "max_step_size": times[-1] / 50,  # so that a short event is not stepped over
            "show_eval_warnings": False,
        }
        integrator = ca.integrator("model", scheme, self._ode, 0.0, times.tolist(), options)
        values = ca.MX.sym("values", self._start.numel_in(0))
        return ca.Function("predict", [values], [integrator(x0=self._start(values), p=values)["xf"]])


def _parsed(problem: Problem, text: str) -> ca.SX:
    s = problem.symbols
    names = ["t", *problem.states, *problem.controls, *problem.parameters, "tf", *problem.definitions]
    try:
        return parse(text, dict(zip(names, ca.vertcat(*s.arguments, s.definitions).elements(), strict=True)))
    except InputError as error:
        raise InputError(f"In the observed expression '{text}': {error}") from None
