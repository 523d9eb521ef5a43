import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from ebayes.likelihoods.gamma import GammaLikelihood
from ebayes.numerics.densities import NUMPY


def simulated(rng, shape=2.0, scale=1.0):
    g, x = np.arange(150) // 10, rng.normal(size=150)
    truth = scale * np.exp(0.3 * x + rng.normal(0, 0.5, 15)[g])
    table = {"y": rng.gamma(shape, truth / shape), "g": g, "x": x}
    return eb.from_formula("y ~ x + (1 | g)", table, "gamma"), truth


def test_the_density_is_scipys():
    y, shape = np.array([1e-3, 0.7, 50]), np.array([[0.2], [3], [500]])
    expected = stats.gamma.logpdf(y, shape, scale=2 / shape)
    assert_allclose(GammaLikelihood.log_density(NUMPY, y, shape, np.log(2)), expected)


def test_the_sleep_study_gives_glmmtmbs_numbers():
    model = eb.from_formula("reaction ~ days + (1 | subject)", eb.datasets.load("sleep"), "gamma")
    fit = eb.fit(model, "ml", nodes=1)
    table = eb.coefficients(fit)
    assert fit.log_marginal == pytest.approx(-883.5783, abs=1e-3)
    assert_allclose(table.estimate, [5.533945, 0.03384509], rtol=1e-4)
    assert_allclose(table.se, [0.03227096, 0.002506451], rtol=2e-3)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_do_not_matter(scale):
    one, other = (eb.fit(simulated(np.random.default_rng(0), scale=s)[0]) for s in (1, scale))
    assert other.prior["noise_shape"] == pytest.approx(one.prior["noise_shape"], rel=1e-4)
    assert_allclose(other.units.upper, scale * one.units.upper, rtol=1e-4)


def test_a_zero_is_refused_by_its_row():
    with pytest.raises(eb.InputError, match=r"row 2: the value 0 is impossible.*above 0"):
        eb.from_formula("y ~ (1 | g)", {"y": [1, 2, 0, 4], "g": [0, 0, 1, 1]}, "gamma")


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.5, 20])
def test_intervals_cover_and_the_checks_pass(shape):
    rng, runs = np.random.default_rng(0), []
    for _ in range(count := 60):
        model, truth = simulated(rng, shape)
        fit = eb.fit(model)
        rows = np.mean((fit.units.lower <= truth) & (truth <= fit.units.upper))
        noise = fit.prior["noise_shape_lower"] <= shape <= fit.prior["noise_shape_upper"]
        runs.append([rows, noise, eb.diagnose(fit).ok.all()])
    assert np.min(np.mean(runs, axis=0)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / count)
