"""Spreads that depend on covariates, and priors that are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import ebayes as eb
from benchmarks.error_coverage import scores, varying
from tests.io.saved_fits import SIMULATED
from tests.support import column, command, command_json, refused, sampling

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": rng.uniform(-1, 1, 150), "n": rng.integers(20, 200, 150)})
TABLE["error"], SPREAD = rng.uniform(0.3, 1, 150), np.exp(-3 + 1.5 * TABLE.x)
TABLE["y"] = rng.normal(TABLE.x, np.sqrt(20 * SPREAD + TABLE.error**2))
TABLE["hits"] = rng.binomial(TABLE.n, rng.beta(0.3 / SPREAD, 0.7 / SPREAD))
TABLE["events"] = rng.poisson(TABLE.n * rng.gamma(1 / SPREAD, 0.5 * SPREAD))
FAMILIES = {
    "Normal": (
        ("y", "error"),
        lambda eta, s: stats.norm.logpdf(TABLE.y, eta, (s + TABLE.error**2) ** 0.5),
    ),
    "Binomial": (
        ("hits", "n"),
        lambda eta, s: stats.betabinom.logpmf(TABLE.hits, TABLE.n, expit(eta) / s, expit(-eta) / s),
    ),
    "Poisson": (
        ("events", "n"),
        lambda eta, s: stats.nbinom.logpmf(
            TABLE.events, 1 / s, 1 / (1 + s * TABLE.n * np.exp(eta))
        ),
    ),
}
each_family = pytest.mark.parametrize("family", FAMILIES)


def model(family, spread="~ x", data=TABLE, **options):
    return getattr(eb, family)(
        *FAMILIES[family][0], data=data, spread=spread, **{"mean": "~ x"} | options
    )


@each_family
def test_ml_is_the_peak_of_scipys_likelihood(family):
    fit, density = eb.fit(model(family), "ml"), FAMILIES[family][1]
    peak = optimize.minimize(
        lambda v: -density(v[0] + v[1] * TABLE.x, np.exp(v[2] + v[3] * TABLE.x)).sum(),
        [0, 0, -2, 0],
        jac="3-point",
    )
    assert_allclose([*fit.prior["coef"].values(), *fit.prior["spread"].values()], peak.x, atol=1e-4)
    assert fit.log_marginal == pytest.approx(-peak.fun, abs=1e-6)


def test_reml_in_groups_is_that_of_each_group_alone():
    table = TABLE.assign(side=TABLE.x > 0)
    fit = eb.fit(model("Normal", "~ side", table, mean="~ side"))
    apart = eb.fit(eb.Normal("y", "error", data=table, by="side"))
    start, slope = fit.prior["spread"].values()
    assert_allclose(
        np.exp([start, start + slope]),
        [apart.prior[k]["variance"] for k in (False, True)],
        rtol=1e-5,
    )
    assert_allclose(column(fit), column(apart), atol=1e-5)
    assert_allclose(column(fit, "upper"), column(apart, "upper"), atol=0.03)


@each_family
def test_all_that_is_downstream_takes_it(family, tmp_path):
    fit = eb.fit(model(family))
    fit.save(tmp_path / "fit.nc")
    assert_allclose(
        eb.load(tmp_path / "fit.nc").predict(TABLE[5:9]).upper, column(fit, "upper")[5:9], rtol=1e-4
    )
    narrow, wide = fit.predict(data={"x": [-1, 1]}).sd
    assert wide > 2 * narrow
    assert eb.risk_curves(fit, 0.01).bayes_risk[0] > 0
    scored = eb.cross_validate({"one": model(family, None), "varying": fit}, folds=5)
    assert scored.model[0] == "varying"
    assert eb.simulate(fit, runs=3, seed=0).methods.risk.notna().all()
    assert "spread[x]" in set(eb.prior_errors(fit, "bootstrap", resamples=10, seed=0).parameter)
    assert eb.fit(model(family, by=np.arange(150) % 2)).prior[1]["spread"]["x"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Normal", "Poisson"])
def test_it_restores_coverage(family):
    one, own = (scores(varying(family, 300, 15, spread)) for spread in (None, True))
    assert one[1] < 0.8
    assert min(own[:2]) > 0.95 - 4 * (2 * 0.95 * 0.05 / 900) ** 0.5  # the units share their prior
    assert own[2] < one[2]


def test_diagnose_names_the_cure_and_it_works():
    before, after = (
        eb.diagnose(next(varying("Normal", 1000, 1, own))[0]).set_index("check")
        for own in (None, True)
    )
    assert "`spread=` the formula '~ log(se)'" in before.advice["spread against error (p-value)"]
    assert after.ok["spread against error (p-value)"]


def test_formulas_may_use_the_errors_under_any_name():
    expected = eb.fit(model("Normal", "~ log(error)", mean="~ log(error)"))
    line = "fit - --estimate y --se error --spread ~log(se) --mean ~log(se)"
    found = command_json(line, stdin=TABLE.to_csv(index=False))
    assert_allclose([*found["prior"]["spread"].values()], [*expected.prior["spread"].values()])
    fit = eb.fit(eb.Normal(TABLE.y.to_numpy(), TABLE.error.to_numpy(), spread="~ log(se)"))
    assert fit.predict(TABLE.y[0], TABLE.error[0]).estimate[0] == pytest.approx(column(fit)[0])


def test_a_spread_of_zero_is_a_boundary():
    table = TABLE.assign(side=TABLE.x > 0, y=TABLE.y * (TABLE.x > 0))
    fit = eb.fit(model("Normal", "~ side", table, mean="~ side"))
    assert (fit.boundary, fit.converged) == (True, True)
    assert_allclose(column(fit)[~table.side], 0, atol=1e-6)
    assert np.all(column(fit, "upper")[~table.side] > 0.01)
    flat = eb.fit(model("Normal", data=TABLE.assign(y=1.0)))
    assert (flat.prior["variance"], flat.boundary) == (0, True)


def test_what_the_data_cannot_identify_is_refused():
    with refused("twice", "`spread=`", "collinear with x"):
        model("Normal", "~ x + twice", TABLE.assign(twice=2 * TABLE.x))
    with refused("row 7", "alone", "Merge its category"):
        eb.fit(model("Poisson", "~ odd", TABLE.assign(odd=TABLE.index == 7)))
    with refused("at least 5 units", "`spread=`"):
        eb.fit(model("Normal", data=TABLE[:4]))
    with refused("`spread=` is -1"):
        model("Normal", -1)
    with refused("`spread=` does not go with the prior npmle"):
        model("Normal", prior="npmle")


def test_a_known_prior_works_for_one_site():
    fit = eb.fit(eb.Poisson([12], mean=4, spread=1 / 5))
    assert_allclose(
        [column(fit, "shrinkage")[0], column(fit)[0], fit.prior["shape"]], [5 / 9, 68 / 9, 5]
    )
    assert_allclose(
        [column(fit, end)[0] for end in ("lower", "upper")],
        stats.gamma(17, scale=4 / 9).ppf([0.025, 0.975]),
    )
    assert fit.log_marginal == pytest.approx(stats.nbinom.logpmf(12, 5, 5 / 9))
    shown = command(
        "fit - --count crashes --mean expected --spread 0.2", stdin="crashes,expected\n12,4\n"
    )
    assert "7.56" in shown.stdout
    assert column(eb.fit(eb.Normal([3], 1, mean=0, spread=2)))[0] == pytest.approx(2)
    assert column(eb.fit(eb.Binomial([3], 10, mean=0.5, spread=0.1)))[0] == pytest.approx(0.4)
    assert eb.diagnose(fit).ok.all()
    with refused("nothing to sample"):
        eb.sample(fit.model)


def test_a_known_spread_about_a_fitted_mean_is_weighted_least_squares():
    fit, weight = eb.fit(model("Normal", 0.7, mean="~ 1")), 1 / (0.7 + TABLE.error**2)
    assert fit.prior["coef"]["Intercept"] == pytest.approx(np.average(TABLE.y, weights=weight))
    assert fit.prior["coef_se"]["Intercept"] == pytest.approx(weight.sum() ** -0.5)


@pytest.mark.slow
@sampling("normal")
def test_full_bayes_agrees_and_is_reported(tmp_path):
    found = eb.compare(model("Normal"), seed=0)
    own, full = found.fits["reml"], found.fits["pymc"]
    assert (full.converged, full.diagnostics["divergences"]) == (True, 0)
    assert (
        abs(full.prior["spread"]["x"] - own.prior["spread"]["x"])
        < 0.3 * own.prior["spread_se"]["x"]
    )
    assert found.agreement["adjusted_width_ratio"] == pytest.approx(1, abs=0.05)
    assert "log τᵢ² = γ₀ + γ₁ × x" in found.report(tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("left_out", range(16))
def test_intervals_stay_sane_where_the_peak_is_far_out(left_out):
    table = SIMULATED.drop(SIMULATED.index[left_out])
    own, one = (eb.fit(eb.Poisson("hits", "n", data=table, spread=s)) for s in ("~ x", None))
    assert np.all(column(own, "sd") < 2 * column(one, "sd"))
    ((_, marginal, prior),) = own.internal.posterior.plug_in()
    assert marginal.log_marginal(prior)[0] == pytest.approx(own.log_marginal)
