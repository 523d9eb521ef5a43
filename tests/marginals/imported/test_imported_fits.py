"""Figures of metafor and lme4, and the package's own fits, from models written in PyMC."""

import runpy
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ebayes as eb
from tests.bayes.models import MODELS
from tests.marginals.imported.models import imported_schools, penicillin, pm, rats, schools, sleep
from tests.support import ROOT, column, eight_schools, rat_tumors, refused, sampling

pytestmark = [sampling("imported"), pytest.mark.slow, pytest.mark.each_pymc]


def test_eight_schools_has_no_variance_in_either_form():
    one, other = eb.fit(imported_schools()), eb.fit(eb.from_pymc(schools(centred=True)))
    for fit in (one, other):
        assert fit.log_marginal == pytest.approx(-29.674244, abs=1e-5)
        assert (fit.prior["tau"], fit.boundary, fit.converged) == (0, True, True)
        assert "Taken as hyperparameters: mu, tau" in fit.warnings[-1]
    assert list(one.units.unit) == list("ABCDEFGH")
    for name in ("estimate", "lower", "upper"):
        assert_allclose(column(one, name), column(other, name), atol=1e-3)


def test_its_intervals_are_those_of_a_flat_prior_on_the_sd():
    fit, full = eb.fit(imported_schools()), eb.fit(eight_schools(), "quadrature", hyperprior="flat")
    for end in ("lower", "upper"):  # within the error of 128 points and of 4,000 draws
        assert np.abs((column(fit, end) - column(full, end)) / column(full, "sd")).max() < 0.4


def test_map_keeps_the_priors():
    y, se = eight_schools().observed, eight_schools().se
    fit = eb.fit(imported_schools(), "map")
    weight = np.sum(se**-2)
    assert fit.prior["mu"] == pytest.approx(y @ se**-2 / (weight + 1 / 100), rel=1e-5)


@pytest.mark.parametrize(
    ("hyper", "sd"), [(["start", "slope", "sd", "sigma"], 36.012082), (["sd", "sigma"], 37.123827)]
)
def test_the_sleep_study_by_ml_and_by_reml(hyper, sd):
    fit = eb.fit(eb.from_pymc(sleep(), hyper))
    assert fit.prior["sd"] == pytest.approx(sd, rel=1e-5)
    assert fit.diagnostics["pareto_k"] == 0
    own = eb.Normal("reaction", data=eb.datasets.load("sleep"), mean="~ days + (1 | subject)")
    expected = eb.fit(own, "ml" if len(hyper) == 4 else "reml")
    assert_allclose(column(fit), expected.effects["subject"].estimate, atol=1e-3)
    within = 180 - 18 - (len(hyper) == 2)  # the degrees of freedom within subjects
    assert fit.prior["sigma_se"] == pytest.approx(
        fit.prior["sigma"] / (2 * within) ** 0.5, rel=1e-4
    )


def test_crossed_factors():
    model = eb.from_pymc(penicillin(), ["mu", "plate_sd", "sample_sd", "sigma"], "plate")
    assert eb.fit(model, interval="plug-in").log_marginal == pytest.approx(-166.094174, abs=1e-5)
    assert model.source.compiled["laplace"].hessian.colouring.count == 1 + 6
    with refused("Quadrature needs", "independent"):
        eb.fit(model, nodes=41)


@pytest.mark.parametrize(("nodes", "sd"), [(1, 0.66458), (None, 0.674118)])
def test_rat_tumours_under_a_logit_normal_prior(nodes, sd):
    assert eb.fit(rats("logit-normal"), nodes=nodes).prior["sd"] == pytest.approx(sd, abs=1e-4)


