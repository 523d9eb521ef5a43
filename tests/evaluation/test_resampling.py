import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, stats

import ebayes as eb
from tests.support import column, command_json, milk, periodontal, pumps, refused, toxoplasmosis


def test_influence_and_jackknife_equal_dropping_each_row():
    cities, fit = eb.datasets.load("toxoplasmosis"), eb.fit(toxoplasmosis("~ 1"))
    without = np.array(
        [eb.fit(eb.Normal("rate", "se", data=cities.drop(i))).prior["variance"] for i in range(36)]
    )
    table = eb.influence(fit)
    assert_allclose(table.variance, without - fit.prior["variance"])
    assert eb.prior_errors(fit).se[1] == pytest.approx(np.sqrt(35 * without.var()))
    assert eb.plot_influence(table).get_ylabel().startswith("Change in variance")


@pytest.mark.parametrize(
    "study",
    [pumps, periodontal, lambda: eb.Normal([1, 5, 2, 9, 4, 0, 7, 8, 3], 1, by=list("ababababc"))],
)
def test_any_family_and_groups(study):
    fit = eb.fit(study())
    table = eb.influence(fit)
    assert len(table) == fit.units.sizes["unit"]
    assert table.influence.isna().sum() == (fit.model.rows.groups is not None)
    assert (eb.prior_errors(fit, "bootstrap", resamples=20, seed=0).se > 0).all()


def test_bootstrap_agrees_with_theory_for_equal_errors():
    y = np.random.default_rng(0).normal(0, 2, 200)
    fit = eb.fit(eb.Normal(y, 1), interval="bootstrap", resamples=400, seed=0)
    expected = y.std(ddof=1) / 200**0.5, y.var(ddof=1) * (2 / 199) ** 0.5
    assert_allclose(
        eb.prior_errors(fit, "bootstrap", resamples=400, seed=0).se, expected, rtol=4.5 / 800**0.5
    )
    plug_in, adjusted = (
        column(eb.fit(fit.model, interval=kind), "sd").mean() for kind in ("plug-in", "adjusted")
    )
    assert column(fit, "sd").mean() == pytest.approx(adjusted, rel=2 / 200)
    assert column(fit, "sd").max() > plug_in


def test_cross_validation_scores_each_unit_under_the_others_prior():
    cities, expected = eb.datasets.load("toxoplasmosis"), 0
    for i, row in cities.iterrows():
        prior = eb.fit(eb.Normal("rate", "se", data=cities.drop(i))).prior
        expected += stats.norm.logpdf(
            row.rate, prior["coef"]["Intercept"], np.sqrt(prior["variance"] + row.se**2)
        )
    table = eb.cross_validate({"fitted": toxoplasmosis("~ 1"), "far off": toxoplasmosis(1)})
    assert table.model.tolist() == ["fitted", "far off"]
    assert table.log_score[0] == pytest.approx(expected)
    with refused("other data"):
        eb.cross_validate({"a": toxoplasmosis(), "b": milk()})


def test_commands():
    found = command_json("cross-validate milk --folds 10 --means", "~ 1; ~ C(region)")
    assert [row["model"] for row in found["models"]] == ["~ C(region)", "~ 1"]
    found = command_json("influence pumps --error jackknife")
    assert [row["parameter"] for row in found["parameters"]] == ["Intercept", "1/shape"]


def test_spline_is_scipys_at_the_penalty_that_cross_validation_prefers():
    rng, x = np.random.default_rng(0), np.repeat(np.linspace(2, 8, 15), 4)
    y = np.sin(x) + rng.normal(0, 0.5, 60)
    fit = eb.fit(eb.Normal(y, 0.3, data={"x": x}), "spline", along="x")
    weight, penalty = 1 / (fit.prior["variance"] + 0.09), fit.diagnostics["smoothing"]

    def curve(rows, lam):
        groups = pd.Series(y[rows]).groupby(x[rows])
        return interpolate.make_smoothing_spline(
            np.unique(x), groups.mean(), weight * groups.size(), lam
        )

    new = np.linspace(2, 8, 9)
    assert_allclose(fit.predict({"x": new}).estimate, curve(slice(None), penalty)(new), atol=1e-6)
    scores = [
        sum((y[i] - curve(np.arange(60) != i, penalty * f)(x[i])) ** 2 for i in range(60))
        for f in (1, 0.5, 2)
    ]
    assert np.argmin(scores) == 0


def test_one_wild_unit_does_not_drag_the_others():
    model = toxoplasmosis("~ 1")
    wild = eb.Normal(np.r_[model.observed, 30], np.r_[model.se, 0.05])
    drag = {
        m: np.abs(column(eb.fit(wild, m))[:36] - column(eb.fit(model, m))).max()
        for m in ("huber", "reml")
    }
    assert drag["huber"] < drag["reml"] / 8
    fit = eb.fit(wild, "huber")
    assert column(fit)[36] == pytest.approx(30, abs=3 * 0.05)
    assert "(36)" in fit.warnings[0]


def test_huber_without_clipping_is_paule_mandel():
    assert_allclose(
        column(eb.fit(milk(), "huber", clip=50)), column(eb.fit(milk(), "moments")), rtol=1e-7
    )
