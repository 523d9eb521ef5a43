"""Counts that are not whole: adjusted deaths, or a survey's effective trials. All simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import betaln, gammaln

import ebayes as eb
from tests.support import column, interpreted, random_point, refused, spread_name

each_family = pytest.mark.parametrize("family", [eb.Binomial, eb.Poisson])


def data(k):
    rng = np.random.default_rng(0)
    size = rng.uniform(5, 60, k)
    return size * rng.beta(2, 8, k), size


def log_marginal(family, y, n, mean, size):
    if family is eb.Binomial:
        a, b = mean * size, (1 - mean) * size
        choices = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return np.sum(choices + betaln(y + a, n - y + b) - betaln(a, b))
    share = mean * n / (mean * n + size)
    choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return np.sum(choices + y * np.log(share) + size * np.log1p(-share))


@each_family
@pytest.mark.parametrize("k", [30, 3000])
def test_the_fit_is_the_peak_of_the_likelihood_in_gamma_functions(family, k):
    fit = eb.fit(family(*data(k)))
    mean = fit.model.likelihood.inverse_link(fit.prior["coef"]["Intercept"])
    best = np.array([mean, fit.prior[spread_name(family)]])
    assert fit.log_marginal == pytest.approx(log_marginal(family, *data(k), *best), abs=1e-3)
    for change in ([0.99, 1], [1.01, 1], [1, 0.9], [1, 1.1]):
        assert log_marginal(family, *data(k), *best * change) < fit.log_marginal
    assert "not whole" in fit.warnings[-1]


@each_family
def test_the_marginal_twin_takes_them(family):
    model = family(*data(30))
    twin = eb.to_pymc(model)
    evaluate = interpreted(
        twin, [twin.logp(twin.observed_RVs), twin["coef"], twin[spread_name(family)]]
    )
    density, (coef,), size = evaluate(random_point(twin, np.random.default_rng(0)))
    assert density == pytest.approx(
        log_marginal(family, *data(30), model.likelihood.inverse_link(coef), size)
    )


@each_family
def test_what_needs_whole_counts_says_so(family):
    model = family(*data(30))
    with refused("row 0", "not whole", "Splitting"):
        eb.validate(model)
    with refused("row 0", "not whole", "centered form"):
        eb.to_pymc(model, "centered")
    fit = eb.fit(model, interval="bootstrap", resamples=10, seed=0)
    assert (eb.control_limits(fit).predictive_limit > column(fit)).all()
    assert eb.fit(family(*data(30), prior="npmle")).converged


def test_shares_that_no_whole_count_gives_are_kept_as_they_are():
    fit = eb.fit(eb.Binomial(proportion=[0.2, 0.35, 0.71], trials=10))
    assert_allclose(column(fit, "observed"), [0.2, 0.35, 0.71])
    assert "not whole" in fit.warnings[-1]
