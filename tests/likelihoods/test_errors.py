"""Errors that are correlated, or whose scale was estimated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ebayes as eb
from tests.support import HARD, column, correlated, refused


def maximize(function, start):
    tight = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 5000}
    return optimize.minimize(lambda p: -function(*p), start, method="Nelder-Mead", options=tight)


def test_correlated_fit_agrees_with_dense_algebra():
    y, cov = correlated()

    def density(mean, sd):
        return stats.multivariate_normal.logpdf(y - mean, cov=cov + sd**2 * np.eye(12))

    best, fit = maximize(density, [3, 2]), eb.fit(eb.Normal(y, cov=cov), "ml", interval="plug-in")
    mean, variance = best.x[0], best.x[1] ** 2
    assert fit.log_marginal == pytest.approx(-best.fun)
    shrinkage = cov @ np.linalg.inv(cov + variance * np.eye(12))
    assert_allclose(column(fit), y - shrinkage @ (y - mean), rtol=1e-6)
    assert_allclose(column(fit, "sd") ** 2, variance * np.diag(shrinkage), rtol=1e-6)


@pytest.mark.parametrize("method", ["reml", "adm", "moments", "quadrature", "james-stein"])
def test_diagonal_covariance_equals_variances(method):
    y, cov = correlated()
    full = eb.fit(eb.Normal(y, cov=np.diag(np.diag(cov))), method)
    assert_allclose(
        full.to_frame(), eb.fit(eb.Normal(y, var=np.diag(cov)), method).to_frame(), 1e-6
    )


def test_estimated_scale_is_fitted_with_the_prior():
    y, cov = correlated()
    sampling = np.diag(cov)

    def density(mean, sd, log_scale):
        scale = np.exp(log_scale)
        data = stats.norm.logpdf(y, mean, np.sqrt(sd**2 + scale * sampling)).sum()
        return data + stats.chi2.logpdf(1, 7, scale=scale / 7)

    best, fit = maximize(density, [3, 2, 0]), eb.fit(eb.Normal(y, var=sampling, df=7), "ml")
    assert fit.log_marginal == pytest.approx(-best.fun)
    assert fit.prior["variance"] == pytest.approx(best.x[1] ** 2, rel=1e-5)
    assert fit.prior["error_scale"] == pytest.approx(np.exp(best.x[2]), rel=1e-5)


def test_many_degrees_of_freedom_equal_known_errors():
    y, cov = correlated()
    nearly, known = (eb.fit(eb.Normal(y, cov=cov, df=df)).to_frame() for df in (1e8, None))
    assert_allclose(nearly, known, rtol=1e-4)


def test_covariance_that_is_none_is_refused():
    with refused("row 0 \\(a\\)", "not symmetric", "b"):
        eb.Normal([1, 2], cov=HARD["covariance that is none"]["cov"], unit=["a", "b"])
    with refused("row", "negative eigenvalue"):
        eb.Normal([1, 2], cov=[[1, 2], [2, 1]])
    with refused("`df=` must be at least 2"):
        eb.Normal([1, 2], cov=np.eye(2), df=1)


def test_singular_covariance_is_valid():
    # One error, shared by all units, leaves their differences exact.
    y = np.array([1.0, 4, 2, 8, 5])
    assert_allclose(np.diff(column(eb.fit(eb.Normal(y, cov=np.ones((5, 5)), mean=0)))), np.diff(y))
