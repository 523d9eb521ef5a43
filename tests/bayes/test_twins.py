"""Two of the proofs that a twin is the same model: its density, and its mode."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import ebayes as eb
from ebayes.core.priors import Priors
from ebayes.fitting.twins import twin_of
from ebayes.marginals.registry import join
from tests.support import (
    HARD,
    correlated,
    lip_cancer,
    milk,
    periodontal,
    random_point,
    rat_tumors,
    toxoplasmosis,
    value_shapes,
)

MODELS = {
    "known mean": toxoplasmosis,
    "regression": milk,
    "missing unit": lambda: eb.Normal([1, None, 4, 9, -3], [1, 1, 2, 1, 1]),
    "estimated scale": lambda: eb.Normal(correlated()[0], np.linspace(0.5, 2, 12), df=9),
    "correlated": lambda: eb.Normal(correlated()[0], cov=correlated()[1]),
    "estimated covariance": lambda: eb.Normal(correlated()[0], cov=correlated()[1], df=30),
    "binomial": rat_tumors,
    "poisson": lip_cancer,
}


def log_density(twin, variables=None, jacobian=False):
    """Interpreted, which is quicker than compiling for so few calls."""
    terms = twin.logp(variables, jacobian=jacobian)
    return twin.compile_fn(
        terms, inputs=twin.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )


def prior_at(model, hyperprior, point):
    hyperprior, scale = join(model).hyperprior(hyperprior), None
    standard = next((v for k, v in point.items() if k.startswith("coef")), np.empty(0))
    if "error_scale_log__" in point:
        scale = np.exp(point["error_scale_log__"]) / model.likelihood.inflation
    coef = hyperprior.coef_shift + hyperprior.coef_root @ standard
    return Priors.single(coef, np.exp(point["tau_log__"]) ** 2, scale)


def marginal_density(twin):
    """An estimated scale's density in its logarithm is the likelihood of that estimate."""
    scale = [rv for rv in twin.free_RVs if rv.name == "error_scale"]
    return log_density(twin, [*twin.observed_RVs, *scale], jacobian=True)


def start_of(twin):
    return {name: np.zeros(shape) for name, shape in value_shapes(twin).items()}


