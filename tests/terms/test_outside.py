"""Parts from outside the package give the numbers of slow, dense calculations. Simulated data."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ebayes as eb
from tests.terms.outside import InverseGaussian


def test_an_outside_likelihood_has_the_integral_of_scipys_density():
    rng, g = np.random.default_rng(0), np.arange(120) // 10
    y = rng.wald(np.exp(rng.normal(1, 0.3, 12))[g], 20)
    fit = eb.fit(eb.from_formula("y ~ (1 | g)", {"y": y, "g": g}, InverseGaussian))
    shape, sd = fit.prior["noise_shape"], fit.prior["levels"]["g"]["sd"]["Intercept"]

    def groups(eta):
        rows = stats.invgauss.pdf(y, np.exp(eta) / shape, scale=shape)
        prior = stats.norm.pdf(eta, fit.prior["coef"]["Intercept"], sd)
        return prior * rows.reshape(12, 10).prod(axis=1)

    eta = np.linspace(-2, 4, 3001)
    total = np.log(integrate.trapezoid([*map(groups, eta)], eta, axis=0)).sum()
    assert fit.log_marginal == pytest.approx(total, abs=1e-5)
    assert fit.prior["noise_shape_lower"] < 20 < fit.prior["noise_shape_upper"]


def test_outside_terms_have_the_dense_normal_likelihood():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.integers(12, size=(200, 3)), columns=["a", "b", "month"])
    members, months = (np.eye(12)[table.a] + np.eye(12)[table.b]) / 2, np.eye(12)[table.month]
    table["y"] = rng.normal(members @ rng.normal(size=12) + np.cos(table.month * np.pi / 6), 0.5)
    fit = eb.fit(eb.from_formula("y ~ members(a, b) + cycle(month)", table), "ml")
    sds = eb.variance_components(fit).sd
    steps = np.eye(12) - np.roll(np.eye(12), 1, axis=1)
    around = np.linalg.pinv(steps.T @ steps)
    cov = sds[0] ** 2 * members @ members.T + sds[2] ** 2 * np.eye(200)
    cov += sds[1] ** 2 * months @ around @ months.T / around[0, 0]
    gaps = table.y - fit.prior["coef"]["Intercept"]
    assert fit.log_marginal == pytest.approx(stats.multivariate_normal.logpdf(gaps, cov=cov))
    expected = sds[0] ** 2 * members.T @ np.linalg.solve(cov, gaps)
    assert fit.effects["members(a, b)"].estimate.to_numpy() == pytest.approx(expected)


def test_mistakes_in_an_outside_part_are_named():
    class InNumpy(InverseGaussian):
        name = "InNumpy"
        log_density = staticmethod(lambda xp, y, shape, eta: np.log(y) - eta)

    table = {"y": np.arange(1.0, 13), "g": np.arange(12) // 3}
    with pytest.raises(eb.InputError, match="functions of `xp`"):
        eb.from_formula("y ~ (1 | g)", table, InNumpy)
    with pytest.raises(eb.InputError, match="no group after a bar"):
        eb.from_formula("y ~ cycle(y | g)", table)
