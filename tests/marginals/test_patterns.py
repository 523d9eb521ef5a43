"""The mixture of covariance patterns, on simulated data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import logsumexp, softmax

import ebayes as eb
from ebayes.bayes import compat
from tests.support import column, command_json, refused, sampling

RELATED = 0.5 + 0.5 * np.eye(5)
FACTORS = np.array([np.zeros(5), 2 * np.ones(5), 3 * np.eye(5)[0], [0, 2, -2, 1, 0]])
SHARES = [0.6, 0.15, 0.1, 0.15]


@cache
def simulated(size, related=False):
    rng = np.random.default_rng(size)
    truth = FACTORS[rng.choice(4, size, p=SHARES)] * rng.normal(size=(size, 1))
    se, correlation = rng.uniform(0.5, 1.5, (size, 5)), RELATED if related else np.eye(5)
    y = truth + se * rng.multivariate_normal(np.zeros(5), correlation, size)
    return truth, y, se, se[..., None] * correlation * se[:, None]


def exactly(y, noise, covariances, shares):
    """Log densities, and each component's weight, mean and variance, by dense algebra."""
    total = covariances[:, None] + noise
    solved = np.linalg.solve(total, y[..., None])
    logs = -(np.linalg.slogdet(2 * np.pi * total)[1] + (y * solved[..., 0]).sum(axis=2)) / 2
    logs += np.log(np.maximum(shares, 1e-300))[:, None]
    cov = covariances[:, None] - covariances[:, None] @ np.linalg.solve(total, covariances[:, None])
    mean = (covariances[:, None] @ solved)[..., 0]
    return logsumexp(logs, 0), softmax(logs, 0)[..., None], mean, np.einsum("mncc->mnc", cov)


@pytest.mark.parametrize("related", [None, RELATED])
def test_the_posterior_is_that_of_dense_algebra(related):
    _, y, se, noise = simulated(300, related is not None)
    y, noise = y.copy(), noise.copy()
    y[3, 2], noise[3, 2], noise[3, :, 2], noise[3, 2, 2] = np.nan, 0, 0, 1e14
    model = eb.MultiNormal(y, se, mean=0, prior="mixture", error_correlation=related)
    fit = eb.fit(model, interval="plug-in")
    ((_, marginal, prior),) = fit.internal.posterior.plug_in()
    logs, weight, mean, variance = exactly(
        np.nan_to_num(y), noise, marginal.components.covariances, prior.share[0]
    )
    assert fit.log_marginal == pytest.approx(logs.sum() + np.log(2 * np.pi * 1e14) / 2)
    assert marginal.log_likelihood(prior).sum() == pytest.approx(fit.log_marginal)
    estimate, sd = (weight * mean).sum(axis=0), np.sqrt(np.abs(variance)) + 1e-12
    assert_allclose(fit.units.estimate, estimate, atol=1e-8)
    assert_allclose(
        fit.units.sd**2, (weight * (variance + (mean - estimate) ** 2)).sum(axis=0), atol=1e-8
    )
    above, below = (
        (weight * stats.norm.cdf((side * mean - 1e-7) / sd)).sum(axis=0) for side in (1, -1)
    )
    assert_allclose(fit.units.lfsr, 1 - np.maximum(above, below), atol=1e-4)
    upper = fit.internal.posterior.inner.summary(0.95)["upper"].reshape(y.shape)
    reached = (weight * stats.norm.cdf((upper - mean) / sd)).sum(axis=0)
    assert_allclose(reached[upper != 0], 0.975, atol=1e-4)
    draws = fit.draws(2000, seed=0)
    assert np.abs(draws.mean("draw") - estimate).max() < 5 * fit.units.sd.max() / 2000**0.5


@pytest.mark.parametrize(("related", "given"), [(False, None), (True, RELATED), (True, "estimate")])
def test_its_error_is_near_that_of_the_rule_that_knows_the_prior(related, given):
    truth, y, se, noise = simulated(4000, related)
    _, weight, mean, variance = exactly(y, noise, FACTORS[:, None] * FACTORS[..., None], SHARES)
    fit = eb.fit(eb.MultiNormal(y, se, prior="mixture", error_correlation=given))
    losses = [np.mean((k - truth) ** 2) for k in (fit.units.estimate, (weight * mean).sum(axis=0))]
    assert losses[0] < 1.15 * losses[1]
    covered = (fit.units.lower <= truth) & (truth <= fit.units.upper)
    assert covered.mean() > 0.94
    # Real effects are covered less often, by the true prior's intervals too.
    below = (weight * stats.norm.cdf(truth, mean, np.sqrt(np.abs(variance)) + 1e-12)).sum(axis=0)
    gain = (covered.to_numpy() * 1.0 - (np.abs(below - 0.5) <= 0.475))[truth != 0]
    assert gain.mean() > -3 * stats.sem(gain)


