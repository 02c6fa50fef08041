"""YAPSS and rockit on the script's four problems: as a new user would run them, and tuned.

A new user takes the documented defaults, with no scaling and no guess but the initial state. Tuned, each gets what the
CasADi script has: its mesh, its start, its scales, its bounds on the states and its options for IPOPT. The drivers run
in the peers' own interpreter, which imports the problems from this checkout.
"""

from __future__ import annotations

import contextlib
import itertools
import operator
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

import covidocp

from . import script
from .harness import Row, Setup, error, fastest, in_parallel, one_row, optimum

if TYPE_CHECKING:
    import pandas as pd

IPOPT = {"tol": 1e-10, "mu_strategy": "adaptive", "bound_relax_factor": 0.0}
LIMIT = 30.0
OPERATIONS = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_SQ: lambda a: a * a,
    ca.OP_TWICE: lambda a: 2 * a,
}


def replay(f: ca.Function, *arguments: Sequence[Any]) -> list[list[Any]]:
    """The function's arithmetic done on another library's numbers, as if a user had typed the equations there."""
    work: dict[int, Any] = {}
    results: list[list[Any]] = [[0.0] * f.nnz_out(i) for i in range(f.n_out())]
    for k in range(f.n_instructions()):
        code, source, target = f.instruction_id(k), f.instruction_input(k), f.instruction_output(k)
        if code == ca.OP_OUTPUT:
            results[target[0]][target[1]] = work[source[0]]
        elif code == ca.OP_INPUT:
            work[target[0]] = arguments[source[0]][source[1]]
        elif code == ca.OP_CONST:
            work[target[0]] = f.instruction_constant(k)
        else:
            work[target[0]] = OPERATIONS[code](*(work[i] for i in source))
    return results


def by_yapss(problem: covidocp.Problem, tuned: bool) -> tuple[float, bool]:
    import yapss

    f, horizon, tuning = script.model(problem), problem.horizon.value, script.TUNINGS[problem.name]
    ocp = yapss.Problem(name=problem.name, nx=[len(problem.states)], nu=[len(problem.controls)], nq=[1])

    def objective(arg: Any) -> None:
        arg.objective = arg.phase[0].integral[0]

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        phase.dynamics[:], phase.integrand[:] = replay(f, phase.state, phase.control)

    ocp.functions.objective, ocp.functions.continuous = objective, continuous
    bounds, guess = ocp.bounds.phase[0], ocp.guess.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0.0
    bounds.final_time.lower = bounds.final_time.upper = horizon
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = problem.x0
    bounds.control.lower[:], bounds.control.upper[:] = problem.bounds
    ocp.ipopt_options.print_level = 0
    if tuned:
        times = horizon * np.interp(np.linspace(0, 1, 501), np.linspace(0, 1, len(tuning.mesh)), tuning.mesh)
        states, cost = script.simulate(problem, f, tuning.control, times)
        guess.time, guess.state, guess.integral = times, states, [cost]
        guess.control = np.full((len(problem.controls), len(times)), tuning.control)
        scale = ocp.scale.phase[0]
        scale.state = scale.dynamics = np.abs(states).max(axis=1)
        scale.integral, scale.time, ocp.scale.objective = [cost], horizon, cost / 100
        ocp.spectral_method = "lgr"
        ocp.mesh.phase[0].collocation_points = (script.DEGREE,) * (len(tuning.mesh) - 1)
        ocp.mesh.phase[0].fraction = tuple(np.diff(tuning.mesh))
        if tuning.nonnegative:
            bounds.state.lower[:] = 0.0
        for name, value in IPOPT.items():
            if (problem.name, name) != ("kumar", "bound_relax_factor"):  # there it ends on too small a step
                setattr(ocp.ipopt_options, name, value)
    else:
        guess.time, guess.state = [0.0, horizon], np.tile(problem.x0, (2, 1)).T
    solution = ocp.solve()
    return float(solution.objective), solution.nlp_info.ipopt_status in (0, 1)


