"""The twin that users get: short, the one that is sampled, and at one with `idata`."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from ebayes.bayes import compat
from ebayes.data.rows import split
from ebayes.fitting.traces import Run, inference_data
from ebayes.fitting.twins import twin_of
from ebayes.marginals.registry import pairing
from ebayes.numerics.correlations import Lkj
from tests.bayes.models import MODELS, ONE_LEVEL, TABLE
from tests.support import eight_schools, interpreted, random_point, unconstrained

QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 0}
UNGROUPED = [name for name in MODELS if name != "groups"]


@pytest.fixture
def pm():
    compat.load()
    import pymc

    return pymc


def test_eight_schools_reads_like_the_textbook():
    twin = eb.to_pymc(
        eight_schools(), "noncentered", hyperprior="sd=half-normal(5); coef=normal(0, 10)"
    )
    assert [*twin.named_vars] == ["se", "observed", "coef", "tau", "variance", "theta", "y"]
    lines = {" ".join(line.split()) for line in twin.str_repr().splitlines()}
    assert {
        "coef ~ Normal(0, 10)",
        "tau ~ HalfNormal(0, 5)",
        "theta ~ Normal(f(coef), tau)",
    } <= lines


@pytest.mark.parametrize("name", ONE_LEVEL)
def test_one_level_takes_at_most_nine_variables_and_arrays_have_dims(name):
    for form in pairing(MODELS[name]).forms:
        twin = eb.to_pymc(MODELS[name], form)
        assert len(twin.named_vars) <= 9
        assert {"y", "observed"} <= twin.named_vars.keys()
        assert {k for k, v in twin.named_vars.items() if v.ndim} == twin.named_vars_to_dims.keys()


@pytest.mark.slow
@pytest.mark.each_pymc
@pytest.mark.parametrize(
    ("name", "form"), [*((k, "marginal") for k in UNGROUPED), ("proportions", "exact")]
)
def test_it_has_the_density_that_is_sampled_and_the_log_prior_of_idata(name, form):
    own = twin_of(MODELS[name], "default")
    sampled, textbook = own.build(form, for_sampler=True), own.build(form)
    variables = [*sampled.free_RVs, *sampled.deterministics]
    point = random_point(sampled, np.random.default_rng(0))
    expected, *values = interpreted(sampled, [sampled.logp(), *variables])(point)
    raw = {v.name: value[None] for v, value in zip(variables, values, strict=True)}
    priors = own.priors(raw)
    draw = {k: v[0] for k, v in raw.items()} | {
        k: v.data[0] for k, v in own.variables(priors).items()
    }
    parts = own.log_prior(priors)
    terms = [textbook.logp([textbook[key]], jacobian=False) for key in parts]
    found = interpreted(textbook, [textbook.logp(), *terms])(unconstrained(textbook, draw))
    exact = [part[0] + rounding(textbook[key], draw[key]) for key, part in parts.items()]
    assert_allclose(found, [expected, *exact], rtol=1e-8, atol=1e-9)


def rounding(variable, value):
    """PyMC's half-t has its log 2 in single precision, which is off by 2e-9."""
    if variable.owner.op.name != "halfstudentt":
        return 0
    import pymc as pm

    density = pm.logp(pm.HalfStudentT.dist(np.float64(1), np.float64(1)), np.float64(0))
    return np.size(value) * (density.eval(mode="FAST_COMPILE") - np.log(2 / np.pi))


@pytest.mark.parametrize("name", ["estimated errors", "spread", "spread of counts", "known spread"])
def test_that_density_is_the_marginal_likelihood(name):
    own = twin_of(MODELS[name], "default")
    twin, many = own.build("marginal"), own.draw_priors(3, np.random.default_rng(0))
    density, draws = interpreted(twin, [twin.logp(twin.observed_RVs)]), own.variables(many)
    found = [
        density(unconstrained(twin, {k: v.data[j] for k, v in draws.items()}))[0] for j in range(3)
    ]
    assert_allclose(found, own.marginal.log_marginal(many), rtol=1e-8)


def test_a_covariate_such_as_a_time_stamp_keeps_its_digits():
    near, far = (
        eb.to_pymc(eb.Normal("y", "se", data=TABLE.assign(x=TABLE.x + start), mean="~ x"))
        for start in (0, 1e8)
    )
    point = random_point(near, np.random.default_rng(0))
    assert_allclose(*(interpreted(twin, [twin.logp()])(point) for twin in (near, far)), rtol=1e-5)


@cache
def standing_in(name):
    """`idata`, with one prior near the fitted one repeated in place of sampled ones."""
    model, rng, runs, count = MODELS[name], np.random.default_rng(0), {}, 200
    zeros = (("chain", "draw"), np.zeros((1, count)))
    keys = ["diverging", "energy", "step_size", "n_steps", "logp", "depth", "mean_tree_accept"]
    for group, at in split(model.rows).items():
        twin = twin_of(model.take(at) if model.grouped else model, "default")
        many = twin.draw_priors(500, rng)
        best = np.nan_to_num(twin.marginal.log_likelihood(many).sum(axis=1), nan=-np.inf).argmax()
        priors, stats = many.take(np.full(count, best)), xr.Dataset(dict.fromkeys(keys, zeros))
        runs[group] = Run(None, {}, 0.0, twin=twin, priors=priors, stats=stats)
    return inference_data(model, runs, rng)[0]()


