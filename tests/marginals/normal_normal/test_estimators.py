import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats

import ebayes as eb
from tests.support import (
    HARD,
    PEERS,
    column,
    eight_schools,
    methods_of,
    milk,
    refused,
    toxoplasmosis,
)

METHODS = [name for name in methods_of(eb.Normal) if name != "spline"]


def restricted_likelihood(variance, y, sampling, matrix):
    """The textbook formula, with k × k matrices."""
    inverse = np.diag(1 / (variance + sampling))
    gram = matrix.T @ inverse @ matrix
    residual = y - matrix @ np.linalg.solve(gram, matrix.T @ inverse @ y)
    log_dets = np.log(variance + sampling).sum() + np.linalg.slogdet(gram)[1]
    return -(log_dets + residual @ inverse @ residual) / 2


@pytest.mark.parametrize("method", ["reml", "ml", "moments"])
def test_milk_agrees_with_metafor(method):
    fit, peer = eb.fit(milk(), method), PEERS["milk"][method]
    assert fit.prior["variance"] == pytest.approx(peer["variance"], rel=1e-4)
    assert_allclose(list(fit.prior["coef"].values()), peer["coef"], rtol=1e-4)
    assert_allclose(column(fit), peer["estimate"], rtol=1e-4)


@pytest.mark.parametrize(
    "name", [n for n, case in HARD.items() if {"y", "reml_variance"} <= {*case}]
)
def test_the_global_optimum_is_found(name):
    case = HARD[name]
    fit = eb.fit(eb.Normal(case["y"], case.get("se"), var=case.get("var")))
    assert fit.prior["variance"] == pytest.approx(case["reml_variance"], rel=1e-4)
    assert fit.boundary == (case["reml_variance"] == 0)


@pytest.mark.parametrize("seed", range(12))
def test_no_variance_beats_the_fitted_one(seed):
    rng = np.random.default_rng(seed)
    k = rng.choice([5, 12, 150])
    se, x = np.exp(rng.normal(0, 2, k)), rng.normal(size=k)
    y = x + se * rng.standard_t(2, k)
    fit = eb.fit(eb.Normal(y, se, data={"x": x}, mean="~ x"))
    data = y, se**2, np.column_stack([np.ones(k), x])
    best = max(restricted_likelihood(a, *data) for a in [0, *np.geomspace(1e-8, 1e6, 300)])
    assert restricted_likelihood(fit.prior["variance"], *data) >= best - 1e-8


def test_boundary_is_reported_in_plain_words():
    model = eight_schools()
    fit = eb.fit(model)
    assert (fit.prior["variance"], fit.boundary) == (0, True)
    assert_allclose(column(fit), np.average(model.observed, weights=model.se**-2))
    assert all(word in fit.warnings[0] for word in ("variance is zero", "adm", "full Bayes"))
    pooled_width = 2 * 1.96 * np.sum(model.se**-2) ** -0.5
    assert (column(fit, "upper") - column(fit, "lower") > pooled_width).all()


def test_adm_maximises_the_variance_times_the_likelihood():
    model = eight_schools()
    data = model.observed, model.se**2, np.ones((8, 1))
    best = optimize.minimize_scalar(lambda u: -u - restricted_likelihood(np.exp(u), *data), (1, 5))
    assert eb.fit(model, "adm").prior["variance"] == pytest.approx(np.exp(best.x), rel=1e-6)


def test_profile_interval_ends_where_the_likelihood_ratio_test_does():
    model = toxoplasmosis("~ 1")
    prior = eb.fit(model, level=0.9).prior
    top, *ends = (
        restricted_likelihood(prior[key], model.observed, model.se**2, np.ones((36, 1)))
        for key in ("variance", "variance_lower", "variance_upper")
    )
    assert_allclose(2 * (top - np.array(ends)), stats.chi2.ppf(0.9, 1))


def test_log_marginal_has_all_its_constants():
    model = toxoplasmosis()
    fit = eb.fit(model)
    sd = np.sqrt(fit.prior["variance"] + model.se**2)
    assert fit.log_marginal == pytest.approx(stats.norm.logpdf(model.observed, 0, sd).sum())


def test_quadrature_agrees_with_adaptive_integration():
    model = eight_schools()
    y, sampling = model.observed, model.se**2

    def weighted(sd):
        weight = 1 / (sd**2 + sampling)
        shrinkage = sampling * weight
        mean = y + shrinkage * (np.average(y, weights=weight) - y)
        variance = sampling * (1 - shrinkage) + shrinkage**2 / weight.sum()
        below = stats.norm.cdf(column(fit, "lower"), mean, variance**0.5)
        density = np.exp(20 + restricted_likelihood(sd**2, y, sampling, np.ones((8, 1))))
        return density * np.array([np.ones(8), mean, variance + mean**2, below])

    fit = eb.fit(model, "quadrature", hyperprior="flat")
    total = integrate.quad_vec(weighted, 0, np.inf)[0]
    _, mean, square, below = total / total[0]
    assert_allclose(column(fit), mean, rtol=1e-6)
    assert_allclose(column(fit, "sd"), np.sqrt(square - mean**2), rtol=1e-6)
    assert_allclose(below, 0.025, rtol=1e-5)


