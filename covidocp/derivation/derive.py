"""Writing out a problem's optimality conditions."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy

from covidocp.base.frozen import Named
from covidocp.model.problem import Problem

from . import latex
from .algebra import ZERO, Expr
from .check import DerivationCheck, check_derivation
from .optimality import PEAK, System
from .typeset import Typesetter

__all__ = ["Derivation", "DerivationCheck", "check_derivation", "derive"]


@dataclass(frozen=True, repr=False)
class Derivation:
    """The conditions of Pontryagin's principle, each as an expression in the syntax of a problem file.

    `adjoint` gives each state's d(lambda)/dt, and `transversality` its lambda at the final time. A control is in
    `control` with its law before clipping, in `switching` with dH/du if it enters linearly, and otherwise in
    `stationary` with the dH/du that must vanish. One in `stepwise` has the dH/du whose integral over each step
    must vanish. `multipliers` tells each multiplier's constraint.
    """

    problem: str
    hamiltonian: str
    definitions: Mapping[str, str]
    adjoint: Mapping[str, str]
    transversality: Mapping[str, str]
    control: Mapping[str, str]
    switching: Mapping[str, str]
    stationary: Mapping[str, str]
    multipliers: Mapping[str, str]
    free_horizon: str | None
    stepwise: Mapping[str, str] = field(default_factory=Named)
    _text: str = field(default="", compare=False)
    _latex: str = field(default="", compare=False)

    def __repr__(self) -> str:
        return f"<Derivation of {self.problem}>"

    def __str__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._text)}</pre>"

    def to_latex(self) -> str:
        """A whole document, for pdflatex."""
        return self._latex

    def to_dict(self) -> dict[str, Any]:
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return {key: dict(value) if isinstance(value, Mapping) else value for key, value in public.items()}


@dataclass
class _Section:
    title: str
    equations: list[tuple[str, str]]  # the left side, and the rest from the = on
    notes: list[str] = field(default_factory=list)


class _Text:
    """The sides of equations that are not expressions, as plain text."""

    def __init__(self, system: System) -> None:
        self.show: Typesetter = Typesetter(system)
        self.H = next(name for name in ("H", "Ham", "Hamiltonian") if name not in system.names or name == "Hamiltonian")

    def rate(self, symbol: Expr) -> str:
        return f"d({symbol})/dt"

    def at_end(self, text: str) -> str:
        return f"{text}(tf)"

    def slope(self, symbol: Expr) -> str:
        return f"d{self.H}/d{symbol}"

    def integral(self, expression: Expr) -> str:
        return f"integral({self.show(expression)})"

    def sign(self, relation: str) -> str:
        return relation


class _Latex(_Text):
    def __init__(self, system: System) -> None:
        self.show, self.H = latex.Latex(system), r"\mathcal{H}"
        self._start = f"{system.problem.start:.12g}"

    def rate(self, symbol: Expr) -> str:
        return rf"\frac{{d {self.show(symbol)}}}{{dt}}"

    def at_end(self, text: str) -> str:
        return f"{text}(t_{{f}})"

    def slope(self, symbol: Expr) -> str:
        return rf"\frac{{\partial {self.H}}}{{\partial {self.show(symbol)}}}"

    def integral(self, expression: Expr) -> str:
        return rf"\int_{{{self._start}}}^{{t_{{f}}}} {self.show.operand(expression)} \, dt"

    def sign(self, relation: str) -> str:
        return latex.RELATIONS[relation]


def derive(problem: Problem) -> Derivation:
    """The Hamiltonian H = L + lambda . f, the adjoint equations, their final values and the control laws."""
    system = System(problem)
    text = _Text(system)

    def shown(pairs: Iterable[tuple[Any, Expr]]) -> Named[str]:
        return Named((str(name), text.show(expression)) for name, expression in pairs)

    laws = system.laws.items()
    return Derivation(
        problem=problem.name,
        hamiltonian=text.show.weighted(system.hamiltonian),
        definitions=shown(_definitions(system)),
        adjoint=shown(system.adjoint.items()),
        transversality=shown(system.transversality.items()),
        control=shown((name, law.value) for name, law in laws if law.kind == "explicit"),
        switching=shown((name, law.slope) for name, law in laws if law.kind == "linear"),
        stationary=shown((name, law.slope) for name, law in laws if law.kind == "implicit"),
        stepwise=shown((name, law.slope) for name, law in laws if law.kind == "stepwise"),
        multipliers=Named((m.symbol.name, m.constraint.name) for m in system.multipliers),
        free_horizon=" ".join(_horizon_condition(system, text)) if problem.horizon.free else None,
        _text=_as_text(_sections(system, text)),
        _latex=_as_latex(problem.name, _sections(system, _Latex(system))),
    )


def _definitions(system: System) -> list[tuple[Expr, Expr]]:
    """Those that the conditions use."""
    parts = [term for _, term in system.hamiltonian] + [law.slope for law in system.laws.values()]
    parts += [*system.adjoint.values(), *system.transversality.values(), system.end_slope, system.horizon_slope]
    parts += [m.excess + m.limit for m in system.multipliers]
    parts += [bound for bounds in system.bounds.values() for bound in bounds if bound is not None]
    used = frozenset().union(*map(system.calculus.roots, parts))
    return [(symbol, body) for symbol, body in system.calculus.definitions.items() if symbol in used]


def _sections(system: System, style: _Text) -> list[_Section]:
    show, costates = style.show, system.costates
    hamiltonian = [(style.H, f"= {show.weighted(system.hamiltonian)}")]
    hamiltonian += [(show(symbol), f"= {show(body)}") for symbol, body in _definitions(system)]
    adjoint = [(style.rate(costates[name]), f"= {show(slope)}") for name, slope in system.adjoint.items()]
    ends = [(style.at_end(show(costates[name])), f"= {show(end)}") for name, end in system.transversality.items()]
    notes = ["The right sides are taken at the final time."] * any(
        end.free_symbols for end in system.transversality.values()
    )
    if system.problem.horizon.free:
        ends.append(_horizon_condition(system, style))
        notes.append(
            "The last condition sets the free horizon. It does not hold if the horizon ends on its min or max."
        )
    kinds = {law.kind for law in system.laws.values()}
    who = "The controls that are not stepwise" if "stepwise" in kinds else "The controls"
    sections = [
        _Section("Hamiltonian", hamiltonian, [f"{who} minimise it at each time."] * bool(kinds - {"stepwise"})),
        _Section("Adjoint equations", adjoint),
        _Section("Transversality conditions", ends, notes),
        *_controls(system, style),
        _multipliers(system, style),
    ]
    return [section for section in sections if section.equations]


def _horizon_condition(system: System, style: _Text) -> tuple[str, str]:
    rest = style.show(-system.end_slope)
    if system.horizon_slope != 0:
        integral = style.integral(system.horizon_slope)
        rest = f"-{integral}" if rest == "0" else f"{rest} - {integral}"
    return style.at_end(style.H), f"= {rest}"


def _controls(system: System, style: _Text) -> list[_Section]:
    show = style.show
    kinds = {
        "explicit": _Section("Control laws", []),
        "linear": _Section("Switching functions", []),
        "implicit": _Section("Stationary points", []),
        "stepwise": _Section("Stepwise controls", []),
    }
    kinds["explicit"].notes.append("Each law is the minimum where the Hamiltonian is convex in its control.")
    kinds["linear"].notes.append(
        "These controls enter linearly. Each is at its min where its switching function is positive, and at its max "
        "where it is negative. Where that stays at zero the arc is singular; the control there is not derived here."
    )
    kinds["implicit"].notes.append(
        "No closed form was found for these controls. Each is the root, bound or kink with the least Hamiltonian."
    )
    kinds["stepwise"].notes.append(
        "Over each step, the integral of this slope is zero, or positive with the control at its min, or negative with "
        "the control at its max."
    )
    for name, law in system.laws.items():
        u, section = sympy.Symbol(name), kinds[law.kind]
        if law.kind == "explicit":
            text = show(law.value)
            for function, bound in zip(("max", "min"), system.bounds[name], strict=True):
                text = text if bound is None else show.call(function, [show(bound), text])
            section.equations.append((show(u), f"= {text}"))
            section.notes += _caveats(system, name)
        else:
            section.equations.append((style.slope(u), f"= {show(law.slope)}" + " = 0" * (law.kind == "implicit")))
        if (control := system.problem.controls[name]).off:
            section.notes.append(f"Here {name} is switched off, and stays at {control.idle:g}.")
    return list(kinds.values())


def _caveats(system: System, name: str) -> list[str]:
    calculus, law, u = system.calculus, system.laws[name], sympy.Symbol(name)
    notes = []
    others = [other for other in system.laws if sympy.Symbol(other) in calculus.roots(law.value)]
    if others:
        notes.append(f"The law for {name} contains {', '.join(others)}, so they must be solved together.")
    values = {sympy.Symbol(key): sympy.Float(parameter.value) for key, parameter in system.problem.parameters.items()}
    curvature = calculus.written_out(calculus.gradient(law.slope).get(u, ZERO)).xreplace(values)
    if curvature.is_Number and curvature.is_nonpositive:
        notes.append(f"At the present values it is not convex in {name}: that law does not hold, and a bound is best.")
    return notes


def _multipliers(system: System, style: _Text) -> _Section:
    show, section = style.show, _Section("Multipliers", [])
    for m in system.multipliers:
        kind, equality = m.constraint.kind, m.constraint.relation == "=="
        excess = show(m.excess)
        if kind == "integral":
            limit = show(m.limit)
            excess = style.integral(m.excess) + ("" if limit == "0" else f" + {limit}".replace(" + -", " - ", 1))
        if equality:
            section.equations.append(("0", f"= {excess}"))
        else:
            product = show.times([show(m.symbol), show.bracket(excess)])
            section.equations.append(("0", f"= {product}"))
            section.equations.append((show(m.symbol), f"{style.sign('>=')} 0"))
        nature = "a function of time" if kind == "path" else "a constant"
        section.notes.append(f"{m.symbol} is {nature}{' of either sign' * equality}, for {m.constraint.name}.")
        if m.constraint is PEAK:
            section.equations.append(("1", f"= {style.integral(m.symbol)}"))
            section.notes.append(f"{system.peak} is the peak. That integral counts any impulses in {m.symbol}.")
    controls = {sympy.Symbol(name) for name, law in system.laws.items() if law.kind != "stepwise"}
    paths = [m for m in system.multipliers if m.constraint.kind == "path"]
    if pure := [m.symbol.name for m in paths if not system.calculus.roots(m.excess) & controls]:
        section.notes.append(
            f"Where a constraint on the states alone ({', '.join(pure)}) starts or stops binding, the costates can "
            "jump. Those jump conditions are left out."
        )
    if any(m.constraint.kind == "terminal" for m in system.multipliers):
        section.notes.append("The equations of terminal constraints hold at the final time.")
    return section


def _as_text(sections: list[_Section]) -> str:
    blocks = []
    for section in sections:
        lines = [section.title, *(f"  {left} {rest}" for left, rest in section.equations)]
        lines += [textwrap.fill(note, 100, initial_indent="  ", subsequent_indent="  ") for note in section.notes]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _as_latex(name: str, sections: list[_Section]) -> str:
    body = [rf"\section*{{Optimality conditions of {latex.escaped(name)}}}"]
    for section in sections:
        body += ["", rf"\subsection*{{{section.title}}}", latex.aligned(section.equations)]
        body += [
            textwrap.fill(latex.escaped(note), 100, break_long_words=False, break_on_hyphens=False)
            for note in section.notes
        ]
    return latex.document(body)
