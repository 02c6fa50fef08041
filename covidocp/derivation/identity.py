"""Whether two expressions are the same function, judged at random points in high precision.

A difference counts if it has the same value at two precisions, which rounding noise never has. The parameters
are random too, so the size of their real values hides nothing.
"""

from __future__ import annotations

import contextlib
import functools
import math
import operator
import random
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import mpmath
import sympy

from .algebra import CHOICES, Expr, has_kink
from .optimality import System

DIGITS = (50, 80)
DOUBT = 1e-11  # how far a constant that CasADi computed in doubles is moved at the second precision
SMOOTH_POINTS, KINKED_POINTS, ENOUGH = 60, 240, 6
TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}
CONDITIONS = {CHOICES[sign]: test for sign, test in TESTS.items()}
BUILT_IN: dict[str, Any] = {"abs": abs, "min": min, "max": max}
LARGEST_BITS = 16_000  # a tower of exponentials is given up before it fills the memory
Number: TypeAlias = Any  # an mpmath number


class Undefined(ArithmeticError):
    """An expression has no real value at a point."""


class Point:
    """Values for all symbols, and a memory of the expressions evaluated with them. `bodies` override `values`."""

    def __init__(self, values: Mapping[Expr, float], bodies: Mapping[Expr, Expr], digits: int) -> None:
        self._values, self._bodies, self._mp = values, bodies, _arithmetic(digits, threading.get_ident())
        self._doubt = DOUBT if digits == DIGITS[1] else 0.0
        self._known: dict[Expr, Number] = {}

    def prepare(self, definitions: Iterable[Expr]) -> None:
        """Evaluate definitions in order, so that a long chain of them does not recurse."""
        for symbol in definitions:
            with contextlib.suppress(Undefined):  # it may belong to a branch that is not taken
                self(symbol)

    def __call__(self, node: Expr) -> Number:
        if node not in self._known:
            self._known[node] = None
            with contextlib.suppress(ZeroDivisionError):
                value = self._compute(node)
                if isinstance(value, self._mp.mpf) and (not value or abs(self._mp.mag(value)) < LARGEST_BITS):
                    self._known[node] = value
        if self._known[node] is None:
            raise Undefined
        return self._known[node]

    def _compute(self, node: Expr) -> Number:
        mp = self._mp
        if node.is_Symbol:
            return self(self._bodies[node]) if node in self._bodies else mp.mpf(self._values[node])
        if node.is_Rational:
            return mp.mpf(node.p) / node.q
        if node.is_Float:
            return mp.mpf(node) * (mp.one + self._doubt * random.Random(str(abs(node))).uniform(0.5, 1))
        if node.is_Atom:
            return mp.mpf(node.evalf(mp.dps)) if node.is_NumberSymbol else None
        if node.func in CONDITIONS:
            left, right, then, otherwise = node.args
            return self(then if CONDITIONS[node.func](self(left), self(right)) else otherwise)
        values = [self(argument) for argument in node.args]
        if node.is_Add or node.is_Mul:
            return mp.fsum(values) if node.is_Add else math.prod(values)
        name = "power" if node.is_Pow else type(node).__name__
        if name == "fmod":
            return mp.sign(values[0]) * (abs(values[0]) % abs(values[1]))
        return (BUILT_IN.get(name) or getattr(mp, name))(*values)


@functools.lru_cache(maxsize=32)
def _arithmetic(digits: int, thread: int) -> Any:
    """An mpmath of our own, so that the caller's precision is left alone. No two threads can share one."""
    context = mpmath.mp.clone()
    context.dps = digits
    return context


