"""Arranging an expression as a person would write it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping

import sympy

from .algebra import ONE, Expr, size

MOST_TERMS = 3000


def linear_parts(expression: Expr, varies: Callable[[Expr], bool]) -> dict[Expr, Expr]:
    """{kernel: coefficient} whose products sum to `expression`. Kernels vary, or are 1; coefficients do not."""
    if not varies(expression):
        return {ONE: expression}
    if expression.is_Add:
        terms: dict[Expr, list[Expr]] = {}
        for term in expression.args:
            for kernel, coefficient in linear_parts(term, varies).items():
                terms.setdefault(kernel, []).append(coefficient)
        return {kernel: sympy.Add(*coefficients) for kernel, coefficients in terms.items()}
    if not expression.is_Mul:
        return {expression: ONE}
    varying, fixed = sympy.sift(expression.args, varies, binary=True)
    inner = linear_parts(varying[0], varies) if len(varying) == 1 else {sympy.Mul(*varying): ONE}
    return {kernel: sympy.Mul(*fixed, coefficient) for kernel, coefficient in inner.items()}


def by_costate(expression: Expr, costates: Collection[Expr]) -> dict[Expr, Expr]:
    return linear_parts(expression, lambda part: any(symbol in costates for symbol in part.free_symbols))


def grouped(coefficients: Mapping[Expr, Expr]) -> Expr:
    """The sum of costate * coefficient, in which a flow from S to E appears once, times lambda_S - lambda_E."""
    carriers: dict[Expr, list[Expr]] = {}
    for costate, coefficient in coefficients.items():
        for term in sympy.Add.make_args(coefficient) if costate != 1 else ():
            sign, flow = _unsigned(term)
            carriers.setdefault(flow, []).append(sign * costate)
    flows: dict[Expr, list[Expr]] = {}
    for flow, costates in carriers.items():
        sign, difference = _unsigned(sympy.Add(*costates))
        flows.setdefault(difference, []).append(sign * flow)
    products = (difference * factored(sympy.Add(*terms)) for difference, terms in flows.items())
    return sympy.Add(coefficients.get(ONE, 0), *products)


def factored(expression: Expr) -> Expr:
    """A sum with the factors that all its terms share taken out."""
    if not expression.is_Add:
        return expression
    terms = [_unsigned(term) for term in expression.args]
    powers = [flow.as_powers_dict() for _, flow in terms]
    shared = []
    for base in powers[0]:
        exponents = [sympy.S(power.get(base, 0)) for power in powers]
        if not base.is_Number and all(e.is_Integer and e * exponents[0] > 0 for e in exponents):
            shared.append(base ** min(exponents, key=abs))
    common = sympy.Mul(*shared)
    return common * sympy.Add(*(sign * (flow / common) for sign, flow in terms)) if shared else expression


def multiplied_out(expression: Expr) -> Expr:
    """With brackets multiplied out, but for those under a fraction bar or in a function, unless it grows too long."""
    if expression.is_Add:
        return sympy.Add(*map(multiplied_out, expression.args))
    if expression.is_Mul:
        factors = [multiplied_out(factor) for factor in expression.args]
    elif expression.is_Pow and expression.exp.is_Integer and 1 < expression.exp < 6:
        factors = [multiplied_out(expression.base)] * int(expression.exp)
    else:
        return expression
    sums = [sympy.Add.make_args(factor) for factor in factors]
    if math.prod(map(len, sums)) > MOST_TERMS:
        return expression
    return sympy.Add(*(sympy.Mul(*choice) for choice in itertools.product(*sums)))


def shortest(expression: Expr) -> Expr:
    """The shortest of a few forms of an expression."""
    forms = [factored(expression), expression]
    # Factoring is only quick for small polynomials and their ratios.
    degrees = [abs(power.exp) for power in expression.atoms(sympy.Pow) if power.exp.is_Rational]
    denominators = {power.base for power in expression.atoms(sympy.Pow) if power.base.is_Add}
    small = size(expression) < 200 and len(expression.free_symbols) < 20 and len(denominators) < 3
    if small and sum(degrees) < 12 and not expression.has(sympy.Float, sympy.Function):
        forms.insert(0, sympy.factor(expression))
    return min(forms, key=size)


def _unsigned(term: Expr) -> tuple[int, Expr]:
    """A sign and a product, the same one for a*(1 - u) as for a*(u - 1)."""
    flipped = [f.could_extract_minus_sign() and (f.is_Add or f.is_Number) for f in sympy.Mul.make_args(term)]
    factors = (-factor if flip else factor for factor, flip in zip(sympy.Mul.make_args(term), flipped, strict=True))
    return (-1) ** sum(map(bool, flipped)), sympy.Mul(*factors)
