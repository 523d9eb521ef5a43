import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from tests.support import command_json, refused

EARLY = pd.DataFrame(
    {"box": list("abcde"), "fires": [0, 9, 2, 30, 4], "alarms": [2, 30, 40, 50, 20]}
)
LATE = pd.DataFrame(
    {"box": list("dcbaz"), "fires": [10, 1, 6, 8, 1], "alarms": [20, 20, 20, 20, 5]}
)
MODEL = eb.Binomial("fires", "alarms", data=EARLY, unit="box")


def test_baseball():
    found = command_json(
        "backtest baseball --later later_average --later-size later_at_bats --scale arcsine"
    )
    raw, stein = found["methods"][:2]
    assert (stein["method"], stein["units_closer"]) == ("james-stein", 15)
    assert stein["efficiency"] == pytest.approx(3.5, abs=0.02)
    assert raw["loss"] == pytest.approx(17.56, abs=0.02)


@pytest.mark.parametrize(
    "later",
    [
        LATE,
        eb.Binomial("fires", "alarms", data=LATE, unit="box"),
        LATE.set_index("box").eval("fires / alarms"),
    ],
)
def test_units_are_matched_by_label(later):
    found = eb.backtest(MODEL, later, "ml")
    assert found.methods.loss[0] == pytest.approx(0.4**2 + 0.1**2)
    assert found.unmatched.to_numpy().tolist() == [["e", "earlier"], ["z", "later"]]
    assert len(found.warnings) == 2


def test_policy_takes_the_lowest_estimates_first():
    policy = eb.backtest(eb.fit(MODEL), LATE).policy.set_index("goal")
    assert_allclose(policy.raw[[20, 40, 60, 80]], np.cumsum([8, 1, 6, 10]))
    assert policy.ml[20] == 1  # it does not trust two quiet alarms


def test_command_reads_a_later_file(tmp_path):
    LATE.to_csv(tmp_path / "late.csv", index=False)
    flags = "backtest - --successes fires --trials alarms --unit box --methods ml --later"
    found = command_json(
        flags, tmp_path / "late.csv", "--plot", tmp_path / "p.svg", stdin=EARLY.to_csv()
    )
    assert_allclose(
        [row["loss"] for row in found["methods"]], eb.backtest(MODEL, LATE, "ml").methods.loss
    )
    assert (tmp_path / "p.svg").exists()
    with refused("No unit has data in both"):
        eb.backtest(MODEL, LATE[-1:])
