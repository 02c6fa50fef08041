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
    from .checks.simulation import Simulation, simulate
    from .solver import Solver, solve

# Imported on first use, so that a plain solve does not wait for SciPy, pandas, matplotlib or SymPy.
_LAZY = {
    "Simulation": ".checks.simulation",
    "Solver": ".solver",
    "simulate": ".checks.simulation",
    "solve": ".solver",
}

__all__ = [
    "InputError",
    "Model",
    "Problem",
    "Simulation",
    "Solution",
    "Solver",
    "Status",
    "assumed",
    "inferred",
    "load",
    "printed",
    "simulate",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'covidocp' has no attribute '{name}'")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
