import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit

import ebayes as eb
from benchmarks.prior_shapes import SUITED, measure, simulated
from ebayes.numerics.simplex import solve
from ebayes.posteriors.robust import half_width
from ebayes.priors.grid import Npmle
from tests.support import (
    column,
    command_json,
    lip_cancer,
    priors_of,
    pumps,
    rat_tumors,
    refused,
    toxoplasmosis,
)

OTHERS = priors_of(eb.Normal)[1:]
_, Y, SE = simulated("sparse", 150, np.random.default_rng(1))
MODELS = {prior: eb.Normal(Y, SE, prior=prior) for prior in OTHERS}
MODELS |= {study.__name__: study().with_prior(Npmle()) for study in (rat_tumors, pumps, lip_cancer)}


@pytest.mark.parametrize("seed", range(10))
def test_solver_agrees_with_a_general_convex_solver(seed):
    rng = np.random.default_rng(seed)
    y, grid = rng.standard_t(3, rng.integers(5, 80)) * 2, np.linspace(-8, 8, rng.integers(3, 25))
    matrix = stats.t.pdf(y - grid[:, None], 30)
    weight, gap = solve(matrix)
    general = optimize.minimize(
        lambda w: (-np.log(w @ matrix).mean(), -(matrix / (w @ matrix)).mean(axis=1)),
        np.full(len(grid), 1 / len(grid)),
        jac=True,
        bounds=[(1e-14, 1)] * len(grid),
        constraints=optimize.LinearConstraint(np.ones(len(grid)), 1, 1),
        tol=1e-13,
    )
    assert np.log(weight @ matrix).mean() == pytest.approx(-general.fun, abs=1e-6)
    assert weight.sum() == pytest.approx(1)
    assert 0 <= gap < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("truth", SUITED)
def test_the_suited_prior_is_near_the_oracle_and_intervals_cover(truth):
    (error, held), (_, robust) = measure(truth, [SUITED[truth]], runs=1)
    assert error < 1.05
    assert min(held, robust) > 0.93


@pytest.mark.parametrize("prior", ["point-normal", "point-laplace", "student-t"])
def test_posterior_agrees_with_integrating_the_named_law(prior):
    fit = eb.fit(eb.Normal(Y, SE, prior=prior, mean=0), interval="plug-in")
    null, scale = fit.prior.get("null_share", 0), fit.prior["scale"]
    slab = {"point-normal": stats.norm, "point-laplace": stats.laplace}.get(prior) or stats.t(
        fit.prior["df"]
    )

    def integral(function, end=40.0, scale=scale):
        def weighted(theta):
            return function(theta) * slab.pdf(theta / scale) / scale * stats.norm.pdf(Y, theta, SE)

        smooth = integrate.quad_vec(weighted, -40, end, points=[0], epsabs=1e-13)[0]
        return (1 - null) * smooth + null * function(0) * stats.norm.pdf(Y, 0, SE) * (end > 0)

    marginal = integral(np.ones_like)
    assert fit.log_marginal == pytest.approx(np.log(marginal).sum(), rel=1e-6)
    assert all(
        np.log(integral(np.ones_like, scale=scale * f)).sum() < fit.log_marginal
        for f in (0.98, 1.02)
    )
    assert_allclose(column(fit), integral(lambda t: t) / marginal, atol=1e-5)
    assert_allclose(
        column(fit, "sd") ** 2 + column(fit) ** 2, integral(np.square) / marginal, rtol=1e-4
    )
    below, above = integral(np.ones_like, -1e-12), marginal - integral(np.ones_like, 1e-12)
    assert_allclose(eb.threshold(fit, 0).lfsr, 1 - np.maximum(below, above) / marginal, atol=1e-5)


def test_npmle_for_proportions_is_a_mixture_of_binomials():
    fit, (_, y, n) = eb.fit(MODELS["rat_tumors"]), eb.datasets.load("rat_tumors").to_numpy().T
    atoms = expit(fit.prior["coef"]["Intercept"] + fit.prior["atoms"])
    joint = fit.prior["weights"] * stats.binom.pmf(y[:, None], n[:, None], atoms)
    assert fit.log_marginal == pytest.approx(np.log(joint.sum(axis=1)).sum())
    assert_allclose(column(fit), joint @ atoms / joint.sum(axis=1))
    assert fit.log_marginal > eb.fit(rat_tumors()).log_marginal
    assert fit.diagnostics["optimality_gap"] < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("interval", ["adjusted", "plug-in"])
def test_draws_agree_with_the_summary(name, interval):
    fit, count = eb.fit(MODELS[name], interval=interval), 20_000
    lower, upper = column(fit, "lower"), column(fit, "upper")
    assert interval == "plug-in" or (upper - lower).min() > 0.05 * fit.model.se.min()
    draws, error = (
        fit.internal.posterior.draw(count, np.random.default_rng(0)),
        5 * (0.025 / count) ** 0.5,
    )
    assert (
        max((draws < lower).mean(axis=0).max(), (draws > upper).mean(axis=0).max()) < 0.025 + error
    )
    if interval == "plug-in":
        assert np.all(
            np.abs(draws.mean(axis=0) - column(fit))
            <= 5 * column(fit, "sd") / count**0.5 + np.ptp(draws) * 3 / count
        )


