"""Tests, means, totals and profiles, against R and against whole matrices."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ebayes as eb
from benchmarks import inference_claims
from tests.families import tables as families
from tests.marginals.latent_gaussian.tables import TABLE, dense, model
from tests.support import ROOT, column, command, command_json, milk, periodontal, pumps, refused

CASES = json.loads((ROOT / "tests/cases/analyses.json").read_text())
FOLDERS = ROOT / "ebayes/datasets", ROOT / "tests/cases/levels"
OATS, SLEEP, EXAM = map(eb.datasets.load, ("oats", "sleep", "exam"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fitted(formula, table, *family, **options):
    return eb.fit(eb.from_formula(formula, table, *family, **options))


@pytest.mark.parametrize("name", CASES)
def test_an_analysis_agrees_with_its_peer_and_so_does_a_loaded_fit(name, tmp_path):
    case = CASES[name]
    path = next(path for folder in FOLDERS if (path := folder / case["file"]).exists())
    scope = {"eb": eb, "data": pd.read_csv(path)}
    (fit := eval(case["fit"], scope)).save(tmp_path / "fit.nc")
    for scope["fit"] in (fit, eb.load(tmp_path / "fit.nc")):
        for expression, expected in case["expect"].items():
            values = np.ravel(eval(expression, scope))
            assert_allclose(values, expected, case["tolerance"], err_msg=expression)


def test_the_t_prediction_interval_for_bcg_is_metafors():
    arms = {"successes": "cases", "trials": "vaccinated"}
    arms |= {"control_successes": "control_cases", "control_trials": "controls"}
    trials = eb.contrast(eb.datasets.load("bcg"), "log-risk-ratio", **arms)
    fit = eb.fit(eb.Normal("estimate", "se", data=trials, mean="~ latitude"))
    table = eb.means(fit, at={"latitude": 33}, errors="knapp-hartung")
    assert_allclose(table[["new_lower", "new_upper"]].iloc[0], [-1.37, -0.04], atol=0.005)
    assert eb.anova(fit, errors="knapp-hartung").statistic.item() == pytest.approx(12.591, abs=2e-3)
    pooled = eb.fit(eb.Normal("estimate", "se", data=trials))
    assert eb.egger(pooled).p.item() == pytest.approx(0.4512, abs=1e-3)
    texts = [label.get_text() for label in eb.plot_forest(pooled).child_axes[0].get_yticklabels()]
    assert texts[1].split() == ["-0.89", "[-2.01,", "0.23]", "5.1%"]


def test_type_three_tests_do_not_depend_on_the_reference_category():
    table = OATS.assign(high=np.where(OATS.nitrogen > 0.3, "high", "low"))
    first, second = (
        eb.anova(fitted(f"yield ~ {variety} * high + (1 | block)", table))
        for variety in ("variety", "relevel(variety, ref='Victory')")
    )
    assert_allclose(first.statistic, second.statistic)
    assert_allclose(first.statistic, [3.0692084, 56.9486639, 0.8666475], rtol=1e-4)  # lmerTest


def test_nested_fits_say_when_a_variance_is_on_its_boundary_and_others_are_refused():
    terms = "1 + (1 | subject)", "days + (1 | subject)", "days + (days | subject)", "I(days^2)"
    none, small, large, other = (fitted(f"reaction ~ {mean}", SLEEP) for mean in terms)
    table = eb.anova(none, small, large)
    assert table.df.tolist()[1:] == [1, 2]
    assert "cautious" in table.attrs["warnings"][1]
    with refused("not nested", "lacks its covariates"):
        eb.anova(other, large)
    with refused("not nested", "lacks its subject"):
        eb.anova(large, small)
    with refused("other rows"):
        eb.anova(fitted("reaction ~ 1", SLEEP[1:]), small)


def test_slopes_and_curves_are_those_of_the_predictions():
    fit = fitted("reaction ~ s(days) + (1 | subject)", SLEEP, "gamma")
    days = np.array([1.0, 4.5, 8])
    means, slopes = (eb.means(fit, "days", at={"days": days}, slope=x) for x in (None, "days"))
    low, middle, high = (fit.predict({"days": days + h}, effects=False) for h in (-0.01, 0, 0.01))
    assert_allclose(means[["estimate", "lower"]], middle[["estimate", "lower"]], rtol=5e-3)
    assert_allclose(slopes.estimate, (high.estimate - low.estimate) / 0.02, rtol=0.01)
    assert eb.plot_means(eb.means(fit, "days")).collections


def test_a_mean_that_cannot_be_estimated_is_refused():
    table = OATS.assign(high=OATS.nitrogen.gt(0.3).map({True: "y", False: "n"}))
    table = table[(table.variety != "Victory") | (table.high == "n")]
    fit = fitted("yield ~ variety * high + (1 | block)", table)
    with refused("cannot be estimated"):
        eb.means(fit, "variety")
    with refused("cannot be estimated"):
        eb.anova(fit)


def test_clusters_must_be_enough_and_independent():
    fit = eb.fit(model("estimates", "~ x + (1 | g)"))
    with refused("too few clusters: 2"):
        eb.coefficients(fit, errors="cr2", cluster=TABLE.g % 2)
    with refused("reach across the clusters"):
        eb.coefficients(fit, errors="robust", cluster="h")


def test_totals_and_their_benchmark_are_those_of_whole_matrices():
    fit = eb.fit(model("estimates"), interval="plug-in")
    x, z, of_effects = dense(fit)
    prior = z @ of_effects @ z.T + fit.prior["variance"] * np.eye(len(x))
    cov = prior - prior @ np.linalg.solve(prior + np.diag(TABLE.se**2), prior)
    weights = pd.get_dummies(TABLE.h).to_numpy().T * TABLE.n.to_numpy()
    mean, cov = weights @ column(fit), weights @ cov @ weights.T
    assert_allclose(eb.combine(fit, "n", by="h")[["estimate", "sd"]].T, [mean, np.diag(cov) ** 0.5])
    known, pull = eb.combine(fit, "n", by="h", total=900), cov.sum(axis=1) / cov.sum()
    assert_allclose(known.estimate, mean + pull * (900 - mean.sum()))
    assert_allclose(known.sd**2, np.diag(cov) - pull * cov.sum(axis=1))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: eb.fit(milk()),
        lambda: eb.fit(milk(), "quadrature"),
        lambda: eb.fit(milk(), "james-stein"),
        lambda: eb.fit(eb.Poisson("events", "n", data=TABLE, per=1000, spread="~ x")),
        lambda: eb.fit(pumps()),
        lambda: eb.fit(eb.Normal("y", "se", data=TABLE, prior="point-normal")),
        lambda: eb.fit(eb.Normal("y", "se", data=TABLE, by="top")),
        lambda: eb.fit(periodontal()),
        lambda: eb.fit(model("beta")),
        lambda: eb.fit(model("records", "~ x + (1 | g)"), "quadrature"),
        lambda: eb.fit(families.model("poisson, zeros")),
    ],
)
def test_a_total_has_the_error_of_the_joint_draws(fit):
    fit = fit()
    totals = fit.draws(8000, seed=0).to_numpy().reshape(8000, -1).sum(axis=1)
    table = eb.combine(fit)
    assert table.estimate.item() == pytest.approx(fit.to_frame().estimate.sum())
    assert table.sd.item() == pytest.approx(totals.std(), rel=0.1)  # it is to first order


def test_draws_of_effects_are_labelled():
    fit = eb.fit(model("records"))
    draws = fit.draws(2000, of="g", seed=0)
    assert draws.dims == ("draw", "level", "term")
    assert_allclose(draws.std("draw").to_numpy().ravel(), fit.effects["g"].sd, rtol=0.08)


def test_prasad_and_raos_error_is_the_true_one():
    table, rng = eb.area_means(fit := eb.fit(milk())), np.random.default_rng(0)
    mean, se, errors, claims = fit.internal.posterior.center(), column(fit, "se"), [], []
    for _ in range(300):
        truth = rng.normal(mean, fit.prior["variance"] ** 0.5)
        refit = eb.fit(fit.model.with_data(rng.normal(truth, se)), interval="plug-in")
        errors.append(np.mean((column(refit) - truth) ** 2))
        claims.append(eb.area_means(refit).mse.mean())
    gaps = np.subtract(errors, claims)
    assert abs(gaps.mean()) < 3.5 * gaps.std() / 300**0.5
    assert (table.mse > eb.fit(milk(), interval="plug-in").to_frame().sd.to_numpy() ** 2).all()


def test_an_area_that_is_sampled_whole_is_known_and_bad_populations_are_refused():
    whole = EXAM.groupby("school", as_index=False).reading.agg(size="size", reading="mean")
    fit = fitted("score ~ reading + (1 | school)", EXAM[(EXAM.school == 1) | (EXAM.index % 9 == 0)])
    first = eb.area_means(fit, whole).loc[1]
    assert (first.estimate, first.sd, first.mse) == pytest.approx((EXAM.score[:73].mean(), 0, 0))
    with refused("row 0", "5 members, and 73 sampled", "smaller than its sample"):
        eb.area_means(fit, whole.assign(size=5))
    with refused("its school is not in the population"):
        eb.area_means(fit, whole[1:])


def test_the_average_over_effects_is_their_integral():
    fit, x = eb.fit(model("single trials", "~ x + (x | g)")), np.array([-1.0, 0.5])
    level, coef = fit.prior["levels"]["g"], np.array([*fit.prior["coef"].values()])
    sd, design = np.array([*level["sd"].values()]), np.column_stack([x**0, x])
    spread = np.sqrt(np.diag(design @ (level["correlation"] * np.outer(sd, sd)) @ design.T))
    scores = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    table = fit.predict({"x": x}, effects="average")
    assert_allclose(table.estimate, expit(design @ coef + spread * scores).mean(axis=0), atol=2e-3)
    whole = eb.means(fit, over={"x": x, "size": [3, 1]}, weights="size")
    assert whole.estimate.item() == pytest.approx(np.average(table.estimate, weights=[3, 1]))


@pytest.mark.parametrize(
    "kind", ["normal, weights", "student", "gamma, zeros", "negative-binomial"]
)
def test_new_observations_are_inside_their_intervals_and_residuals_are_standard(kind):
    table, arguments, _ = families.simulated(kind, np.random.default_rng(0), 20, 60)
    fit, new = fitted("y ~ x + (1 | g)", table[::2], **arguments), table[1::2]
    limits = fit.predict(new.drop(columns="y"), observation=True)
    inside = np.mean((limits.lower <= new.y.to_numpy()) & (new.y.to_numpy() <= limits.upper))
    assert 0.95 - 4 * (0.05 / 600) ** 0.5 < inside < 0.995
    residuals = eb.residuals(fit)
    assert stats.kstest(residuals["quantile"], "norm").pvalue > 0.001
    assert_allclose(residuals.fitted + residuals.conditional, table.y[::2], atol=1e-9)
    without = fit.predict(table[::2], effects=False).estimate
    assert_allclose(residuals.marginal + without, table.y[::2], atol=1e-6)
    assert eb.plot_fitted(fit).lines


def test_a_report_with_levels_leads_with_the_groups(tmp_path):
    comparison = eb.compare(model("records", "~ x + (1 | g)"), full="quadrature", seed=0)
    page = comparison.report(tmp_path / "report.html").read_text(encoding="utf-8")
    order = [page.index(part) for part in ('id="verdict"', 'id="groups"', "Funnel", "The model<")]
    assert order == sorted(order)


def test_a_fit_prints_tables_and_a_pipe_keeps_its_line():
    text = repr(fit := fitted("reaction ~ days + (days | subject)", SLEEP))
    assert "\ndays " in text
    assert "\ncorrelation of Intercept and days " in text
    assert fit._repr_html_().count("<table") == 3
    assert "\nPrior: Intercept 251.4, days 10.47" in command("fit sleep").stdout


def test_each_analysis_has_its_command(tmp_path):
    cells = tmp_path / "cells.csv"
    pd.DataFrame({"subject": SLEEP.subject.unique(), "days": 4.5, "size": 100}).to_csv(
        cells, index=False
    )
    fit = fitted("reaction ~ days + (days | subject)", SLEEP)
    for line, key, expected in [
        ("coefficients sleep", "coefficients", eb.coefficients(fit).p),
        ("anova sleep", "tests", eb.anova(fit).p),
        ("anova sleep --against ~days+(1|subject)", "tests", None),
        ("means sleep --at days=0,9 --pairs", "means", eb.coefficients(fit).p[1:]),
        (f"means sleep --over {cells} --size size", "means", None),
        ("residuals sleep", "residuals", None),
        (f"standardize sleep --plot {tmp_path}/funnel.png", "groups", None),
        ("combine milk --for region --total 41", "sums", None),
        (f"area-means sleep --population {cells}", "areas", None),
        ("egger recidivism --errors cr2 --cluster study", "tests", None),
    ]:
        table = pd.DataFrame(command_json(line)[key])
        assert table.iloc[-1].notna().all()
        if expected is not None:
            assert_allclose(table.p, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 3, 4])
def test_tests_hold_their_size(number):
    rejected = inference_claims.runs_of(list(inference_claims.CLAIMS)[number], 400)
    assert np.abs(rejected.mean(axis=0)[-1] - 0.05) < 0.015 + 3 * (0.05 / 400) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("number", [5, 6, 7, 8, 9])
def test_intervals_cover(number):
    inside = inference_claims.runs_of(list(inference_claims.CLAIMS)[number], 50)[:, :2]
    assert np.all(np.nanmean(inside, axis=0) > 0.93 - 3 * np.nanstd(inside, axis=0) / 50**0.5)
