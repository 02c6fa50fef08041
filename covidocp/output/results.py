"""The summary of a solution or a simulation, and its folder of results."""

from __future__ import annotations

import dataclasses
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from covidocp.base.errors import InputError
from covidocp.model.compiled import LOCK
from covidocp.model.problem import Problem
from covidocp.model.solution import Solution, Status
from covidocp.simulation.simulate import Simulation, simulate

from . import words
from .files import Folder, check_folder, check_format, figure_names, result_folder, write_csv, write_json

FILES = ("trajectory.csv", "summary.json", *figure_names("solution", "simulation"))


@lru_cache(maxsize=1)  # the summary and the figure both need it
def uncontrolled(solution: Solution) -> Simulation | None:
    """The same epidemic over the same time with every control idle, if it can be integrated."""
    problem = solution.problem
    if problem.horizon.free and solution.horizon > 0:
        problem = problem.replace(horizon=solution.horizon)
    simulation = simulate(problem)
    return simulation if simulation.ok else None


def broken(simulation: Simulation) -> list[str]:
    """The constraints that a simulation plainly does not keep."""
    problem = simulation.problem
    if not problem.constraints:
        return []
    t = np.linspace(0, simulation.horizon, 2001)
    values = simulation(t)
    x, u = (
        np.array([values[name] for name in names]).reshape(-1, t.size).T for names in (problem.states, problem.controls)
    )
    with LOCK:
        *_, lefts, rights = problem.equations.values(t[:, None], x, u, problem.p, simulation.horizon)
    names = []
    for i, constraint in enumerate(problem.constraints):
        left, right = lefts[:, i], rights[:, i]
        scale = max(np.abs(left).max(), np.abs(right).max())
        if constraint.kind == "terminal":
            left, right, scale = left[-1], right[-1], abs(right[-1]) or scale
        elif constraint.kind == "integral":
            with LOCK:
                left = np.array(simulation.integral(problem.symbols.left[i]))
        miss = {"<=": left - right, ">=": right - left, "==": abs(left - right)}[constraint.relation]
        if np.max(miss) > 1e-6 * scale:
            names.append(constraint.name)
    return names


def summary(result: Solution | Simulation) -> dict[str, Any]:
    """What `summary.json` and --json hold."""
    own = _of_solution(result) if isinstance(result, Solution) else _of_simulation(result)
    return {"format": 1, "problem": result.problem.name, **own, **_inputs(result.problem)}


def _of_solution(solution: Solution) -> dict[str, Any]:
    baseline = uncontrolled(solution)
    has_policy = solution.has_trajectory and solution.status in (Status.OPTIMAL, Status.INACCURATE)
    return {
        "method": solution.method,
        "status": str(solution.status),
        "message": solution.message,
        "objective": solution.objective,
        "error": solution.error,
        "horizon": solution.horizon,
        "seconds": solution.seconds,
        "uncontrolled": baseline.objective if baseline else None,
        "uncontrolled_breaks": broken(baseline) if baseline else [],
        "policy": words.policy(solution) if has_policy else {},
        "switches": [dataclasses.asdict(switch) for switch in solution.switches],
        "active": dict(solution.active),
        "shadow_prices": dict(solution.shadow_prices),
        "history": [dataclasses.asdict(step) for step in solution.history],
    }


def _of_simulation(simulation: Simulation) -> dict[str, Any]:
    problem = simulation.problem
    states = {}
    if simulation.ok:
        frame = simulation.to_frame()
        states = {
            name: _course(simulation, name, frame["t"].to_numpy(), frame[name].to_numpy()) for name in problem.states
        }
    return {
        "status": "done" if simulation.ok else "failed",
        "message": simulation.message,
        "objective": simulation.objective if simulation.ok and problem.has_objective else None,
        "horizon": simulation.horizon,
        "states": states,
        "breaks": broken(simulation) if simulation.ok else [],
    }


def _course(simulation: Simulation, name: str, t: np.ndarray, x: np.ndarray) -> dict[str, float]:
    k = int(x.argmax())
    near = np.linspace(t[max(k - 1, 0)], t[min(k + 1, t.size - 1)], 401)
    values = simulation(near)[name]
    return {"start": x[0], "peak": values.max(), "peak_time": near[values.argmax()], "end": x[-1]}


def _inputs(problem: Problem) -> dict[str, Any]:
    return {
        "values": {name: quantity.value for name, quantity in problem.quantities.items()},
        "off": [name for name, control in problem.controls.items() if control.off],
        "assumed": words.with_source(problem, "assumed"),
        "inferred": words.with_source(problem, "inferred"),
        "notes": list(problem.notes),
    }


def would_spoil(result: Solution | Simulation, folder: Folder) -> bool:
    """Whether saving would put a result that is not good in the place of an earlier one."""
    good = result.status == Status.OPTIMAL if isinstance(result, Solution) else result.ok
    return not good and any((Path(folder) / name).exists() for name in FILES)


def save(result: Solution | Simulation, folder: Folder, format: str = "png") -> None:
    """Write `trajectory.csv`, `summary.json`, and `solution.png` or `simulation.png`, all or nothing.

    A result that is not good is saved too, as far as it goes, but never over earlier results.
    """
    from . import figures, style

    check_format(format)
    if would_spoil(result, check_folder(folder)):
        raise InputError(f"This result is not good, and '{folder}' holds an earlier one. Choose another folder.")
    with result_folder(folder, stale=FILES) as stage:
        write_json(stage / "summary.json", summary(result))
        if isinstance(result, Solution) and result.has_trajectory:
            write_csv(stage / "trajectory.csv", result.to_frame())
            style.save(figures.solution_figure(result, uncontrolled(result)), stage / f"solution.{format}")
        elif isinstance(result, Simulation) and result.ok:
            write_csv(stage / "trajectory.csv", result.to_frame())
            style.save(figures.simulation_figure(result), stage / f"simulation.{format}")
