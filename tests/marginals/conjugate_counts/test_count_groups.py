"""The compiled fit of many groups of counts, against one fit for each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ebayes as eb
from ebayes.marginals.conjugate_counts import many_groups
from ebayes.posteriors.grouped import Member
from tests.support import column

pytestmark = pytest.mark.xdist_group("groups of counts")  # they share a long compilation


def simulated(groups=14):
    """Sizes differ a millionfold. Group 1 has no events, 2 has ties, and 3 a wild unit."""
    rng = np.random.default_rng(0)
    by = rng.permutation(np.repeat(range(groups), [1, *rng.integers(5, 40, groups - 1)]))
    n = np.round(10 ** rng.uniform(0.3, np.where(by == 4, 6.5, 2)))
    x = rng.normal(size=len(by))
    y = rng.binomial(n.astype(int), expit(rng.normal(-1.5 + 0.3 * x, 0.2 * (by % 5)))) * 1.0
    y[by == 1], y[by == 2], n[by == 2] = 0, 3, 10
    y[np.argmax(by == 3)], y[np.argmax(by == 5)] = n[np.argmax(by == 3)], np.nan
    return pd.DataFrame({"y": y, "n": n, "x": x, "by": by})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "mean", "interval"),
    [
        (eb.Binomial, "~ x", "adjusted"),
        (eb.Poisson, "~ 1", "adjusted"),
        (eb.Poisson, 0.2, "plug-in"),
    ],
)
def test_all_at_once_is_one_by_one(family, mean, interval, monkeypatch, tmp_path):
    table = simulated()
    model = family("y", "n", data=table, by="by", mean=mean)
    plain = eb.fit(model, interval=interval, level=0.9)
    monkeypatch.setattr(many_groups, "_MANY", 1)
    tuned = eb.fit(model, interval=interval, level=0.9)
    assert sum(isinstance(own, Member) for own in tuned.internal.posterior.own.values()) > 11
    assert sorted(tuned.warnings) == sorted(plain.warnings)
    assert tuned.log_marginal == pytest.approx(plain.log_marginal, abs=1e-5)
    for group in range(3, 14):
        for name, value in plain.prior[group].items():
            assert tuned.prior[group][name] == pytest.approx(value, rel=1e-3)
    # A single fit keeps four priors for the tied group, whose limits are then right to 1% of an sd.
    slack = column(plain, "sd") * np.where(table.by == 2, 1e-2, 1e-3) + 1e-9
    for name in ("estimate", "sd", "lower", "upper"):
        assert (abs(column(tuned, name) - column(plain, name)) <= slack).all()
    found, wanted = (eb.threshold(fit, 0.21).p_above for fit in (tuned, plain))
    assert_allclose(found, wanted, atol=1e-3)
    found, wanted = (eb.rank(fit, 40, draws=2000, seed=0).p_top for fit in (tuned, plain))
    assert_allclose(found, wanted, atol=4.5 * 0.5 * (2 / 2000) ** 0.5)
    assert eb.diagnose(tuned).check.equals(eb.diagnose(plain).check)
    tuned.save(tmp_path / "fit.nc")
    again, new = eb.load(tmp_path / "fit.nc"), table[:30].assign(by=range(30))
    assert again.predict(new).equals(tuned.predict(new))
    assert_allclose(again.predict(new).upper, plain.predict(new).upper, rtol=2e-3, atol=1e-9)


@pytest.mark.slow
def test_draws_among_many_groups_follow_the_intervals():
    fit = eb.fit(eb.Binomial("y", "n", data=simulated(60), by="by", mean="~ x"))
    draws = fit.internal.posterior.draw(2000, np.random.default_rng(0))
    for name, share in {"lower": 0.025, "upper": 0.975}.items():
        below = np.mean(draws <= column(fit, name), axis=0)
        assert_allclose(below, share, atol=5 * (0.025 * 0.975 / 2000) ** 0.5)
