import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ebayes as eb
from ebayes.bayes import compat, diagnostics
from tests.support import (
    column,
    correlated,
    eight_schools,
    pumps,
    rat_tumors,
    refused,
    sampling,
    toxoplasmosis,
)


def estimated_covariance():
    y, cov = correlated()
    return eb.Normal(y, cov=cov, df=20)


@pytest.mark.parametrize(
    "study",
    [
        pytest.param(eight_schools, marks=sampling("normal")),
        pytest.param(toxoplasmosis, marks=sampling("normal")),
        pytest.param(estimated_covariance),
        pytest.param(rat_tumors, marks=sampling("binomial")),
        pytest.param(pumps, marks=sampling("poisson")),
    ],
)
def test_nuts_agrees_with_quadrature(study):
    model = study()
    full, exact = eb.sample(model, seed=0), eb.fit(model, "quadrature")
    assert full.converged
    error = 4.5 * full.diagnostics["mcse"]
    assert np.abs((column(full) - column(exact)) / column(exact, "sd")).max() < error
    assert_allclose(column(full, "sd"), column(exact, "sd"), rtol=error)
    name = model.prior.spread_name
    assert abs(full.prior[name] - exact.prior[name]) < error * exact.prior[f"{name}_se"]
    theta = compat.group(full.idata, "posterior")["theta"].mean(("chain", "draw"))
    assert np.abs((theta - column(exact)) / column(exact, "sd")).max() < error + 4.5 / 4000**0.5


def test_threads_do_not_change_the_units_draws(monkeypatch):
    model, found = eb.Normal(np.random.default_rng(0).normal(0, 2, 600), 1), []
    for cores in (1, 3):
        monkeypatch.setattr("os.cpu_count", lambda cores=cores: cores)
        idata = eb.sample(model, seed=0, chains=2).idata
        found.append(compat.group(idata, "posterior")["theta"].to_numpy())
    assert_allclose(*found, atol=1e-9)
    assert len(np.unique(found[0][..., 0])) == 2000  # no two batches share a seed


@sampling("normal")
@pytest.mark.parametrize("study", [eight_schools, toxoplasmosis])
def test_no_divergences_over_ten_seeds(study):
    found = [eb.sample(study(), seed=seed).diagnostics["divergences"] for seed in range(10)]
    assert found == [0] * 10


@sampling("normal")
def test_arviz_works_on_idata():
    model, arviz = eight_schools(), compat.load()
    idata = eb.sample(model, seed=0).idata
    assert "theta[A]" in arviz.summary(idata).index
    assert arviz.loo(idata, pointwise=True).pareto_k.shape == (8,)
    assert arviz.plot_forest(idata, var_names=["theta"]) is not None
    assert arviz.plot_energy(idata) is not None
    assert_array_equal(compat.group(idata, "observed_data")["y"], model.observed)
    assert compat.group(idata, "posterior_predictive")["y"].shape == (4, 1000, 8)
    draw = compat.group(idata, "posterior").isel(chain=1, draw=7)
    sd = np.sqrt(draw["variance"].item() + model.se**2)
    expected = stats.norm.logpdf(model.observed, draw["coef"].item(), sd)
    assert_allclose(compat.group(idata, "log_likelihood")["y"][1, 7], expected)


@sampling("normal")
def test_seed_fixes_the_result_and_progress_goes_to_standard_error(capsys):
    first, again, other = (eb.sample(eight_schools(), seed=s, progress=True) for s in (3, 3, 4))
    assert first.units.equals(again.units)
    assert not first.units.equals(other.units)
    captured = capsys.readouterr()
    assert captured.out == ""
    assert "Done" in captured.err


@sampling("normal")
def test_groups_of_any_size_and_scale_share_one_compiled_twin():
    rng, by = np.random.default_rng(0), np.repeat(["a", "b", "alone"], [9, 30, 1])
    scale = np.where(by == "b", 1e3, 1)
    model = eb.Normal(rng.normal(0, 2 * scale), scale, by=by)
    full, exact = eb.sample(model, seed=0), eb.fit(model, "quadrature")
    gap = (column(full) - column(exact)) / column(exact, "sd")
    assert np.abs(gap).max() < 4.5 * full.diagnostics["mcse"]
    assert column(full, "fallback").tolist() == [False] * 39 + [True]
    assert compat.group(full.idata, "posterior")["variance"].shape == (4, 1000, 3)


@sampling("normal")
def test_monte_carlo_error_and_bfmi_are_arvizs():
    arviz, dims = compat.load(), ("chain", "draw")
    x, energy = np.random.default_rng(0).normal(size=(2, 4, 300)).cumsum(axis=2)
    trace = xr.Dataset({"x": (dims, x), "energy": (dims, energy), "diverging": (dims, x > np.inf)})
    found = diagnostics.measure({"x": x}, trace)
    assert_allclose(found["mcse"], float(arviz.mcse(trace[["x"]])["x"]) / x.std())
    assert_allclose(found["bfmi"], arviz.bfmi(energy).min())


def test_short_chains_are_not_passed_off_as_converged():
    with pytest.warns(UserWarning, match="did not converge"):
        fit = eb.sample(eight_schools(), draws=10, seed=0)
    assert not fit.converged
    assert any("more `draws=`" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("key", "value", "cure"),
    [
        ("r_hat", 1.04, "tune"),
        ("ess_bulk", 399, "draws"),
        ("ess_tail", 399, "draws"),
        ("mcse", 0.2, "draws"),
        ("divergences", 1, "target_accept"),
        ("bfmi", 0.2, "hyperprior"),
    ],
)
def test_each_diagnostic_says_what_to_do(key, value, cure):
    good = {"r_hat": 1, "ess_bulk": 900, "ess_tail": 900, "mcse": 0, "divergences": 0, "bfmi": 1}
    assert diagnostics.advice(good) == ()
    (text,) = diagnostics.advice(good | {key: value})
    assert cure in text


def test_users_hyperprior_may_be_text_or_a_pymc_distribution():
    compat.load()
    import pymc as pm

    text, own = (
        eb.fit(eight_schools(), "quadrature", hyperprior={"sd": sd})
        for sd in ("half-cauchy(5)", pm.HalfCauchy.dist(5))
    )
    assert_allclose(column(own), column(text))
    with refused("Did you mean 'half-cauchy'"):
        eb.sample(eight_schools(), hyperprior="half-couchy(5)")
    with refused("scale above zero"):
        eb.sample(eight_schools(), hyperprior="half-normal(-1)")


def test_many_units_are_sampled_through_their_sums():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, 600)
    model = eb.Normal(rng.normal(3, np.hypot(se, 1)), se)
    full, exact = eb.sample(model, seed=0, chains=2), eb.fit(model, "quadrature")
    error = 4 * full.diagnostics["mcse"]
    assert (
        abs(full.prior["variance"] - exact.prior["variance"]) < error * exact.prior["variance_se"]
    )
    assert np.abs((column(full) - column(exact)) / column(exact, "sd")).max() < error
    assert (full.converged, full.diagnostics["divergences"]) == (True, 0)
