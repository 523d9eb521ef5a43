import io
import subprocess
import sys

import pandas as pd
import pytest
import typer
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import ebayes as eb
from ebayes.cli.commands import app, app_for
from tests.support import ROOT, column, command, command_json, sampling, toxoplasmosis

TABLE = "name,y,se,hits,n,zone\n007,1,1,2,30,a\nNA,5,1,9,30,a\n=1+1,2,2,20,40,b\nd,9,1,4,50,b\n"
FIT_KEYS = ["method", "prior", "log_marginal", "boundary", "converged", "warnings", "diagnostics"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(TABLE)
    return tmp_path


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--estimate y --se se", eb.Normal([1, 5, 2, 9], [1, 1, 2, 1])),
        ("--estimate y --var se --mean 3", eb.Normal([1, 5, 2, 9], var=[1, 1, 2, 1], mean=3)),
        ("--successes hits --trials n", eb.Binomial([2, 9, 20, 4], [30, 30, 40, 50])),
        ("--count hits --by zone", eb.Poisson([2, 9, 20, 4], by=list("aabb"))),
    ],
)
def test_flags_give_what_python_gives(flags, model):
    found = command_json(f"fit - --unit name {flags}", stdin=TABLE)
    assert list(found) == [*FIT_KEYS, "units"]
    assert [unit["unit"] for unit in found["units"]] == ["007", "NA", "=1+1", "d"]
    assert [unit["estimate"] for unit in found["units"]] == column(eb.fit(model)).tolist()


@pytest.mark.parametrize("path", sorted(ROOT.glob("models/*.toml")), ids=lambda path: path.stem)
def test_every_model_file_fits_by_path_and_by_name(path):
    assert command_json("fit", path) == command_json(f"fit {path.stem}")


def test_json_is_strict():
    table = "y,n\n50,100\n50,100\n,\n51,100\n0,0\n"
    found = command_json("fit - --successes y --trials n", stdin=table)
    assert found["prior"]["concentration"] == "inf"
    assert found["units"][-1]["observed"] is None


def test_csv_output_is_exact_and_inert(folder):
    assert command("fit t.csv --estimate y --se se --unit name -o out.csv").stdout == ""
    found = pd.read_csv(folder / "out.csv", dtype=str)
    assert found.unit[2] == "'=1+1"
    assert [*map(float, found.estimate)] == column(
        eb.fit(eb.Normal([1, 5, 2, 9], [1, 1, 2, 1]))
    ).tolist()


def test_warnings_go_to_standard_error():
    result = command("fit eight_schools --format csv")
    assert len(pd.read_csv(io.StringIO(result.stdout))) == 8
    assert "variance is zero" in result.stderr


def test_risk():
    curves = command_json("risk toxoplasmosis --at 0.004,inf")["curves"]
    assert curves[1]["variance"] == "inf"
    assert_allclose(list(curves[0].values()), eb.risk_curves(eb.fit(toxoplasmosis()), 0.004).loc[0])


@sampling("normal")
def test_sample_and_compare(folder):
    found = command_json("sample eight_schools --seed 1 --chains 2")
    assert {"r_hat", "ess_bulk", "ess_tail", "divergences"} <= found["diagnostics"].keys()
    found = command_json("compare toxoplasmosis --report r.html")
    assert list(found["fits"]) == ["james-stein", "reml", "pymc"]
    assert found["verdict"] in (folder / "r.html").read_text(encoding="utf-8")
    assert command("sample eight_schools --draws 10 --seed 1").exit_code == 3


def test_targets():
    result = command("targets highway_counts")
    assert result.stdout.splitlines()[3].startswith("table-28")
    assert "flatters" in result.stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit t.csv --successes n --trials hits --unit name", "t.csv, row 2 (007): 30 successes"),
        ("fit t.csv --successes n --trials hits", "Check --successes and --trials."),
        ("fit t.csv --estimate y --se sse", "Did you mean 'se'?"),
        ("fit t.csv --estimate y --se se --method remel", "Did you mean 'reml'?"),
        ("fit t.csv --estimate zone --se se", "row 2: column 'zone' holds 'a'"),
        ("fit t.csv", "--estimate with --se"),
        ("fit absent.csv --count y", "no such file"),
        ("fit toxoplasmosys", "Did you mean 'toxoplasmosis'?"),
        ("fit t.csv --count y -o t.csv", "also an input"),
        ("fit t.csv --count y -o nowhere/o.csv", "no folder"),
        ("risk toxoplasmosis --at many", "--at"),
    ],
)
def test_bad_input_gets_one_message(line, words, folder):
    result = command(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert (folder / "t.csv").read_text() == TABLE


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[model]\nestimat = "y"', "Did you mean 'estimate'?"),
        ('[modle]\ncount = "y"', "Did you mean 'model'?"),
        ("[model]\ncount = y", "line 4"),
        ('[model]\ncount = "y"\nse = "se"', "does not go with"),
    ],
)
def test_bad_model_file(text, words, folder):
    (folder / "m.toml").write_text(f'[data]\nfile = "t.csv"\n{text}')
    result = command("fit m.toml")
    assert result.exit_code == 2
    assert words in result.stderr


def test_module_runs_and_help_shows_examples():
    text = subprocess.check_output([sys.executable, "-m", "ebayes", "fit", "--help"], text=True)
    assert "ebayes fit rates.csv" in text


def test_a_command_built_alone_is_the_same_command():
    for name, whole in typer.main.get_command(app).commands.items():
        built = typer.main.get_command(app_for([name, "baseball"])).commands
        assert list(built) == [name]
        assert [flag.opts for flag in built[name].params] == [flag.opts for flag in whole.params]
    alone = CliRunner().invoke(app_for(["fit"]), ["fit", "baseball"])
    assert alone.stdout == command("fit baseball").stdout != ""


@pytest.mark.parametrize("arguments", [[], ["--help"], ["fitt"], ["--version", "fit"]])
def test_all_commands_are_there_when_none_is_named(arguments):
    assert app_for(arguments) is app
