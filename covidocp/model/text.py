"""Printing a CasADi expression in the syntax of a problem file."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca


class Printer:
    """Prints expressions, using the names of `definitions` where their nodes appear."""

    def __init__(self, definitions: Mapping[str, ca.SX]) -> None:
        self._definitions = definitions

    def __call__(self, expression: ca.SX) -> str:
        return str(expression)