@pytest.mark.parametrize("name", MODELS)
def test_pymc_predicts_from_the_draws_and_not_from_the_prior(name, pm, caplog):
    idata, model = standing_in(name), MODELS[name]
    for form in pairing(model).forms:
        twin = eb.to_pymc(model, form)
        expected = f"Sampling: [{', '.join(rv.name for rv in twin.observed_RVs)}]"
        with caplog.at_level("INFO", "pymc"):
            found = pm.sample_posterior_predictive(idata, twin, progressbar=False, **QUICK)
        drawn = [text for text in caplog.messages if text.startswith("Sampling:")][-1]
        assert drawn == expected
        # These marginal forms draw new effects, or keep the rows' own true values.
        if form != "marginal" or name in ("records", "nested estimates", "logit-normal"):
            continue
        theirs = np.hstack(
            [v.data.reshape(200, -1) for v in compat.group(found, "posterior_predictive").values()]
        )
        ours = compat.group(idata, "posterior_predictive")["y"].data.reshape(200, -1)
        theirs = theirs[:, model.informative] if name == "missing cells" else theirs
        assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-4 / ours.shape[1]


@pytest.mark.parametrize(
    "name", ["regression", "estimated scale", "poisson", "npmle", "vectors", "records"]
)
def test_the_prior_groups_are_those_that_pymc_draws(name, pm):
    found = pm.sample_prior_predictive(200, eb.to_pymc(MODELS[name]), **QUICK)
    for group in ("prior", "prior_predictive"):
        theirs, ours = (compat.group(own, group) for own in (found, standing_in(name)))
        for key in theirs.keys() - {"share"}:
            pair = (own[key].data.reshape(200, -1).round(12) for own in (ours, theirs))
            assert stats.ks_2samp(*pair).pvalue.min() > 1e-5 / ours[key][0, 0].size, key


@pytest.mark.slow
@pytest.mark.each_pymc
@pytest.mark.parametrize("form", ["marginal", "noncentered"])
@pytest.mark.parametrize("name", ["estimates", "binomial", "vectors"])
def test_data_can_be_swapped_for_other_units(name, form, pm):
    model, hyperprior = MODELS[name], "sd=half-normal(1); coef=normal(0, 3)"
    other = model.take(np.arange(4, 20))
    twin, expected = (eb.to_pymc(own, form, hyperprior=hyperprior) for own in (model, other))
    data = {variable.name: variable.get_value() for variable in expected.data_vars}
    pm.set_data(data, twin, coords={"unit": expected.coords["unit"]})
    point = random_point(expected, np.random.default_rng(0))
    assert_allclose(*(interpreted(own, [own.logp()])(point) for own in (twin, expected)))


def test_so_can_the_observations_where_effects_are_integrated_out(pm):
    model, hyperprior = MODELS["records"], "sd=half-normal(1); coef=normal(0, 3)"
    y = model.observed[::-1] * 3
    twin, expected = (eb.to_pymc(m, hyperprior=hyperprior) for m in (model, model.with_data(y)))
    pm.set_data({"observed": y}, twin)
    point = random_point(expected, np.random.default_rng(0))
    assert_allclose(*(interpreted(own, [own.logp()])(point) for own in (twin, expected)))


def test_counts_past_32_bits_reach_the_twin():
    model = eb.Poisson([3e9, 5e9, 4e9], 1e9)
    twin = eb.to_pymc(model, hyperprior="sd=half-normal(1); coef=normal(0, 3)")
    point = unconstrained(twin, {"coef": np.log([4.0]), "tau": np.array(0.25)})
    (found,) = interpreted(twin, [twin.logp(twin.observed_RVs)])(point)
    assert found == pytest.approx(
        stats.nbinom.logpmf([3e9, 5e9, 4e9], 16, 16 / (16 + 4e9)).sum(), abs=1e-3
    )


def test_blocks_of_correlations_are_lkj_and_apart():
    lkj = Lkj([range(3), range(3, 4), range(4, 6)], 2.0)
    draws = lkj.draw(4000, np.random.default_rng(0))
    assert not draws[:, :3, 3:].any()
    for (c, d), shape in {(0, 1): 2.5, (1, 2): 2.5, (4, 5): 2}.items():  # η − 1 + K/2
        assert stats.kstest(draws[:, c, d], stats.beta(shape, shape, -1, 2).cdf).pvalue > 1e-4
    pair = Lkj([range(2)], 3.0).log_density(np.log(1 - 0.4**2))
    assert pair == pytest.approx(stats.beta(3, 3, -1, 2).logpdf(0.4))
