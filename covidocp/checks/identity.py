"""Whether two expressions are the same function, judged at random points in high precision.

A difference counts if it has the same value at two precisions, which rounding noise never has. So no tolerance is
needed, and no term is too small to be seen.
"""

from __future__ import annotations

import math
import operator
import random
from collections.abc import Iterator, Mapping

import sympy

from .algebra import CHOICES, KINKS, Expr, has_kink
from .optimality import System

DIGITS = (50, 80)
DOUBT = 1e-11  # how far a constant that CasADi computed in doubles is moved at the second precision
SMOOTH_POINTS, KINKED_POINTS, ENOUGH = 60, 240, 6
TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}
RULES = {
    KINKS["abs"]: abs,
    KINKS["sign"]: sympy.sign,
    KINKS["floor"]: sympy.floor,
    KINKS["ceil"]: sympy.ceiling,
    KINKS["min"]: min,
    KINKS["max"]: max,
    KINKS["fmod"]: lambda a, b: sympy.sign(a) * (abs(a) % abs(b)),
}
CONDITIONS = {CHOICES[sign]: test for sign, test in TESTS.items()}
HUGE = sympy.Float("1e5000")


class Undefined(ArithmeticError):
    """An expression has no real value at a point."""


class Point:
    """Values for all symbols, and a memory of the expressions evaluated with them."""

    def __init__(self, system: System, values: Mapping[Expr, float], digits: int, pinned: Mapping[Expr, Expr]) -> None:
        self._calculus, self._digits = system.calculus, digits
        self._values, self._bodies = values, system.formulas | system.calculus.definitions | dict(pinned)
        self._known: dict[Expr, Expr] = {}

    def __call__(self, expression: Expr) -> Expr:
        needed = self._calculus.roots(expression)
        for symbol in self._calculus.definitions:  # in order, so that a long chain of them does not recurse
            if symbol in needed and symbol not in self._known:
                try:
                    self._value(symbol)
                except Undefined:
                    continue  # it may belong to a branch that is not taken
        return self._value(expression)

    def _value(self, node: Expr) -> Expr:
        if node not in self._known:
            self._known[node] = None
            value = self._compute(node)
            value = value if value.is_Float else value.evalf(self._digits)
            if (value.is_Float or value == 0) and (node.is_Add or node.is_Mul or abs(value) < HUGE):
                self._known[node] = value
        if self._known[node] is None:
            raise Undefined
        return self._known[node]

    def _compute(self, node: Expr) -> Expr:
        if node.is_Symbol:
            body = self._bodies.get(node)
            return sympy.Float(self._values[node], self._digits) if body is None else self._value(body)
        if node.is_Float:
            moved = DOUBT * random.Random(str(node._mpf_[1:])).uniform(0.5, 1) * (self._digits == DIGITS[1])
            return sympy.Float(node, self._digits) * (1 + sympy.Float(moved, self._digits))
        if node.is_Atom:
            return node
        if node.func in CONDITIONS:
            left, right, then, otherwise = node.args
            return self._value(then if CONDITIONS[node.func](self._value(left), self._value(right)) else otherwise)
        values = [self._value(argument) for argument in node.args]
        if node.is_Add or node.is_Mul:
            return sum(values) if node.is_Add else math.prod(values)
        try:
            if node.is_Pow:
                return values[0] ** (node.exp if node.exp.is_Integer else values[1])
            return RULES.get(node.func, node.func)(*values)
        except ZeroDivisionError:
            raise Undefined from None


class Identity:
    """Compares expressions of one system, with the symbols in `pinned` held at those expressions."""

    def __init__(self, system: System, pinned: Mapping[Expr, Expr] | None = None) -> None:
        self._system, self.pinned = system, dict(pinned or {})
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

    def values(self, *expressions: Expr) -> Iterator[list[list[Expr]]]:
        """Their values at both precisions, at points where all are real."""
        definitions = self._system.calculus.definitions
        used = frozenset().union(*map(self._system.calculus.roots, (*expressions, *self.pinned.values())))
        parts = [*expressions, *self.pinned.values(), *(definitions[symbol] for symbol in used & definitions.keys())]
        # Between kinks there are many pieces, and a slip may be in any one. Numbers in the text tell where they meet.
        kinked = [part for part in parts if has_kink(part)]
        marks = tuple(sorted({float(n) for part in parts for n in part.atoms(sympy.Number)})) if kinked else None
        count = 0
        for index in range(KINKED_POINTS if kinked else SMOOTH_POINTS):
            try:
                yield [[point(e) for e in expressions] for point in self._point(index, marks)]
            except Undefined:
                continue
            count += 1
            if count == ENOUGH and not kinked:
                return

    def _point(self, index: int, marks: tuple[float, ...] | None) -> list[Point]:
        if (index, marks) not in self._points:
            values = _sample(self._system, index, marks)
            self._points[index, marks] = [Point(self._system, values, digits, self.pinned) for digits in DIGITS]
        return self._points[index, marks]


def _sample(system: System, index: int, marks: tuple[float, ...] | None) -> dict[Expr, float]:
    """By turns: values near 1, so that no term hides; values near the problem's own; and states far and wide."""
    problem, draw = system.problem, random.Random(index)
    kind = index % 3 if marks is None else min(index % 6, 2)
    values = {symbol: draw.uniform(0.2, 1.8) * draw.choice((-1, 1)) for symbol in system.names.values()}
    for name, quantity in problem.quantities.items():
        typical = quantity.value if kind and quantity.value else math.copysign(draw.uniform(0.1, 1), quantity.value)
        values[sympy.Symbol(name)] = typical * draw.uniform(0.7, 1.3)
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
