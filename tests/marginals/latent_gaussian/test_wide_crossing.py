"""Iterations and probes, beside the exact factor of the same simulated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import ebayes as eb
from ebayes.marginals.latent_gaussian import algebra
from ebayes.marginals.registry import join
from tests.support import column


def table(sd=1.0, binary=False):
    rng = np.random.default_rng(0)
    a, b, c, d = (rng.integers(count, size=12_000) for count in (700, 500, 150, 8))
    x, slopes = rng.normal(size=12_000), rng.normal(0, 0.4, (2, 700))
    eta = sd * (rng.normal(size=700)[a] + rng.normal(0, 0.7, 500)[b]) + x * (
        slopes[0, a] + slopes[1, b]
    )
    eta += rng.normal(0, 0.4, 150)[c] + rng.normal(0, 0.4, 8)[d]
    y = 1 * (rng.random(12_000) < expit(eta)) if binary else rng.normal(eta)
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b, "c": c, "d": d})


TWO = "y ~ x + (1 | a) + (1 | b)"
CASES = {
    "two groupings": (TWO, table(), "normal"),
    "next to no noise": (TWO, table(30), "normal"),
    "slopes": ("y ~ x + (x | a) + (x | b)", table(), "normal"),
    "four groupings": (TWO + " + (1 | c) + (1 | d)", table(), "normal"),
    "binary": (TWO, table(binary=True), "binomial"),
}


def both(name, monkeypatch):
    exact = eb.fit(eb.from_formula(*CASES[name]))
    monkeypatch.setattr(algebra, "FILLED", 100)
    monkeypatch.setattr("ebayes.data.limits.CROSSED_EFFECTS", 100)
    return eb.fit(eb.from_formula(*CASES[name])), exact


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_that_of_the_exact_factor(name, monkeypatch):
    fit, exact = both(name, monkeypatch)
    assert fit.converged
    assert "probes" not in exact.diagnostics
    assert (
        abs(fit.log_marginal - exact.log_marginal)
        < 5 * fit.diagnostics["log_marginal_error"] + 0.01
    )
    ours, theirs = (eb.variance_components(k) for k in (fit, exact))
    assert np.all(np.abs(ours.sd - theirs.sd) < 0.1 * (theirs.upper - theirs.lower) / 4)
    for key, effects in exact.effects.items():
        assert_allclose(fit.effects[key].sd, effects.sd, rtol=0.02)
        assert np.abs((fit.effects[key].estimate - effects.estimate) / effects.sd).max() < 0.02
    errors = fit.effects["b"].sd / exact.effects["b"].sd - 1
    assert np.sqrt(np.mean(errors**2)) < 2 * fit.diagnostics["sd_error"] + 1e-3
    assert_allclose(column(fit, "sd"), column(exact, "sd"), rtol=0.02)


@pytest.mark.slow
def test_draws_ranks_predictions_and_saved_fits(monkeypatch, tmp_path):
    fit, exact = both("four groupings", monkeypatch)
    for key in "abd":
        draws = fit.draws(2000, of=key, seed=0)
        assert_allclose(draws.std("draw"), exact.effects[key].sd, rtol=4.5 / 4000**0.5)
    assert_allclose(*(k.draws(2000, of="b", seed=0).mean("level").std() for k in (fit, exact)), 0.1)
    ranks = (eb.rank(k, of="b", seed=0).expected_rank for k in (fit, exact))
    assert_allclose(*ranks, atol=10)
    new = pd.DataFrame({"x": [0, 1.0], "a": [3, 9999], "b": [4, 5], "c": 1, "d": 2})
    assert_allclose(*(k.predict(new)[["estimate", "sd"]] for k in (fit, exact)), rtol=0.02)
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(eb.load(tmp_path / "fit.nc").effects["b"], fit.effects["b"], rtol=1e-5)
    assert eb.fit(eb.from_formula(*CASES["four groupings"])).prior["levels"] == fit.prior["levels"]


def test_groupings_that_are_loosely_tied_keep_the_exact_factor(monkeypatch):
    monkeypatch.setattr(algebra, "FILLED", 10)
    rng, a = np.random.default_rng(0), np.arange(3000) // 3
    b = a // 50 * 20 + rng.integers(20, size=3000)
    b[::7] = rng.integers(400, size=len(b[::7]))
    model = eb.from_formula("y ~ (1 | a) + (1 | b)", {"y": rng.normal(size=3000), "a": a, "b": b})
    system = join(model).system
    assert system.algebra.layout is None or system.algebra.layout.probes > 8


def test_a_refit_keeps_the_structure_of_its_design():
    model = eb.from_formula(*CASES["two groupings"])
    other = model.with_data(model.likelihood.y[::-1].copy())
    assert join(other).system.algebra is join(model).system.algebra


@pytest.mark.slow
def test_sampling_by_iterations_agrees_with_the_exact_factor(monkeypatch):
    data = table().query("a < 90 and b < 70")
    options = {"draws": 300, "tune": 200, "chains": 2, "seed": 0}
    exact = eb.fit(eb.from_formula(TWO, data), "quadrature")
    monkeypatch.setattr(algebra, "FILLED", 10)
    monkeypatch.setattr(algebra, "_BORDER", 0)
    monkeypatch.setattr("ebayes.data.limits.CROSSED_EFFECTS", 10)
    model = eb.from_formula(TWO, data)
    assert join(model).system.algebra.layout is not None
    full = eb.sample(model, **options)
    error = 4.5 / full.diagnostics["ess_bulk"] ** 0.5
    ours, theirs = full.effects["b"], exact.effects["b"]
    assert np.abs((ours.estimate - theirs.estimate) / theirs.sd).max() < error
    assert_allclose(ours.sd, theirs.sd, rtol=error)
