"""What import-linter cannot see: the sweep uses no optimiser, and a solve loads no heavy library."""

import ast
import subprocess
import sys
from pathlib import Path

import covidocp

ROOT = Path(covidocp.__file__).parent


def test_the_sweep_calls_no_optimiser():
    for file in (ROOT / "indirect").rglob("*.py"):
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