@pytest.mark.parametrize("name", MODELS)
def test_density_is_the_marginal_likelihood(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    twin = eb.to_pymc(model)
    density, scale = marginal_density(twin), join(model).hyperprior("default").sd_scale
    for log_sd in rng.uniform(-12, 2, 12):
        point = {key: rng.normal(0, 0.2, zero.shape) for key, zero in start_of(twin).items()}
        point["tau_log__"] = np.array(log_sd + np.log(scale))
        expected = join(model).log_marginal(prior_at(model, "default", point))[0]
        assert density(point) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("study", [milk, rat_tumors, lip_cancer, periodontal])
def test_a_pymc_distribution_is_the_hyperprior_of_that_name(study):
    named = eb.to_pymc(study(), hyperprior="half-normal(1)")
    import pymc as pm

    own = eb.to_pymc(study(), hyperprior={"sd": pm.HalfNormal.dist(1)})
    point = random_point(named, np.random.default_rng(0))
    assert log_density(own)(point) == pytest.approx(log_density(named)(point), rel=1e-12)


@pytest.mark.parametrize("name", list(MODELS)[:6])
def test_the_summed_form_is_the_marginal_one(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    plain, summed = (twin_of(model, "default").build(k, True) for k in ("marginal", "summed"))
    point = {key: rng.normal(0, 0.2, zero.shape) for key, zero in start_of(plain).items()}
    assert log_density(summed)(point) == pytest.approx(log_density(plain)(point), rel=1e-9)


@pytest.mark.parametrize("family", [eb.Binomial, eb.Poisson])
@pytest.mark.parametrize(("decades", "rate"), [(1, 0), (3, 0.2), (5, 0.01), (8, 0.5)])
def test_the_summed_form_of_counts_is_the_marginal_one(family, decades, rate):
    rng = np.random.default_rng(0)
    size = np.ceil(10 ** rng.uniform(0, decades, 1500))
    y = rng.binomial(size.astype(int), rate * rng.uniform(0.5, 1.5, 1500)).astype(float)
    y[0] = np.nan
    twin = twin_of(family(y, size), "default")
    plain, summed = (twin.build(form, True) for form in ("marginal", "summed"))
    expected, found = log_density(plain), log_density(summed)
    for log_sd in (-12, -4, 0, 2):
        point = {k: zero + (log_sd if "tau" in k else 0.01) for k, zero in start_of(plain).items()}
        assert found(point) == pytest.approx(expected(point), rel=1e-9, abs=1e-13 * np.nansum(y))


@pytest.mark.parametrize("name", MODELS)
def test_mode_under_flat_priors_is_the_ml_fit(name):
    model = MODELS[name]()
    twin, fit = eb.to_pymc(model, hyperprior="flat"), eb.fit(model, "ml")
    density, start = marginal_density(twin), start_of(twin)
    assert not log_density(twin, [twin[k] for k in twin.named_vars.keys() & {"coef", "tau"}])(start)
    ends = np.cumsum([zero.size for zero in start.values()])

    def point(x):
        parts = zip(start.items(), np.split(x, ends[:-1]), strict=True)
        return {key: part.reshape(zero.shape) for (key, zero), part in parts}

    start["tau_log__"] += np.log(join(model).hyperprior("flat").sd_scale)
    first = np.concatenate([values.ravel() for values in start.values()])
    mode = optimize.minimize(lambda x: -density(point(x)), first, jac="3-point")
    prior = prior_at(model, "flat", point(mode.x))
    assert -mode.fun == pytest.approx(fit.log_marginal, abs=1e-7)
    spread = model.parameters(prior)[model.prior.spread_name][0]
    assert spread == pytest.approx(fit.prior[model.prior.spread_name], rel=1e-4)
    assert model.design.coefficients(prior.coef[0]) == pytest.approx(fit.prior["coef"], rel=1e-4)


def test_count_twins_stay_exact_near_complete_pooling():
    beta = HARD["beta-binomial near complete pooling"]
    gamma = HARD["gamma-Poisson near complete pooling"]
    for model, size, case in [
        (eb.Binomial([beta["successes"]], [beta["trials"]], mean=0.5), 2 * beta["alpha"], beta),
        (eb.Poisson([gamma["count"]], mean=np.exp(gamma["log_mean"])), gamma["shape"], gamma),
    ]:
        twin = eb.to_pymc(model, hyperprior="half-normal(1)")
        found = log_density(twin, twin.observed_RVs)({"tau_log__": np.log(size) / -2})
        assert found == pytest.approx(case["log_marginal"], abs=5e-6)


@pytest.mark.parametrize("form", ["centered", "noncentered"])
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (eb.Normal([1.2], 0.7, mean=0.3), stats.norm.logpdf(1.2, 0.3, np.hypot(0.7, 0.5))),
        (eb.Binomial([3], 9, mean=expit(0)), stats.betabinom.logpmf(3, 9, 2, 2)),
        (eb.Poisson([3], 2, mean=0.5), stats.nbinom.logpmf(3, 4, 0.8)),
    ],
    ids=["normal", "binomial", "poisson"],
)
def test_other_forms_integrate_to_the_marginal_one(model, expected, form):
    twin = eb.to_pymc(model, form, hyperprior="half-normal(0.5)")
    latent = twin.free_RVs[-1]
    density = log_density(twin, [latent, *twin.observed_RVs], jacobian=True)
    name = twin.rvs_to_values[latent].name
    grid = np.arange(-9, 9, 0.1)
    values = [density({"tau_log__": np.log(0.5), name: np.array([x])}) for x in grid]
    assert_allclose(logsumexp(values) + np.log(0.1), expected, rtol=1e-7)


def test_coordinates_are_named():
    twin = eb.to_pymc(milk(), "noncentered")
    assert list(twin.coords["unit"]) == list(range(1, 44))
    assert twin.coords["term"][0] == "Intercept"
    assert tuple(twin.named_vars_to_dims["theta"]) == ("unit",)


def test_groups_have_their_own_variables():
    twin = eb.to_pymc(eb.Normal([1, 5, 2, 9, 4], 1, by=list("ababb")), "centered")
    assert {"a::theta", "b::theta", "a::variance"} <= twin.named_vars.keys()
    assert (twin.coords["a::unit"], twin.coords["b::unit"]) == ((0, 2), (1, 3, 4))
