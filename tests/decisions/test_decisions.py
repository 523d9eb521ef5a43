import subprocess
import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from tests.support import (
    column,
    command,
    command_json,
    eight_schools,
    pumps,
    rat_tumors,
    refused,
    toxoplasmosis,
)


def simulated_fits(runs, k=40):
    rng = np.random.default_rng(0)
    for _ in range(runs):
        truth, se = rng.normal(0, 1, k), rng.uniform(0.5, 1.5, k)
        yield truth, eb.fit(eb.Normal(rng.normal(truth, se), se))


@pytest.mark.parametrize("lowest", [False, True])
def test_ranks_equal_those_of_the_draws_kept_whole(lowest):
    fit = eb.fit(toxoplasmosis())
    table = eb.rank(fit, 5, lowest=lowest, draws=2000, seed=3)
    draws = fit.internal.posterior.draw(2000, np.random.default_rng(3))
    ranks = np.sort(stats.rankdata(draws if lowest else -draws, axis=1), axis=0)
    assert_allclose(table[["rank_lower", "rank_upper"]].T, ranks[[49, -50]])
    assert_allclose(table.expected_rank, ranks.mean(axis=0))
    assert_allclose(table.p_top, (ranks <= 5).mean(axis=0))
    assert table.p_top.sum() == pytest.approx(5)


def test_pooled_units_are_ranked_fairly_and_the_default_tells_them_apart():
    plug_in, default = (
        eb.rank(eb.fit(eight_schools(), interval=kind), seed=0) for kind in ("plug-in", "adjusted")
    )
    assert_allclose(plug_in.p_top, 1 / 8, atol=4.5 * (0.11 / 20_000) ** 0.5)
    assert default.p_top[0] > 0.25


def test_p_top_is_calibrated():
    gaps = []
    for truth, fit in simulated_fits(200):
        p_top = eb.rank(fit, 8, draws=500, seed=0).p_top.to_numpy()
        gaps.append(
            np.bincount(
                np.digitize(p_top, [0.1, 0.3, 0.6]), p_top - (truth >= np.sort(truth)[-8]), 4
            )
        )
    assert np.all(np.abs(np.mean(gaps, axis=0)) < 4.5 * stats.sem(gaps))


@pytest.mark.slow
def test_false_alarm_rate_holds():
    shares, lengths = [], []
    for truth, fit in simulated_fits(300):
        flagged = eb.threshold(fit, 0, false_alarms=0.1).flagged.to_numpy()
        shares.append(np.sum(truth[flagged] <= 0) / max(1, flagged.sum()))
        lengths.append(flagged.sum())
    assert np.mean(shares) < 0.1 + 3 * stats.sem(shares)
    assert np.mean(lengths) > 5


def test_threshold_is_exact_and_the_list_is_the_longest():
    fit = eb.fit(toxoplasmosis(), interval="plug-in")
    table = eb.threshold(fit, -0.02, below=True, false_alarms=0.1)
    below = stats.norm.cdf(-0.02, column(fit), column(fit, "sd"))
    assert_allclose(table.p_below, below, atol=1e-12)
    assert_allclose(table.lfsr, np.minimum(below, 1 - below), atol=1e-12)
    wrong = np.sort(1 - below)
    assert wrong[: table.flagged.sum()].mean() <= 0.1 < wrong[: table.flagged.sum() + 1].mean()


def test_control_limits():
    fit = eb.fit(pumps(), interval="plug-in")
    table, expected = eb.control_limits(fit, 30), 30 * column(fit)
    assert_allclose(table.formula_count, expected + stats.norm.ppf(0.95) * expected**0.5)
    shape = (column(fit) / column(fit, "sd")) ** 2
    law, error = stats.nbinom(shape, shape / (shape + expected)), 4.5 * (0.0475 / 20_000) ** 0.5
    assert (law.cdf(table.predictive_count) > 0.95 - error).all()
    assert (law.cdf(table.predictive_count - 1) < 0.95 + error).all()
    table = eb.control_limits(eb.fit(rat_tumors()), 50, level=0.99)
    p = table.estimate
    assert_allclose(table.formula_limit, p + stats.norm.ppf(0.99) * np.sqrt(p * (1 - p) / 50))


@pytest.mark.parametrize("seed", range(8))
def test_allocate_equals_brute_force(seed):
    rng, fit = np.random.default_rng(seed), eb.fit(pumps())
    scale = 10.0 ** rng.integers(-6, 9)
    plans = pd.DataFrame(
        {
            "unit": np.repeat(rng.permutation(10)[:5] + 1, 3),
            "cost": rng.integers(1, 20, 15) * scale,
            "reduction": rng.random(15),
        }
    )
    found, pump = eb.allocate(fit, plans, 25 * scale), plans.unit - 1
    options = np.array([np.eye(4)[list(pick), 1:].ravel() for pick in product(range(4), repeat=5)])
    options = options[options @ plans.cost <= 25.01 * scale]
    benefit = plans.reduction * (column(fit) * fit.model.size)[pump]
    assert found.attrs["benefit"] == pytest.approx((options @ benefit).max())
    assert found.attrs["raw_claim"] == pytest.approx(
        (options @ (plans.reduction * fit.model.likelihood.count[pump])).max()
    )
    assert found.attrs["raw_benefit"] == pytest.approx(found.chosen_by_raw @ benefit)
    assert found[found.chosen].unit.is_unique


def test_bad_treatments_are_refused_by_row():
    fit, plans = eb.fit(pumps()), pd.DataFrame({"unit": [1, 77], "cost": 1, "reduction": [25, 0.2]})
    with refused("row 0", "reduction is 25", "0.25 for 25%"):
        eb.allocate(fit, plans, 5)
    with refused("row 1 \\(77\\)", "no such unit"):
        eb.allocate(fit, plans.assign(reduction=0.1), 5)


def test_commands(tmp_path):
    units = command_json("rank toxoplasmosis --top 5 --lowest --seed 1 --plot", tmp_path / "r.png")[
        "units"
    ]
    assert [row["p_top"] for row in units] == eb.rank(
        eb.fit(toxoplasmosis()), 5, lowest=True, seed=1
    ).p_top.tolist()
    units = command_json("threshold lip_cancer --above 1 --plot", tmp_path / "f.pdf")["units"]
    assert units[0]["flagged"]
    assert "predictive_count" in command("limits pumps --size 10").stdout
    (tmp_path / "t.csv").write_text("pump,cost,reduction\n1,5,0.5\n10,5,0.5\n")
    found = command_json("allocate pumps --budget 7 --treatments", tmp_path / "t.csv")
    assert [row["chosen"] for row in found["treatments"]] == [False, True]
    assert {path.name for path in tmp_path.iterdir()} == {"r.png", "f.pdf", "t.csv"}
    assert command("rank pumps --top 11").exit_code == 2


def test_allocate_answers_an_interrupt_and_prints_nothing():
    script = """
import signal, threading, numpy as np, ebayes as eb
signal.signal(signal.SIGINT, signal.default_int_handler)
cost = np.random.default_rng(0).uniform(1, 2, 20_000)  # such benefits make the search very long
plans = {"unit": range(20_000), "cost": cost, "reduction": (cost + 0.1) / 3}
fit, allocate = eb.fit(eb.Normal(np.ones(20_000), 1)), eb.allocate
threading.Timer(2, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
try:
    allocate(fit, plans, 13_000)
except KeyboardInterrupt:
    print("stopped")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=100)
    assert (done.stdout, done.stderr) == (b"stopped\n", b"")