def by_rockit(problem: covidocp.Problem, tuned: bool) -> tuple[float, bool]:
    import rockit

    f, horizon, tuning = script.model(problem), problem.horizon.value, script.TUNINGS[problem.name]
    peaks, cost, options = np.ones(len(problem.states)), 100.0, {"print_level": 0, "sb": "yes"}
    ocp = rockit.Ocp(T=horizon)
    # Tuned, the control is continuous and piecewise linear: its default of constant pieces stalls near 1e-5.
    parts, efforts = [ocp.state() for _ in problem.states], [ocp.control(order=int(tuned)) for _ in problem.controls]
    x, u = ca.vertcat(*parts), ca.vertcat(*efforts)
    if tuned:
        states, cost = script.simulate(problem, f, tuning.control, horizon * tuning.mesh)
        peaks = np.abs(states).max(axis=1)
    rates, running = f(x * peaks, u)
    for part, rate in zip(parts, ca.vertsplit(rates / peaks), strict=True):
        ocp.set_der(part, rate)
    ocp.add_objective(ocp.integral(100 / cost * running))
    ocp.subject_to(ocp.at_t0(x) == problem.x0 / peaks)
    ocp.subject_to((u <= 1) >= 0)
    if tuned:
        if tuning.nonnegative:
            ocp.subject_to(x >= 0, grid="integrator_roots")
        path = ca.interpolant("start", "linear", [horizon * tuning.mesh], (states.T / peaks).ravel())
        for part, guess in zip(parts, ca.vertsplit(path(ocp.t)), strict=True):
            ocp.set_initial(part, guess)
        for effort in efforts:
            ocp.set_initial(effort, tuning.control)
        grid = rockit.sampling_method.FunctionGrid(lambda count: tuning.mesh.tolist())
        ocp.method(rockit.DirectCollocation(N=len(tuning.mesh) - 1, degree=4, grid=grid))
        ocp.solver("ipopt", {"print_time": False, "ipopt": options | IPOPT})
    else:
        for part, value in zip(parts, problem.x0, strict=True):
            ocp.set_initial(part, value)
        ocp.method(rockit.MultipleShooting(N=50, intg="rk"))
        ocp.solver("ipopt", {"print_time": False, "ipopt": options})
    with contextlib.suppress(RuntimeError):  # how rockit reports that IPOPT failed
        return float(ocp.solve().value(ocp.objective)) * cost / 100, True
    return np.nan, False


def measure(name: str, peer: str, tuned: bool) -> Iterator[Row]:
    """Imports and the loading of IPOPT are not timed."""
    import problems  # from the checkout: the peers' environment has no covidocp installed

    try:
        __import__(peer.lower())
    except ImportError:
        yield {"status": "not installed"}
        return
    ca.load_nlpsol("ipopt")
    solve = partial({"YAPSS": by_yapss, "rockit": by_rockit}[peer], problems.PROBLEMS[name](), tuned)
    start, best = time.perf_counter(), np.inf
    for _ in range(3):
        (objective, success), seconds = fastest(solve, 1)
        best = min(best, seconds)
        yield {"status": "success" if success else "failed", "error": error(objective, optimum(name)), "seconds": best}
        if not success or time.perf_counter() - start > 3:
            break


def ours(name: str) -> Iterator[Row]:
    solution, seconds = fastest(lambda: covidocp.solve(covidocp.load(name)), 3)
    yield {"status": str(solution.status), "error": error(solution.objective, optimum(name)), "seconds": seconds}


def run(setup: Setup) -> pd.DataFrame:
    import pandas as pd

    def work(task: tuple[str, tuple[str, bool]]) -> list[Row]:
        name, (peer, tuned) = task
        if peer == "covidocp":
            row = one_row("peers.ours", name, timeout=LIMIT)
        else:
            row = one_row("peers.measure", name, peer, tuned, timeout=LIMIT, python=setup.peers)
        return [{"problem": name, "tool": peer, "use": "tuned" if tuned else "new user", **row}]

    tools = [("covidocp", False), *itertools.product(("YAPSS", "rockit"), (False, True))]
    names = list(script.TUNINGS)[: 1 if setup.quick else None]
    return pd.DataFrame(in_parallel(work, itertools.product(names, tools), setup.jobs))
