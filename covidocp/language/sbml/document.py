"""Parsing SBML safely, and refusing the parts of it that are not read."""

from __future__ import annotations

import re
from typing import Any
from xml.parsers import expat

import libsbml

from covidocp.base.errors import InputError

MAX_DEPTH = 2000  # libSBML recurses over elements and over the terms of a sum, and a full stack ends the process
PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
DRAWING = ("layout", "render", "groups")  # packages that do not touch the equations
# libSBML's codes for faults in metadata and units, in annotations, and in notes. Published models have them.
HARMLESS = (range(10307, 10312), range(10401, 10405), range(10801, 10805), range(99401, 99409))


def parse_sbml(text: str) -> Any:
    """The libSBML document, which has a model made only of what `system` reads."""
    # The text is decoded already, whatever its declaration says.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)
    _screen(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getPackage() in DRAWING or any(error.getErrorId() in codes for codes in HARMLESS)
        if (error.isError() or error.isFatal()) and not harmless:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())[:300]
            raise InputError(f"line {error.getLine()}: It is not valid SBML. {error.getShortMessage()}: {detail}")
    if document.getLevel() < 2:
        raise InputError("SBML Level 1 is not supported. Export the model as Level 2 or 3.")
    if document.getModel() is None:
        raise InputError("It holds no model.")
    _refuse_unsupported(document.getModel())
    return document


def _screen(text: str) -> None:
    """Stop what libSBML must not see: entities, which can name other files or expand without end, and packages."""
    parser = expat.ParserCreate(namespace_separator=" ")
    open_elements: list[tuple[str, int]] = []  # with the depth at which the next child lies

    def doctype(*_: Any) -> None:
        raise InputError("It has a <!DOCTYPE>, which SBML does not use, and which could name other files. Remove it.")

    def start(name: str, _: dict[str, str]) -> None:
        space, _space, tag = name.rpartition(" ")
        if not open_elements and tag != "sbml":
            raise InputError(f"It is not SBML: it starts with <{tag[:40]}>, not <sbml>. Download the model's own file.")
        if (package := PACKAGE.fullmatch(space)) and package[1] not in DRAWING:
            raise InputError(
                f"line {parser.CurrentLineNumber}: The SBML package '{package[1]}' is not supported. "
                "Export the model flattened, as core SBML."
            )
        parent, depth = open_elements[-1] if open_elements else ("", 0)
        if depth > MAX_DEPTH:
            raise InputError(f"line {parser.CurrentLineNumber}: It is nested deeper than the limit of {MAX_DEPTH}.")
        if parent == "apply":
            open_elements[-1] = parent, depth + 1
        open_elements.append((tag, depth + 1))

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise InputError(f"line {error.lineno}: It is not well-formed XML ({reason}). Download it again.") from None


def _refuse_unsupported(model: Any) -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise InputError(
                f"line {rule.getLine()}: An algebraic rule is not supported. Solve it for one variable, and write "
                "an assignment rule."
            )
    for constraint in model.getListOfConstraints():
        raise InputError(
            f"line {constraint.getLine()}: An SBML constraint is not supported. Remove it, and add it to the "
            "[constraints] of the problem file that `show --toml` writes."
        )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f"reaction {reaction.getId()}: A fast reaction is not supported. Give it a finite rate.")
        if not reaction.isSetKineticLaw():
            raise InputError(f"reaction {reaction.getId()}: It has no kinetic law. Give it a rate.")