def test_it_loses_little_if_one_normal_is_true():
    rng = np.random.default_rng(0)
    truth, se = (
        rng.multivariate_normal(np.arange(5), 2 * RELATED, 1000),
        rng.uniform(0.5, 1.5, (1000, 5)),
    )
    y = rng.normal(truth, se)
    fits = [eb.fit(eb.MultiNormal(y, se, prior=prior)) for prior in ("mixture", "normal")]
    mixture, normal = (np.mean((fit.units.estimate - truth) ** 2) for fit in fits)
    assert mixture < 1.05 * normal


def test_the_answer_does_not_depend_on_the_scale_and_one_wild_unit_moves_no_other():
    _, y, se, _ = simulated(300)
    plain, large = (eb.fit(eb.MultiNormal(k * y, k * se, prior="mixture")) for k in (1, 1e6))
    assert_allclose(column(large) / 1e6, column(plain), atol=1e-4)
    wild = eb.fit(
        eb.MultiNormal(np.vstack([y, [500, 0, 0, 0, 0]]), np.vstack([se, se[0]]), prior="mixture")
    )
    assert np.mean(np.abs(column(wild)[:-1] - column(plain)) / se) < 0.1
    assert column(wild)[-1, 0] == pytest.approx(500, abs=2)


def test_sharing_in_python_and_on_the_command_line(tmp_path):
    _, y, se, _ = simulated(4000)
    fit = eb.fit(eb.MultiNormal(y, 0.3 * se, category=list("abcde"), mean=0, prior="mixture"))
    table = eb.sharing(fit)
    assert (np.diag(table) == 1).all()
    assert table.loc["d", "e"] > table.loc["b", "c"]
    assert len(eb.plot_sharing(table).texts) == 25
    fit.save(path := tmp_path / "fit.nc")
    assert_frame_equal(eb.sharing(eb.load(path)), table)
    assert command_json("sharing", path)["sharing"][1]["c"] == pytest.approx(table.loc["b", "c"])


def test_bad_input_is_refused_with_its_cure():
    _, y, se, _ = simulated(300)
    with refused("at least 50 units", "leave out `prior=`"):
        eb.fit(eb.MultiNormal(y[:20], se[:20], prior="mixture"))
    with refused("not positive definite", "towards zero"):
        eb.MultiNormal(y, se, error_correlation=1.5 * np.eye(5) - 0.5)
    with refused(r"shape \(2, 2\)", "5 categories"):
        eb.MultiNormal(y, se, error_correlation=np.eye(2))
    with refused("look null", "as a matrix"):
        eb.MultiNormal(y, se / 20, error_correlation="estimate")
    labelled = pd.DataFrame(np.eye(5), list("edcba"), list("edcba"))
    labelled.loc["a", "b"] = labelled.loc["b", "a"] = 0.5
    model = eb.MultiNormal(y, se, category=list("abcde"), error_correlation=labelled)
    assert eb.fit(model).prior["error_correlation"][0, 1] == 0.5


@pytest.mark.slow
@sampling("patterns")
def test_its_twin_agrees_and_compare_prefers_it(tmp_path):
    _, y, se, _ = simulated(300)
    comparison = eb.compare(
        eb.MultiNormal(y, se, mean=0, prior="mixture"), seed=0, chains=2, draws=500
    )
    assert comparison.fits["pymc"].converged
    assert comparison.agreement["mean_gap_sd"] < 0.1
    assert list(comparison.shape.model) == ["mixture", "normal"]
    assert "log_weight" in compat.group(comparison.fits["pymc"].idata, "posterior")
    page = comparison.report(tmp_path / "r.html").read_text("utf-8")
    assert "a mixture of Normal(0, s U)" in page
    assert "correlations ~ LKJ(" not in page
    assert "free correlations" not in page
