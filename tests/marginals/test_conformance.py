"""What every family must do, with every one of its methods."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.models import FAMILIES
from tests.support import methods_of, refused, spread_name

COLUMNS = ["observed", "se", "estimate", "sd", "lower", "upper", "shrinkage"]
SCALAR = {eb.MultiNormal: eb.Normal, eb.MultiBinomial: eb.Binomial}
EVERY = [(family, method) for family in FAMILIES for method in methods_of(family)]
OPTIONS = {"spline": {"along": "x"}}
each_family = pytest.mark.parametrize("family", FAMILIES)
each_method = pytest.mark.parametrize(("family", "method"), EVERY)


def table(family, k=24, seed=1):
    """Simulated units. Each family takes its data from the columns a and b."""
    if family in SCALAR:
        parts = [table(SCALAR[family], k, seed).assign(c=seed) for seed in (1, 2)]
        parts[1][["name", "x"]] = parts[0][["name", "x"]]
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    rng = np.random.default_rng(seed)
    x, size = rng.normal(size=k), rng.integers(30, 200, k)
    truth = rng.beta(6, 14, k) * np.exp(0.1 * x)
    a, b = {
        eb.Normal: (rng.normal(truth, 0.5 / size**0.5), 0.5 / size**0.5),
        eb.Binomial: (rng.binomial(size, truth), size),
        eb.Poisson: (rng.poisson(size * truth), size),
    }[family]
    names = [f"u{i}" for i in rng.permutation(k)]
    return pd.DataFrame({"name": names, "a": a, "b": b, "x": x, "g": np.resize(["q", "p"], k)})


def build(family, data, **more):
    layout = {"category": "c"} if family in SCALAR else {}
    return family("a", "b", data=data, **{"unit": "name"} | layout | more)


def fitted(model, method):
    return eb.fit(model, method, **OPTIONS.get(method, {}))


def width(family):
    return 2 if family in SCALAR else 1


def column(fit, name="estimate"):
    return fit.to_frame()[name].to_numpy()


@each_method
@pytest.mark.parametrize("mean", ["~ 1", "~ x", 0.3])
def test_result_is_complete_and_in_input_order(family, method, mean):
    data = table(family)
    fit = fitted(build(family, data, mean=mean), method)
    units = fit.to_frame()
    assert list(units.columns[width(family) :][:7]) == COLUMNS
    assert list(units.unit) == list(data.name)
    assert np.isfinite(units[COLUMNS]).all(axis=None)
    assert (units.lower < units.estimate).all()
    assert (units.estimate < units.upper).all()
    assert units.shrinkage.between(0, 1).all()
    assert (fit.method, fit.converged) == (method, True)
    assert not fit.boundary or method == "brier-zacks"
    assert np.max(fit.prior[spread_name(family)]) > 0
    assert np.isfinite(fit.log_marginal)
    assert data.name[0] in repr(fit)
    assert data.name[0] in fit._repr_html_()


@each_method
def test_order_of_rows_does_not_matter(family, method):
    data = table(family)
    first, second = (fitted(build(family, d, mean="~ x"), method) for d in (data, data[::-1]))
    assert_allclose(first.to_frame()[COLUMNS], second.to_frame()[COLUMNS][::-1], rtol=1e-5)


@each_method
def test_unit_without_information_keeps_its_row_and_changes_nothing(family, method):
    data = table(family)
    more = pd.concat([pd.DataFrame({"name": ["empty"], "c": 1, "x": 0.0}), data], ignore_index=True)
    fit, fuller = (fitted(build(family, d), method) for d in (data, more))
    assert_allclose(column(fuller)[width(family) :], column(fit), rtol=1e-6)
    assert column(fuller, "shrinkage")[0] == pytest.approx(1)
    assert column(fuller)[0] == pytest.approx(fit.predict(more[:1]).estimate[0], rel=1e-6)
    assert column(fuller, "sd")[0] > column(fit, "sd").max()
    assert "(empty)" in fuller.warnings[-1]


@pytest.mark.parametrize(("family", "method"), [e for e in EVERY if e[1] != "efron-morris"])
def test_predict_gives_fitted_units_their_own_answers(family, method):
    data = table(family)
    fit = fitted(build(family, data, mean="~ x + C(g)"), method)
    assert_allclose(fit.predict(data[:6])[COLUMNS], fit.to_frame()[COLUMNS][:6], rtol=1e-4)


@each_family
def test_intervals_widen_with_level_and_with_the_priors_error(family):
    model = build(family, table(family, 8))

    def length(**options):
        fit = eb.fit(model, **options)
        return np.sum(column(fit, "upper") - column(fit, "lower"))

    assert length(level=0.5) < length(interval="plug-in") < length() < length(level=0.99)


# The estimate of MultiBinomial is sin²(η̂/2), as in its paper, and so is no posterior mean.
@pytest.mark.parametrize("family", [f for f in FAMILIES if f is not eb.MultiBinomial])
def test_draws_have_the_reported_moments_and_quantiles(family):
    fit, count = eb.fit(build(family, table(family, 8)), "quadrature"), 40_000
    draws = fit.internal.posterior.draw(count, np.random.default_rng(0))
    assert np.abs((draws.mean(axis=0) - column(fit)) / column(fit, "sd")).max() < 4.5 / count**0.5
    assert_allclose(draws.std(axis=0), column(fit, "sd"), rtol=4.5 / count**0.5)
    for end, share in (("lower", 0.025), ("upper", 0.975)):
        below = (draws < column(fit, end)).mean(axis=0)
        assert_allclose(below, share, atol=4.5 * (0.025 * 0.975 / count) ** 0.5)


@each_method
def test_each_group_gets_its_own_prior(family, method):
    data = table(family)
    fit = fitted(build(family, data, by="g"), method)
    units = fit.to_frame()
    assert list(fit.prior) == ["q", "p"]
    assert list(units.unit) == list(data.name)
    alone = [fitted(build(family, data[data.g == name]), method) for name in "pq"]
    assert_allclose(units[units.group == "p"][COLUMNS], alone[0].to_frame()[COLUMNS])
    assert fit.log_marginal == pytest.approx(alone[0].log_marginal + alone[1].log_marginal)


@each_method
def test_small_group_falls_back_on_the_pooled_prior(family, method):
    data = table(family)
    tiny = data.name == data.name[3]
    data.loc[tiny, "g"] = "tiny"
    fit, pooled = (fitted(build(family, data, by=by), method) for by in ("g", None))
    assert column(fit, "fallback").tolist() == tiny.tolist()
    assert column(fit)[tiny] == pytest.approx(pooled.predict(data[tiny]).estimate.tolist())
    assert "tiny" in fit.warnings[0]
    assert fit.predict(data[:2].assign(g="unseen")).fallback.all()
    assert not fit.predict(data[:2].assign(g="q")).fallback.any()


@each_family
def test_arrays_pandas_and_polars_agree(family):
    data = table(family)
    expected = column(eb.fit(build(family, data, mean="~ x")))
    polars = pl.DataFrame(data.to_dict("list"))
    assert_allclose(column(eb.fit(build(family, polars, mean="~ x"))), expected)
    a, b = (data[c].to_numpy().reshape(-1, width(family)).squeeze() for c in "ab")
    arrays = family(a, b.tolist(), data={"x": data.x[:: width(family)]}, mean="~ x")
    assert_allclose(column(eb.fit(arrays)), expected)


@each_family
def test_fit_is_frozen_and_pickles(family):
    data = table(family)
    fit = eb.fit(build(family, data, mean="~ x"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.method = "other"
    with pytest.raises(TypeError):
        fit.prior["coef"] = {}
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(data), fit.predict(data))


@each_family
def test_bad_input_names_the_place_and_the_cure(family):
    data = table(family)
    with refused("has 3 values for", "one value for each"):
        build(family, data, by=[5, 6, 7])
    with refused(f"row {width(family)} .same.", "row 0", "Give each unit one row"):
        build(family, data.assign(name="same"))
    with refused("twice", "collinear with x", "Drop one"):
        build(family, data.assign(twice=2 * data.x), mean="~ x + twice")
    with refused("row 2", "'n/a\\?'", "not a number"):
        build(family, data.astype({"a": object}).replace({"a": {data.a[2]: "n/a?"}})[2:])
    with refused("row 5", "'x' is missing", "Fill it in"):
        build(family, data.assign(x=data.x.where(data.index != 5)), mean="~ x")
    with refused("at least 4 units", "there are 3", "Add units"):
        eb.fit(build(family, data[: 3 * width(family)]), "james-stein")
    with refused("at least 2 units", "Add units"):
        eb.fit(build(family, data[: width(family)]))
    with refused("Did you mean 'james-stein'"):
        eb.fit(build(family, data), "james_stein")
    with refused("Did you mean 'name'"):
        build(family, data, unit="nmae")
    with refused("deduct", "(Change|Choose)"):
        eb.fit(build(family, data), deduct=1)
    with refused("level", "between 0 and 1"):
        eb.fit(build(family, data), level=95)


@pytest.mark.slow
@each_method
def test_bootstrap_intervals_keep_the_estimates(family, method):
    model, options = build(family, table(family, 12)), OPTIONS.get(method, {})
    fit = eb.fit(model, method, interval="bootstrap", resamples=12, seed=0, **options)
    assert_allclose(column(fit), column(fitted(model, method)))
    assert (column(fit, "lower") < column(fit, "upper")).all()


@each_method
def test_decisions_work_on_any_fit(family, method):
    fit = fitted(build(family, table(family), by="g"), method)
    assert eb.rank(fit, 3, draws=200, seed=0).p_top.sum() == pytest.approx(3 * width(family))
    draws, count = fit.internal.posterior.draw(4000, np.random.default_rng(0)), 4000
    found = eb.threshold(fit, 0.3)
    assert_allclose(found.p_above, (draws > 0.3).mean(axis=0), atol=4.5 * 0.5 / count**0.5)
    assert (eb.control_limits(fit).predictive_limit > column(fit, "lower")).all()
