import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from ebayes.evaluation.holdout import discrepancies, fisher_p_values, split_totals
from examples.readiness import model_of, simulated_items
from tests.support import command_json, lip_cancer, rat_tumors, refused, toxoplasmosis

ITEMS = simulated_items(np.random.default_rng(1984))[0]
COLUMNS = {name: name for name in ("unit", "item", "category", "passed")}


def test_shrinking_wins_every_split_of_the_readiness_example():
    splits = eb.validate(ITEMS, **COLUMNS, seed=1)
    assert len(splits) == 20
    assert (splits.c_eb < splits.c_raw).all()
    assert (splits.l_eb < splits.l_raw).all()
    assert (splits.q < 2 * splits.tests).all()
    assert "no sign" in splits.attrs["summary"]


def test_items_of_unequal_difficulty_are_found_out():
    hard = ITEMS.item % 2 == 0
    splits = eb.validate(ITEMS.assign(passed=ITEMS.passed & hard), **COLUMNS, seed=1)
    assert splits.q.max() > eb.validate(ITEMS, **COLUMNS, seed=1).q.max()


@pytest.mark.parametrize("strict", [False, True])
def test_fishers_tests_agree_with_scipy(strict):
    halves = split_totals(eb.Binomial(np.arange(0, 61, 3), 60), np.random.default_rng(0))
    tables = np.array([[h.likelihood.y, h.size - h.likelihood.y] for h in halves]).transpose(
        2, 0, 1
    )
    kept = [
        t
        for t in tables
        if t.sum(0).all() and stats.contingency.expected_freq(t).min() > 5 * strict
    ]
    assert_allclose(fisher_p_values(*halves, strict), [stats.fisher_exact(t).pvalue for t in kept])


def test_scores_are_pearsons_and_the_deviance():
    first, second = eb.Binomial([1, 6], [4, 9]), eb.Binomial([3, 2], [5, 7])
    n, p, q = np.array([5, 7]), np.array([3.5 / 6, 2.5 / 8]), np.array([1.5 / 5, 6.5 / 10])
    tables = np.array([n * p, n * (1 - p)]), np.array([n * q, n * (1 - q)])
    expected = [stats.power_divergence(*tables, lambda_=power).statistic.sum() for power in (1, 0)]
    assert_allclose(discrepancies(first, second, None), expected)


@pytest.mark.parametrize("study", [rat_tumors, lip_cancer, lambda: model_of(ITEMS)])
def test_totals_are_split_without_loss(study):
    model = study()
    first, second = (half.likelihood for half in split_totals(model, np.random.default_rng(0)))
    assert_allclose(
        [first.count + second.count, first.size + second.size], [model.likelihood.count, model.size]
    )
    splits = eb.validate(model, splits=5, seed=0)
    assert list(splits) == ["split", "c_raw", "c_eb", "l_raw", "l_eb"]
    assert splits.c_eb.mean() < splits.c_raw.mean()


def test_command():
    flags = (
        "validate - --unit unit --item item --category category --passed passed --splits 2 --seed 3"
    )
    found = command_json(flags, stdin=ITEMS.astype({"passed": int}).to_csv(index=False))
    expected = eb.validate(ITEMS, **COLUMNS, splits=2, seed=3)
    assert_allclose([row["c_eb"] for row in found["splits"]], expected.c_eb)
    assert len(command_json("validate pumps --splits 3")["splits"]) == 3


def test_bad_input():
    with refused("Only counts"):
        eb.validate(toxoplasmosis())
    with refused("row 0", "`passed=` is 2", "1 or 0"):
        eb.validate(ITEMS.assign(passed=2), **COLUMNS)
    with refused("row 1", "already has a row"):
        eb.validate(ITEMS.assign(item=1), **COLUMNS)
