"""The manual's code runs, page by page, in an empty folder. `make docs` runs this."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ebayes as eb
from ebayes.cli.commands import COMMANDS
from ebayes.data import limits
from ebayes.fitting.options import SECTIONS
from tests.support import ROOT

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
each_page = pytest.mark.parametrize("name", PAGES)


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def shell(line):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["bash", "-o", "pipefail", "-c", line]
    return subprocess.check_output(command, env=os.environ | {"PATH": path}, encoding="utf-8")


@each_page
def test_code_runs_and_links_lead_somewhere(name, tmp_path, monkeypatch):
    """A block with a file name is written to that file. A console block shows true output."""
    monkeypatch.chdir(tmp_path)
    scope = {}
    for kind, file, code in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text(name), re.M | re.S):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif kind == "python":
            exec(code, scope)
        elif kind == "sh":
            for line in re.findall(r"^ebayes .*", code.replace("\\\n", ""), re.M):
                shell(line)
        elif kind == "console":
            line, *shown = code.removeprefix("$ ").splitlines()
            assert set(shown) - {"..."} <= set(shell(line).splitlines())
    for target in re.findall(r"\]\(([^)#]+)", text(name)):
        assert (PAGES[name].parent / target).exists()


def test_the_reference_is_complete():
    for page, names in {
        "api": eb.__all__,
        "commands": [*COMMANDS, *(key for keys in SECTIONS.values() for key in keys)],
    }.items():
        assert [name for name in names if not re.search(rf"`{name}\b", text(page))] == []
    assert all(f"{v:,}" in text("limits") for v in vars(limits).values() if isinstance(v, int))
    assert all(f"docs/{name}.md" in text("README") for name in PAGES if name != "README")
