import runpy
import subprocess
import sys

import pytest

import ebayes as eb
from tests.support import ROOT, refused


def test_closed_form_work_loads_no_heavy_library():
    code = (
        "import sys, ebayes as eb, ebayes.cli;"
        "eb.risk_curves(eb.fit(eb.Normal([1, 2, 5, 9], 1), 'james-stein'));"
        "eb.fit(eb.Poisson([1, 2, 5, 19]));"
        "print(sorted({'pymc', 'pytensor', 'arviz', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_data_set_has_a_credit():
    files = {path.stem for path in (ROOT / "ebayes/datasets").glob("*.csv")}
    assert files == set(eb.datasets.names())
    assert all(eb.datasets.load(name).attrs["credit"] for name in files)
    with refused("Did you mean 'baseball'"):
        eb.datasets.load("basebal")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_runs(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.lower().split()
