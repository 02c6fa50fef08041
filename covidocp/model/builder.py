"""Writing a problem down, one declaration at a time, on CasADi symbols."""

from __future__ import annotations

import datetime
import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca

from covidocp.base.errors import InputError, finite, unknown
from covidocp.base.frozen import Named

from .arguments import Expression, Name, Names, Values, by_name, name_of, names_of, relations_of, scalar
from .compiled import LOCK
from .equations import Equations, Symbols, column
from .problem import (
    Constraint,
    Control,
    Decision,
    Epidemic,
    Horizon,
    Kind,
    Problem,
    Quantity,
    Relation,
    Scenario,
    Source,
)
from .text import Printer

MIRRORED: dict[Relation, Relation] = {"<=": ">=", "==": "=="}


class Model:
    """Collects states, controls, parameters, equations and constraints; `build` makes them a `Problem`.

    `horizon` is a number, or (min, max) or (min, max, guess) to leave it free. `t` and `tf` are the symbols for
    time and the final time.
    """

    def __init__(
        self,
        name: str,
        *,
        horizon: float | tuple[float, float] | tuple[float, float, float],
        horizon_source: Source | None = None,
        time_unit: str = "",
        title: str = "",
        citation: str = "",
        notes: Iterable[str] = (),
        start: float = 0.0,
        date: datetime.date | str | None = None,
    ) -> None:
        self.t, self.tf = ca.SX.sym("t"), ca.SX.sym("tf")
        self._name, self._time_unit, self._title, self._citation = name, time_unit, title, citation
        self._notes = (notes,) if isinstance(notes, str) else tuple(notes)
        self._horizon = Horizon.of(horizon, horizon_source)
        self._start = finite("The start", start)
        self._date = datetime.date.fromisoformat(date) if isinstance(date, str) else date
        self._decisions: dict[str, Decision] = {}
        self._symbols: dict[str, ca.SX] = {}
        self._parameters: dict[str, Quantity] = {}
        self._states: dict[str, Quantity] = {}
        self._controls: dict[str, Control] = {}
        self._formulas: dict[str, ca.SX] = {}
        self._bounds: dict[str, tuple[ca.SX, ca.SX]] = {}
        self._definitions: dict[str, ca.SX] = {}
        self._dynamics: dict[str, ca.SX] = {}
        self._costs: dict[str, ca.SX] = {}
        self._constraints: list[tuple[Kind, ca.SX, str | None]] = []
        self._infections: dict[str, ca.SX] = {}
        self._disease_free: dict[str, ca.SX] = {}
        self._scenarios: dict[str, Scenario] = {}

    def parameter(
        self, name: str, value: Expression | None = None, meaning: str = "", source: Source | None = None
    ) -> ca.SX:
        """Declare a parameter: a number, or an expression in other parameters."""
        return self._quantity(self._parameters, name, value, Quantity(math.nan, meaning, source))

    def state(
        self, name: str, initial: Expression | None = None, meaning: str = "", source: Source | None = None
    ) -> ca.SX:
        """Declare a state. In the expression for an initial value, a state stands for its own initial value."""
        return self._quantity(self._states, name, initial, Quantity(math.nan, meaning, source))

    def decision(self, name: str, min: float, max: float, meaning: str = "", source: Source | None = None) -> ca.SX:
        """Declare a constant for the solver to choose. It stands wherever a parameter may."""
        lower, upper = finite(f"The min of {name}", min), finite(f"The max of {name}", max)
        symbol = self.parameter(name, (lower + upper) / 2, meaning, source)
        self._decisions[name] = Decision(lower, upper)
        return symbol

    def assign(self, name: Name, value: Expression) -> None:
        """Give its value to a parameter or state that was declared before the symbols which that value needs."""
        name = name_of(name)
        if name not in self._parameters and name not in self._states:
            raise unknown("parameter or state", name, [*self._parameters, *self._states])
        self._formulas[name] = scalar(f"The value of {name}", value)

    def control(
        self,
        name: str,
        min: Expression | None = None,
        max: Expression | None = None,
        meaning: str = "",
        source: Source | None = None,
        *,
        every: float | None = None,
        changes: Iterable[float] | None = None,
        levels: Iterable[float] | None = None,
        rate: float | None = None,
        initial: float | None = None,
    ) -> ca.SX:
        """Declare a control. A bound is a number, an expression in parameters, or left out."""
        changes = None if changes is None else tuple(sorted(changes))
        if levels is not None:
            levels = tuple(sorted(levels))
            min, max = levels[0], levels[-1]
        lower = scalar(f"The min of {name}", -math.inf if min is None else min)
        upper = scalar(f"The max of {name}", math.inf if max is None else max)
        symbol = self._declare(name)
        self._controls[name] = Control(
            -math.inf, math.inf, meaning, source, False, every, changes, levels, rate, initial
        )
        self._bounds[name] = lower, upper
        return symbol

    def define(self, name: str, expression: Expression) -> ca.SX:
        """Name an expression, so that printed equations use the name. Returns the expression."""
        value = scalar(f"The definition of {name}", expression)
        self._declare(name)
        self._definitions[name] = value
        return value

    def dynamics(self, slopes: Values | ca.SX | None = None, /, **named: Expression) -> None:
        """Give time derivatives by state, or as one column in the order of declaration."""
        given = {} if slopes is None else by_name("dynamics", slopes, self._states)
        for name, slope in (given | named).items():
            self._dynamics[self._state_name(name)] = scalar(f"The equation for {name}", slope)

    def minimize(
        self, *, running: Expression | None = None, terminal: Expression | None = None, peak: Expression | None = None
    ) -> None:
        """The objective: the integral of `running` over the horizon, plus `terminal` at its end."""
        terms = {"running": running, "terminal": terminal, "peak": peak}
        self._costs |= {key: scalar(f"The {key} cost", term) for key, term in terms.items() if term is not None}

    def path(self, relation: ca.SX, name: str | None = None) -> None:
        """Require a relation, such as `I <= 0.1`, at all times. One on a vector is a constraint for each entry."""
        self._constraints += [("path", *entry) for entry in relations_of(relation, name)]

    def terminal(self, relation: ca.SX, name: str | None = None) -> None:
        """Require a relation at the final time."""
        self._constraints += [("terminal", *entry) for entry in relations_of(relation, name)]

    def integral(self, relation: ca.SX, name: str | None = None) -> None:
        """Require a relation, such as `u <= 10`, between the integral of one side and the other, a constant."""
        self._constraints += [("integral", *entry) for entry in relations_of(relation, name)]

    def epidemic(
        self,
        *,
        infected: Names,
        new_infections: Values | ca.SX,
        disease_free: Values | None = None,
    ) -> None:
        """Say which states are infected and how new cases enter them, for R0 and for comparing strategies."""
        self._infections = {self._state_name(name): ca.SX(0) for name in names_of(infected)}
        rates = by_name("new infections", new_infections, self._infections)
        if not self._infections or not rates:
            raise InputError("Name at least one infected state, and the new infections that enter one of them.")
        for name, rate in rates.items():
            if name not in self._infections:
                raise unknown("infected state", name, self._infections)
            self._infections[name] = scalar(f"The new infections of {name}", rate)
        free = {} if disease_free is None else by_name("disease-free values", disease_free, self._states)
        self._disease_free = {
            self._state_name(name): scalar(f"The disease-free value of {name}", value) for name, value in free.items()
        }

    def scenario(
        self,
        name: str,
        *,
        set: Mapping[Any, float] | None = None,
        off: Names = (),
        horizon: float | None = None,
        meaning: str = "",
        source: Source | None = None,
    ) -> None:
        """Name a variation: other values, controls switched off, another horizon."""
        values = Named((name_of(key), value) for key, value in (set or {}).items())
        self._scenarios[name] = Scenario(values, tuple(names_of(off)), horizon, meaning, source)

    def build(self) -> Problem:
        with LOCK:
            return self._build()

    def _build(self) -> Problem:
        self._refuse_gaps()
        self._refuse_misplaced_symbols()
        self._refuse_circular_values()
        x, u, p = (column([self._symbols[n] for n in d]) for d in (self._states, self._controls, self._parameters))
        relations = [self._relation(*constraint, ca.vertcat(self.t, x, u)) for constraint in self._constraints]
        symbols = Symbols(
            self.t,
            x,
            u,
            p,
            self.tf,
            dynamics=column([self._dynamics[name] for name in self._states]),
            running=self._costs.get("running", ca.SX(0)),
            terminal=_at_end(self._costs.get("terminal", ca.SX(0)), self.t, self.tf),
            left=column([left for _, left, _ in relations]),
            right=column([right for _, _, right in relations]),
            definitions=column(list(self._definitions.values())),
            lower=column([lower for lower, _ in self._bounds.values()]),
            upper=column([upper for _, upper in self._bounds.values()]),
            formulas=column([self._formulas[name] for name in (*self._parameters, *self._states)]),
            new_infections=column(list(self._infections.values())),
            disease_free=column(list(self._disease_free.values())),
            peak=column([self._costs["peak"]] if "peak" in self._costs else []),
        )
        constraints = tuple(constraint for constraint, _, _ in relations)
        names = [constraint.name for constraint in constraints]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"The constraint {name} is given twice. Remove one.")
        problem = Problem(
            name=self._name,
            equations=Equations(symbols),
            states=self._valued(self._states),
            controls=Named(self._controls),
            parameters=self._valued(self._parameters),
            horizon=self._horizon,
            definitions=tuple(self._definitions),
            constraints=constraints,
            epidemic=Epidemic(tuple(self._infections), tuple(self._disease_free)) if self._infections else None,
            scenarios=Named(self._scenarios),
            has_objective=bool(self._costs),
            title=self._title,
            citation=self._citation,
            time_unit=self._time_unit,
            notes=self._notes,
            start=self._start,
            date=self._date,
            decisions=Named(self._decisions),
        ).resolved()
        for name in self._scenarios:
            try:
                problem.scenario(name)
            except InputError as error:
                raise InputError(f"In scenario {name}: {error}") from None
        return problem

    def _declare(self, name: str) -> ca.SX:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"{name!r} cannot be a name. Use letters, digits and _, and start with a letter.")
        if name in ("t", "tf"):
            raise InputError(f"The name {name} stands for {'time' if name == 't' else 'the horizon'}. Choose another.")
        if name in self._symbols:
            raise InputError(f"The name {name} is used twice. Rename one.")
        self._symbols[name] = ca.SX.sym(name)
        return self._symbols[name]

    def _quantity(self, group: dict[str, Quantity], name: str, value: Expression | None, blank: Quantity) -> ca.SX:
        symbol = self._declare(name)
        group[name] = blank
        if value is not None:
            self.assign(name, value)
        return symbol

    def _state_name(self, name: str) -> str:
        if name not in self._states:
            raise unknown("state", name, self._states)
        return name

    def _valued(self, group: Mapping[str, Quantity]) -> Named[Quantity]:
        def valued(name: str, blank: Quantity) -> Quantity:
            formula = self._formulas[name]
            derived = not formula.is_constant()
            value = math.nan if derived else finite(f"The value of {name}", float(formula))
            return Quantity(value, blank.meaning, blank.source, derived)

        return Named((name, valued(name, blank)) for name, blank in group.items())

    def _relation(
        self, kind: Kind, relation: ca.SX, name: str | None, varying: ca.SX
    ) -> tuple[Constraint, ca.SX, ca.SX]:
        if not (isinstance(relation, ca.SX) and relation.is_scalar() and relation.op() in (ca.OP_LE, ca.OP_EQ)):
            raise InputError(
                f"The {kind} constraint {name or relation} is not one relation between the model's symbols, or it "
                "always or never holds. Write it with <=, >= or ==."
            )
        left, right = relation.dep(0), relation.dep(1)
        sign: Relation = "<=" if relation.op() == ca.OP_LE else "=="
        # CasADi stores a >= b as b <= a, so put the side that varies back on the left.
        rank = [(ca.depends_on(side, varying), ca.depends_on(side, self.tf)) for side in (left, right)]
        if rank[1] > rank[0]:
            left, right, sign = right, left, MIRRORED[sign]
        if name is None:
            show = Printer(self._definitions)
            name = f"{show(left)} {sign} {show(right)}"
            name = name if kind == "path" else f"{kind} {name}"
        self._allow(f"The constraint {name}", relation, controls=kind != "terminal")
        if max(rank) == (False, False):
            raise InputError(f"The constraint {name} has no state, control or time in it. Remove it.")
        if kind == "integral" and ca.depends_on(right, varying):
            raise InputError(f"Both sides of the constraint {name} vary in time. Move what is integrated to the left.")
        if kind == "terminal":
            left, right = (_at_end(side, self.t, self.tf) for side in (left, right))
        return Constraint(name, kind, sign), left, right

    def _refuse_gaps(self) -> None:
        if not self._states:
            raise InputError("The model has no states. Declare at least one.")
        for name in (*self._parameters, *self._states):
            if name not in self._formulas:
                raise InputError(f"{name} has no value. Give it one.")
        for name in self._states:
            if name not in self._dynamics:
                raise InputError(f"The state {name} has no equation. Add its time derivative to the dynamics.")
            if f"lambda_{name}" in self._symbols:
                raise InputError(f"The name lambda_{name} stands for the costate of {name}. Choose another.")

    def _refuse_misplaced_symbols(self) -> None:
        for name, formula in self._formulas.items():
            self._allow(f"The value of {name}", formula, states=name in self._states, controls=False, time=False)
        for name, value in self._disease_free.items():
            self._allow(f"The disease-free value of {name}", value, controls=False, time=False)
        for name, bounds in self._bounds.items():
            self._allow(f"A bound of {name}", ca.vertcat(*bounds), states=False, controls=False, time=False)
        for key, cost in self._costs.items():
            self._allow(f"The {key} cost", cost, controls=key != "terminal")
        self._allow("The model", column([*self._dynamics.values(), *self._definitions.values()]))
        self._allow("The new infections", column(list(self._infections.values())))

    def _allow(
        self, what: str, expression: ca.SX, *, states: bool = True, controls: bool = True, time: bool = True
    ) -> None:
        for symbol in ca.symvar(expression):
            name = symbol.name()
            own = {"t": self.t, "tf": self.tf}.get(name, self._symbols.get(name))
            if own is None or not ca.is_equal(own, symbol):
                raise InputError(f"{what} uses the symbol {name}, which this model did not declare. Declare it here.")
            if (
                (name in self._states and not states)
                or (name in self._controls and not controls)
                or (name in ("t", "tf") and not time)
            ):
                raise InputError(
                    f"{what} cannot depend on {name}. What varies in time belongs in a definition, the dynamics, "
                    "the running cost or a path constraint."
                )

    def _refuse_circular_values(self) -> None:
        needs = {name: [symbol.name() for symbol in ca.symvar(formula)] for name, formula in self._formulas.items()}
        try:
            graphlib.TopologicalSorter(needs).prepare()
        except graphlib.CycleError as error:
            circle = " -> ".join(reversed(error.args[1]))
            raise InputError(f"These values are defined in a circle: {circle}. Give one a number.") from None


def _at_end(expression: ca.SX, t: ca.SX, tf: ca.SX) -> ca.SX:
    # Substituting rebuilds the graph, and with it the nodes by which definitions are known.
    return ca.substitute(expression, t, tf) if ca.depends_on(expression, t) else expression
