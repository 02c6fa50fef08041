"""What the model predicts for the observed expressions, with exact derivatives by the unknowns."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..model.compiled import EvaluationError, Pointwise, call
from ..model.equations import column
from ..model.errors import InputError
from ..model.expression import parse
from ..model.frozen import Array
from ..model.problem import Problem
from .following import following

TOLERANCE = 1e-9
EXPLICIT_STEPS = 4000  # over the whole span; equations that need more are stiff


class Predictions:
    """The expressions at rising `times`, as a function of the `free` values, with the controls idle.

    The sensitivities dx/d(free) are those of the integrator's own steps, so they fit the values to rounding.
    """

    def __init__(self, problem: Problem, expressions: Sequence[str], free: Sequence[str], times: Array) -> None:
        s = problem.symbols
        self._times, self._shape = times, (len(times), len(expressions), len(free))
        unknowns, p, x0 = following(problem, free)
        held = ca.vertcat(s.u, s.p, s.tf), ca.vertcat(problem.idle, p, problem.horizon.value)
        f, observed = (
            ca.substitute(e, *held) for e in (s.dynamics, column([_parsed(problem, e) for e in expressions]))
        )
        self._ode = {"t": s.t, "x": s.x, "p": unknowns, "ode": f}
        self._x0 = ca.Function("x0", [unknowns], [x0])
        # An outbreak may start from one case in a billion, so errors count against the smallest state.
        sizes = np.abs(problem.x0[problem.x0 != 0])
        self._floor = 1e-3 * min(sizes.min(), 1e-6 * sizes.max()) if sizes.size else 1e-9
        dx = ca.SX.sym("dx", s.x.numel(), len(free))
        slopes = ca.jacobian(observed, s.x) @ dx + ca.jacobian(observed, unknowns)
        self._observe = Pointwise([s.t, s.x, ca.vec(dx), unknowns], [observed, slopes.T])
        self._schemes = ["erk", "rosenbrock"]
        self._integrators: dict[str, ca.Function] = {}

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Arrays (time, expression) and (time, expression, unknown), of NaN if the equations cannot be integrated."""
        count, _, unknowns = self._shape
        for scheme in self._schemes:
            if scheme not in self._integrators:
                self._integrators[scheme] = self._integrator(scheme)
            try:
                x, dx = call(self._integrators[scheme], [values])
            except EvaluationError:
                continue
            dx = dx.reshape(unknowns, count, -1).swapaxes(0, 1).reshape(count, -1)
            observed, slopes = self._observe(self._times[:, None], x.reshape(count, -1), dx, values)
            return observed, slopes.reshape(self._shape)
        return np.full(self._shape[:2], np.nan), np.full(self._shape, np.nan)

    def _integrator(self, scheme: str) -> ca.Function:
        times = self._times
        longest = np.diff(times, prepend=0.0).max()
        options = {
            "reltol": TOLERANCE,
            "abstol": TOLERANCE * self._floor,
            "max_num_steps": int(100 + EXPLICIT_STEPS * longest / times[-1]) if scheme == "erk" else 10_000,
            "max_step_size": times[-1] / 50,  # so that a short event, or a start at rest, is not stepped over
            "show_eval_warnings": False,
        }
        integrator = ca.integrator("model", scheme, self._ode, 0.0, times.tolist(), options)
        values = ca.MX.sym("values", self._shape[2])
        x = ca.vec(integrator(x0=self._x0(values), p=values)["xf"])
        return ca.Function("predict", [values], [x, ca.densify(ca.jtimes(x, values, ca.DM.eye(values.numel())))])


def _parsed(problem: Problem, text: str) -> ca.SX:
    s = problem.symbols
    names = ["t", *problem.states, *problem.controls, *problem.parameters, "tf", *problem.definitions]
    try:
        return parse(text, dict(zip(names, ca.vertcat(*s.arguments, s.definitions).elements(), strict=True)))
    except InputError as error:
        raise InputError(f"In the observed expression '{text}': {error}") from None