def test_under_a_beta_prior_quadrature_is_right_and_laplace_warns():
    fit, own = (eb.fit(model, interval="plug-in") for model in (rats("beta"), rat_tumors()))
    assert fit.prior["kappa"] == pytest.approx(own.prior["concentration"], rel=0.005)
    assert fit.prior["kappa_se"] == pytest.approx(own.prior["concentration_se"], rel=0.01)
    for name in ("estimate", "lower", "upper"):
        assert np.abs((column(fit, name) - column(own, name)) / column(own, "sd")).max() < 0.03
    assert not any("poor" in text for text in fit.warnings)
    rough = eb.fit(rats("beta", copies=6), nodes=1)
    assert rough.prior["kappa"] > 1.05 * fit.prior["kappa"]
    table = eb.diagnose(rough).set_index("check")
    assert "approximation is poor" in table.advice["Pareto k of the approximation"]


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("regression", "centered"),
        ("poisson", "noncentered"),
        ("vectors", "noncentered"),
        ("records", "centered"),
    ],
)
def test_a_twin_gives_its_models_ml_fit(name, form):
    model = (
        MODELS[name]
        if name != "records"
        else eb.Normal("reaction", data=eb.datasets.load("sleep"), mean="~ days + (days | subject)")
    )
    twin, expected = eb.to_pymc(model, form), eb.fit(model, "ml")
    hyper = [rv.name for rv in twin.free_RVs if not rv.name.endswith(("theta", "effect"))]
    fit = eb.fit(eb.from_pymc(twin, hyper, "theta"), interval="plug-in")
    assert fit.log_marginal == pytest.approx(expected.log_marginal, abs=1e-5)
    assert fit.units.sizes == expected.units.sizes
    gaps = (column(fit) * model.stretch - column(expected)) / column(expected, "sd")
    assert np.abs(gaps).max() < 0.01


@cache
def scaled(size, shift):
    rng = np.random.default_rng(0)
    y = shift + size * rng.normal(0, 2, 30)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 1), pm.HalfNormal("tau", 1), shape=30)
        pm.Normal("y", theta, pm.Data("se", np.full(30, size)), observed=pm.Data("data", y))
    return model, eb.Normal(y, size)


@pytest.mark.parametrize(("size", "shift"), [(1e-6, 0.0), (1e6, 3e7), (1.0, 1e4)])
def test_the_data_may_be_far_from_the_priors_scale(size, shift):
    model, own = scaled(size, shift)
    fit, expected = eb.fit(eb.from_pymc(model)), eb.fit(own, "ml")
    assert fit.converged
    assert fit.prior["tau"] ** 2 == pytest.approx(expected.prior["variance"], rel=1e-4)


def test_the_growth_example_has_the_figures_of_nlmer():
    fit = runpy.run_path(str(ROOT / "examples/orange_trees.py"))["fit"]
    found = [fit.prior[name] for name in ("typical", "midpoint", "pace", "spread", "noise")]
    assert_allclose(found, [192.05, 727.91, 348.07, 31.646, 7.843], rtol=1e-4)


def test_the_censored_example_has_the_peak_of_its_closed_form():
    found = runpy.run_path(str(ROOT / "examples/censored_wells.py"))

    def depth(x):
        marginal = stats.norm(x[0], np.sqrt(x[1] + found["se"] ** 2))
        parts = marginal.logcdf(found["limit"]), marginal.logpdf(found["reading"])
        return -np.where(found["hidden"], *parts).sum()

    peak, fit = optimize.minimize(depth, [0, 1]), found["fits"]["censored"]
    assert fit.log_marginal == pytest.approx(-peak.fun, abs=1e-5)
    assert fit.prior["variance"] == pytest.approx(peak.x[1], rel=1e-4)


def test_what_the_data_cannot_identify_is_refused_by_name():
    y = np.random.default_rng(0).normal(3, 2, 30)
    with pm.Model() as model:
        mean = pm.Normal("one", 0, 1) + pm.Normal("other", 0, 1)
        theta = pm.Normal("theta", mean, pm.HalfNormal("tau", 1), shape=30)
        pm.Normal("y", theta, 1, observed=y)
    with refused("cannot identify (one|other)", "map"):
        eb.fit(imported := eb.from_pymc(model))
    assert eb.fit(imported, "map").converged
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 1), pm.HalfNormal("tau", 1), shape=30)
        pm.Normal("y", theta, pm.HalfNormal("sigma", 1), observed=y)
    with refused("cannot identify (tau|sigma)"):
        eb.fit(eb.from_pymc(model, ["mu", "tau", "sigma"]))
    with scaled(1.0, 1e4)[0].copy() as model:
        pm.HalfNormal("idle", 1)
    with refused("cannot identify idle"):
        eb.fit(eb.from_pymc(model, ["mu", "tau", "idle"]))


def test_complete_pooling_is_found_before_rounding_error_takes_over():
    model = eb.Binomial([5, 6, 5, 4, 5, 6, 5, 4], 20)
    fit = eb.fit(eb.from_pymc(eb.to_pymc(model, "centered")))
    assert (fit.boundary, fit.converged, fit.prior["concentration"]) == (True, True, np.inf)
    assert fit.log_marginal == pytest.approx(eb.fit(model).log_marginal, abs=1e-4)
    assert np.all(column(fit, "upper") > 0.3)
