"""`cov=` and `spread=` beside grouping terms, against whole matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import ebayes as eb
from tests.marginals.latent_gaussian.tables import TABLE, dense, model
from tests.support import column, refused


def covariance(key):
    same = np.equal.outer(*[TABLE[key].to_numpy()] * 2)
    return np.outer(TABLE.se, TABLE.se) * (0.6 * same + 0.4 * np.eye(len(TABLE)))


@pytest.mark.parametrize(
    ("key", "mean"),
    [("g", "~ x + (1 | g)"), ("g", "~ x + (x | g) + (1 | h)"), ("top", "~ x + (1 | h)")],
)
def test_correlated_errors_give_the_posterior_of_whole_matrices(key, mean):
    cov, y = covariance(key), TABLE.y.where(TABLE.index != 7)
    fit = eb.fit(eb.Normal(y, cov=cov, data=TABLE, mean=mean), "ml", interval="plug-in")
    (x, z, of_effects), seen = dense(fit), y.notna().to_numpy()
    center, prior = x @ [*fit.prior["coef"].values()], z @ of_effects @ z.T
    prior += fit.prior["variance"] * np.eye(len(y))
    total = (prior + cov)[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, prior[seen]).T
    assert fit.log_marginal == pytest.approx(
        stats.multivariate_normal.logpdf(y[seen], center[seen], total)
    )
    assert_allclose(column(fit), center + gain @ (y - center)[seen], atol=1e-6)
    assert_allclose(column(fit, "sd") ** 2, np.diag(prior - gain @ prior[seen]), rtol=1e-5)
    assert_allclose(
        column(fit, "shrinkage")[seen], (1 - gain[seen].diagonal()).clip(0, 1), atol=1e-6
    )
    draws = fit.internal.posterior.draw(4000, np.random.default_rng(0))
    assert draws.sum(axis=1).var() == pytest.approx((prior - gain @ prior[seen]).sum(), rel=0.1)


def test_a_sparse_covariance_may_have_more_rows_than_a_dense_one():
    rng, study = np.random.default_rng(0), np.arange(9000) // 3
    errors = rng.normal(0, 0.5**0.5, 3000)[study] + rng.normal(0, 0.5**0.5, 9000)
    y = rng.normal(0, 0.7, 3000)[study] + rng.normal(0, 0.4, 9000) + errors
    cov = sparse.block_diag([0.5 + 0.5 * np.eye(3)] * 3000)
    prior = eb.fit(eb.Normal(y, cov=cov, data={"study": study}, mean="~ (1 | study)")).prior
    assert prior["variance"] == pytest.approx(0.16, abs=4 * prior["variance_se"])
    assert prior["levels"]["study"]["sd"]["Intercept"] == pytest.approx(0.7, abs=0.1)


def test_simulated_errors_have_the_covariance():
    cov, runs = covariance("g"), 20_000
    likelihood = eb.Normal("y", cov=cov, data=TABLE, mean="~ (1 | g)").likelihood
    errors = likelihood.simulate(np.zeros((runs, len(cov))), np.random.default_rng(0))
    assert np.abs((np.cov(errors.T) - cov) / np.outer(TABLE.se, TABLE.se)).max() < 7 / runs**0.5


def test_a_singular_block_and_a_huge_one_are_refused():
    with refused("row 0", "exact sum of others", "Leave out"):
        eb.Normal(np.arange(6), cov=np.ones((6, 6)), data={"g": [*"aabbcc"]}, mean="~ (1 | g)")
    with refused("one block of correlated errors"):
        eb.Normal("g", cov=1 + np.eye(300), data={"g": np.arange(300) % 9}, mean="~ (1 | g)")


def test_a_spread_that_varies_has_the_peak_of_whole_matrices():
    fit = eb.fit(model("estimates", "~ 1 + (1 | g)", spread="~ x"), "ml")
    same = np.equal.outer(*[TABLE.g.to_numpy()] * 2)

    def depth(values):
        mean, sd, first, slope = values
        cov = sd**2 * same + np.diag(TABLE.se**2 + np.exp(first + slope * TABLE.x))
        return -stats.multivariate_normal.logpdf(TABLE.y - mean, cov=cov)

    peak = optimize.minimize(depth, [0, 1, 0, 0])
    assert fit.log_marginal == pytest.approx(-peak.fun, abs=1e-5)
    assert_allclose([*fit.prior["spread"].values()], peak.x[2:], atol=1e-3)
