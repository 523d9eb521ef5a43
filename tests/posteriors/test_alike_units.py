"""Where units hardly differ, their intervals rest on the whole posterior of the spread."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import ebayes as eb
from ebayes.numerics import incomplete
from ebayes.posteriors import quantiles
from ebayes.posteriors.skewed import Beta, Gamma


@pytest.mark.parametrize("size", [100, 1000, 100_000])
def test_limits_match_a_fine_sum_over_the_variance(size):
    """With errors of one, the restricted likelihood needs only the sum of squares."""
    y = stats.norm.ppf((np.arange(size) + 0.5) / size) * (1 - size**-0.5)
    sd = np.linspace(0, 3 * size**-0.25 + 20 / size, 4001)[1:]
    log_mass = -((size - 1) * np.log1p(sd**2) + y @ y / (1 + sd**2)) / 2 - sd**2 / (1000 * 2)
    weight = sd * np.exp(log_mass - log_mass.max())
    kept, units = sd**2 / (1 + sd**2), eb.fit(eb.Normal(y, 1)).units
    for i in (0, size // 2, size - 1):
        own = stats.norm(kept * y[i], np.sqrt(kept + (1 - kept) / size))
        upper = brentq(lambda x, own=own: weight @ (own.cdf(x) - 0.975), -5, 5)
        assert abs(units.upper[i] - upper) < 1e-4 * units.sd[i]


@pytest.mark.parametrize("family", [Beta, Gamma])
@pytest.mark.parametrize("probability", [0.005, 0.975])
def test_the_kernel_gives_the_plain_quantiles(family, probability):
    rng = np.random.default_rng(0)
    middle, shape = 10 ** rng.uniform(-8, -0.4, 300), 10 ** rng.uniform(0.3, 7, 300)
    mean = middle * np.exp(0.3 * rng.normal(size=(5, 300)) / np.sqrt(shape + 4))
    dist = family(mean, mean**2 / shape * rng.uniform(0.1, 1, (5, 300)))
    weight = np.full(5, 0.2)
    single = quantiles.matched(dist, weight)
    plain, tuned = (
        quantiles.quantiles(dist, weight, single, (probability,), 64, own)[0]
        for own in (False, True)
    )
    assert_allclose((tuned - plain) / np.sqrt(single.var), 0, atol=5e-4)


@pytest.mark.parametrize("shape", [201, 1000, 9999])
def test_the_expansion_of_a_large_gamma(shape):
    own, law = np.empty((4, 1)), stats.gamma(shape)
    incomplete.put(own, 0, 1.0, float(shape), float(shape), False)
    x = np.r_[1e-9, shape / 100, shape, law.ppf(np.linspace(1e-6, 1 - 1e-6, 40)), 9 * shape]
    found = [incomplete.mixture_at(own, t, False)[0] for t in np.log(x)]
    assert_allclose(found, law.cdf(x), atol=1e-8, rtol=0)
