"""Each model of the gallery, with no role named, beside a native fit, a closed form or NUTS."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import softmax

import ebayes as eb
from tests.marginals.imported import gallery
from tests.support import column

pytestmark = [
    pytest.mark.slow,
    pytest.mark.each_pymc,
    pytest.mark.filterwarnings("ignore:Data in x contains missing"),
]


@cache
def imported(name):
    return eb.from_pymc(getattr(gallery, name)())


def data_of(name, variable="y"):
    graph = imported(name).source.graph
    return graph.rvs_to_values[graph[variable]].data


def fitted(name):
    fit = eb.fit(imported(name), interval="plug-in")
    assert fit.converged
    assert len(fit.warnings) == 1, fit.warnings  # which says what was chosen
    return fit


def native(formula, table, family="normal", **options):
    return eb.fit(eb.from_formula(formula, table, family), "ml", interval="plug-in", **options)


def test_radon():
    fit, own = fitted("radon"), native("log_radon ~ floor + (1 | county)", gallery.RADON)
    assert (fit.model.source.hyper, len(fit.model)) == (("mu", "slope", "tau", "sigma"), 85)
    assert fit.log_marginal == pytest.approx(own.log_marginal, abs=1e-6)
    effects = own.effects["county"].set_index("level").loc[fit.units.unit]
    assert_allclose(column(fit) - fit.prior["mu"], effects.estimate, atol=1e-5)
    assert_allclose(column(fit, "sd"), effects.sd, rtol=1e-4)


def test_effects_that_sum_to_zero():
    fit, groups = fitted("zero_sum"), data_of("zero_sum").reshape(150, 4)
    between = 4 * groups.mean(axis=1).var(ddof=1)
    within = 600 * groups.var(axis=1).mean() / 451  # the grand mean tells of the noise alone
    assert fit.prior["tau"] ** 2 == pytest.approx((between - within) / 4, rel=1e-5)
    assert_allclose(column(fit, "sd") ** 2, within / 4 * (1 - within / between) * 149 / 150, 1e-4)
    assert np.abs(fit.draws(20, seed=0).sum("unit")).max() < 0.5
    assert fit.model.source.compiled["laplace"].hessian.colouring.count == 2


def test_correlated_slopes_have_the_profile_intervals_of_lme4():
    prior = fitted("correlated_slopes").prior
    ends = [
        [prior[f"root_stds{side}"], prior[f"root_corr{side}"][0, 1]]
        for side in ("_lower", "_upper")
    ]
    assert_allclose(prior["root_stds"], [23.7806, 5.7168], rtol=1e-4)
    assert_allclose([sds for sds, _ in ends], [[14.3815, 3.8012], [37.716, 8.7534]], rtol=2e-3)
    assert_allclose([related for _, related in ends], [-0.4815, 0.685], atol=2e-3)


def test_a_model_built_by_bambi():
    fit, own = fitted("from_bambi"), native("reaction ~ days + (days || subject)", gallery.SLEEP)
    assert list(fit.effects) == ["1|subject", "days|subject"]
    assert fit.log_marginal == pytest.approx(own.log_marginal, abs=1e-6)


def test_negative_binomial():
    own = native("y ~ a + b + (1 | g)", gallery.counts(), "negative-binomial")
    assert fitted("negative_binomial").log_marginal == pytest.approx(own.log_marginal, abs=1e-5)


def test_ordered_ratings():
    own = native("rating ~ x + (1 | judge)", gallery.ratings(), "ordinal")
    assert fitted("ordered_ratings").log_marginal == pytest.approx(own.log_marginal, abs=1e-5)


def test_beta_regression():
    own = native("y ~ a + b + (1 | g)", gallery.proportions(), "beta")
    assert fitted("beta_regression").log_marginal == pytest.approx(own.log_marginal, abs=1e-5)


def test_nested_groups():
    table = pd.DataFrame({"y": data_of("nested"), "room": np.arange(500) // 5})
    own = native("y ~ (1 | school) + (1 | room)", table.assign(school=table.room // 4))
    fit = fitted("nested")
    assert list(fit.effects) == ["room", "school"]
    assert fit.log_marginal == pytest.approx(own.log_marginal, abs=1e-6)
    expected = own.effects["school"]
    assert_allclose(fit.effects["school"].estimate - fit.prior["mu"], expected.estimate, atol=1e-4)


def test_a_random_walk():
    y, steps = gallery.series(400), np.minimum.outer(range(400), range(400))

    def depth(sds):
        return -stats.multivariate_normal(
            cov=25 + sds[0] ** 2 * steps + sds[1] ** 2 * np.eye(400)
        ).logpdf(y)

    fit = fitted("random_walk")
    sds = np.array([fit.prior["step"], fit.prior["sigma"]])
    assert fit.log_marginal == pytest.approx(-depth(sds), abs=1e-6)
    assert_allclose(optimize.approx_fprime(sds, depth, 1e-6), 0, atol=0.02)


def test_a_map():
    neighbours, cases = gallery.lattice(11)
    table = pd.DataFrame({"cases": cases, "area": range(121)})
    pairs = pd.DataFrame(np.argwhere(neighbours), columns=["area", "neighbour"])
    model = eb.Poisson(
        "cases", 20, data=table, mean="~ spatial(area)", neighbours=pairs, prior="none"
    )
    fit, own = fitted("disease_map"), eb.fit(model, "ml", interval="plug-in")
    # The native fit corrects its means for skewness, and its zero sum is exact.
    assert np.abs((column(fit) - column(own)) / column(own, "sd")).max() < 0.1
    assert_allclose(column(fit, "sd"), column(own, "sd"), rtol=0.02)
    assert fit.model.source.compiled["laplace"].hessian.colouring.count < 10


def test_dirichlet_multinomial():
    def depth(log_weights):
        return -stats.dirichlet_multinomial(np.exp(log_weights), 80).logpmf(gallery.shares()).sum()

    fit, peak = fitted("dirichlet_multinomial"), optimize.minimize(depth, np.ones(3))
    assert abs(fit.prior["strength"] - np.exp(peak.x).sum()) < 0.1 * fit.prior["strength_se"]
    assert_allclose(fit.prior["typical"], softmax(peak.x), atol=1e-3)


def test_imputed_covariates():
    """Given its group, a row's x and y are jointly normal, so the missing x can be left out."""
    fit, table = fitted("imputed"), gallery.with_gaps()
    p, is_seen = fit.prior, table.x.notna().to_numpy()
    noise = p["sigma"] ** 2 + ~is_seen * (p["slope"] * p["x_sd"]) ** 2
    cov = np.diag(noise) + p["tau"] ** 2 * np.equal.outer(*[table.g.to_numpy()] * 2)
    mean = p["mu"] + p["slope"] * table.x.fillna(p["x_mean"])
    expected = stats.multivariate_normal(mean, cov).logpdf(table.y)
    expected += stats.norm(p["x_mean"], p["x_sd"]).logpdf(table.x[is_seen]).sum()
    assert (fit.log_marginal, list(fit.effects)) == (pytest.approx(expected, abs=1e-6), ["effect"])


@pytest.mark.parametrize(
    ("name", "effects"),
    [
        ("league", ["attack", "defence"]),
        ("item_response", ["ability", "difficulty"]),
        ("censored_survival", ["frailty"]),
        ("hsgp", ["f"]),
    ],
)
def test_beside_nuts(name, effects):
    full = eb.sample(model := imported(name), seed=0, chains=2, tune=400)
    error = 4.5 * full.diagnostics["mcse"]
    # Modes stand for means under ml, so there the skewness of a person's ability is left.
    for method, allowed in (("ml", 0.45), ("quadrature", 0.05)):
        fit = eb.fit(model, method)
        assert fit.converged
        for key in effects:
            ours, theirs = fit.effects[key], full.effects[key]
            assert np.abs((ours.estimate - theirs.estimate) / theirs.sd).max() < allowed + error
            assert np.abs(ours.sd / theirs.sd - 1).mean() < 0.08
