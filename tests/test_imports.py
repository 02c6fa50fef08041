"""Imports point one way, so that the direct and the indirect methods stay independent."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import covidocp

ROOT = Path(covidocp.__file__).parent


def imported(source, package):
    """The full names of all that a module imports, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def layers(names):
    return {(name + ".").split(".")[1] for name in names if name.split(".")[0] == "covidocp"}


def test_every_form_of_import_is_seen():
    source = "from .. import solve\nfrom ..direct.mesh import Mesh\ndef f():\n    import covidocp.checks.race"
    assert layers(imported(source, "covidocp.indirect")) == {"solve", "direct", "checks"}


@pytest.mark.parametrize("layer", ["model", "indirect", "direct"])
def test_a_layer_knows_only_itself_and_the_model(layer):
    files = sorted((ROOT / layer).rglob("*.py"))
    assert len(files) > 3
    for file in files:
        names = list(imported(file.read_text(encoding="utf-8"), f"covidocp.{layer}"))
        assert layers(names) <= {layer, "model"}, file
        assert not [name for name in names if name.startswith(("importlib", "covidocp_problems"))], file


def test_the_sweep_calls_no_optimiser():
    for file in (ROOT / "indirect").glob("*.py"):
        assert not {"nlpsol", "Opti", "qpsol"} & {
            node.attr for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.Attribute)
        }


def test_a_solve_by_sweep_loads_no_direct_method_and_no_heavy_library():
    code = (
        "import sys, covidocp\n"
        "assert covidocp.solve(covidocp.load('khondaker'), 'sweep').status == 'optimal'\n"
        "print([m for m in sys.modules if m.startswith(('covidocp.direct', 'scipy', 'pandas', 'matplotlib', 'sympy'))])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
