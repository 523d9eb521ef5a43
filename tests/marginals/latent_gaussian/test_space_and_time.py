"""Terms in space and time, against other programs and against whole matrices."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import ebayes as eb
from ebayes.marginals.latent_gaussian.marginal import starting
from ebayes.marginals.latent_gaussian.search import Objective, Trial
from ebayes.marginals.registry import join
from tests.marginals.latent_gaussian.panels import (
    MAP,
    MEANS,
    PANEL,
    covariance,
    fitted_covariance,
    panel_model,
)
from tests.marginals.latent_gaussian.tables import KINDS
from tests.marginals.latent_gaussian.test_peers import agree
from tests.support import ROOT, column, command, command_json, refused

CASES = json.loads((ROOT / "tests/cases/maps.json").read_text())
WHOLE = "~ x + (1 | top) + spatial(area) + rw2(year) + ar1(year | area)"


def located(name):
    paths = (ROOT / folder / name for folder in ("tests/cases/maps", "ebayes/datasets"))
    return next(path for path in paths if path.exists())


def matrix(prior, table):
    return np.column_stack([table.get(term, np.ones(len(table))) for term in prior["coef"]])


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    case = CASES[name]
    words = [located(word) if word.endswith(".csv") else word for word in case["args"]]
    fit = command_json("fit", located(case["file"]), *words)
    assert agree(case["expect"], fit["prior"] | {"log_marginal": fit["log_marginal"]})
    assert fit["converged"]
    assert fit["boundary"] == (name in ("infant_deaths_bym", "stimulation_ar1"))


@pytest.mark.parametrize("kind", ["estimates", "records"])
@pytest.mark.parametrize("mean", [*MEANS, WHOLE])
def test_normal_fits_and_forecasts_are_those_of_whole_matrices(kind, mean):
    fit = eb.fit(panel_model(kind, mean), "ml", interval="plug-in")
    new = pd.DataFrame({"area": [4, 0, 12, 9], "year": [2001, 2003, 2008, 2010], "x": 0.5})
    new = new.assign(top=new.area % 5, se=1.0)
    both, prior, count = pd.concat([PANEL, new]), fit.prior, len(PANEL)
    center = matrix(prior, both) @ [*prior["coef"].values()]
    truth = fitted_covariance(prior, both) + prior.get("variance", 0) * np.eye(len(both))
    noise = PANEL.se**2 if kind == "estimates" else np.full(count, prior["noise_sd"] ** 2)
    total = truth[:count, :count] + np.diag(noise)
    density = stats.multivariate_normal.logpdf(PANEL.y, center[:count], total)
    assert fit.log_marginal == pytest.approx(density, abs=1e-4)  # ρ stops 5e-7 short of its ends
    gain = np.linalg.solve(total, truth[:count]).T
    found = pd.concat([fit.to_frame(), fit.predict(new)])
    assert_allclose(found.estimate, center + gain @ (PANEL.y - center[:count]), atol=1e-4)
    assert_allclose(found.sd**2, np.diag(truth - gain @ truth[:count]), atol=1e-4)


@pytest.mark.parametrize("mean", MEANS[:4])
def test_reml_finds_the_peak_of_the_restricted_likelihood(mean):
    prior = eb.fit(panel_model("estimates", mean)).prior
    x, keys = matrix(prior, PANEL - [2000 * (name == "year") for name in PANEL]), prior["levels"]

    def loss(values):
        total = np.diag(PANEL.se**2 + values[0] ** 2)
        for key, sd in zip(keys, values[2:], strict=True):
            total = total + sd**2 * covariance(key, PANEL, np.tanh(values[1]))
        inner = x.T @ np.linalg.solve(total, x)
        left = PANEL.y - x @ np.linalg.solve(inner, x.T @ np.linalg.solve(total, PANEL.y))
        logs = np.linalg.slogdet(total)[1] + np.linalg.slogdet(inner)[1]
        return left @ np.linalg.solve(total, left) + logs

    rho = next((own["rho"] for own in keys.values() if "rho" in own), 0)
    ours = [
        prior["variance"] ** 0.5,
        np.arctanh(rho),
        *(v["sd"]["Intercept"] for v in keys.values()),
    ]
    assert loss(ours) <= optimize.minimize(loss, np.full(len(ours), 0.5)).fun + 1e-6


@pytest.mark.parametrize("mean", [MEANS[1], WHOLE])
def test_counts_have_the_dense_laplace_approximation(mean):
    fit = eb.fit(panel_model("no spread", mean))
    center = matrix(fit.prior, PANEL) @ [*fit.prior["coef"].values()]
    values, vectors = np.linalg.eigh(fitted_covariance(fit.prior, PANEL))
    z, u = vectors * np.sqrt(values.clip(0)), np.zeros(len(PANEL))
    for _ in range(50):
        rate = PANEL.n.to_numpy() * np.exp(center + z @ u)
        bend = np.eye(len(u)) + z.T * rate @ z
        u += np.linalg.solve(bend, z.T @ (PANEL.events - rate) - u).clip(-1, 1)
    height = stats.poisson.logpmf(PANEL.events, rate).sum() - u @ u / 2
    assert fit.log_marginal == pytest.approx(height - np.linalg.slogdet(bend)[1] / 2, abs=1e-4)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("kind", ["records", "beta", "log-normal", "single trials"])
def test_the_slope_in_rho_is_that_of_the_value(kind, restricted):
    system = join(panel_model(kind, "~ x + spatial(area) + ar1(year | area) + ar1(year)")).system
    objective, start = Objective(system, restricted, adjusted=restricted), starting(system, [0, 0])
    rho, step = np.array([0.8, -0.4]), 1e-4
    ends = [[Trial(objective, *start, rho + s * e).value for s in (step, -step)] for e in np.eye(2)]
    slopes = Trial(objective, *start, rho).model[1][len(system.directions) :][:2]
    assert_allclose(slopes, np.subtract(*np.transpose(ends)) / 2 / step, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_row_takes_all_the_terms_and_is_saved(kind, tmp_path):
    fit = eb.fit(panel_model(kind, WHOLE))
    assert fit.converged
    areas, years = fit.effects["spatial(area)"].set_index("level"), fit.effects["rw2(year)"]
    assert (areas.rows[4], years.rows[3], years.level[3]) == (0, 0, 2003)
    assert np.isfinite(areas[["estimate", "lower", "upper"]]).all(axis=None)
    sums = areas.estimate[[*range(9)]].sum(), areas.estimate[[9, 10, 11]].sum()
    assert_allclose([*sums, years.estimate.sum(), years.estimate @ range(8)], 0, atol=1e-8)
    shares = eb.variance_components(fit).set_index("level").share
    assert (shares.sum() == pytest.approx(1)) == (kind != "single trials")  # which have noise too
    spatial = fit.prior["levels"]["spatial(area)"]["share"]
    assert shares["spatial(area)"] / shares.sum() == pytest.approx(spatial)
    fit.save(tmp_path / "fit.nc")
    back, later = eb.load(tmp_path / "fit.nc"), PANEL.head(9).assign(year=2009)
    assert_frame_equal(back.effects["spatial(area)"], fit.effects["spatial(area)"], atol=1e-5)
    assert_frame_equal(back.predict(later), fit.predict(later), atol=1e-5)


@pytest.mark.parametrize(
    "times",
    [
        lambda t: t,
        lambda t: [f"{year}-06-30" for year in t],
        lambda t: pd.PeriodIndex(pd.Period("2020Q1") + (year - 2000) for year in t),
        lambda t: pd.Timestamp("2024-02-26") + pd.to_timedelta(7 * (t - 2000), "D"),
    ],
)
def test_dates_count_in_their_own_periods(times):
    plain = eb.fit(panel_model("estimates", MEANS[1]))
    dated = PANEL.assign(year=times(PANEL.year)).sample(frac=1, random_state=0)
    fit = eb.fit(panel_model("estimates", MEANS[1], dated))
    assert_allclose(column(fit), column(plain)[dated.index], atol=1e-6)
    rhos = [own.prior["levels"]["ar1(year | area)"]["rho"] for own in (fit, plain)]
    assert rhos[0] == pytest.approx(rhos[1], abs=1e-6)


def test_uneven_times_count_by_their_gaps_in_any_unit():
    uneven = PANEL.assign(year=PANEL.year + np.random.default_rng(0).uniform(0, 0.9, len(PANEL)))
    fit = eb.fit(panel_model("estimates", MEANS[1], uneven), "ml")
    total = fitted_covariance(fit.prior, uneven) + np.diag(uneven.se**2 + fit.prior["variance"])
    center = matrix(fit.prior, uneven) @ [*fit.prior["coef"].values()]
    assert fit.log_marginal == pytest.approx(
        stats.multivariate_normal.logpdf(uneven.y, center, total)
    )
    seconds = eb.fit(
        panel_model("estimates", MEANS[1], uneven.assign(year=uneven.year * 3e7)), "ml"
    )
    assert_allclose(column(seconds), column(fit), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"events": PANEL.events // 25},
        {"events": PANEL.events.where(PANEL.index != 7, 100_000)},
        {"n": PANEL.n * 10.0 ** (PANEL.area % 7), "events": PANEL.events * 10 ** (PANEL.area % 7)},
        {"n": 10, "events": 5},
    ],
    ids=["zeros", "one wild", "sizes a millionfold apart", "ties"],
)
@pytest.mark.parametrize("mean", ["~ spatial(area) + rw1(year)", "~ ar1(year | area)"])
def test_awkward_counts_give_settled_fits(mean, change):
    fit = eb.fit(panel_model("gamma", mean, PANEL.assign(**change)))
    table = fit.to_frame()
    assert fit.converged
    assert ((table.lower >= 0) & (table.lower <= table.estimate) & (table.upper < np.inf)).all()


def test_backtest_scores_forecasts_against_the_last_values(tmp_path):
    before, after = PANEL[PANEL.year < 2007], PANEL[PANEL.year == 2007]
    fit = eb.fit(panel_model("gamma", "~ x + spatial(area) + ar1(year | area)", before))
    loss, seen = eb.backtest(fit, after).methods.set_index("method").loss, after.events / after.n
    ahead = fit.predict(after.drop(columns="events")).estimate.to_numpy()
    last = (before.events / before.n).groupby(before.area).last()[after.area].to_numpy()
    assert_allclose(loss[["raw", "ml"]], [((own - seen) ** 2).sum() for own in (last, ahead)])
    for name, table in {"before": before, "after": after, "map": MAP}.items():
        table.convert_dtypes().to_csv(tmp_path / f"{name}.csv", index=False)
    flags = "--count", "events", "--exposure", "n", "--mean", fit.model.formula
    flags += "--neighbours", tmp_path / "map.csv"
    found = command_json(
        "backtest", tmp_path / "before.csv", *flags, "--later", tmp_path / "after.csv"
    )
    assert {own["method"]: own["loss"] for own in found["methods"]}["ml"] == pytest.approx(
        loss["ml"]
    )
    assert (
        command("fit", tmp_path / "before.csv", *flags, "--save", tmp_path / "f.nc").exit_code == 0
    )
    after.drop(columns="events").to_csv(tmp_path / "next.csv", index=False)
    units = command_json("predict", tmp_path / "f.nc", tmp_path / "next.csv")["units"]
    assert_allclose([own["estimate"] for own in units], ahead, rtol=1e-5)


def test_groups_of_by_each_have_the_whole_map():
    halves = PANEL.assign(half=PANEL.year > 2003)
    fit = eb.fit(panel_model("gamma", MEANS[0], halves, by="half"))
    alone = eb.fit(panel_model("gamma", MEANS[0], halves[halves.half]))
    assert_allclose(column(fit)[halves.half], column(alone), rtol=1e-6)
    assert len(fit.effects["spatial(area)"]) == 26
    assert "spatial correlation (p-value)" in set(eb.diagnose(fit).check)


def test_diagnose_finds_the_correlation_that_a_term_would_remove():
    def failed(line):
        return [own["check"] for own in command_json(*line)["checks"] if not own["ok"]]

    assert failed(["diagnose infant_deaths --mean", "~ 1"]) == ["spatial correlation (p-value)"]
    assert "spatial correlation (p-value)" not in failed(["diagnose infant_deaths"])
    rng, times = np.random.default_rng(0), np.arange(12)
    y = rng.multivariate_normal(0 * times, 0.7 ** np.abs(times - times[:, None]), 30).ravel()
    table = {"y": rng.normal(y, 0.3), "t": np.tile(times, 30), "g": np.arange(360) // 12}
    for mean, ok in (
        ("~ t + (1 | g)", False),
        ("~ rw1(t) + (1 | g)", False),
        ("~ ar1(t | g)", True),
    ):
        checks = eb.diagnose(eb.fit(eb.Normal("y", 0.3, data=table, mean=mean))).set_index("check")
        assert checks.ok["serial correlation (p-value)"] == ok
        assert ok or "Add ar1(t | g)" in checks.advice["serial correlation (p-value)"]


@pytest.mark.parametrize(
    ("mean", "change", "words"),
    [
        ("~ x:spatial(area)", {}, ["cannot read the term"]),
        ("~ ar1(year + 1)", {}, ["cannot read the term"]),
        ("~ rw1(when)", {}, ["no column called 'when'"]),
        ("~ rw1(year)", {"year": PANEL.year.where(PANEL.index != 5)}, ["row 5", "is missing"]),
        ("~ rw1(year)", {"year": [*PANEL.year[:-1], "late"]}, ["row", "'late'", "not a number"]),
        ("~ ar1(year)", {"year": "03/04/2020"}, ["row 0", "2024-03-31"]),
        ("~ ar1(year)", {"year": ["2020-02-30", *["2020-01-01"] * (len(PANEL) - 1)]}, ["row 0"]),
        ("~ ar1(year | area)", {"year": PANEL.area}, ["No series", "two times"]),
        ("~ rw2(year)", {"year": PANEL.year % 3}, ["4 different times"]),
        ("~ C(year) + rw1(year)", {}, ["repeats covariates"]),
    ],
)
def test_terms_that_cannot_be_fitted_are_refused(mean, change, words):
    with refused(*words):
        eb.fit(panel_model("estimates", mean, PANEL.assign(**change)))


def test_forecasts_refuse_what_the_fit_cannot_place():
    fit = eb.fit(panel_model("estimates", MEANS[3]))
    for change, words in (({"area": 40}, "not in `neighbours=`"), ({"year": 2008.5}, "between")):
        with refused("row 0", words):
            fit.predict(PANEL.head(1).assign(**change))
    with refused("one plain grouping factor"):
        eb.fit(panel_model("gamma", MEANS[0]), nodes=9)
