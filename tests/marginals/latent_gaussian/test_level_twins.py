"""The twins of models with grouping terms are the models that are fitted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import logsumexp

import ebayes as eb
from ebayes.bayes import compat
from ebayes.fitting.twins import twin_of
from ebayes.marginals.registry import join
from tests.marginals.latent_gaussian.tables import KINDS, TABLE, model
from tests.support import column, interpreted, random_point, unconstrained, value_shapes


def evaluated(twin, point, terms, jacobian=False):
    """The sum of some terms of the density, and every variable as one draw."""
    variables = [*twin.free_RVs, *twin.deterministics]
    density, *values = interpreted(twin, [twin.logp(terms, jacobian=jacobian), *variables])(point)
    return density, {v.name: value[None] for v, value in zip(variables, values, strict=True)}


@pytest.mark.parametrize("kind", ["records", "estimates"])
def test_the_marginal_form_has_the_density_of_whole_matrices(kind):
    twin = eb.to_pymc(model(kind))
    density, raw = evaluated(twin, random_point(twin, np.random.default_rng(0)), twin.observed_RVs)
    z, (sd,) = np.column_stack([TABLE.x**0, TABLE.x]), raw["g_sd"]
    cov = (
        z
        @ (raw["g_correlation"][0] * np.outer(sd, sd))
        @ z.T
        * np.equal.outer(*[TABLE.g.to_numpy()] * 2)
    )
    cov = cov + raw["h_sd"][0] ** 2 * np.equal.outer(*[TABLE.h.to_numpy()] * 2)
    own = raw["noise_sd"] ** 2 if kind == "records" else raw["variance"] + TABLE.se.to_numpy() ** 2
    expected = stats.multivariate_normal.logpdf(
        TABLE.y, z @ raw["coef"][0], cov + own * np.eye(150)
    )
    assert density == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.each_pymc
@pytest.mark.parametrize(
    ("own", "hyperprior"),
    [
        (model("records", "~ x + (x | g)"), "default"),
        (model("estimates"), "half-normal(1)"),
        (model("estimates", "~ 0 + (x || g) + (1 | top)", prior="none"), "exponential(2)"),
    ],
)
def test_the_compiled_density_is_the_twins(own, hyperprior):
    twin = twin_of(own, hyperprior).build("marginal", for_sampler=True)
    rng, gaps = np.random.default_rng(0), []
    _, density, _ = twin_of(own, hyperprior).functions()
    evaluate, system = interpreted(twin, [twin.logp(), twin.dlogp()]), join(own).system
    # The twin has a grouping's correlations before its sds, and the kernel has each block's after.
    sizes = {name: int(np.prod(shape)) for name, shape in value_shapes(twin).items()}
    parts = np.split(np.arange(sum(sizes.values())), np.cumsum([*sizes.values()])[:-1])
    places = dict(zip(sizes, parts, strict=True))
    order = [
        i for k in ("coef_raw", "tau_raw_log__", "noise_sd_raw_log__") for i in places.get(k, ())
    ]
    for level in system.levels:
        pairs = iter(places.get(f"{level.key}_correlation_raw_logodds__", ()))
        for block in level.blocks:
            order += [*places[f"{level.key}_sd_raw_log__"][block]]
            order += [next(pairs) for _ in range(len(block) * (len(block) - 1) // 2)]
    for _ in range(3):
        point = random_point(twin, rng)
        (value, gradient), x = evaluate(point), np.concatenate([*map(np.ravel, point.values())])
        assert_allclose(density(x[order])[1], gradient[order], rtol=1e-7, atol=1e-8)
        gaps.append(density(x[order])[0] - value)
    assert_allclose(gaps, gaps[0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_centred_and_non_centred_forms_give_the_data_one_density(kind):
    centred, other = (eb.to_pymc(model(kind), form) for form in ("centered", "noncentered"))
    expected, raw = evaluated(
        other, random_point(other, np.random.default_rng(0)), other.observed_RVs
    )
    point = unconstrained(centred, {name: values[0] for name, values in raw.items()})
    assert evaluated(centred, point, centred.observed_RVs)[0] == pytest.approx(expected, rel=1e-8)
    (sd,), effects = raw["g_sd"], raw["g_effect"][0]
    prior = stats.multivariate_normal.logpdf(
        effects, cov=raw["g_correlation"][0] * np.outer(sd, sd)
    )
    assert evaluated(centred, point, [centred["g_effect"]])[0] == pytest.approx(prior.sum())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single trials", "beta", "gamma", "no spread"])
def test_the_count_twin_integrates_to_the_marginal_likelihood(kind):
    own = model(kind, "~ x + (1 | g)")
    twin, grid = twin_of(own, "default").build("marginal", True), np.arange(-9, 9, 0.01)
    point = random_point(twin, np.random.default_rng(0))
    point["coef_raw"] /= 10
    rows = interpreted(twin, twin.logp(twin.observed_RVs, sum=False))
    heights = [
        np.bincount(TABLE.g, rows(point | {"g_effect_raw": np.full((15, 1), z)})[0]) for z in grid
    ]
    total = logsumexp(np.array(heights) + stats.norm.logpdf(grid)[:, None], axis=0, b=0.01).sum()
    prior = twin_of(own, "default").priors(evaluated(twin, point, twin.observed_RVs)[1])
    assert join(own).log_marginal(prior.definite())[0] == pytest.approx(total, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["records", "no spread"])
def test_sampling_runs_to_a_report_and_a_saved_fit(kind, tmp_path):
    found = eb.compare(model(kind, "~ x + (x | g)"), seed=0, draws=500, tune=500, chains=2)
    full, eb_fit = found.fits["pymc"], found.fits[found.agreement["method"]]
    assert (full.converged, full.diagnostics["divergences"]) == (True, 0)
    draws = compat.group(full.idata, "posterior")
    assert_allclose(
        draws["g_effect"].mean(("chain", "draw")).data.ravel(), full.effects["g"].estimate
    )
    assert_allclose(draws["theta"].mean(("chain", "draw")), column(full))
    gaps = (eb_fit.effects["g"].estimate - full.effects["g"].estimate) / full.effects["g"].sd
    assert found.agreement["levels"]["g"]["max_gap_sd"] == pytest.approx(gaps.abs().max())
    assert "Shrinking g" in found.verdict
    page = found.report(tmp_path / "r.html").read_text("utf-8")
    assert all(text in page for text in ('id="levels"', "The effects of g: x", "Lines by g"))
    full.save(tmp_path / "fit.nc")
    assert_frame_equal(eb.load(tmp_path / "fit.nc").effects["g"], full.effects["g"], rtol=1e-12)
