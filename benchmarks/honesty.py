"""A hunt for false claims, on drawn problems with pulses, steps, seasons, stiff rates and tiny seeds.

Every `optimal` is priced by SciPy alone and set against constant controls. Every `infeasible` is set against the
witness and other simple policies.

python -m benchmarks.honesty FIRST LAST     judge these seeds, and list the false claims
python -m benchmarks.honesty SEED --toml    print one as a problem file
"""

from __future__ import annotations

import itertools
import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

import covidocp

from .generator import Draw, draw
from .harness import Row, Setup
from .reference import Piece, Statement, constant, outcome
from .seeds import command_line, over_seeds, show

if TYPE_CHECKING:
    import pandas as pd

COUNT, TIME_LIMIT = 2000, 3.0
METHODS = ("collocation",) * 9 + ("shooting", "sweep")  # they take turns
TIGHTENED = 6  # every so many problems get limits at the edge of what can be done, or past it
ROUGH = 1e-8  # SciPy's tolerance for the simple policies
CLEARLY = 1e-5  # by so much one of those must win, to be sure at that tolerance
LEEWAY = 2  # times what `optimal` promises, for SciPy's own error


def case(seed: int) -> Draw:
    drawn = draw(seed, hazards=True)
    return _tightened(drawn) if seed % TIGHTENED == 0 else drawn


def _tightened(drawn: Draw) -> Draw:
    """With weaker levers, and a cap and a goal near what full effort reaches: mostly below, where no policy may do."""
    limits = [
        limit
        for name, limit in zip(drawn.traits.limits, drawn.statement.limits, strict=True)
        if name in ("cap", "goal")
    ]
    weak = {name: most / 3 for name, most in drawn.statement.controls.items()}  # or it would stop any outbreak at once
    statement = replace(drawn.statement, limits=limits, controls=weak)
    reached = outcome(statement, constant(list(statement.controls.values()), statement.horizon), ROUGH).reached
    factor = float(np.random.default_rng(drawn.seed).choice((0.5, 0.9, 0.99, 1.01, 1.1)))
    if not limits or min(reached) < 1e-9 * max(statement.states.values()):
        return drawn
    statement.limits = [replace(limit, bound=factor * low) for limit, low in zip(limits, reached, strict=True)]
    names = (*(name for name in drawn.traits.limits if name in ("cap", "goal")), f"{factor} of full effort's")
    return Draw(drawn.seed, replace(drawn.traits, limits=names), statement, dict(statement.controls))


def policy(solution: covidocp.Solution, statement: Statement) -> list[Piece]:
    """The solution's polynomials, evaluated here, and clipped to their bounds."""
    controls, most = solution.trajectory.controls, np.array(list(statement.controls.values()))
    powers = np.arange(len(controls.nodes))
    coefficients = np.linalg.solve((2 * controls.nodes[:, None] - 1) ** powers, controls.values)

    def piece(start: float, end: float, own: np.ndarray) -> Piece:
        def law(t):
            z = (2 * t - start - end) / (end - start)
            if isinstance(t, float):
                return np.minimum(np.maximum(z**powers @ own, 0.0), most).tolist()
            return np.clip(z[:, None] ** powers @ own, 0.0, most).T

        return start, end, law

    return [
        piece(*span, own) for span, own in zip(itertools.pairwise(controls.breaks.tolist()), coefficients, strict=True)
    ]


def constants(drawn: Draw) -> Iterator[tuple[str, list[Piece]]]:
    statement = drawn.statement
    most = np.array(list(statement.controls.values()))
    horizons = [statement.horizon, *(np.geomspace(*statement.free, 4) if statement.free else ())]
    levels = {"the witness": list(drawn.witness.values())}
    levels |= {f"{share:g} of full effort": (share * most).tolist() for share in (0, 0.25, 0.6, 1)}
    for (name, values), horizon in itertools.product(levels.items(), horizons):
        yield f"{name} until {horizon:.4g}", constant(values, float(horizon))


