"""The errors and intervals of hyperparameters, against slow general calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp, roots_hermitenorm

import ebayes as eb
from benchmarks import variance_coverage
from tests.marginals.latent_gaussian.panels import PANEL, covariance, panel_model
from tests.support import ROOT

HALF_CHI_SQUARE = stats.chi2.ppf(0.95, 1) / 2


def restricted(y, x, cov):
    root = np.linalg.cholesky(cov)
    whitened = np.linalg.solve(root, np.column_stack([x, y]))
    r = np.abs(np.linalg.qr(whitened, mode="r").diagonal())
    return -np.log(root.diagonal()).sum() - np.log(r[:-1]).sum() - r[-1] ** 2 / 2


def highest(function, start):
    return -optimize.minimize(lambda values: -function(values), start).fun


def test_a_correlations_limits_are_those_of_its_profile():
    rng, g, x = np.random.default_rng(1), np.arange(150) // 5, np.tile(np.arange(5.0), 30)
    effects = rng.multivariate_normal([0, 0], [[4, 0.6], [0.6, 0.5]], 30)[g]
    y, basis = rng.normal(effects[:, 0] + effects[:, 1] * x), np.c_[np.ones(150), x]
    level = eb.fit(eb.Normal(y, data={"g": g, "x": x}, mean="~ x + (x | g)")).prior["levels"]["g"]

    def profile(r):
        def at(log_sds):
            z, noise = basis * np.exp(log_sds[:2]), np.exp(2 * log_sds[2])
            between = z @ np.array([[1, r], [r, 1]]) @ z.T
            return restricted(y, basis, between * np.equal.outer(g, g) + noise * np.eye(150))

        return highest(at, np.zeros(3))

    top = profile(level["correlation"][0, 1])
    for side in ("lower", "upper"):
        fall = top - profile(level[f"correlation_{side}"][0, 1])
        assert fall == pytest.approx(HALF_CHI_SQUARE, abs=0.05)


def test_the_limits_of_an_autoregression_are_those_of_its_profile():
    rng, g, t = np.random.default_rng(2), np.arange(120) // 10, np.arange(120) % 10
    lags, same = np.abs(np.subtract.outer(t, t)), np.equal.outer(g, g)
    y = rng.multivariate_normal(0 * t, 0.6**lags * same + 0.25 * np.eye(120), method="cholesky")
    model = eb.Normal(y, 0.5, data={"g": g, "t": t}, mean="~ ar1(t | g)", prior="none")
    (level,) = eb.fit(model).prior["levels"].values()

    def at(sd, rho):
        return restricted(y, np.ones(120), sd**2 * rho**lags * same + 0.25 * np.eye(120))

    top = at(level["sd"]["Intercept"], level["rho"])
    for side in ("lower", "upper"):
        sd, rho = level[f"sd_{side}"]["Intercept"], level[f"rho_{side}"]
        of_sd = highest(lambda v, sd=sd: at(sd, np.tanh(v[0])), [0.5])
        of_rho = highest(lambda v, rho=rho: at(v[0], rho), [1.0])
        assert top - np.array([of_sd, of_rho]) == pytest.approx(HALF_CHI_SQUARE, abs=0.05)


def test_a_limit_is_found_where_the_climbs_stall():
    fit = eb.fit(panel_model("estimates", "~ x + rw1(year | area) + ar1(year)"))
    walk, basis = covariance("rw1(year | area)", PANEL), np.c_[np.ones(len(PANEL)), PANEL.x]

    def at(sd, others):
        cov = sd**2 * covariance("ar1(year)", PANEL, np.tanh(others[0])) + others[1] ** 2 * walk
        return restricted(PANEL.y, basis, cov + np.diag(PANEL.se**2 + others[2] ** 2))

    level = fit.prior["levels"]["ar1(year)"]
    top, end = (
        highest(lambda others, side=side: at(level[side]["Intercept"], others), [0.5, 0.3, 0.5])
        for side in ("sd", "sd_lower")
    )
    assert top - end == pytest.approx(HALF_CHI_SQUARE, abs=0.05)


def test_coefficient_errors_of_rare_events_are_from_the_observed_information():
    rng, g = np.random.default_rng(4), np.arange(500) // 5
    x = rng.normal(size=500)
    y = rng.binomial(1, expit(-3 + x + rng.normal(0, 1.5, 100)[g]))
    prior = eb.fit(eb.Binomial(y, 1, data={"g": g, "x": x}, mean="~ x + (1 | g)")).prior
    nodes, weights = roots_hermitenorm(120)

    def log_likelihood(values):
        eta = (values[0] + values[1] * x)[:, None] + values[2] * nodes
        groups = (y[:, None] * eta - np.logaddexp(0, eta)).reshape(100, 5, -1).sum(axis=1)
        return logsumexp(groups, axis=1, b=weights).sum()

    peak = np.array([*prior["coef"].values(), prior["levels"]["g"]["sd"]["Intercept"]])
    steps, signs = 1e-3 * np.eye(3), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * log_likelihood(peak + i * a + j * b) for i, j in signs) / 4e-6 for a in steps]
        for b in steps
    ]
    se = np.sqrt(-np.linalg.inv(hessian).diagonal())
    assert list(prior["coef_se"].values()) == pytest.approx(se[:2], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "single trials, 100 groups of 3, sd 1.5",
        "records, 27 growth curves of 4",
        "map, spatial sd 0.35 and own sd 0.35",
    ],
)
def test_intervals_cover(name):
    shares, _ = variance_coverage.cell(name, runs := 120)
    assert np.concatenate([*shares.values()]).min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)


def test_the_jackknife_of_a_balanced_mean_is_the_error_of_the_groups_means():
    """With crossed factors, their two variances add."""
    table = pd.read_csv(ROOT / "tests/cases/levels/penicillin.csv")
    variances = {key: table.groupby(key).diameter.mean().sem() ** 2 for key in ("plate", "sample")}
    table["half"] = table["sample"] + (table.plate < "m").astype(str)
    for mean, variance in (
        ("~ (1 | sample)", variances["sample"]),
        ("~ (1 | sample) + (1 | half)", variances["sample"]),
        ("~ (1 | plate) + (1 | sample)", sum(variances.values())),
    ):
        errors = eb.prior_errors(eb.fit(eb.Normal("diameter", data=table, mean=mean)))
        assert errors.se[0] == pytest.approx(variance**0.5, rel=1e-6)


def test_one_series_has_no_groups_for_the_jackknife():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=30).cumsum())
    fit = eb.fit(eb.Normal(y, 1, data={"t": range(30)}, mean="~ rw1(t)", prior="none"))
    errors = eb.prior_errors(fit, resamples=20, seed=0)
    assert "bootstrap" in errors.attrs["warnings"][0]
    assert errors.se.equals(eb.prior_errors(fit, "bootstrap", resamples=20, seed=0).se)
