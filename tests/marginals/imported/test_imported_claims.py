"""What a fit of a user's model must not depend on; its intervals, priors and predictions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize

import ebayes as eb
from ebayes.bayes import compat, staged
from ebayes.fitting.imported import _integrator
from tests.marginals.imported import gallery
from tests.marginals.imported.models import RATS, imported_schools, pm
from tests.support import column, eight_schools, interpreted, rat_tumors, refused

pytestmark = [pytest.mark.slow, pytest.mark.each_pymc]


@cache
def regression(scale=1.0, origin=0.0, shuffled=False):
    rng, group = np.random.default_rng(2), np.repeat(range(20), 6)
    x = rng.normal(size=120)
    table = pd.DataFrame({"y": 1 + x + rng.normal(size=20)[group] + rng.normal(0, 0.7, 120)})
    table = table.assign(x=x + origin, g=group).iloc[
        rng.permutation(120) if shuffled else slice(None)
    ]
    codes, labels = pd.factorize(table.g)
    with pm.Model(coords={"g": labels}) as model:
        mean = pm.Normal("mu", 0, 10) + pm.Normal("slope", 0, 10) * pm.Data("x", table.x.to_numpy())
        effect = pm.Normal("effect", 0, pm.HalfNormal("tau", 5), dims="g")
        mean += effect[pm.Data("group", codes)]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=scale * table.y.to_numpy())
    return eb.fit(eb.from_pymc(model))


@pytest.mark.parametrize(
    "change",
    [{"scale": 1e7}, {"scale": 1e-7}, {"origin": 2020}, {"origin": 1e5}, {"shuffled": True}],
)
def test_the_answer_does_not_depend_on_scale_origin_or_order(change):
    fit, plain, scale = regression(**change), regression(), change.get("scale", 1)
    assert fit.converged
    table = fit.to_frame().set_index("unit").sort_index() / scale
    assert_allclose(table, plain.to_frame().set_index("unit"), atol=2e-3)
    for key in ("tau", "tau_lower", "tau_upper", "slope", "slope_se"):
        assert fit.prior[key] / scale == pytest.approx(plain.prior[key], rel=2e-3)


def test_an_sd_from_six_groups_has_its_profile_interval():
    y = np.array([-0.4, -0.2, 0, 0.05, 0.2, 0.4])
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 5), shape=6)
        pm.Normal("y", theta, 0.04, observed=y)

    def excess(tau):
        ratio = y.var() / (tau**2 + 0.04**2)
        return 6 * (ratio - 1 - np.log(ratio)) - 1.959964**2

    prior = eb.fit(eb.from_pymc(model)).prior
    expected = optimize.brentq(excess, 0.01, 0.25), optimize.brentq(excess, 0.26, 2)
    assert_allclose([prior["tau_lower"], prior["tau_upper"]], expected, rtol=3e-3)


def test_quadrature_is_that_of_the_native_model(tmp_path):
    fit = eb.fit(imported_schools(), "quadrature")
    own = eb.fit(eight_schools(), "quadrature", hyperprior="sd=half-cauchy(5); coef=normal(0, 10)")
    for name in ("estimate", "sd", "lower", "upper"):
        assert np.abs((column(fit, name) - column(own, name)) / column(own, "sd")).max() < 0.1
    comparison = eb.compare(imported_schools(), full="quadrature", seed=0)
    assert comparison.verdict.startswith("Use full Bayes")
    page = comparison.report(tmp_path / "report.html").read_text("utf-8")
    assert "numerical integration" in page
    assert "The chains" not in page


def test_a_potential_of_hyperparameters_is_a_prior_if_the_user_says_so():
    with pm.Model() as model:
        shapes = pm.HalfNormal("shapes", 10, shape=2)
        pm.Potential("diffuse", -2.5 * pm.math.log(shapes.sum()))
        rate = pm.Beta("rate", shapes[0], shapes[1], shape=len(RATS))
        pm.Binomial("y", RATS.rats.to_numpy(), rate, observed=RATS.tumors.to_numpy())
    unsaid, said = (
        eb.fit(eb.from_pymc(model, priors=priors), interval="plug-in")
        for priors in (None, "diffuse")
    )
    assert "`priors=['diffuse']`" in unsaid.warnings[0]
    assert not any("diffuse" in note for note in said.warnings)
    assert said.log_marginal == pytest.approx(eb.fit(rat_tumors()).log_marginal, abs=0.01)
    with model:
        pm.Potential("of_rates", -rate.sum())
    with refused("of_rates depends on rate", "no hyperprior"):
        eb.from_pymc(model, priors="of_rates")


def test_coefficients_that_the_data_cannot_identify_keep_their_priors():
    rng, group = np.random.default_rng(0), np.repeat(range(20), 6)
    with pm.Model() as model:
        mean = pm.Normal("mu", 0, 5) + pm.Normal("arm", 0, 1, shape=2)[np.arange(120) % 2]
        mean += pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=20)[group]
        pm.Normal("y", mean, 1, observed=rng.normal(rng.normal(size=20)[group]))
    fit = eb.fit(eb.from_pymc(model), interval="plug-in")
    assert fit.converged
    assert "priors of mu, arm were kept" in fit.warnings[0]


def test_what_is_really_dense_is_refused_by_name():
    with pm.Model() as model:
        level = pm.HalfNormal("step") * pm.Normal("z", shape=20_000).cumsum()
        pm.Normal("y", level, 0.5, observed=gallery.series(20_000))
    with refused("z: this needs 20,000", "centred form"):
        eb.fit(eb.from_pymc(model))


def test_predictions_are_those_of_the_same_draws():
    fit, new = regression(), pd.DataFrame({"x": [0.0, 2.0, -1.0], "group": [3, 3, 7], "other": "a"})
    draws = compat.group(fit.idata, "posterior").isel(chain=0)
    mean = (draws.mu + draws.effect[:, new.group.to_numpy()]).to_numpy()
    mean += np.outer(draws.slope, new.x)
    assert_allclose(fit.predict(new)[["estimate", "sd"]].T, [mean.mean(axis=0), mean.std(axis=0)])
    noisy = fit.predict(x=new.x, group=new.group, observation=True)
    variance = mean.var(axis=0) + float(np.mean(draws.sigma**2))
    assert_allclose(noisy.sd**2, variance, rtol=4 * (2 / 4000) ** 0.5)
    with refused("do not suit", "Give group too"):
        fit.predict(x=[1, 2])
    with refused("index must be that of a fitted group"):
        fit.predict(x=[1], group=[20])
    with refused("Did you mean 'group'"):
        fit.predict(grup=[1])


def test_arviz_scores_the_fit_and_pymc_may_do_so_again():
    arviz, idata = compat.load(), regression().idata
    pointwise = compat.group(idata, "log_likelihood")["y"].copy()
    pm.compute_log_likelihood(idata, model=regression().model.source.graph, progressbar=False)
    assert_allclose(compat.group(idata, "log_likelihood")["y"], pointwise, rtol=1e-9)
    assert arviz.loo(idata).pareto_k.size == 120


def test_labels_of_several_parts_and_several_effects_are_sampled_saved_and_reported(tmp_path):
    cells = pd.MultiIndex.from_product([list("abcdefgh"), [1, 2, 3]], names=["site", "wave"])
    rng, site = np.random.default_rng(0), np.repeat(range(8), 3)
    with pm.Model(coords={"cell": cells, "place": list("abcdefgh")}) as model:
        sites = pm.Normal("sites", 0, pm.HalfNormal("between", 3), dims="place")
        theta = pm.Normal("theta", sites[site], pm.HalfNormal("within", 3), dims="cell")
        pm.Normal("y", theta, 0.3, observed=rng.normal(rng.normal(0, 2, 8)[site]), dims="cell")
    comparison = eb.compare(eb.from_pymc(model), seed=0, chains=2)
    assert {"rows", "sites"} <= set(comparison.quantities.index)
    assert "sites" in comparison.report(tmp_path / "r.html").read_text("utf-8")
    for fit in comparison.fits.values():
        assert fit.to_frame().unit[1] == ("a", 2)
        fit.save(tmp_path / "fit.nc")
        loaded = eb.load(tmp_path / "fit.nc")
        assert_frame_equal(loaded.effects["sites"], fit.effects["sites"])
        assert_frame_equal(*(eb.rank(k, of="sites", seed=0) for k in (loaded, fit)))


@pytest.mark.parametrize(
    "name", ["league", "negative_binomial", "disease_map", "dirichlet_multinomial"]
)
def test_slopes_are_those_of_the_values_and_numpy_agrees_with_pytensor(name):
    integrator = _integrator(eb.from_pymc(getattr(gallery, name)()).source)
    program, rng = integrator.program, np.random.default_rng(0)
    h = program.start + rng.uniform(-0.3, 0.3, len(program.start))
    for nodes in {1, 1 if integrator.owners is None else 61}:
        steps = 1e-4 * np.eye(len(h))
        rises = [
            integrator.log_marginal(h + k, nodes) - integrator.log_marginal(h - k, nodes)
            for k in steps
        ]
        assert_allclose(integrator.slope(h, nodes), np.array(rises) / 2e-4, rtol=1e-5, atol=1e-5)
    graph = program.graph
    point = {k: v + rng.uniform(-0.1, 0.1, v.shape) for k, v in graph.initial_point(0).items()}
    outputs = [graph.logp(), graph.dlogp()]
    ours = staged.function(graph.value_vars, outputs)(*(point[k.name] for k in graph.value_vars))
    for value, expected in zip(ours, interpreted(graph, outputs)(point), strict=True):
        assert_allclose(value, expected, rtol=1e-9)
