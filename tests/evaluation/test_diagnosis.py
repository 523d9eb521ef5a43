import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ebayes as eb
from benchmarks.diagnosis import FAULTS, TRUE, failures
from ebayes.bayes import compat
from ebayes.evaluation.checks.fitting import shift_on_doubling
from ebayes.evaluation.checks.parts import parts_of
from ebayes.evaluation.checks.pit import left_out
from tests.bayes.models import MODELS
from tests.io.saved_fits import FOLDER
from tests.support import command, command_json, eight_schools, milk, refused, sampling


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def row(table, start):
    (found,) = table[table.check.str.startswith(start)].itertuples()
    return found


@pytest.mark.slow
def test_true_models_seldom_raise_an_alarm():
    runs = [(name, 60, run) for name in TRUE if "sampled" not in name for run in range(3)]
    runs += [("estimates", k, run) for k in (10, 300) for run in range(30)]
    assert sum(bool(failures(run)) for run in runs) <= stats.binom.isf(0.01, len(runs), 0.1)


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_found_by_its_own_check(name):
    runs = (failures((name, 300, run)) for run in range(4))
    assert any(check.startswith(FAULTS[name][1]) for run in runs for check in run)


def test_loo_pit_is_that_of_refits_without_each_unit():
    model = eight_schools()
    found = left_out(parts_of(eb.fit(model)), np.random.default_rng(0))
    y, se, rng, expected = model.observed, model.se, np.random.default_rng(1), []
    scale = parts_of(eb.fit(model))[0].marginal.hyperprior("default").sd_scale
    for i in range(8):
        rest = eb.Normal(np.where(np.arange(8) == i, np.nan, y), se)
        posterior = eb.fit(
            rest, "quadrature", hyperprior=f"half-t(0.5, {scale})"
        ).internal.posterior
        expected.append(stats.norm.cdf(y[i], posterior.draw(20_000, rng)[:, i], se[i]).mean())
    assert_allclose(found.pit, expected, atol=4 * 0.5 / 500**0.5)  # at half of 1,000 draws


def test_a_wild_unit_is_named_and_the_cure_works():
    rng = np.random.default_rng(0)
    y, names = rng.normal(0, 2**0.5, 40), [f"site {i}" for i in range(40)]
    y[7] = 60
    table = eb.diagnose(eb.fit(eb.Normal(y, 1, unit=names)))
    for check in ("most outlying", "most influential"):
        assert not row(table, check).ok
        assert "site 7" in row(table, check).advice
    rest = eb.fit(eb.Normal(np.delete(y, 7), 1))
    sd = np.sqrt(rest.prior["variance"] + 1)
    assert 0.6 * 60 / sd < row(table, "most outlying").value < 60 / sd  # the prior's error counts


