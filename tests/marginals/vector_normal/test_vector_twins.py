import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ebayes as eb
from ebayes.bayes import compat
from ebayes.fitting.twins import twin_of
from ebayes.marginals.registry import join
from ebayes.priors.conjugate import VectorPriors
from tests.support import column, interpreted, periodontal, random_point, sampling, vectors


def regression():
    y, cov = vectors(20, 3)
    return eb.MultiNormal(y, cov=cov, data={"x": np.arange(20)}, mean="~ x")


def proportions(trials=30):
    rng = np.random.default_rng(0)
    truth = np.sin(rng.multivariate_normal([2.2, 1.5], [[0.1, 0.06], [0.06, 0.1]], 30) / 2) ** 2
    size = np.where(rng.random((30, 2)) < 0.05, 0, trials)
    return eb.MultiBinomial(rng.binomial(size, truth), size)


@pytest.mark.parametrize("study", [periodontal, regression, proportions])
def test_density_and_mode_are_those_of_the_marginal_likelihood(study):
    model, rng = study(), np.random.default_rng(0)
    twin, fit = eb.to_pymc(model, hyperprior="flat"), eb.fit(model)
    import pytensor

    density = twin.logp(twin.observed_RVs, jacobian=False)
    slopes = pytensor.grad(density, twin.value_vars)
    evaluate = interpreted(twin, [density, twin["coef"], twin["covariance"], *slopes])
    for _ in range(5):
        point = random_point(twin, rng)
        value, coef, cov, *_ = evaluate(point)
        prior = VectorPriors.of(coef @ np.linalg.inv(model.design.to_coef).T, cov[None])
        assert value == pytest.approx(join(model).log_marginal(prior)[0], rel=1e-10)

    ends = np.cumsum([v.size for v in point.values()])

    def at(x):
        parts = zip(point.items(), np.split(x, ends[:-1]), strict=True)
        return evaluate({name: part.reshape(like.shape) for (name, like), part in parts})

    def depth(x):
        value, _, _, *slopes = at(x)
        return -value, -np.concatenate([slope.ravel() for slope in slopes])

    mode = optimize.minimize(depth, np.zeros(ends[-1]), jac=True, tol=1e-7)
    assert -mode.fun == pytest.approx(fit.log_marginal, abs=1e-6)
    assert_allclose(at(mode.x)[2], fit.prior["covariance"], atol=1e-4)


def known_mean():
    y, cov = vectors(300, 5)
    return eb.MultiNormal(y, cov=cov, mean=0)


def one_category():
    y, cov = vectors(12, 1, missing=0)
    return eb.MultiNormal(y, cov=cov)


@pytest.mark.parametrize(
    ("study", "hyperprior"),
    [
        (periodontal, "flat"),
        (regression, "default"),
        (regression, {"sd": "half-cauchy(2)", "coef": "normal(1, 3)"}),
        (proportions, "half-normal(0.5)"),
        (known_mean, {"sd": "exponential(2)", "correlation": "lkj(3)"}),
        (one_category, "default"),
    ],
)
def test_the_compiled_density_is_the_twins(study, hyperprior):
    model, rng = study(), np.random.default_rng(0)
    twin = twin_of(model, hyperprior).build("marginal", for_sampler=True)
    _, density, variables = twin_of(model, hyperprior).functions()
    evaluate, gaps = interpreted(twin, [twin.logp(), twin.dlogp(), twin["covariance"]]), []
    for stretch in (1, 1, 5):
        point = {name: stretch * values for name, values in random_point(twin, rng).items()}
        x = np.concatenate([values.ravel() for values in point.values()])
        (value, gradient, cov), (own, slope) = evaluate(point), density(x)
        assert_allclose(slope, gradient, rtol=1e-8, atol=1e-9)
        assert_allclose(variables(x)["covariance"], cov, rtol=1e-10)
        assert_allclose(variables(x).get("coef_raw", 0), point.get("coef_raw", 0))
        gaps.append(own - value)
    assert_allclose(gaps, gaps[0], atol=1e-8)


