"""Errors that were each estimated from a few records."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ebayes as eb
from benchmarks.error_coverage import estimated, scores
from ebayes.likelihoods.student import variance_nodes
from ebayes.marginals.registry import join
from tests.support import column, command, command_json, methods_of, priors_of, refused, sampling

rng = np.random.default_rng(0)
N = np.r_[1, 3, rng.integers(2, 7, 38)]
RECORDS = pd.DataFrame({"unit": np.repeat(range(40), N)})
RECORDS["value"] = rng.normal(rng.normal(size=40), rng.lognormal(0, 0.6, 40), (6, 40)).T[
    np.arange(6) < N[:, None]
]
RECORDS.loc[RECORDS.unit == 1, "value"] = 0.5
TABLE = RECORDS.groupby("unit").value.agg(y="mean", sd="std", n="size").assign(x=np.arange(40.0))


def model(**options):
    return eb.Normal("y", sd="sd", n="n", data=TABLE, **options)


def on_a_grid(prior):
    """The joint density of each unit's data and its true value, from SciPy's t."""
    own = TABLE.sd.fillna(0) > 0
    df, weight = np.where(own, N - 1, 0), prior["error_df"]
    scale = (df * TABLE.sd.fillna(0) ** 2 + weight * prior["error_variance"]) / (df + weight) / N
    theta = np.arange(-8, 8, 0.002)[:, None]
    data = stats.t.pdf(TABLE.y.to_numpy(), df + weight, theta, np.sqrt(scale))
    return theta, lambda mean, variance: data * stats.norm.pdf(theta, mean, variance**0.5) * 0.002


@pytest.mark.parametrize("df", [2.0, 5.0, 40.0, 1e8])
def test_the_nodes_make_a_t(df):
    log_share, variance = variance_nodes(np, np.array([df]))
    x = np.array([0, 1, 2, 3])
    found = np.sum(np.exp(log_share) * stats.norm.cdf(x, 0, variance**0.5), axis=0)
    assert_allclose(found, stats.t.cdf(x, df), atol=5e-4)


def test_ml_and_the_posterior_are_those_of_a_grid():
    fit = eb.fit(model(), "ml", interval="plug-in")
    theta, joint = on_a_grid(fit.prior)
    peak = optimize.minimize(
        lambda x: -np.log(joint(*x).sum(axis=0)).sum(), [0, 1], bounds=[(-1, 1), (0.1, 5)]
    )
    assert_allclose([fit.prior["coef"]["Intercept"], fit.prior["variance"]], peak.x, atol=1e-3)
    assert fit.log_marginal == pytest.approx(-peak.fun, abs=2e-3)
    weight = joint(*peak.x) / joint(*peak.x).sum(axis=0)
    mean = (weight * theta).sum(axis=0)
    assert_allclose(column(fit), mean, atol=2e-3)
    assert_allclose(column(fit, "sd") ** 2, (weight * (theta - mean) ** 2).sum(axis=0), atol=2e-3)


def test_exact_draws_have_those_moments():
    fit = eb.fit(model(), interval="plug-in")
    ((_, marginal, prior),) = fit.internal.posterior.plug_in()
    draws = marginal.draw(prior.sample(10_000, rng := np.random.default_rng(0)), rng)
    assert np.abs((draws.mean(axis=0) - column(fit)) / column(fit, "sd")).max() < 4.5 / 100
    assert_allclose(draws.std(axis=0), column(fit, "sd"), rtol=4.5 / 100)


def test_infinite_df_takes_the_errors_as_known():
    known = eb.Normal(TABLE.y.to_numpy(), TABLE.sd.to_numpy() / N**0.5)
    assert eb.fit(model(df=np.inf)).to_frame().equals(eb.fit(known).to_frame())


def test_with_many_records_the_fit_is_that_for_known_errors():
    many = TABLE[2:].assign(sd=TABLE.sd * 1e3, n=TABLE.n * 1e6)
    for method in ("reml", "ml", "quadrature"):
        own, known = (
            eb.fit(eb.Normal("y", sd="sd", n="n", data=many, df=df, mean="~ x"), method)
            for df in (None, np.inf)
        )
        assert own.prior["variance"] == pytest.approx(known.prior["variance"], rel=1e-3)
        assert_allclose(column(own), column(known), atol=1e-3)


@pytest.mark.parametrize("records", [2, 3])
def test_intervals_cover_even_where_the_sd_came_out_small(records):
    overall, smallest, _ = scores(estimated(200, records, 40))
    assert overall > 0.93
    assert smallest > 0.91


def test_one_record_or_no_variation_borrows_the_error():
    fit = eb.fit(model())
    assert_allclose(column(fit, "se")[:2], np.sqrt(fit.prior["error_variance"] / N[:2]))
    assert np.all((column(fit, "shrinkage") > 0) & (column(fit, "shrinkage") < 1))
    assert_allclose(fit.predict(TABLE[:3]).estimate, column(fit)[:3])
    assert_allclose(fit.predict(0.5, sd=0, n=3).upper, column(fit, "upper")[1], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        *(({}, method) for method in methods_of(eb.Normal)),
        *(({"prior": prior}, None) for prior in priors_of(eb.Normal)[1:]),
        ({"by": np.arange(40) % 2}, None),
        ({"mean": "~ (1 | g)"}, None),
        ({"spread": "~ log(se)"}, None),
    ],
    ids=str,
)
def test_every_method_and_prior_takes_them(options, method, tmp_path):
    own = eb.Normal("y", sd="sd", n="n", data=TABLE.assign(g=np.arange(40) % 8), **options)
    fit = eb.fit(own, method, **{"along": "x"} if method == "spline" else {})
    assert np.all(column(fit, "lower") < column(fit, "upper"))
    assert "error_df" in (fit.prior[0] if own.grouped else fit.prior)
    fit.save(tmp_path / "fit.nc")
    assert eb.rank(eb.load(tmp_path / "fit.nc"), draws=100, seed=0).equals(
        eb.rank(fit, draws=100, seed=0)
    )


@pytest.mark.parametrize("interval", ["robust", "bootstrap"])
def test_so_do_the_other_intervals(interval):
    fit, usual = eb.fit(model(), interval=interval, resamples=50, seed=0), eb.fit(model())
    widths = [np.mean(column(own, "upper") - column(own, "lower")) for own in (fit, usual)]
    assert (widths[0] > widths[1]) == (interval == "robust")
    assert widths[0] == pytest.approx(widths[1], rel=0.2)


def test_summarize_passes_its_degrees_of_freedom_on(tmp_path):
    summary, expected = eb.summarize(RECORDS, "unit", "value"), column(eb.fit(model()))
    assert_allclose(column(eb.fit(eb.Normal("estimate", "se", data=summary))), expected)
    piped = command(
        "summarize - --unit unit --value value", stdin=RECORDS.to_csv(index=False)
    ).stdout
    assert_allclose(
        [row["estimate"] for row in command_json("fit -", stdin=piped)["units"]], expected
    )
    pooled = eb.summarize(RECORDS, "unit", "value", "pooled-mean")
    assert join(eb.Normal("estimate", "se", data=pooled)).model.likelihood.variance_prior is None


def test_a_column_of_df_is_checked():
    for df, words in (
        ([3, 0, 3], "`df=` is 0"),
        ([3, -2, 3], "`df=` is -2"),
        ([3, None, 3], "no degrees"),
    ):
        with refused("row 1", words):
            eb.Normal([1, 2, 3], 1, df=df)
    assert_allclose(
        eb.Normal([1, 2, 3], [1, 2, 5], df=[3, 3, np.inf]).likelihood.errors.variance[2], 25
    )


def test_partitions_say_that_they_take_them_as_known():
    import dask.dataframe as dd

    fit = eb.fit(eb.Normal("y", sd="sd", n="n", data=dd.from_pandas(TABLE[2:], 2)))
    known = eb.fit(eb.Normal("y", sd="sd", n="n", data=TABLE[2:], df=np.inf))
    assert_allclose(fit.to_frame().compute().estimate, column(known), atol=1e-6)
    assert "taken as known" in fit.warnings[-1]


@pytest.mark.slow
@sampling("normal")
def test_the_twin_samples_what_quadrature_integrates(tmp_path):
    found, exact = eb.compare(model(), seed=0), eb.fit(model(), "quadrature")
    full = found.fits["pymc"]
    assert (full.converged, full.diagnostics["divergences"]) == (True, 0)
    assert (
        np.abs((column(full) - column(exact)) / column(exact, "sd")).max()
        < 4.5 * full.diagnostics["mcse"]
    )
    assert "inverse chi-square" in found.report(tmp_path / "r.html").read_text("utf-8")


def test_a_huge_sd_typed_for_missing_does_not_move_the_prior():
    typed, without = TABLE.assign(sd=TABLE.sd.mask(TABLE.index == 5, 1e6)), TABLE.drop(5)
    one, other = (
        eb.fit(eb.Normal("y", sd="sd", n="n", data=own)).prior for own in (typed, without)
    )
    assert_allclose(*([own[k] for k in ("error_df", "variance")] for own in (one, other)))