@pytest.mark.parametrize("prior", OTHERS)
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_results_follow_a_rescaling(prior, factor):
    fit, moved = eb.fit(MODELS[prior]), eb.fit(eb.Normal(Y * factor, SE * factor, prior=prior))
    for name in ("estimate", "lower", "upper"):
        assert_allclose(column(moved, name) / factor, column(fit, name), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_everything_downstream_works(name):
    model = MODELS[name]
    fit = eb.fit(model)
    assert fit.converged
    again = fit.internal.posterior.for_rows(model.rows).summary(0.95)
    assert_allclose(again["upper"], column(fit, "upper"), rtol=1e-6)
    curves = eb.risk_curves(fit, [0, fit.prior["variance"], np.inf])
    assert np.isfinite(curves.loc[:, "likelihood":"p_better_order"]).all(axis=None)
    assert curves.eb_risk[1] == pytest.approx(curves.bayes_risk[1])
    assert curves.multiple[1] == pytest.approx(1)
    assert eb.rank(fit, 3, draws=100, seed=0).p_top.sum() == pytest.approx(3)
    assert eb.control_limits(fit).predictive_limit.notna().all()
    assert eb.simulate(fit, runs=2, seed=0).methods.method.tolist() == ["raw", "james-stein", "ml"]
    wide = eb.fit(model, interval="bootstrap", resamples=10, seed=0)
    assert_allclose(column(wide), column(fit))


@pytest.mark.parametrize("prior", OTHERS)
def test_regression_groups_and_missing_units(prior):
    x = np.random.default_rng(0).normal(size=150)
    model = eb.Normal(
        np.r_[np.nan, (Y + 3 * x)[1:]],
        SE,
        data={"x": x},
        mean="~ x",
        prior=prior,
        by=np.arange(150) // 149,
    )
    fit = eb.fit(model)
    assert fit.prior[0]["coef"]["x"] == pytest.approx(3, abs=4.5 / 150**0.5)
    assert fit.to_frame().drop(columns="observed").notna().all(axis=None)
    assert fit.predict({"x": [0.0]}, by=[0]).upper[0] > 0


@pytest.mark.parametrize("prior", OTHERS)
def test_identical_values_and_a_far_outlier(prior):
    same = eb.fit(eb.Normal(np.full(9, 2.0), 1, prior=prior))
    assert_allclose(column(same), 2, atol=1e-6)
    assert same.boundary
    assert (column(same, "upper") > 2.1).all()
    far = eb.fit(eb.Normal(np.r_[Y, 1e5], np.r_[SE, 1], prior=prior))
    assert far.converged
    assert column(far)[-1] == pytest.approx(1e5, abs=3)


def test_compare_checks_the_shape(tmp_path):
    _, y, se = simulated("two clusters", 400, np.random.default_rng(0))
    found = eb.compare(eb.Normal(y, se), full="quadrature", seed=0)
    assert found.verdict.startswith("The normal prior fits badly: npmle")
    assert "good enough" not in found.verdict
    assert eb.plot_priors(found).get_legend_handles_labels()[1][:3] == ["data", "normal", "npmle"]
    assert eb.compare(toxoplasmosis(), full="quadrature", seed=0).agreement["better_prior"] is None


def test_command_and_refusals():
    found = command_json("fit toxoplasmosis --prior npmle --grid 40")
    assert found["diagnostics"]["grid"] == 40
    assert sum(found["prior"]["weights"]) == pytest.approx(1)
    with refused("Did you mean 'student-t'"):
        eb.Normal(Y, SE, prior="student")
    with refused("row 0", "error of zero", "normal prior"):
        eb.Normal([1, 2], [0, 1], prior="npmle")
    with refused("with the prior npmle", "Did you mean 'ml'"):
        eb.fit(MODELS["npmle"], "reml")
    with refused("Robust intervals are for Normal"):
        eb.fit(pumps(), interval="robust")


@pytest.mark.parametrize("bias", [0.1, 0.7, 1, 3, 30])
def test_robust_intervals_are_exact_under_the_worst_prior(bias):
    reach, b = (
        half_width(np.ones(1), np.array([bias]), 0.95)[0],
        np.r_[bias, np.linspace(0, 8 + 5 * bias, 4000)],
    )
    miss = stats.norm.sf(reach - b) + stats.norm.sf(reach + b)
    worst = optimize.linprog(-miss, A_eq=[np.ones(len(b)), b**2], b_eq=[1, bias**2])
    assert -worst.fun == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("prior", ["point-normal", "point-laplace", "scale-mixture"])
def test_a_spike_stays_exact_between_limits_that_are_quantiles(prior):
    fit, count = eb.fit(eb.Normal(Y, SE, prior=prior, mean=0)), 20_000
    assert_allclose(eb.threshold(fit, column(fit, "lower")).p_above, 0.975, atol=0.002)
    assert_allclose(eb.threshold(fit, column(fit, "upper")).p_above, 0.025, atol=0.002)
    found, draws = (
        eb.threshold(fit, 0),
        fit.internal.posterior.draw(count, np.random.default_rng(0)),
    )
    null = 1 - found.p_above - found.p_below
    assert null.median() > 0.5
    assert_allclose((draws == 0).mean(axis=0), null, atol=4.5 * 0.5 / count**0.5)