@pytest.mark.slow
@sampling("vectors")
def test_a_pymc_distribution_as_hyperprior_samples_the_twin_itself():
    compat.load()
    import pymc as pm

    model = periodontal()
    own = eb.sample(model, seed=0, hyperprior={"sd": pm.HalfNormal.dist(0.5)})
    named = eb.sample(model, seed=1, hyperprior="half-normal(0.5)")
    error = np.hypot(own.diagnostics["mcse"], named.diagnostics["mcse"])
    assert np.all(np.abs(column(own) - column(named)) < 4 * error * column(named, "sd"))


def test_correlations_have_the_lkj_prior():
    y, cov = vectors(9, 4)
    twin = eb.to_pymc(eb.MultiNormal(y, cov=cov), hyperprior="correlation=lkj(2)")
    import pymc as pm

    draws = pm.draw(twin["covariance"], 1500, random_seed=0, mode="FAST_COMPILE")
    sd = np.sqrt(np.einsum("jcc->jc", draws))
    for c, d in [(0, 1), (1, 3), (2, 3)]:  # each is a beta with the shapes η − 1 + K/2
        found = draws[:, c, d] / sd[:, c] / sd[:, d]
        assert stats.kstest(found, stats.beta(3, 3, -1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("form", ["noncentered", "centered", "exact"])
def test_other_forms_observe_the_true_values(form):
    model = proportions()
    twin = eb.to_pymc(model, form)
    point = random_point(twin, np.random.default_rng(0))
    point["tau_log__"] -= 1
    point["coef_standardized__"] /= 10
    if form == "centered":
        point["angle"] += 1.5
    value, angle, theta = interpreted(
        twin, [twin.logp(twin.observed_RVs), twin["angle"], twin["theta"]]
    )(point)
    used = model.informative
    y, n, angle = model.likelihood.count[used], model.size[used], angle.ravel()[used]
    assert_allclose(theta.ravel()[used], np.sin(angle / 2) ** 2)
    expected = stats.norm.logpdf(2 * np.arcsin(np.sqrt((y + 0.5) / (n + 1))), angle, n**-0.5)
    if form == "exact":
        expected = stats.binom.logpmf(y, n, np.sin(angle / 2) ** 2)
    assert value == pytest.approx(expected.sum())


@pytest.mark.slow
@sampling("vectors")
def test_sampling_works_with_ten_categories():
    y, cov = vectors(150, 10, rank=10)
    model = eb.MultiNormal(y, cov=cov)
    full = eb.sample(model, seed=0, draws=500, tune=500, chains=2)
    assert full.converged
    assert full.diagnostics["divergences"] == 0
    assert np.mean(np.abs(column(full) - column(eb.fit(model))) / column(full, "sd")) < 0.25
    assert compat.group(full.idata, "posterior")["theta"].shape == (2, 500, 150, 10)
    assert compat.group(full.idata, "log_likelihood")["y"].shape == (
        2,
        500,
        model.informative.sum(),
    )


@pytest.mark.slow
@sampling("proportions")
def test_compare_shows_what_the_approximation_costs(tmp_path):
    found = eb.compare(proportions(trials=5), seed=0)
    assert list(found.fits) == ["james-stein", "em", "pymc", "pymc-exact"]
    assert found.verdict.startswith("Use full Bayes with the exact likelihood")
    assert "How the categories go together" in found.report(tmp_path / "r.html").read_text("utf-8")
    plenty = eb.compare(proportions(trials=300), seed=0)
    error = max(plenty.fits[name].diagnostics["mcse"] for name in ("pymc", "pymc-exact"))
    assert plenty.agreement["exact_mean_gap_sd"] < 2 * error + 1 / 300**0.5


@pytest.mark.slow
@sampling("vectors")
@pytest.mark.parametrize("form", ["marginal", "exact"])
def test_both_twins_of_proportions_are_calibrated(form):
    model = eb.MultiBinomial(np.arange(5, 21).reshape(8, 2), 30)
    hyperprior = {"sd": "half-normal(0.3)", "coef": "normal(1.5, 0.3)"}
    table = eb.calibrate(model, form=form, runs=20, hyperprior=hyperprior, seed=0)
    assert table.p_value.min() > 1e-4
    assert table.coverage.min() > 0.9 - 4.5 * table.coverage_se[0]
