import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

import ebayes as eb
from tests.support import HARD, PEERS, column, lip_cancer, methods_of, pumps, rat_tumors, refused

EXACT = ["ml", "moments", "adm", "quadrature"]


@pytest.mark.parametrize("study", [rat_tumors, pumps, lip_cancer])
def test_agrees_with_r(study):
    fit, peer = eb.fit(study()), PEERS[study.__name__]
    name = fit.model.prior.spread_name
    assert fit.prior[name] == pytest.approx(peer[name], rel=1e-4)
    assert fit.prior[f"{name}_lower"] < peer[name] < fit.prior[f"{name}_upper"]
    assert fit.log_marginal == pytest.approx(peer["log_marginal"], rel=1e-6)
    assert_allclose(list(fit.prior["coef"].values()), peer["coef"], rtol=1e-4)
    assert_allclose(column(fit), peer["estimate"], rtol=1e-4)


def test_plug_in_intervals_are_the_conjugate_quantiles():
    rats, fit = eb.datasets.load("rat_tumors"), eb.fit(rat_tumors(), interval="plug-in")
    mean, total = expit(fit.prior["coef"]["Intercept"]), fit.prior["concentration"]
    law = stats.beta(mean * total + rats.tumors, (1 - mean) * total + rats.rats - rats.tumors)
    assert_allclose([column(fit, "lower"), column(fit, "upper")], law.interval(0.95))
    assert_allclose(column(fit, "sd"), law.std())


def test_moments_match_pearsons_statistic():
    data, prior = eb.datasets.load("pumps"), eb.fit(pumps(), "moments").prior
    expected = data.thousand_hours * np.exp(prior["coef"]["Intercept"])
    variance = expected * (1 + expected / prior["shape"])
    assert np.sum((data.failures - expected) ** 2 / variance) == pytest.approx(9)
    assert np.sum((data.failures - expected) * expected / variance) == pytest.approx(0, abs=1e-6)


def test_quadrature_agrees_with_a_fine_grid():
    data = eb.datasets.load("pumps")
    y, exposure = data.failures.to_numpy(), data.thousand_hours.to_numpy()
    coef, sd = (g.reshape(-1, 1) for g in np.mgrid[-4:5:200j, 0.01:6:300j])
    shape, rate = sd**-2, sd**-2 / np.exp(coef)
    density = stats.nbinom.logpmf(y, shape, rate / (rate + exposure)).sum(axis=1, keepdims=True)
    weight = softmax(density - coef**2 / 8 - sd**2 / 2).ravel()
    law = stats.gamma(shape + y, scale=1 / (rate + exposure))
    fit = eb.fit(pumps(), "quadrature", hyperprior="sd=half-normal(1); coef=normal(0, 2)")
    assert_allclose(column(fit), weight @ law.mean(), rtol=1e-4)
    assert_allclose(weight @ law.cdf(column(fit, "upper")), 0.975, atol=1e-4)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("kind", ["no successes", "all successes", "no counts"])
def test_no_events_at_all(kind, method):
    none, trials = (HARD["no events at all"][key] for key in ("successes", "trials"))
    family, full = eb.Poisson if kind == "no counts" else eb.Binomial, kind == "all successes"
    fit = eb.fit(family(trials if full else none, trials), method)
    estimate, limit = column(fit), column(fit, "lower" if full else "upper")
    assert np.all(np.abs(estimate - full) * trials < 0.5)  # under half an event
    assert np.all(np.abs(limit - full) > 1e-3)
    assert 0 <= column(fit, "lower").min() <= column(fit, "upper").max() <= 1
    assert fit.converged
    assert any("No unit had" in text for text in fit.warnings)


def test_less_spread_than_sampling_pools_completely():
    case = HARD["less spread than sampling alone gives"]
    model = eb.Binomial(case["successes"], case["trials"])
    fit = eb.fit(model)
    assert (fit.boundary, fit.prior["concentration"]) == (True, np.inf)
    assert_allclose(column(fit), 0.5)
    assert np.isfinite(eb.fit(model, "adm").prior["concentration"])


@pytest.mark.parametrize(("family", "inverse"), [(eb.Binomial, expit), (eb.Poisson, np.exp)])
def test_no_trials_get_the_prior_mean(family, inverse):
    case = HARD["no trials, no exposure"]
    fit = eb.fit(family(case["successes"], case["trials"]))
    assert column(fit)[1] == pytest.approx(inverse(fit.prior["coef"]["Intercept"]))


@pytest.mark.parametrize("method", [name for name in methods_of(eb.Poisson) if name != "spline"])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_rates_follow_the_unit_of_exposure(method, factor):
    data = eb.datasets.load("pumps")
    fit, moved = (
        eb.fit(eb.Poisson(data.failures, data.thousand_hours * f), method) for f in (1, factor)
    )
    for name in ("estimate", "lower", "upper"):
        assert_allclose(column(moved, name) * factor, column(fit, name), rtol=1e-5, atol=1e-9)


def test_rules_warn_of_small_counts():
    assert "exact Binomial model" in eb.fit(rat_tumors(), "james-stein").warnings[-1]
    assert eb.fit(eb.Binomial([20, 31, 45, 60], 100), "james-stein").warnings == ()


def test_flat_hyperprior_is_refused_where_it_is_improper():
    with refused("improper", "default hyperprior"):
        eb.fit(eb.Binomial([0, 0, 0, 1], 9), "quadrature", hyperprior="flat")


def test_impossible_counts_are_refused_by_row():
    with refused("row 1 \\(b\\): 12 successes in 9 trials", "Check"):
        eb.Binomial([1, 12], [9, 9], unit=["a", "b"])
    with refused("row 1", "3 events, but no exposure"):
        eb.Poisson([1, 3], [1, 0])
    for family in (eb.Binomial, eb.Poisson):
        with refused("row 2", "-1", "not negative"):
            family([1, 2, -1], 9)
        with refused("row 0", "prior mean cannot be -1"):
            family([1, 2, 1], 9, mean=-1)
