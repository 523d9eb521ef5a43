"""`idata` through ArviZ's own functions, on simulated data for which the model is true or false."""

import pickle
from functools import cache

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from ebayes.bayes import compat
from tests.support import eight_schools, sampling, vectors

K = 200
rng = np.random.default_rng(0)
SE, GROUP = rng.uniform(0.5, 1.5, K), np.arange(K) % 20
Y, CLUSTERED = rng.normal(3, np.hypot(1, SE)), rng.normal(rng.choice([-4, 4], K), SE)
Y_VECTORS, COV = vectors(K // 2, 3)
MODELS = {
    "normal": eb.Normal(Y, SE),
    "groups": eb.Normal(Y, SE, by=np.arange(K) % 2),
    "binomial": eb.Binomial(rng.binomial(2000, rng.beta(4, 16, K)), 2000),
    "vectors": eb.MultiNormal(Y_VECTORS, cov=COV),
    "whole vectors": eb.MultiNormal(vectors(K // 2, 3, missing=0)[0], cov=COV),
    "levels": eb.Normal(Y + rng.normal(0, 2, 20)[GROUP], SE, data={"g": GROUP}, mean="~ (1 | g)"),
}
each_model = pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=sampling(k if k == "binomial" else "normal")) for k in MODELS],
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@cache
def sampled(name):
    return eb.sample(MODELS[name], seed=0, chains=2, draws=500)


def is_old():
    return compat.load().__version__.startswith("0.")


def loo_pit(idata):
    arviz = compat.load()
    return np.ravel(arviz.loo_pit(idata, y="y") if is_old() else arviz.loo_pit(idata)["y"])


def prior_sensitivity(idata):
    arviz = compat.load()
    return float((arviz.psens if is_old() else arviz.psense)(idata)["variance"].max())


@pytest.mark.slow
@pytest.mark.each_pymc
@each_model
def test_a_true_model_passes(name):
    arviz, idata = compat.load(), sampled(name).idata
    assert arviz.summary(idata).notna().any(axis=1).all()
    assert float(arviz.loo(idata, pointwise=True).pareto_k.median()) < 0.5
    assert stats.kstest(loo_pit(idata), "uniform").pvalue > 1e-3
    assert (arviz.plot_ppc if is_old() else arviz.plot_ppc_dist)(idata) is not None


@pytest.mark.slow
@pytest.mark.each_pymc
@sampling("normal")
def test_a_false_one_fails_loo_pit_and_loses_a_comparison():
    arviz, false = compat.load(), eb.sample(eb.Normal(CLUSTERED, SE), seed=0)
    true = eb.sample(eb.Normal(CLUSTERED, SE, by=CLUSTERED > 0), seed=0)
    assert stats.kstest(loo_pit(false.idata), "uniform").pvalue < 1e-3
    assert list(arviz.compare({"false": false.idata, "true": true.idata}).index) == [
        "true",
        "false",
    ]


@sampling("normal")
def test_power_scaling_finds_a_hyperprior_at_odds_with_the_data():
    tight = eb.sample(MODELS["normal"], seed=0, hyperprior="half-t(50, 0.1)")
    assert prior_sensitivity(sampled("normal").idata) < 0.05 < prior_sensitivity(tight.idata)


@sampling("normal")
def test_a_vectors_cells_add_up_to_its_density():
    idata, model = sampled("whole vectors").idata, MODELS["whole vectors"]
    draw = compat.group(idata, "posterior").isel(chain=1, draw=7)
    cells = compat.group(idata, "log_likelihood")["y"].isel(chain=1, draw=7, unit=5)
    expected = stats.multivariate_normal(draw["coef"][:, 0], draw["covariance"].data + COV[5])
    assert cells.sum().item() == pytest.approx(expected.logpdf(model.observed[15:18]))


@pytest.mark.slow
@pytest.mark.each_pymc
@each_model
def test_arviz_opens_a_saved_fit_and_the_draws_own_file(name, tmp_path):
    arviz, fit = compat.load(), sampled(name)
    fit.save(tmp_path / "fit.nc")
    fit.idata.to_netcdf(str(tmp_path / "draws.nc"), engine="h5netcdf")
    for file in ("fit.nc", "draws.nc"):
        idata = arviz.from_netcdf(str(tmp_path / file), engine="h5netcdf")
        assert_allclose(loo_pit(idata).mean(), loo_pit(fit.idata).mean())
    for group, own in compat.groups(eb.load(tmp_path / "fit.nc").idata).items():
        assert own.identical(compat.group(fit.idata, group).assign_attrs(own.attrs))


@sampling("normal")
def test_the_draws_are_the_same_whenever_and_wherever_they_are_first_read():
    rng = np.random.default_rng(0)
    fit = eb.sample(eight_schools(), seed=rng)
    sent = pickle.loads(pickle.dumps(fit))
    first = compat.groups(fit.idata)
    rng.random(10)
    assert fit.idata is fit.idata
    for group, draws in first.items():
        assert compat.group(sent.idata, group).equals(draws)


@sampling("normal")
def test_logarithms_are_called_so():
    model = eb.Normal(np.exp(Y[:8]), SE[:8], log=True)
    draws = compat.group(eb.sample(model, seed=0).idata, "posterior")
    assert draws["theta"].attrs["scale"] == "log"
    assert_allclose(draws["theta_reported"], np.exp(draws["theta"]))


@pytest.mark.slow
@pytest.mark.each_pymc
@sampling("normal")
def test_a_flat_hyperprior_has_no_prior_draws():
    groups = compat.groups(eb.sample(eight_schools(), seed=0, hyperprior="flat").idata)
    assert "prior" not in groups
    assert not groups["log_prior"].to_dataarray().any()
