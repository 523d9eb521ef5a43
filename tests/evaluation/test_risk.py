import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ebayes as eb
from tests.support import column, correlated, eight_schools, pumps, rat_tumors, refused

RUNS = 100_000


def normal_truth(fit, variance, rng):
    y, cov = correlated()
    mean, shrinkage = (
        fit.prior["coef"]["Intercept"],
        cov @ np.linalg.inv(cov + variance * np.eye(12)),
    )
    return mean, rng.multivariate_normal(y - shrinkage @ (y - mean), variance * shrinkage, RUNS)


def beta_truth(fit, variance, rng):
    _, y, n = eb.datasets.load("rat_tumors").to_numpy().T
    mean = expit(fit.prior["coef"]["Intercept"])
    total = mean * (1 - mean) / variance - 1
    return mean, rng.beta(mean * total + y, (1 - mean) * total + n - y, (RUNS, len(y)))


def gamma_truth(fit, variance, rng):
    _, y, exposure = eb.datasets.load("pumps").to_numpy().T
    mean = np.exp(fit.prior["coef"]["Intercept"])
    return mean, rng.gamma(mean**2 / variance + y, 1 / (mean / variance + exposure), (RUNS, 10))


@pytest.mark.parametrize(
    ("model", "truth_of", "variance"),
    [
        (eb.Normal(correlated()[0], cov=correlated()[1]), normal_truth, 12),
        (rat_tumors(), beta_truth, 0.03),
        (pumps(), gamma_truth, 1.5),
    ],
)
def test_curves_agree_with_simulation(model, truth_of, variance):
    fit = eb.fit(model)
    mean, truth = truth_of(fit, variance, np.random.default_rng(0))
    row = eb.risk_curves(fit, [variance]).iloc[0]
    estimates = {"eb": column(fit), "raw": model.observed, "bayes": truth.mean(axis=0)}
    loss = {k: ((truth - e) ** 2).sum(axis=1) / np.sum(model.se**2) for k, e in estimates.items()}
    cosine = {
        k: (truth - mean) @ (e - mean) / np.linalg.norm(e - mean) for k, e in estimates.items()
    }
    simulated = {f"{name}_risk": values for name, values in loss.items()}
    simulated["p_closer"] = loss["eb"] < loss["raw"]
    simulated["p_better_order"] = cosine["eb"] > cosine["raw"]
    for name, values in simulated.items():
        error = np.hypot(values.std() / RUNS**0.5, row.get(f"{name}_se", 0))
        assert abs(row[name] - values.mean()) <= 4.5 * error, name


@pytest.mark.parametrize("study", [eight_schools, rat_tumors, pumps])
@pytest.mark.parametrize("method", ["ml", "james-stein", "quadrature"])
def test_curves_serve_any_fit_from_zero_to_infinity(study, method):
    fit = eb.fit(study(), method)
    curves = eb.risk_curves(fit, [0, 1e-3, np.inf]).loc[:, "likelihood":"p_better_order"]
    assert np.isfinite(curves).all(axis=None)
    assert (curves.bayes_risk <= curves[["eb_risk", "raw_risk"]].min(axis=1) + 1e-12).all()
    assert curves.bayes_risk[0] == 0
    assert curves.bayes_risk[2] == pytest.approx(curves.raw_risk[2])


def test_likelihood_has_unit_area_in_log_variance():
    curves = eb.risk_curves(eb.fit(rat_tumors()))
    assert np.trapezoid(curves.likelihood, np.log(curves.variance)) == pytest.approx(1, abs=1e-3)


def test_each_group_has_its_curve():
    model = eb.Normal([1, 5, 2, 9, 4, 0, 3, 8], 1, by=list("abababab"))
    curves = eb.risk_curves(eb.fit(model), [1, 2])
    assert curves.group.tolist() == list("aabb")
    alone = eb.risk_curves(eb.fit(eb.Normal([5, 9, 0, 8], 1)), [1, 2])
    assert_allclose(curves.iloc[2:, 1:], alone)


def test_probability_that_one_unit_exceeds_another():
    fit = eb.fit(pumps(), interval="plug-in")
    variance = np.exp(2 * fit.prior["coef"]["Intercept"]) / fit.prior["shape"]
    truth = gamma_truth(fit, variance, np.random.default_rng(0))[1]
    expected, error = np.mean(truth[:, 8] > truth[:, 6]), 0.5 * (1 / RUNS + 1 / 250_000) ** 0.5
    assert eb.probability_exceeds(fit, 9, 7) == pytest.approx(expected, abs=4.5 * error)
    with refused("No unit called 99"):
        eb.probability_exceeds(fit, 99, 7)
    with refused("numbers of zero or more"):
        eb.risk_curves(fit, [-1])
