"""The tuned paths for large tables, against their plain forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ebayes as eb
from ebayes.marginals.conjugate_counts import evidence
from ebayes.marginals.conjugate_counts.interpolant import Interpolant
from ebayes.marginals.registry import join
from ebayes.numerics.arrays import blocks
from ebayes.posteriors.skewed import Beta, Gamma
from tests.support import column, pumps, rat_tumors, spread_name


@pytest.mark.parametrize("study", [rat_tumors, pumps])
@pytest.mark.parametrize("means", [1, 400])
def test_compiled_derivatives(study, means):
    pair, rng = join(study()).pair, np.random.default_rng(0)
    size, spread = np.ceil(10 ** rng.uniform(0, 5, 400)), np.r_[0, np.geomspace(1e-12, 1e6, 19)]
    predictor = rng.uniform(-12, 12, (20, means)).repeat(400 // means, axis=1)
    count = np.floor(size * rng.random(400) ** 3 + 0.5)
    given = (count, size, predictor, spread[:, None])
    found = pair.compiled_derivatives()(*given), pair.derivatives(*given)
    for tuned, plain in zip(*found, strict=True):
        assert_allclose(tuned / size, plain / size, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("probability", [1e-9, 0.025, 0.5, 0.995])
def test_tabulated_quantiles(probability):
    a, b = 10 ** np.random.default_rng(0).uniform(-1, 6, (2, 5000))
    for kind, plain in ((Beta, stats.beta(a, b)), (Gamma, stats.gamma(a, scale=b))):
        error = kind(plain.mean(), plain.var()).quantile(probability) - plain.ppf(probability)
        assert np.abs(error / plain.std()).max() < 1e-6


def simulated(family, spread, level, size=2500):
    """With a covariate, and a zone of three units that have no events."""
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=size), np.ceil(10 ** rng.uniform(0, 3, size))
    mean = expit(level + 0.3 * x)
    if family is eb.Binomial:
        y = rng.binomial(n.astype(int), rng.beta(mean / spread, (1 - mean) / spread))
    else:
        y = rng.poisson(n * rng.gamma(1 / spread, mean * spread))
    rare = np.arange(size) < 3
    return {"y": np.where(rare, 0, y), "n": n, "x": x, "rare": rare}


@pytest.mark.parametrize(
    ("family", "spread", "level", "mean", "method"),
    [
        (eb.Binomial, 0.05, -1, "~ 1", "ml"),
        (eb.Binomial, 1e-9, -6, "~ x", "ml"),
        (eb.Binomial, 2, 0, 0.5, "adm"),
        (eb.Poisson, 0.3, -2, "~ x", "moments"),
        (eb.Poisson, 1e-9, -3, "~ x", "ml"),
        (eb.Poisson, 5, -1, "~ x + rare", "ml"),
    ],
)
def test_an_interpolated_fit_is_the_plain_one(family, spread, level, mean, method, monkeypatch):
    table = simulated(family, spread, level)
    tuned = eb.fit(family("y", "n", data=table, mean=mean), method)
    assert isinstance(join(tuned.model).evidence.profile, Interpolant)
    monkeypatch.setattr(evidence, "_LARGE", 10**9)
    plain = eb.fit(family("y", "n", data=table, mean=mean), method)
    assert (tuned.converged, tuned.warnings) == (True, plain.warnings)
    assert tuned.log_marginal == pytest.approx(plain.log_marginal, abs=1e-3)
    for name in (f"{spread_name(family)}{end}" for end in ("", "_se", "_lower", "_upper")):
        assert tuned.prior[name] == pytest.approx(plain.prior[name], rel=1e-4)
    for name in ("estimate", "lower", "upper"):
        assert (
            np.abs((column(tuned, name) - column(plain, name)) / column(plain, "sd")).max() < 1e-2
        )


def test_units_left_by_the_kernel_are_found_in_any_block(monkeypatch):
    """With no true spread, one gamma does not describe a unit's posterior."""

    def short(size, *_):
        return blocks(size, 1, 100)

    monkeypatch.setattr("ebayes.posteriors.averaged.blocks", short)
    monkeypatch.setattr("ebayes.marginals.conjugate_counts.fast.blocks", short)
    model = eb.Poisson(np.random.default_rng(0).poisson(5, 350))
    plain = eb.fit(model)
    monkeypatch.setattr("ebayes.marginals.conjugate_counts.methods._MANY", 1)
    assert_allclose(eb.fit(model).units.upper, plain.units.upper, rtol=1e-7)


@pytest.mark.parametrize("interval", ["adjusted", "plug-in"])
@pytest.mark.parametrize("mean", ["~ 1", "~ x", "known"])
@pytest.mark.parametrize(("units", "shape"), [(20, 4), (6000, 4), (6000, 0.2), (6000, 1e9)])
def test_compiled_summary_of_rates(units, shape, mean, interval, monkeypatch):
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=units), rng.uniform(0.1, 10, units)
    known = np.exp(0.5 + 0.4 * x * (mean != "~ 1"))
    y = rng.poisson(n * rng.gamma(shape, known / shape)).astype(float)
    y[0] = np.nan
    model = eb.Poisson("y", "n", data={"y": y, "n": n, "x": x, "known": known}, mean=mean)
    plain = eb.fit(model, interval=interval, level=0.9)
    monkeypatch.setattr("ebayes.marginals.conjugate_counts.methods._MANY", 1)
    tuned = eb.fit(model, interval=interval, level=0.9)
    for name in ("estimate", "sd", "lower", "upper", "shrinkage"):
        assert_allclose(tuned.units[name], plain.units[name], rtol=1e-7)
