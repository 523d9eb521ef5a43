"""Full Bayes without sampling, against NUTS, against exact sums, and by calibration."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

import ebayes as eb
from tests import nuts_results
from tests.marginals.latent_gaussian import tables
from tests.support import column, periodontal, refused, sampling, vectors

NUTS = json.loads(nuts_results.PATH.read_text())


@pytest.mark.parametrize("name", nuts_results.CASES)
def test_every_case_with_levels_agrees_with_long_chains(name):
    model = nuts_results.model_of(name)
    fit = eb.fit(model, "quadrature")
    mean, sd, limit = nuts_results.gaps(fit, NUTS[name])
    assert fit.converged
    assert mean < (0.05 if model.likelihood.is_normal else 0.1)
    assert sd < 0.08
    assert limit < 0.08


@pytest.mark.parametrize(
    ("hyperprior", "log_prior"),
    [
        ("half-normal(0.2)", stats.halfnorm(scale=0.2).logpdf),
        ("exponential(2)", stats.expon(scale=2).logpdf),
        ("flat", np.zeros_like),
    ],
)
def test_crossed_levels_agree_with_a_fine_grid_under_any_hyperprior(hyperprior, log_prior):
    table = tables.TABLE[:60]
    model = tables.model("estimates", "~ 1 + (1 | g) + (1 | top)", table, prior="none")
    fit = eb.fit(model, "quadrature", hyperprior={"sd": hyperprior, "coef": "normal(0, 1)"})
    zg, zt = (pd.get_dummies(table[key]).to_numpy(float) for key in ("g", "top"))
    z, y, weight = np.column_stack([zg, zt, np.ones(60)]), table.y.to_numpy(), table.se**-2.0
    information, score = z.T * weight.to_numpy() @ z, z.T @ (weight * y)
    grid = np.stack(np.meshgrid(*[(np.arange(70) + 0.5) / 70] * 2), -1).reshape(-1, 2)
    sds = 12 * grid**3
    variance = np.repeat(np.c_[sds**2, np.ones(len(sds))], [len(zg.T), len(zt.T), 1], axis=1)
    cov = np.linalg.inv(information + np.eye(len(score)) / variance[:, None])
    mean = cov @ score
    evidence = (mean @ score + np.linalg.slogdet(cov)[1] - np.log(variance).sum(1)) / 2
    share = softmax(evidence + (log_prior(sds) + 2 * np.log(grid)).sum(1))
    expected = share @ mean
    sd = np.sqrt(share @ (mean**2 + np.einsum("pii->pi", cov)) - expected**2)
    effects = fit.effects["g"].sort_values(fit.effects["g"].columns[0])
    assert np.max(np.abs(effects.estimate - expected[: len(zg.T)]) / sd[: len(zg.T)]) < 0.05
    assert_allclose(effects.sd, sd[: len(zg.T)], rtol=0.08)
    assert fit.prior["coef"]["Intercept"] == pytest.approx(expected[-1], abs=0.05 * sd[-1])


def other_kinds():
    rng = np.random.default_rng(0)
    se, x = np.exp(rng.uniform(-1, 1, 40)), rng.normal(size=40)
    table = pd.DataFrame({"y": rng.normal(x, se * 2), "se": se, "x": x, "n": np.ceil(30 * se)})
    table["sparse"] = rng.normal(4 * x * (rng.random(40) < 0.3), se)
    table["events"] = rng.poisson(table.n * rng.gamma(4, 0.1, 40))
    y, cov = vectors(25, 3)
    return {
        "spreads": eb.Normal("y", "se", data=table, mean="~ x", spread="~ log(se)"),
        "spreads of counts": eb.Poisson("events", "n", data=table, spread="~ log(n)"),
        "two categories": periodontal(),
        "three categories": eb.MultiNormal(y, cov=cov),
        "point-normal": eb.Normal("sparse", "se", data=table, prior="point-normal"),
        "student-t": eb.Normal("sparse", "se", data=table, prior="student-t"),
    }


@pytest.mark.slow
@sampling("quadrature")
@pytest.mark.parametrize("kind", other_kinds())
def test_spreads_vectors_and_other_shapes_agree_with_nuts(kind):
    model = other_kinds()[kind]
    ours, theirs = eb.fit(model, "quadrature"), eb.sample(model, draws=4000, seed=1)
    gaps = np.abs(column(ours) - column(theirs)) / column(theirs, "sd")
    assert ours.converged
    assert gaps.max() < (0.1 if "counts" in kind else 0.05)
    assert_allclose(column(ours, "sd"), column(theirs, "sd"), rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["estimates", "no spread"])
def test_ranks_of_the_truth_are_uniform(kind):
    hyperprior = {"sd": "half-normal(0.6)", "coef": "normal(0, 0.5)"}
    model = tables.model(kind, "~ x + (1 | g) + (1 | h)")
    table = eb.calibrate(model, full="quadrature", runs=100, hyperprior=hyperprior, seed=0)
    assert table.p_value.min() * len(table) > 0.001
    assert_allclose(table.coverage, 0.9, atol=3.5 * table.coverage_se[0])


@pytest.mark.parametrize(("groups", "size", "mean"), [(100, 2, 0), (200, 5, -3.5)])
def test_small_groups_of_single_trials_are_sent_to_the_sampler(groups, size, mean):
    rng, g = np.random.default_rng(0), np.arange(groups * size) // size
    table = pd.DataFrame({"g": g, "y": rng.binomial(1, expit(rng.normal(mean, 2, groups))[g])})
    model = eb.Binomial("y", 1, data=table, mean="~ (1 | g)")
    comparison = eb.compare(model, full="quadrature", seed=0)
    fit = comparison.fits["quadrature"]
    assert not fit.converged
    assert "cannot be trusted" in fit.warnings[0]
    assert fit.warnings[0].endswith("Use sample.")
    assert set(comparison.quantities.use) == {"unsettled"}
    assert "compare again by sampling" in comparison.verdict


def many_small_groups(size, mean, sd):
    """Binary rows in 200 groups; with a grid of the intercept and the sd, and the exact fit."""
    rng, g = np.random.default_rng(0), np.arange(200 * size) // size
    y = rng.binomial(1, expit(rng.normal(mean, sd, 200))[g])
    coef, sds = np.meshgrid(np.linspace(mean - 2.5, mean + 1.5, 120), np.linspace(0.1, 4, 120))
    z, events = np.linspace(-7, 7, 71), np.arange(size + 1)[:, None, None, None]
    chance = expit(coef[..., None] + sds[..., None] * z)
    by_events = stats.binom.pmf(events, size, chance) @ np.exp(-(z**2) / 2)
    groups = np.bincount(np.bincount(g, y).astype(int), minlength=size + 1)
    model = eb.Binomial(y, 1, data={"g": g}, mean="~ (1 | g)")
    return model, sds[:, 0], np.tensordot(groups, np.log(by_events), 1)


@pytest.mark.filterwarnings("ignore:quadrature did not converge")
def test_with_many_groups_the_coefficients_are_integrated_about_their_own_peak():
    model, sds, log_likelihood = many_small_groups(10, -1.5, 1.2)
    share = softmax(log_likelihood).sum(axis=1)
    mean, sd = share @ sds, np.sqrt(share @ sds**2 - (share @ sds) ** 2)
    level = eb.fit(model, "quadrature", hyperprior="flat").prior["levels"]["g"]
    assert level["sd"]["Intercept"] == pytest.approx(mean, abs=0.1 * sd)


def test_and_the_default_limits_of_their_sd_are_those_of_the_exact_profile():
    model, sds, log_likelihood = many_small_groups(5, -3.5, 2)
    level, profile = eb.fit(model).prior["levels"]["g"], log_likelihood.max(axis=1)
    ends = [level[side]["Intercept"] for side in ("sd_lower", "sd_upper")]
    assert_allclose(profile.max() - np.interp(ends, sds, profile), 1.92, atol=0.1)


def test_it_reports_its_own_checks_and_gives_the_same_each_time():
    first, second = (eb.fit(tables.model("no spread"), "quadrature") for _ in range(2))
    assert first.diagnostics["effective_size"] >= 100
    assert first.diagnostics["pareto_k"] <= 0.7
    assert 0 < first.diagnostics["skewness"] <= 0.5
    assert first.to_frame().equals(second.to_frame())


def test_too_many_hyperparameters_name_the_sampler():
    y, cov = vectors(40, 5)
    with refused("15", "sample"):
        eb.fit(eb.MultiNormal(y, cov=cov), "quadrature")


@pytest.mark.parametrize("kind", ["records", "estimates", "gamma"])
def test_a_saved_fit_has_the_same_tables_and_predictions(kind, tmp_path):
    fit = eb.fit(tables.model(kind, "~ x + (1 | g) + (1 | h)"), "quadrature")
    fit.save(tmp_path / "fit.nc")
    loaded, new = eb.load(tmp_path / "fit.nc"), tables.TABLE[["x", "g", "h"]][:4].assign(h=99)
    pd.testing.assert_frame_equal(loaded.effects["g"], fit.effects["g"])
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    pd.testing.assert_frame_equal(eb.rank(loaded, of="g", seed=0), eb.rank(fit, of="g", seed=0))


def test_a_verdict_by_quadrature_loads_no_pymc():
    script = """
import sys, ebayes as eb
sleep = eb.from_formula("reaction ~ days + (1 | subject)", eb.datasets.load("sleep"))
eb.compare(sleep, full="quadrature")
assert not {"pymc", "pytensor", "arviz"} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
