import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ebayes as eb
from benchmarks.vector_methods import measure
from ebayes.marginals.registry import join
from ebayes.marginals.vector_normal.em import em_step
from examples.readiness import model_of, simulated_items
from tests.support import HARD, PEERS, column, periodontal, toxoplasmosis, vectors

METHODS = ["em", "reml", "moments", "brier-zacks", "james-stein"]
EQUAL = ["estimate", "sd", "lower", "upper", "shrinkage"]


def plain_likelihood(y, cov, mean, sigma):
    total = 0
    for row, noise in zip(y, cov, strict=True):
        seen = np.flatnonzero(~np.isnan(row))
        if len(seen):
            block = (sigma + noise)[np.ix_(seen, seen)]
            total += stats.multivariate_normal.logpdf(row[seen], mean[seen], block)
    return total


@pytest.mark.parametrize(("method", "name"), [("em", "ml"), ("reml", "reml")])
def test_periodontal_agrees_with_metafor(method, name):
    prior, peer = eb.fit(periodontal(), method).prior, PEERS["periodontal"][name]
    assert prior["categories"] == ["probing_depth", "attachment_level"]
    assert_allclose(prior["mean"], peer["mean"], rtol=1e-4)
    assert_allclose(prior["covariance"], peer["covariance"], rtol=1e-4)


@pytest.mark.parametrize(("rank", "seed"), [(3, 0), (3, 1), (1, 2), (1, 3), (0, 4)])
def test_em_reaches_the_optimum_of_a_general_optimiser(rank, seed):
    y, cov = vectors(15, 3, rank, seed)
    fit = eb.fit(eb.MultiNormal(y, cov=cov))

    def depth(x):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = x[3:]
        return -plain_likelihood(y, cov, x[:3], root @ root.T)

    best = optimize.minimize(depth, [0, 0, 0, 1, 0, 1, 0, 0, 1])
    assert fit.converged
    assert fit.log_marginal == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.prior["mean"], best.x[:3], atol=1e-4)
    assert fit.boundary or rank == 3
    assert np.all(np.diff(fit.diagnostics["trace"]) > 0)
    assert fit.diagnostics["trace"][-1] == pytest.approx(fit.log_marginal)


def test_em_step_is_the_textbook_one():
    y, cov = vectors(20, 3, missing=0)
    likelihood, sigma = join(eb.MultiNormal(y, cov=cov)).profile, np.eye(3) + 0.5
    point = likelihood.at(sigma)
    gain = sigma @ np.linalg.inv(sigma + cov)
    pulled = np.einsum("ncd,nd->nc", gain, y - point.coef[:, 0])
    assert_allclose(em_step(point, 20), pulled.T @ pulled / 20 + (gain @ cov).mean(axis=0))


def test_posterior_is_the_conditional_normal():
    y, cov = vectors(25, 3)
    fit = eb.fit(eb.MultiNormal(y, cov=cov), interval="plug-in")
    mean, sigma = fit.prior["mean"], fit.prior["covariance"]
    assert np.isnan(y).any()
    for i, seen in enumerate(~np.isnan(y)):
        gain = sigma[:, seen] @ np.linalg.inv((sigma + cov[i])[np.ix_(seen, seen)])
        assert_allclose(column(fit)[i], mean + gain @ (y[i] - mean)[seen])
        assert_allclose(column(fit, "sd")[i] ** 2, np.diag(sigma - gain @ sigma[seen]))


@pytest.mark.parametrize("method", ["ml", "reml", "james-stein"])
@pytest.mark.parametrize("name", [None, *(n for n in HARD if n.startswith("two peaks"))])
def test_one_category_equals_normal(method, name):
    cities = toxoplasmosis()
    y, se = np.array([HARD[name]["y"], HARD[name]["se"]] if name else [cities.observed, cities.se])
    vector, scalar = (
        eb.fit(eb.MultiNormal(y[:, None], se[:, None]), method),
        eb.fit(eb.Normal(y, se), method),
    )
    assert_allclose(vector.to_frame()[EQUAL], scalar.to_frame()[EQUAL], rtol=1e-6, atol=1e-8)
    assert vector.log_marginal == pytest.approx(scalar.log_marginal)
    assert vector.boundary == scalar.boundary


