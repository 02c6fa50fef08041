"""Every example in the manual runs, page by page, in a fresh folder."""

import contextlib
import re
import shlex
from pathlib import Path

import pytest

from covidocp.cli import COMMANDS, group, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_line(line):
    """A `covidocp` line, perhaps with `> FILE`. It must exit with 0, unless its comment says "exits 1" or "exits 2"."""
    expected = re.search(r"#.*\bexits (\d)", line)
    words = shlex.split(line, comments=True)[1:]
    with contextlib.ExitStack() as stack:
        if words[-2:-1] == [">"]:
            file = stack.enter_context(open(words[-1], "w", encoding="utf-8"))
            stack.enter_context(contextlib.redirect_stdout(file))
            words = words[:-2]
        assert main(words) == (int(expected[1]) if expected else 0), line


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if named := re.match(rf"(?:# |<!-- )(\S+\.{language})(?: -->)?\n", body):
            Path(named[1]).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(compile(body, page.name, "exec"), namespace)
        elif language == "sh":
            for line in body.replace("\\\n", " ").splitlines():
                if line.startswith("covidocp "):
                    run_line(line)


@each_page
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = [target for target in re.findall(r"\]\(([^)#\s]+)", prose) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_in_the_manual(name):
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    options = [flag for option in group.get_command(None, name).params for flag in option.opts if flag[:2] == "--"]
    assert f"covidocp {name}" in manual
    assert [flag for flag in options if flag not in manual] == []