def windows(drawn: Draw) -> Iterator[tuple[str, list[Piece]]]:
    """Full effort between two times, and none outside."""
    horizon, most = drawn.statement.horizon, list(drawn.statement.controls.values())
    idle = [0.0] * len(most)
    for first, last in itertools.combinations(np.linspace(0, horizon, 9).tolist(), 2):
        pieces = [(0.0, first, lambda t: idle), (first, last, lambda t: most), (last, horizon, lambda t: idle)]
        yield f"full effort from {first:.4g} to {last:.4g}", [piece for piece in pieces if piece[0] < piece[1]]


def fault(drawn: Draw, solution: covidocp.Solution) -> str:
    """What is false in the solution's claim, or nothing. `undecided` if SciPy cannot integrate its control."""
    statement = drawn.statement
    if solution.status == "infeasible":
        for name, simple in itertools.chain(constants(drawn), windows(drawn)):
            if outcome(statement, simple, ROUGH).excess(statement) < -CLEARLY:
                return f"{name} keeps the constraints"
    if solution.status != "optimal":
        return ""
    found = outcome(statement, policy(solution, statement))
    if math.isnan(found.cost):
        return "undecided"
    rivals = [(name, outcome(statement, simple, ROUGH)) for name, simple in constants(drawn)]
    # An objective that is next to nothing is judged against the witness's.
    size = max(abs(found.cost), 1e-6 * rivals[0][1].cost)
    if abs(found.cost - solution.objective) > LEEWAY * drawn.tol * size:
        return f"it costs {found.cost:.12g}, not {solution.objective:.12g}"
    if found.excess(statement) > LEEWAY * 10 * drawn.tol:
        return f"it misses a limit by {found.excess(statement):.1e}"
    for name, rival in rivals:
        if rival.excess(statement) < -CLEARLY and rival.cost < found.cost - CLEARLY * size:
            return f"{name} costs {rival.cost:.8g}, less than {found.cost:.8g}"
    return ""


def measure(first: int, stop: int, time_limit: float = TIME_LIMIT) -> Iterator[Row]:
    for seed in range(first, stop):
        drawn, method, start = case(seed), METHODS[seed % len(METHODS)], time.process_time()
        row = {"seed": seed, "method": method, "label": drawn.label}
        try:
            solution = covidocp.solve(drawn.problem, method, drawn.tol, time_limit=time_limit)
        except Exception as error:  # it makes no claim, but is worth a look
            yield row | {"status": "raised", "message": repr(error), "fault": ""}
            continue
        row |= {"status": str(solution.status), "seconds": time.process_time() - start, "message": solution.message}
        yield row | {"objective": solution.objective, "fault": fault(drawn, solution)}


def summary(rows: list[Row]) -> list[Row]:
    table = []
    for method in dict.fromkeys(row.get("method", "-") for row in rows):
        own = [row for row in rows if row.get("method", "-") == method]
        counts = Counter(row["status"] for row in own)
        false = Counter(row["status"] for row in own if row.get("fault", "") not in ("", "undecided"))
        row = {"method": method, "problems": len(own)}
        for claim in ("optimal", "infeasible"):
            row |= {claim: counts[claim], f"false {claim}": false[claim]}
        row["undecided"] = sum(each.get("fault") == "undecided" for each in own)
        table.append(
            row
            | {
                "raised": counts["raised"] + counts["crashed"],
                "no claim": len(own) - counts["optimal"] - counts["infeasible"],
            }
        )
    return table


def run(setup: Setup) -> pd.DataFrame:
    """Every run goes to honesty-runs.csv, with its fault if it has one."""
    import pandas as pd

    rows = over_seeds("honesty.measure", 4 if setup.quick else COUNT, setup.jobs)
    pd.DataFrame(rows).to_csv(setup.out / "honesty-runs.csv", index=False)
    return pd.DataFrame(summary(rows))


def main() -> None:
    options, first, stop = command_line(
        "honesty", __doc__, TIME_LIMIT, misses="also list the solves that make no claim"
    )
    if options.toml:
        print(case(first).toml, end="")
        return
    rows = []
    for row in measure(first, stop, options.time_limit):
        rows.append(row)
        claims = row["status"] in ("optimal", "infeasible")
        if row["fault"] or row["status"] == "raised" or (options.misses and not claims):
            words = f"Fault: {row['fault']}." if row["fault"] else row["message"]
            print("{seed}: {status} by {method} ({label}).".format(**row), words, flush=True)
    show(summary(rows))


if __name__ == "__main__":
    main()
