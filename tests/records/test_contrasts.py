"""Two arms, estimated errors and varying spreads, against metafor and limma."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import ebayes as eb
from tests.marginals.latent_gaussian.test_peers import agree
from tests.support import ROOT, column, command, command_json, refused

CASES = json.loads((ROOT / "tests/cases/errors.json").read_text())
COUNTS = {
    "successes": [3, 0, 5, 0],
    "trials": [9, 8, 5, 0],
    "control_successes": [1, 2, 4, 1],
    "control_trials": 7,
}


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    case, folders = CASES[name], ("tests/cases/errors", "tests/cases/levels", "ebayes/datasets")
    path = next(own for folder in folders if (own := ROOT / folder / case["file"]).exists())
    if "command" in case:
        piped = command("contrast", path, *case["args"]).stdout
        table, fit = pd.read_csv(io.StringIO(piped))[:6], command_json("fit -", stdin=piped)
        found = {
            "first_estimates": table.estimate,
            "first_se": table.se,
            "mean": fit["prior"]["coef"]["Intercept"],
        }
    else:
        fit, found = command_json("fit", path, *case["args"]), {}
    assert agree(
        case["expect"],
        fit["prior"] | fit["diagnostics"] | found | {"log_marginal": fit["log_marginal"]},
    )


def test_a_zero_cell_gets_a_half_and_an_empty_arm_keeps_its_row():
    table = eb.contrast(**COUNTS)
    assert table.corrected.tolist() == [False, True, True, False]
    assert table.estimate[1] == pytest.approx(np.log(0.5 / 8.5 / (2.5 / 5.5)))
    assert table.se.isna().tolist() == [False, False, False, True]
    assert len(table.attrs["warnings"]) == 2


def test_the_other_measures_are_their_formulas():
    rates = eb.contrast(count=[8], exposure=2, control_count=3, control_exposure=3)
    assert_allclose(
        rates.loc[0, ["estimate", "se"]].astype(float), [np.log(4), (1 / 8 + 1 / 3) ** 0.5]
    )
    means = {
        "estimate": [6],
        "sd": 3,
        "n": 9,
        "control_estimate": 2,
        "control_sd": 4,
        "control_n": 4,
    }
    for measure, expected in {
        "difference": [4, 5**0.5],
        "log-ratio": [np.log(3), (1 / 36 + 1) ** 0.5],
    }.items():
        assert_allclose(
            eb.contrast(None, measure, **means).loc[0, ["estimate", "se"]].astype(float), expected
        )


def test_bad_arms_are_refused_with_their_place():
    with refused("row 2", "8 events in 7 trials", "`control_successes=` and `control_trials=`"):
        eb.contrast(**COUNTS | {"control_successes": [1, 2, 8, 1]})
    with refused("needs `control_trials=`"):
        eb.contrast(**COUNTS | {"control_trials": None})
    with refused("'difference'", "log-odds-ratio"):
        eb.contrast(measure="difference", **COUNTS)


def test_a_model_file_can_ask_for_it_and_the_plot_shows_a_new_unit(tmp_path):
    found = command_json(
        "fit magnesium --save", tmp_path / "fit.nc", "--plot", tmp_path / "forest.png"
    )
    assert found["diagnostics"]["q"] == pytest.approx(CASES["magnesium_or"]["expect"]["q"])
    assert "One half was added" in command("fit magnesium").stderr
    assert "A new unit: -0.7666, interval" in command("fit magnesium").stdout
    ax = eb.plot_forest(fit := eb.load(tmp_path / "fit.nc"))
    assert_allclose(ax.lines[0].get_xdata(), column(fit))
    assert_allclose(
        ax.collections[-1].get_segments()[0][:, 0],
        fit.predict().loc[0, ["lower", "upper"]].astype(float),
    )
    pyplot.close("all")


def test_other_columns_pass_through_as_typed():
    text = "study,a,n,c,m,code\n007,3,9,1,7,01\n"
    line = (
        "contrast - --unit study --successes a --trials n --control-successes c --control-trials m"
    )
    header, row = command(line, stdin=text).stdout.split()
    assert (header, row[:4], row[-3:]) == ("unit,estimate,se,corrected,code", "007,", ",01")
