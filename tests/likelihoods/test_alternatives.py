"""Errors and counts as users have them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ebayes as eb
from tests.support import column, command_json, refused

Y, SE = np.array([0.3, -0.9, 1.4, 0.1, 2.2]), np.array([0.2, 0.5, 0.3, 0.4, 0.6])
HITS, TRIALS = np.array([1, 9, 20, 4, 33]), np.array([30, 31, 47, 52, 70])


@pytest.mark.parametrize("confidence", [0.9, 0.95])
def test_limits_and_sds_are_standard_errors(confidence):
    lower, upper = norm.interval(confidence, Y, SE)
    assert_allclose(eb.Normal(Y, lower=lower, upper=upper, confidence=confidence).se, SE)
    assert_allclose(eb.Normal(Y, sd=SE * 5, n=25).se, SE)


def test_ratios_are_fitted_as_logarithms_and_reported_as_ratios():
    lower, upper = np.exp(norm.interval(0.95, Y, SE))
    fit = eb.fit(eb.Normal(np.exp(Y), lower=lower, upper=upper, log=True, mean=1))
    plain = eb.fit(eb.Normal(Y, SE, mean=0))
    for name in ("observed", "estimate", "lower", "upper"):
        assert_allclose(column(fit, name), np.exp(column(plain, name)))
    assert_allclose(fit.predict(np.exp(Y), se=SE).estimate, column(fit))
    assert_allclose(eb.threshold(fit, 2).p_above, eb.threshold(plain, np.log(2)).p_above)
    unlogged = eb.fit(eb.Normal(np.exp(Y), lower=lower, upper=upper))
    assert "`log=`" in " ".join(unlogged.warnings)


def test_rounded_shares_and_rates_give_their_counts():
    shares = np.round(HITS / TRIALS, 3)
    assert_allclose(eb.Binomial(proportion=shares, trials=TRIALS).observed, HITS / TRIALS)
    assert_allclose(eb.Poisson(rate=shares, exposure=TRIALS).observed, HITS / TRIALS)
    table = "p,n\n" + "\n".join(f"{p:.1%},{n}" for p, n in zip(shares, TRIALS, strict=True))
    found = command_json("fit - --proportion p --trials n", stdin=table)["units"]
    assert [unit["estimate"] for unit in found] == column(
        eb.fit(eb.Binomial(HITS, TRIALS))
    ).tolist()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: eb.Normal(Y, lower=Y + 1, upper=Y + 2), "row 0.*not between its limits"),
        (lambda: eb.Normal(Y, lower=Y - 1), "go together"),
        (lambda: eb.Normal(Y, SE, sd=SE, n=4), "Leave one out"),
        (lambda: eb.Normal(Y, SE, log=True), "row 1.*not a ratio"),
        (lambda: eb.Binomial(proportion=[0.2, 35], trials=100), "row 1.*between 0 and 1"),
    ],
)
def test_bad_spellings_are_refused(build, words):
    with refused(words):
        build()