@pytest.mark.parametrize("method", METHODS)
def test_permuting_and_rescaling_carry_through(method):
    y, cov = vectors(30, 4)
    units, order, scale = (
        np.random.default_rng(0).permutation(30),
        [2, 0, 3, 1],
        np.array([1e-6, 1, 1e6, 3]),
    )
    moved = eb.MultiNormal(
        y[units][:, order] * scale, cov=cov[np.ix_(units, order, order)] * np.outer(scale, scale)
    )
    fit, other = eb.fit(eb.MultiNormal(y, cov=cov), method), eb.fit(moved, method)
    for name in ("estimate", "sd"):
        assert_allclose(column(other, name) / scale, column(fit, name)[units][:, order], atol=1e-4)


def test_each_category_has_its_own_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = np.outer(x, [1, -2]) + rng.normal(0, 2, (40, 2))
    matrix = np.column_stack([np.ones(40), x])
    coef = np.linalg.pinv(matrix) @ y  # with equal errors, weights make no difference
    residual = y - matrix @ coef
    for method, df in (("em", 40), ("reml", 38)):
        prior = eb.fit(eb.MultiNormal(y, 1, data={"x": x}, mean="~ x"), method).prior
        assert_allclose(list(prior["coef"].values()), coef)
        assert_allclose(prior["covariance"], residual.T @ residual / df - np.eye(2), rtol=1e-6)


def test_moments_are_repaired_with_a_note():
    y, cov = vectors(12, 4, rank=0)
    fit = eb.fit(eb.MultiNormal(y, cov=cov), "moments")
    assert np.linalg.eigvalsh(fit.prior["covariance"])[0] > -1e-12
    assert "negative eigenvalues" in fit.warnings[0]


def test_printed_iteration_is_at_its_fixed_point_and_collapses():
    model = model_of(simulated_items(np.random.default_rng(0))[0])
    fit = eb.fit(model, "brier-zacks")
    angles = 2 * np.arcsin(np.sqrt(column(fit)))
    assert_allclose(fit.prior["mean"], angles.mean(axis=0), atol=1e-8)
    assert_allclose(fit.prior["covariance"], np.cov(angles.T, ddof=0), atol=1e-8)
    assert any("collapsed to rank" in text for text in fit.warnings)
    assert fit.log_marginal < eb.fit(model).log_marginal


@pytest.mark.slow
def test_default_intervals_cover_at_the_papers_size():
    error, held, _, _ = measure(25, ["em"])[:, 0].T
    assert held.mean() > 0.93 - 2 * held.std() / 5
    assert error.max() < 1


def test_few_trials_get_a_warning():
    successes = np.random.default_rng(0).integers(0, 5, (12, 2))
    assert "form exact" in eb.fit(eb.MultiBinomial(successes, 4)).warnings[0]
    assert not any(
        "form exact" in text for text in eb.fit(eb.MultiBinomial(successes, 40)).warnings
    )


@pytest.mark.parametrize("interval", ["adjusted", "plug-in"])
def test_draws_and_risk_curves_agree_with_the_summary(interval):
    y, cov = vectors(60, 2)
    fit, count = eb.fit(eb.MultiNormal(y, cov=cov), interval=interval), 20_000
    draws = fit.internal.posterior.draw(count, np.random.default_rng(0))
    error = np.sqrt(np.mean((draws - column(fit).ravel()) ** 2, axis=0))
    # The adjusted sd is a first-order formula: allow it the next order, 1/N.
    assert_allclose(
        error, column(fit, "sd").ravel(), rtol=4.5 / count**0.5 + (interval == "adjusted") / 60
    )


def test_risk_curves_agree_with_simulation():
    y, cov = vectors(10, 2, missing=0)
    fit, count = eb.fit(eb.MultiNormal(y, cov=cov)), 100_000
    mean, sigma = fit.prior["mean"], 6 * fit.prior["covariance"]
    row, rng = (
        eb.risk_curves(fit, [np.diag(sigma).mean(), np.inf]).iloc[0],
        np.random.default_rng(0),
    )
    gains = zip(sigma @ np.linalg.inv(sigma + cov), y, cov, strict=True)
    truth = np.hstack(
        [rng.multivariate_normal(mean + g @ (x - mean), g @ d, count) for g, x, d in gains]
    )
    own, raw = (
        ((truth - e.ravel()) ** 2).sum(axis=1) / np.einsum("ncc", cov).sum()
        for e in (column(fit), y)
    )
    assert row["multiple"] == pytest.approx(6)
    for name, values in (("eb_risk", own), ("raw_risk", raw), ("p_closer", own < raw)):
        assert row[name] == pytest.approx(values.mean(), abs=4.5 * values.std() / count**0.5)
