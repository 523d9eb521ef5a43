"""Made-up tables on which a careless fit looks fine and is wrong."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from benchmarks.prior_shapes import precise
from tests.support import ROOT, column, command, command_json, methods_of, refused, sampling

FOLDER = ROOT / "tests/cases/faults"
ON_ESTIMATES = [method for method in methods_of(eb.Normal) if method != "spline"]


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


def test_atoms_follow_the_precision_of_each_unit():
    fit = eb.fit(eb.Binomial("clicks", "views", data=read("clicks"), prior="npmle"))
    assert fit.log_marginal > -782.3
    assert column(fit)[55] == pytest.approx(0.06545, abs=5e-6)


@pytest.mark.parametrize("family", [eb.Normal, eb.Binomial, eb.Poisson])
@pytest.mark.parametrize("k", [100, 2000])
def test_npmle_is_never_much_worse_than_the_raw_values(family, k):
    error, held = precise(family, k, runs=2)
    assert error < 1.5
    assert held > 0.95 - 4 * (0.95 * 0.05 / (2 * k)) ** 0.5


@pytest.mark.parametrize("prior", ["npmle", "scale-mixture"])
@pytest.mark.parametrize(("k", "sd"), [(30, 0), (300, 0), (3000, 1), (3000, 300)])
def test_a_grid_fits_at_least_as_well_as_the_conjugate_prior(prior, k, sd):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, k)
    y = rng.permutation(stats.norm.ppf((np.arange(k) + 0.5) / k)) * np.hypot(0.9 * se, sd)
    fit = eb.fit(eb.Normal(y, se, prior=prior), interval="plug-in")
    assert fit.log_marginal >= eb.fit(eb.Normal(y, se), "ml").log_marginal - 1e-5
    own = fit.prior
    means = own["coef"]["Intercept"] + own.get("atoms", 0)
    density = stats.norm.pdf(y[:, None], means, np.hypot(se[:, None], own.get("sds", 0)))
    assert fit.log_marginal == pytest.approx(np.log(density @ own["weights"]).sum())


def test_a_coarse_grid_that_was_asked_for_gets_a_warning():
    fit = eb.fit(eb.Binomial("clicks", "views", data=read("clicks"), prior="npmle"), grid=30)
    assert "Leave out `grid=`" in fit.warnings[0]


def test_npmle_without_events_still_bounds_the_rates():
    fit = eb.fit(eb.Poisson(np.zeros(8), 10, prior="npmle"))
    assert (column(fit, "upper") > 0.5 / 80).all()


@pytest.mark.parametrize("zero", [0, 1e-17])
def test_tied_zero_errors_give_metafors_fit(zero):
    table = read("zero_errors")
    fit = eb.fit(eb.Normal("share", table.se.clip(zero), data=table, unit="area"))
    assert fit.prior["variance"] == pytest.approx(0.001809869, abs=1e-9)
    assert fit.prior["coef"]["Intercept"] == pytest.approx(0.05605712, abs=1e-8)
    assert fit.prior["variance_lower"] > 5e-4


@pytest.mark.parametrize("method", ON_ESTIMATES)
def test_tied_zero_errors_collapse_no_method(method):
    table = read("zero_errors")
    fit = eb.fit(eb.Normal("share", "se", data=table, unit="area"), method)
    assert 5e-4 < fit.prior["variance"] < 4e-3
    assert column(fit, "upper")[0] > 0.14
    assert all(word in fit.warnings[-1] for word in ("7 rows (6, 7, 21", "Binomial"))
    with refused(r"error of zero \(0, 1, 2\)", "Binomial"):
        eb.fit(eb.Normal([0, 0, 0, 1, 2, 1, 1], [0, 0, 0, 2, 2, 2, 2]), method)


@pytest.mark.slow
@sampling("normal")
def test_the_sampler_stays_off_the_spike_too():
    model = eb.Normal("share", "se", data=read("zero_errors"))
    drawn, exact = eb.sample(model, seed=0), eb.fit(model, "quadrature")
    error = drawn.diagnostics["mcse"] * exact.prior["variance_se"]
    assert drawn.prior["variance"] == pytest.approx(exact.prior["variance"], abs=4.5 * error)


def test_tied_zero_errors_in_groups_partitions_and_vectors():
    table = read("zero_errors")
    twice = pd.concat([table.assign(half=0), table.assign(half=1, area=table.area[::-1].values)])
    fits = [
        eb.fit(eb.Normal("share", "se", data=twice, by="half")),
        eb.fit(eb.Normal("share", "se", data=dd.from_pandas(table, npartitions=3))),
        eb.fit(eb.MultiNormal("share", "se", data=twice, unit="area", category="half"), "reml"),
    ]
    assert fits[0].prior[1]["variance"] == pytest.approx(0.001809869, rel=1e-6)
    assert fits[1].prior["variance"] == pytest.approx(0.001809869, rel=1e-6)
    assert_allclose(np.diag(fits[2].prior["covariance"]), 0.0018, rtol=0.2)
    assert all("Binomial" in fit.warnings[-1] for fit in fits)
    with refused("sampler would stay there", "Use em"):
        eb.sample(fits[2].model)


def genes(table):
    return eb.MultiNormal("effect", "se", data=table, unit="gene", category="tissue")


@pytest.mark.parametrize("method", methods_of(eb.MultiNormal))
def test_huge_errors_are_missing_cells(method):
    table = read("huge_errors")
    fit = eb.fit(genes(table), method)
    without = eb.fit(genes(table.assign(effect=table.effect.where(table.se < 1e6))), method)
    assert_allclose(column(fit, "upper"), column(without, "upper"))
    assert column(fit, "se").max() == 1e6
    assert "19 rows" in fit.warnings[-1]


@pytest.mark.parametrize("huge", [1e6, np.geomspace(30, 1e6, 180)])
def test_scales_come_from_the_informative_cells(huge):
    table = read("huge_errors")
    fit = eb.fit(genes(table.assign(se=np.where(table.se < 1e6, table.se, huge))))
    assert_allclose(fit.prior["sd"], [0.96614, 0.87205, 0.74848], atol=1e-5 + 1e-3 * np.ndim(huge))
    assert not fit.boundary


def test_a_huge_error_in_a_covariance_or_a_partition():
    table = read("huge_errors").query("tissue == 'a'")
    expected = eb.fit(eb.Normal("effect", "se", data=table[table.se < 1e6]), "moments").prior
    for model in (
        eb.Normal(table.effect, cov=np.diag(table.se**2)),
        eb.Normal("effect", "se", data=dd.from_pandas(table, npartitions=2)),
    ):
        assert eb.fit(model, "moments").prior["variance"] == pytest.approx(expected["variance"])


@pytest.mark.parametrize("factor", [1, 1000])
@pytest.mark.parametrize("method", ["ml", "moments", "adm"])
def test_tiny_rates_converge(method, factor):
    table = read("tiny_rates")
    fit = eb.fit(eb.Binomial(table.errors, table.bits * factor), method)
    assert fit.converged
    # With so many trials the model is the Poisson one.
    assert_allclose(
        column(fit),
        column(eb.fit(eb.Poisson(table.errors, table.bits), method)) / factor,
        rtol=0.02,
    )
    if (method, factor) == ("ml", 1):
        assert fit.prior["concentration"] == pytest.approx(2.33184e8, rel=1e-5)


def test_rates_per_100000_are_noticed():
    line = f"fit {FOLDER / 'per_100000.csv'} --rate rate --exposure population"
    assert "Give --per as 100000" in command(line).stderr
    found = command_json(f"{line} --per 100000")
    assert max(unit["shrinkage"] for unit in found["units"]) == pytest.approx(0.79, abs=0.01)
    assert not found["warnings"]
    states = eb.Poisson(rate=[12.1, 14.3, 9.8], exposure=[5e6, 8.1e6, 3.3e6])
    assert "`per=`" in eb.fit(states).warnings[-1]
    assert not eb.fit(eb.Poisson(rate=[0.25, 2.5, 1.125], exposure=[400, 20, 8])).warnings[1:]


@pytest.mark.slow
@pytest.mark.parametrize("family", [eb.Binomial, eb.Poisson])
def test_per_rescales_all_that_goes_in_and_comes_out(family, tmp_path):
    rats, share = eb.datasets.load("rat_tumors"), "rate" if family is eb.Poisson else "proportion"
    given = {share: (1000 * rats.tumors / rats.rats).round(1), family.kind.arguments[1]: rats.rats}
    one = eb.fit(family(rats.tumors, rats.rats, mean=0.15))
    eb.fit(family(**given, per=1000, mean=150)).save(tmp_path / "fit.nc")
    many = eb.load(tmp_path / "fit.nc")
    plans = {"unit": [0, 70], "cost": [1, 1], "reduction": [0.5, 0.5]}
    for power, answer in [
        (1, lambda fit, _: fit.to_frame().loc[:, "observed":"upper"]),
        (1, lambda fit, _: fit.predict(3, 20).loc[:, "observed":"upper"]),
        (0, lambda fit, per: eb.threshold(fit, 0.2 * per).p_above),
        (1, lambda fit, _: eb.control_limits(fit, 50)[["formula_limit", "predictive_limit"]]),
        (0, lambda fit, _: eb.allocate(fit, plans, 1).benefit),
        (0, lambda fit, per: eb.risk_curves(fit, 0.004 * per**2).eb_risk),
        (2, lambda fit, _: eb.risk_curves(fit).variance),
        (2, lambda fit, per: eb.backtest(fit, np.full(71, 0.1 * per)).methods.loss),
        (2, lambda fit, per: eb.simulate(fit, "ml", truth=0.1 * per, runs=2, seed=0).methods.risk),
        (1, lambda fit, per: column(eb.fit(fit.model, "james-stein", target=0.1 * per))),
        (1, lambda fit, _: eb.plot_funnel(fit).get_ylim()),
    ]:
        assert_allclose(np.divide(answer(many, 1000), 1000**power), answer(one, 1), rtol=1e-6)


def test_adm_has_an_error_where_the_likelihood_peaks_at_no_spread():
    batters = eb.datasets.load("baseball")
    prior = eb.fit(eb.Binomial("hits", "at_bats", data=batters), "adm").prior
    assert 0.3 < prior["concentration_se"] / prior["concentration"] < 3


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(np.arange(16), 2),
        pd.period_range("2020-01", periods=2, freq="M").repeat(8),
        pd.to_timedelta([1, 2], "D").repeat(8),
        pd.date_range("2020-06-01", periods=2, tz="Europe/Oslo").repeat(8),
    ],
    ids=["intervals", "periods", "durations", "zoned"],
)
@pytest.mark.parametrize("use", [{"by": "g"}, {"mean": "~ C(g)"}])
def test_labels_of_any_kind_survive_saving(labels, use, tmp_path):
    table = pd.DataFrame({"y": np.arange(16.0) ** 1.5, "se": 3, "g": labels})
    fit = eb.fit(eb.Normal("y", "se", data=table, **use))
    fit.save(tmp_path / "fit.nc")
    loaded = eb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(table), fit.predict(table))
    assert list(loaded.prior) == list(fit.prior)
