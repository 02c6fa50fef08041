"""Writing small SBML files for the tests, with formulas in libSBML's infix syntax."""

from pathlib import Path

import libsbml


def mathml(formula):
    tree = libsbml.parseL3Formula(str(formula))
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).split("?>", 1)[1]


def element(tag, *inside, **attributes):
    pairs = " ".join(f'{key}="{str(v).lower() if isinstance(v, bool) else v}"' for key, v in attributes.items())
    return f"<{tag} {pairs}>{''.join(inside)}</{tag}>"


def listed(name, items):
    return element(f"listOf{name}", *items) if items else ""


def species(name, home="c", amounts=False, boundary=False, constant=False, **attributes):
    flags = {"hasOnlySubstanceUnits": amounts, "boundaryCondition": boundary, "constant": constant}
    return element("species", id=name, compartment=home, **flags, **attributes)


def reaction(name, reactants, products, rate, local=None):
    """The sides are {species: stoichiometry}. For Level 3."""
    sides = [
        listed(title, [element("speciesReference", species=s, stoichiometry=n, constant=True) for s, n in side.items()])
        for title, side in (("Reactants", reactants), ("Products", products))
    ]
    parameters = [element("localParameter", id=key, value=value) for key, value in (local or {}).items()]
    law = element("kineticLaw", mathml(rate), listed("LocalParameters", parameters))
    return element("reaction", *sides, law, id=name, reversible=False)


def event(trigger, changes, delay=None, priority=None, initially=True, persistent=True, from_trigger=True):
    parts = [element("trigger", mathml(trigger), initialValue=initially, persistent=persistent)]
    parts += [element(tag, mathml(x)) for tag, x in (("priority", priority), ("delay", delay)) if x is not None]
    assignments = [element("eventAssignment", mathml(value), variable=name) for name, value in changes.items()]
    return element("event", *parts, listed("EventAssignments", assignments), useValuesFromTriggerTime=from_trigger)


def sbml(
    *, functions=(), sizes=None, species=(), parameters=(), initial=(), rules=(), rates=(), reactions=(), events=()
):
    """A Level 3 document. What is given by id is a dict."""
    sizes = sizes or {"c": 1}
    all_rules = [
        element(tag, mathml(formula), variable=name)
        for tag, group in (("assignmentRule", rules), ("rateRule", rates))
        for name, formula in dict(group).items()
    ]
    lists = {
        "FunctionDefinitions": [element("functionDefinition", mathml(f), id=n) for n, f in dict(functions).items()],
        "Compartments": [element("compartment", id=n, size=x, constant=False) for n, x in sizes.items()],
        "Species": species,
        "Parameters": [element("parameter", id=n, value=x, constant=False) for n, x in dict(parameters).items()],
        "InitialAssignments": [element("initialAssignment", mathml(f), symbol=n) for n, f in dict(initial).items()],
        "Rules": all_rules,
        "Reactions": reactions,
        "Events": events,
    }
    model = element("model", *(listed(name, items) for name, items in lists.items()), id="m")
    root = element("sbml", model, xmlns="http://www.sbml.org/sbml/level3/version2/core", level=3, version=2)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}'


def written(text, name="model.xml"):
    Path(name).write_text(text, encoding="utf-8")
    return name