def test_the_cure_for_a_trend_in_the_errors_works_on_real_data():
    areas = eb.datasets.load("milk")
    assert "log(se) to `mean=`" in row(eb.diagnose(eb.fit(milk())), "true values").advice
    cured = eb.Normal("expenditure", "se", data=areas, mean="~ C(region) + log(se)")
    assert eb.diagnose(eb.fit(cured)).ok.all()


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_fit_gets_a_whole_table_and_plots(name):
    fit = eb.fit(MODELS[name])
    table = eb.diagnose(fit)
    assert list(table) == ["check", "value", "ok", "advice"]
    assert np.isfinite(table.value).all()
    assert (table.advice[~table.ok] != "").all()
    assert ("excess zeros (p-value)" in set(table.check)) == (fit.model.size is not None)
    assert eb.plot_check(fit, "predictive").lines[-1].get_ydata()[[0, -1]].tolist() == [0, 1]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format-1/*.nc")), ids=lambda path: path.stem)
def test_so_does_every_released_saved_fit(path):
    table = eb.diagnose(eb.load(path))
    assert np.isfinite(table.value).all()
    assert row(table, "calibration").value > 0


@pytest.mark.parametrize("name", ["sampled-levels", "sampled-groups", "known-prior", "spread"])
def test_and_saved_fits_of_later_kinds(name):
    table = eb.diagnose(eb.load(FOLDER / f"format-2/{name}.nc"))
    assert np.isfinite(table.value).all()
    assert any(table.check.str.startswith("sensitivity")) == name.startswith("sampled")


@pytest.mark.parametrize(
    "model",
    [
        eb.Normal([1.0, 3.0], 1),
        eb.Normal([2.0] * 12, 1),
        eb.Normal(np.arange(12.0), [0, *[1] * 11]),
        eb.Normal(np.arange(12.0), np.logspace(-3, 3, 12)),
        eb.Poisson([0] * 11 + [1], 1),
        eb.Binomial([0, 5] * 6, 5),
        eb.Poisson(np.logspace(1, 7, 12).round(), np.logspace(1, 7, 12)),
        eb.Normal([1, 5, 2, 9, 4, 0, None, 8, 3], 1, by=list("ababababc")),
        eb.MultiNormal(np.random.default_rng(0).normal(size=(12, 3)), 0.5),
    ],
    ids=repr,
)
def test_ties_zeros_and_unlike_sizes_give_numbers(model):
    assert np.isfinite(eb.diagnose(eb.fit(model)).value).all()


def test_a_large_fit_is_tested_on_a_part_and_searched_whole():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 2**0.5, 50_000)
    y[-1] = 12
    table = eb.diagnose(eb.fit(eb.Normal(y, 1)))
    assert "5,000 of the 50,000" in table.attrs["warnings"][0]
    assert "49999" in row(table, "most outlying").advice


def test_a_hyperprior_that_decides_the_answer_is_found():
    def check(model, hyperprior):
        return row(eb.diagnose(eb.fit(model, "quadrature", hyperprior=hyperprior)), "sensitivity")

    model = TRUE["estimates"](np.random.default_rng(0), 300)
    assert check(eight_schools(), "default").ok
    assert check(model, "half-cauchy(5)").ok
    for tight in ("half-normal(0.001)", "half-normal(0.05)", "coef=normal(3, 0.05)"):
        assert "leave out `hyperprior=`" in check(model, tight).advice


def test_its_slope_is_that_of_doubling_the_hyperpriors_weight():
    model = TRUE["estimates"](np.random.default_rng(0), 300)
    # Squaring a half-normal density divides its scale by √2; this is halfway there, in logs.
    wide, own, narrow = (
        eb.fit(model, "quadrature", hyperprior=f"half-normal({0.5 * 2 ** (k / 4)})")
        for k in (1, 0, -1)
    )
    found = shift_on_doubling(parts_of(own)[0], np.random.default_rng(0))
    expected = narrow.internal["estimate"] - wide.internal["estimate"]
    assert_allclose(found, expected, atol=0.15 * np.abs(expected).max())


@pytest.mark.slow
def test_the_verdict_and_the_report_draw_on_the_checks(tmp_path):
    model = FAULTS["true values rise with the error"][0](np.random.default_rng(0), 300)
    found = eb.compare(model, full="quadrature", seed=0)
    assert "true values against error" in found.verdict
    assert "good enough" not in found.verdict
    assert (
        row(found.checks, "true values").value
        == row(eb.diagnose(eb.fit(model)), "true values").value
    )
    assert "log(se) to <code>mean=</code>" in found.report(tmp_path / "r.html").read_text("utf-8")


@sampling("normal")
def test_short_chains_fail_and_their_plots_show_them():
    with pytest.warns(UserWarning, match="did not converge"):
        fit = eb.sample(eight_schools(), draws=30, tune=10, target_accept=0.3, seed=0)
    assert "`draws=`" in row(eb.diagnose(fit), "bulk").advice
    draws, stats = (compat.group(fit.idata, name) for name in ("posterior", "sample_stats"))
    assert_allclose([line.get_ydata() for line in eb.plot_trace(fit).lines[:4]], draws["tau"])
    assert_allclose(eb.plot_trace(fit, "coef").lines[0].get_ydata(), draws["coef"][0, :, 0])
    crosses = eb.plot_check(fit, "divergences", ["tau", "variance"]).lines[-1]
    assert_allclose(crosses.get_xdata(), draws["tau"].data[stats["diverging"].data])
    with refused("Did you mean 'tau'"):
        eb.plot_trace(fit, "tauu")
    with refused("needs chains", "eb.sample"):
        eb.plot_check(eb.fit(eight_schools()), "ranks")


@sampling("normal")
def test_the_report_can_be_repeated_from_what_it_says(tmp_path):
    found = eb.compare(eight_schools(), hyperprior="half-cauchy(5)", draws=300)
    page = found.report(tmp_path / "r.html").read_text("utf-8")
    for text in (
        "τ ~ half-t(1, 5)",
        "4 chains of 300 draws",
        f"<td>{found.seed}</td>",
        "pymc ",
        "full lower",
        "The chains",
    ):
        assert text in page
    assert "<th>Intercept</th><td>7.686</td><td>4.072</td>" in page  # as metafor has them
    assert "residual_df" not in page
    again = eb.compare(eight_schools(), hyperprior="half-cauchy(5)", draws=300, seed=found.seed)
    assert again.to_frame().equals(found.to_frame())


def test_the_command_gives_the_table_with_flags_in_its_advice(tmp_path):
    found = command_json("diagnose milk --plot", tmp_path / "checks.png")
    (failed,) = (own for own in found["checks"] if not own["ok"])
    assert "log(se) to --mean" in failed["advice"]
    assert (tmp_path / "checks.png").stat().st_size > 10_000
    assert command("diagnose milk").stdout.startswith(found["summary"])


def test_a_count_of_zero_is_judged_by_its_exact_chance():
    others = stats.betabinom.ppf((np.arange(200) + 0.5) / 200, 35, 4, 16).clip(1, 13)
    prior = eb.fit(eb.Binomial(others, 35)).prior
    shapes = prior["concentration"] * expit(prior["coef"]["Intercept"] * np.array([1, -1]))
    found = row(eb.diagnose(eb.fit(eb.Binomial(np.r_[0, others], 35))), "most outlying")
    assert found.value == pytest.approx(
        stats.norm.isf(stats.betabinom.pmf(0, 35, *shapes)), abs=0.15
    )
