import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ebayes as eb
from ebayes.core.priors import Priors
from ebayes.marginals.registry import join
from ebayes.numerics.rising import log_rising, rising_slopes
from tests.support import HARD

SPREADS = [0, 1e-18, 1e-9, 1e-4, 0.01, 0.0624, 0.0626, 1, 300]


@pytest.mark.parametrize("u", SPREADS)
@pytest.mark.parametrize("y", [0, 1, 2, 17, 5000])
def test_rising_sums_equal_their_terms(y, u):
    j, arguments = np.arange(y), (np.array([float(y)]), np.array([float(u)]))
    assert log_rising(*arguments) == pytest.approx(math.fsum(np.log1p(j * u)), 1e-11, 1e-12)
    sums = [math.fsum(terms / (1 + j * u)) for terms in (j, 1, 1 / (1 + j * u))]
    assert_allclose(np.ravel(rising_slopes(*arguments)), sums, rtol=1e-9, atol=1e-10)


def test_likelihoods_equal_scipys_away_from_pooling():
    y, n, prior = np.array([0, 3, 40]), np.array([5, 20, 40]), Priors.single(np.array([-0.4]), 0.3)
    mean = expit(-0.4)
    expected = stats.betabinom.logpmf(y, n, mean / 0.3, (1 - mean) / 0.3)
    assert_allclose(join(eb.Binomial(y, n)).log_likelihood(prior)[0], expected)
    expected = stats.nbinom.logpmf(y, 1 / 0.3, 1 / (1 + 0.3 * n * np.exp(-0.4)))
    assert_allclose(join(eb.Poisson(y, n)).log_likelihood(prior)[0], expected)


def test_likelihoods_stay_exact_near_complete_pooling():
    case = HARD["beta-binomial near complete pooling"]
    model = eb.Binomial([case["successes"]], [case["trials"]])
    prior = Priors.single(np.zeros(1), 1 / (case["alpha"] + case["beta"]))
    assert join(model).log_marginal(prior)[0] == pytest.approx(case["log_marginal"], abs=5e-6)
    case = HARD["gamma-Poisson near complete pooling"]
    prior = Priors.single(np.array([float(case["log_mean"])]), 1 / case["shape"])
    found = join(eb.Poisson([case["count"]])).log_marginal(prior)[0]
    assert found == pytest.approx(case["log_marginal"], abs=5e-6)


@pytest.mark.parametrize("family", [eb.Binomial, eb.Poisson])
@pytest.mark.parametrize("spread", [1e-4, 0.02, 0.5, 20])
def test_derivatives_equal_finite_differences(family, spread):
    y, n, step = np.array([0.0, 3, 40, 90]), np.array([5.0, 20, 40, 300]), 1e-4

    def at(predictor=0.0, factor=1.0):
        return join(family(y, n)).pair.derivatives(
            y, n, np.full(4, predictor - 0.7), np.full(4, spread * factor)
        )

    assert_allclose(at().score, (at(step).value - at(-step).value) / (2 * step), 1e-6, 1e-8)
    assert_allclose(at().curvature, (at(-step).score - at(step).score) / (2 * step), 1e-6, 1e-8)
    change = at(factor=1 + step).value - at(factor=1 - step).value
    assert_allclose(at().slope * spread, change / (2 * step), 1e-6, 1e-8)