class Identity:
    """Compares expressions of one system, with the symbols in `pinned` held at those expressions."""

    def __init__(self, system: System, pinned: Mapping[Expr, Expr] | None = None) -> None:
        self._system, self.pinned = system, dict(pinned or {})
        self._bodies = system.formulas | system.calculus.definitions | self.pinned
        self._points: dict[tuple[int, tuple[float, ...] | None], list[Point]] = {}

    def pinning(self, more: Mapping[Expr, Expr]) -> Identity:
        return Identity(self._system, self.pinned | dict(more))

    def same(self, a: Expr, b: Expr) -> bool:
        """Whether a = b wherever both are real. False if there is no such place."""
        if a == b:
            return True
        met = False
        for rough, fine in self.values(a, b):
            first, second = rough[0] - rough[1], fine[0] - fine[1]
            if abs(first - second) < abs(first) / 100:
                return False
            met = True
        return met

    def values(self, *expressions: Expr) -> Iterator[list[list[Number]]]:
        """Their values at both precisions, at points where all are real."""
        definitions = self._system.calculus.definitions
        used = frozenset().union(*map(self._system.calculus.roots, (*expressions, *self.pinned.values())))
        needed = [symbol for symbol in definitions if symbol in used]
        parts = [*expressions, *self.pinned.values(), *(definitions[symbol] for symbol in needed)]
        # Between kinks there are many pieces, and a slip may be in any one. Numbers in the text tell where they meet.
        kinked = [part for part in parts if has_kink(part)]
        marks = tuple(sorted({float(n) for part in parts for n in part.atoms(sympy.Number)})) if kinked else None
        count = 0
        for index in range(KINKED_POINTS if kinked else SMOOTH_POINTS):
            for point in (points := self._point(index, marks)):
                point.prepare(needed)
            try:
                yield [[point(expression) for expression in expressions] for point in points]
            except Undefined:
                continue
            count += 1
            if count == ENOUGH and not kinked:
                return

    def _point(self, index: int, marks: tuple[float, ...] | None) -> list[Point]:
        if (index, marks) not in self._points:
            values = _sample(self._system, index, marks)
            self._points[index, marks] = [Point(values, self._bodies, digits) for digits in DIGITS]
        return self._points[index, marks]


def _sample(system: System, index: int, marks: tuple[float, ...] | None) -> dict[Expr, float]:
    """By turns: values near 1, so that no term hides; values near the problem's own; and states far and wide."""
    problem, draw = system.problem, random.Random(index)
    kind = index % 3 if marks is None else min(index % 6, 2)
    values = {symbol: draw.uniform(0.2, 1.8) * draw.choice((-1, 1)) for symbol in system.names.values()}
    for name, quantity in problem.quantities.items():
        typical = quantity.value if kind and quantity.value else math.copysign(draw.uniform(0.1, 1), quantity.value)
        values[sympy.Symbol(name)] = typical * draw.uniform(0.7, 1.3)
    for name, series in problem.series.items():
        values[sympy.Symbol(name)] = (draw.choice(series.values) or 1.0) * draw.uniform(0.7, 1.3)
    for name, control in problem.controls.items():
        low, high = max(control.lower, control.idle - 2), min(control.upper, control.idle + 2)
        values[sympy.Symbol(name)] = draw.uniform(low, high) if kind and low < high else draw.uniform(0.1, 0.9)
    values[system.tf] = problem.horizon.value * draw.uniform(0.9, 1.1) if kind else draw.uniform(1, 2)
    values[system.t] = values[system.tf] * draw.random()
    if kind < 2:
        return values
    for symbol in system.costates.values():
        values[symbol] *= 10 ** draw.uniform(-4, 4)
    # States turn negative only to reach the far side of a kink, or where positive ones gave no real value:
    # sqrt(S*I)/S may be written sqrt(I/S). Populations never do.
    positive = problem.epidemic or (marks is None and index < SMOOTH_POINTS / 2)
    signs = (1,) if positive else (1, 1, -1)
    for name in problem.states:
        values[sympy.Symbol(name)] *= 10 ** draw.choice((draw.uniform(-1, 1), draw.uniform(-7, 7))) * draw.choice(signs)
    if marks:
        near = [*marks, *(values[sympy.Symbol(name)] for name in problem.parameters)]
        for symbol in (system.t, *map(sympy.Symbol, (*problem.states, *problem.controls))):
            mark = abs(draw.choice(near)) * (1 + draw.choice((-1, 1)) * 10 ** draw.uniform(-4, -0.3))
            if 0 < mark < math.inf and draw.random() < 0.3:
                values[symbol] = math.copysign(mark, values[symbol])
    return values
