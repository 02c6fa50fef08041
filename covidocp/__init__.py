"""Solve epidemic optimal-control problems to high accuracy, and show that the answer is right."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .catalog import load
from .model.builder import Model
from .model.errors import InputError
from .model.problem import Problem, assumed, inferred, printed
from .model.solution import Solution, Status

if TYPE_CHECKING:
    from .checks.crosscheck import verify
    from .checks.derivation import check_derivation, derive
    from .checks.race import benchmark
    from .checks.simulation import Simulation, simulate
    from .epidemic.analysis import analyze
    from .epidemic.fitting import fit
    from .epidemic.scans import scan
    from .epidemic.strategies import compare
    from .model.export import to_toml
    from .output.report import reproduce
    from .output.results import save
    from .solver import Solver, solve

# Imported on first use, so that a plain solve does not wait for SciPy, pandas, matplotlib or SymPy.
_LAZY = {
    "Simulation": ".checks.simulation",
    "Solver": ".solver",
    "analyze": ".epidemic.analysis",
    "benchmark": ".checks.race",
    "check_derivation": ".checks.derivation",
    "compare": ".epidemic.strategies",
    "derive": ".checks.derivation",
    "fit": ".epidemic.fitting",
    "reproduce": ".output.report",
    "save": ".output.results",
    "scan": ".epidemic.scans",
    "simulate": ".checks.simulation",
    "solve": ".solver",
    "to_toml": ".model.export",
    "verify": ".checks.crosscheck",
}

__all__ = [
    "InputError",
    "Model",
    "Problem",
    "Simulation",
    "Solution",
    "Solver",
    "Status",
    "analyze",
    "assumed",
    "benchmark",
    "check_derivation",
    "compare",
    "derive",
    "fit",
    "inferred",
    "load",
    "printed",
    "reproduce",
    "save",
    "scan",
    "simulate",
    "solve",
    "to_toml",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'covidocp' has no attribute '{name}'")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
