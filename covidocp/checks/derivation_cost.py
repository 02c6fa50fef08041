"""What following a faulty derivation would cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from .algebra import Expr
from .optimality import System


@dataclass(frozen=True)
class Cost:
    """The objective that the faulty equations lead to, and the optimum.

    `excess` is their difference as a fraction of the optimum, and `shift` the furthest that a control moves.
    """

    objective: float
    optimum: float
    excess: float
    shift: float


def cost_of_following(system: System, faulty: Mapping[str, Expr]) -> tuple[Cost | None, str]:
    return None, "The cost of following it was not computed."
