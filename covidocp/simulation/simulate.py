"""What happens, and what it costs, under a control that is given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from covidocp.base.errors import InputError
from covidocp.base.frozen import Array
from covidocp.model.compiled import LOCK, Pointwise
from covidocp.model.interrupts import interruptible
from covidocp.model.method import ControlLaw
from covidocp.model.piecewise import Piecewise, quadrature
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, plotting_times, within_horizon

from .flow import BlowUp, Flow, sample_controls

if TYPE_CHECKING:
    import pandas as pd

ACCURACY = 1e-8  # of the states between the integrator's outputs; its steps are a hundred times as accurate


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The course of a model under given controls. Unless `ok`, `message` says where the integration stopped."""

    problem: Problem
    ok: bool
    message: str
    objective: float
    horizon: float
    _states: Piecewise | None = None
    _controls: Piecewise | None = None

    def __repr__(self) -> str:
        return f"<Simulation of {self.problem.name}: {f'objective {self.objective:.10g}' if self.ok else self.message}>"

    def __call__(self, times: ArrayLike) -> dict[str, Array]:
        """The states and controls at one time or many, by name."""
        states, controls = self._course()
        t = within_horizon(times, self.horizon)
        values = np.concatenate([states(t), np.clip(controls(t), *self.problem.bounds)], axis=-1)
        return dict(zip([*self.problem.states, *self.problem.controls], np.moveaxis(values, -1, 0), strict=True))

    def to_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """A table of `t`, the states and the controls: by default on a grid that shows all detail."""
        import pandas as pd

        t = plotting_times(self._course()[0].breaks) if times is None else np.ravel(times)
        return pd.DataFrame({"t": within_horizon(t, self.horizon), **self(t)})

    def integral(self, expression: ca.SX) -> float:
        """The integral over the horizon of an expression in the problem's symbols."""
        states, controls = self._course()
        u = np.clip(controls.sample(states.nodes), *self.problem.bounds)
        with LOCK:
            (values,) = Pointwise(self.problem.symbols.arguments, [ca.SX(expression)])(
                states.times(states.nodes)[..., None], states.values, u, self.problem.p, self.horizon
            )
        return float(states.widths @ values[..., 0] @ quadrature(states.nodes))

    def _course(self) -> tuple[Piecewise, Piecewise]:
        if self._states is None or self._controls is None:
            raise InputError(f"This simulation has no trajectory: {self.message}")
        return self._states, self._controls


def simulate(problem: Problem, controls: Mapping[str, ControlLaw] | Solution | None = None) -> Simulation:
    """Integrate the model under a solution's controls, or under constants or functions of time given by name.

    A control that is not given stays idle: at the value within its bounds that is nearest to zero.
    """
    laws = _polynomials(problem, controls or {})
    horizon, n = float(laws.breaks[-1]), len(problem.states)
    with LOCK, interruptible(), np.errstate(all="ignore"):
        try:
            values, laws = Flow.of(problem).resolved(problem, laws, ACCURACY)
        except BlowUp as error:
            message = f"The simulation stopped: {error}. Check their signs and values, or shorten the horizon."
            return Simulation(problem, False, message, np.nan, horizon)
        end = values.values[-1, -1]
        terminal = problem.equations.values(horizon, end[:n], problem.idle, problem.p, horizon)[2][0]
    objective = float(end[n] + terminal) if problem.has_objective else np.nan
    states = Piecewise(values.breaks, values.nodes, values.values[..., :n])
    return Simulation(problem, True, "Integrated to the end of the horizon.", objective, horizon, states, laws)


def _polynomials(problem: Problem, controls: Mapping[str, ControlLaw] | Solution) -> Piecewise:
    if isinstance(controls, Solution):
        if list(controls.problem.controls) != list(problem.controls):
            raise InputError(f"The solution of {controls.problem.name} has other controls than {problem.name}.")
        if not problem.horizon.lower * (1 - 1e-9) <= controls.horizon <= problem.horizon.upper * (1 + 1e-9):
            raise InputError(f"The solution ends at t = {controls.horizon:g}. Give {problem.name} that horizon.")
        return controls.trajectory.controls
    breaks = np.linspace(0, problem.horizon.value, 101 if any(map(callable, controls.values())) else 13)
    laws = sample_controls(problem, controls, problem.idle, breaks)
    for j, (name, control) in enumerate(problem.controls.items()):
        lower, upper = problem.bounds[0][j], problem.bounds[1][j]
        values = laws.values[..., j]
        slack = 1e-9 * np.abs(values).max()
        if values.min() < lower - slack or values.max() > upper + slack:
            value = values.min() if values.min() < lower - slack else values.max()
            mend = "it is switched off" if control.off else f"it must lie between {lower:g} and {upper:g}"
            raise InputError(f"The control {name} cannot be {value:g}: {mend}.")
    return laws