@pytest.mark.parametrize("method", ["reml", "ml", "moments", "adm", "quadrature"])
def test_exact_measurements_stay_and_inform_the_prior(method):
    case = HARD["exact measurements"]
    fit = eb.fit(eb.Normal(case["y"], case["se"]), method)
    assert column(fit)[:2].tolist() == [1.5, 2]
    assert column(fit, "sd")[:2].tolist() == [0, 0]
    assert fit.prior["variance"] > 0
    assert fit.prior["coef"]["Intercept"] < 2.5  # below all the other units


def test_units_without_information_get_the_prior_mean():
    case = HARD["units without information"]
    y, se = np.array(case["y"], float), np.array(case["se"], float)
    fit = eb.fit(eb.Normal(y, se))
    assert_allclose(column(fit)[4:], 2.5)
    assert fit.prior == eb.fit(eb.Normal(y[:4], se[:4])).prior


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("factor", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_estimates_follow_the_units_of_measure(method, factor, shift):
    model = toxoplasmosis("~ 1")
    fit = eb.fit(model, method)
    moved = eb.fit(eb.Normal(model.observed * factor + shift, model.se * factor), method)
    for name in ("estimate", "lower", "upper"):
        assert_allclose((column(moved, name) - shift) / factor, column(fit, name), atol=1e-6)
    assert_allclose(column(moved, "shrinkage"), column(fit, "shrinkage"), atol=1e-6)


def test_many_units_give_the_plain_sums():
    rng = np.random.default_rng(0)
    se = np.exp(rng.normal(0, 2, 20_000))
    y = rng.normal(5, np.hypot(se, 0.7))
    prior = eb.fit(eb.Normal(y, se), "ml").prior
    weight = 1 / (prior["variance"] + se**2)
    mean = np.average(y, weights=weight)
    assert prior["coef"]["Intercept"] == pytest.approx(mean, rel=1e-11)
    assert weight**2 @ (y - mean) ** 2 == pytest.approx(weight.sum(), rel=1e-10)


def test_predict_with_and_without_an_observation():
    fit = eb.fit(toxoplasmosis(), interval="plug-in")
    variance = fit.prior["variance"]
    new = fit.predict([0.3, None], [0.1, None])
    assert_allclose(new.estimate, [0.3 * variance / (variance + 0.01), 0])
    assert_allclose(new.sd**2, [0.01 * variance / (variance + 0.01), variance])


def test_bad_errors_are_refused_by_row():
    with refused("row 1 \\(b\\)", "standard error is negative", "Check `se=`"):
        eb.Normal([1, 2, 3], [1, -1, 1], unit=list("abc"))
    with refused("row 2", "infinite", "Correct it"):
        eb.Normal([1, 2, np.inf], 1)
    with refused("Give `se=` or `var=`"):
        eb.Normal([1, 2, 3])
    with refused("adm needs at least 4 units", "use reml"):
        eb.fit(eb.Normal([1, 2, 3], 1), "adm")


@pytest.mark.parametrize("precise", [1e-2, 1e-4, 1e-5, 1e-7, 0])
@pytest.mark.parametrize("design", ["mean", "line", "swept"])
def test_a_very_precise_unit_leaves_the_variance_its_error(design, precise, monkeypatch):
    """The information is that of the contrasts, whose covariance needs no inverse."""
    rng = np.random.default_rng(0)
    se, x = np.r_[precise, rng.uniform(0.5, 1.5, 29)], rng.normal(size=30)
    table, line = {"y": rng.normal(0, se / 100), "se": se, "x": x}, design == "line"
    contrasts = linalg.null_space(np.vander(x, 1 + line).T)
    information = np.sum(np.linalg.eigvalsh(contrasts.T * se**2 @ contrasts) ** -2.0) / 2
    if design == "swept":
        monkeypatch.setattr("ebayes.marginals.normal_normal.many_groups._MANY", 1)
        prior = eb.fit(eb.Normal("y", "se", data=table, by=["all"] * 30)).prior["all"]
    else:
        fit = eb.fit(
            eb.Normal("y", "se", data=table, mean="~ x" if line else "~ 1"), interval="robust"
        )
        prior = fit.prior
        assert np.isfinite(column(fit, "upper")).all()
    assert prior["variance"] == 0
    assert prior["variance_se"] == pytest.approx(information**-0.5, rel=1e-3)
