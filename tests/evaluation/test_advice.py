"""The advice of `diagnose` and `threshold`, tested by following it. All data are simulated."""

import re

import numpy as np
import pytest
from scipy.special import expit

import ebayes as eb


def effects(zeros, rng, count=4000):
    truth = np.where(rng.random(count) < zeros, 0, 1.5 * rng.standard_t(4, count))
    se = rng.lognormal(0, 0.4, count)
    return truth, rng.normal(truth, se), se


@pytest.mark.slow
def test_the_first_advice_for_sparse_effects_holds_the_false_alarms():
    rng, is_false = np.random.default_rng(0), []
    for _ in range(4):
        truth, y, se = effects(0.8, rng)
        failed = eb.diagnose(eb.fit(eb.Normal(y, se))).query("not ok")
        assert not failed.check.str.contains("against error").any()
        prior, mean = re.search(r"`prior=` (\S+) and `mean=` (\d)", failed.advice.iloc[0]).groups()
        flags = eb.threshold(eb.fit(eb.Normal(y, se, prior=prior, mean=float(mean))), 0)
        assert not flags.attrs["warnings"]
        is_false += list(truth[flags.flagged] <= 0)
    assert np.mean(is_false) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(is_false))


def test_heavy_tails_without_zeros_get_students_t():
    _, y, se = effects(0, np.random.default_rng(1))
    fit = eb.fit(eb.Normal(y, se))
    assert "student-t" in eb.diagnose(fit).query("not ok").advice.iloc[0]
    assert not eb.threshold(fit, 0).attrs["warnings"]


@pytest.mark.parametrize("prior", ["normal", "student-t"])
def test_a_threshold_where_most_true_values_lie(prior):
    _, y, se = effects(0.8, np.random.default_rng(2), 2000)
    fit = eb.fit(eb.Normal(y + 3, se, prior=prior))
    assert "exactly at the threshold" in eb.threshold(fit, 3).attrs["warnings"][0]
    assert not eb.threshold(fit, 4.5).attrs["warnings"]


def test_a_fitted_spike_a_hair_from_the_threshold_is_on_it():
    _, y, se = effects(0.8, np.random.default_rng(2), 2000)
    fitted, known = (
        eb.threshold(eb.fit(eb.Normal(y + 3, se, prior="point-normal", **mean)), 3)
        for mean in ({}, {"mean": 3})
    )
    assert not fitted.attrs["warnings"]
    assert np.abs(fitted.p_above - known.p_above).max() < 0.01


def test_an_outlier_is_named_as_a_row():
    y = np.r_[np.random.default_rng(3).normal(size=40), 12]
    advice = eb.diagnose(eb.fit(eb.Normal(y, 0.5))).query("not ok").advice.iloc[0]
    assert "row 40 " in advice


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "size", "sd"), [(300, 4, 1.0), (2000, 3, 2.0)])
def test_true_models_of_sparse_events_pass(groups, size, sd):
    """Some 3% fail by chance, so three of six would have a chance of 1 in 2,000."""
    rng, g, failed = np.random.default_rng(6), np.arange(groups * size) // size, 0
    for seed in range(6):
        y = rng.binomial(1, expit(rng.normal(-2, sd, groups)[g]))
        fit = eb.fit(eb.Binomial(y, 1, data={"g": g}, mean="~ (1 | g)"))
        failed += not eb.diagnose(fit, seed=seed).ok.all()
    assert failed < 3


def test_skewed_effects_of_counts_are_still_found():
    rng, g = np.random.default_rng(7), np.arange(3000) // 10
    y = rng.poisson(np.exp(rng.exponential(size=300) - 0.5)[g])
    table = eb.diagnose(eb.fit(eb.Poisson(y, data={"g": g}, mean="~ (1 | g)", prior="none")))
    assert not table.set_index("check").ok["shape of the effects of g (p-value)"]
