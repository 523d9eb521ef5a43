import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from examples.published.figure import PRINTED
from tests.support import column, command, command_json, refused

RNG = np.random.default_rng(0)
RECORDS = pd.DataFrame(
    {
        "unit": RNG.choice(["q", "b", "k"], 240),
        "x": RNG.normal(size=240),
        "arm": RNG.choice(["new", "control"], 240),
    }
)
RECORDS["y"] = RECORDS.x + RNG.standard_t(5, 240)
RECORDS["time"] = RNG.exponential(np.exp(-0.5 * RECORDS.x)).round(1) + 0.1
RECORDS["died"] = (RNG.random(240) < 0.7).astype(int)
ONE = RECORDS.query("unit == 'b'")
CASES = {
    "mean": {"value": "y"},
    "huber": {"value": "y"},
    "correlation": {"value": "y", "x": "x"},
    "fisher-z": {"value": "y", "x": "x"},
    "slope": {"value": "y", "x": "x"},
    "robust-slope": {"value": "y", "x": "x"},
    "difference": {"value": "y", "arm": "arm"},
    "survival": {"value": "time", "event": "died", "at": 1},
    "cox": {"value": "time", "event": "died", "x": "x"},
}


def one(data, statistic, error=None, **options):
    options = CASES.get(statistic, {}) | options if data is ONE else options
    return eb.summarize(data, None, statistic=statistic, error=error, seed=0, **options).iloc[0]


def test_law_schools():
    case, schools = PRINTED["law_schools"], eb.datasets.load("law_schools")
    found = one(schools, "correlation", "jackknife", value="gpa", x="lsat")
    assert_allclose(
        [found.estimate, found.se],
        [case["correlation"], case["jackknife_se"]],
        atol=case["tolerance"],
    )
    # Efron's figure came from 1,000 resamples, so it is one draw from these.
    errors = eb.summarize(
        pd.concat([schools.assign(u=i) for i in range(100)]),
        "u",
        "gpa",
        "correlation",
        "bootstrap-68",
        x="lsat",
        seed=0,
    ).se
    assert errors.mean() == pytest.approx(case["bootstrap_half_68"], abs=3 * errors.std())
    assert errors.mean() == pytest.approx(0.133, abs=0.0005 + 4.5 * errors.sem())


def test_microbe_swabs():
    case, swabs = (
        PRINTED["microbe_swabs"],
        eb.datasets.load("microbe_swabs").sort_values("microbes"),
    )
    assert one(swabs, "mean", value="microbes").estimate == pytest.approx(
        case["mean"], abs=case["tolerance"]
    )
    for dropped, name in enumerate(["", "_without_largest", "_without_two_largest"]):
        found = one(swabs[: len(swabs) - dropped], "huber", value="microbes", clip=10)
        assert found.estimate == pytest.approx(case["huber_c10" + name], abs=case["tolerance"])


def test_heart_transplants():
    case, patients = PRINTED["heart_transplants"], eb.datasets.load("heart_transplants")
    found = eb.summarize(patients, None, "days", "survival", event="died", at=[3, 10])
    assert_allclose(
        found.estimate, [case["survival_at_3"], case["survival_at_10"]], atol=case["tolerance"]
    )


def test_mice():
    found = one(
        eb.datasets.load("mice"),
        "difference",
        value="cell_count",
        arm="inoculated",
        alternative="greater",
    )
    assert found.p_value == pytest.approx(PRINTED["mice"]["one_sided_p"], abs=5e-6)
    assert found.p_value * PRINTED["mice"]["partitions"] == pytest.approx(1608)


def test_estimates_and_analytic_errors_agree_with_other_libraries():
    line, cox = stats.linregress(ONE.x, ONE.y), sm.PHReg(ONE.time, ONE[["x"]], ONE.died).fit()
    curve, arms = sm.SurvfuncRight(ONE.time, ONE.died), ONE.groupby("arm").y
    last, gap = np.searchsorted(curve.surv_times, 1, "right") - 1, arms.mean().diff().iloc[1]
    for name, expected in {
        "mean": (ONE.y.mean(), ONE.y.sem()),
        "fisher-z": (np.arctanh(line.rvalue), (len(ONE) - 3) ** -0.5),
        "slope": (line.slope, line.stderr),
        "difference": (gap, np.hypot(*arms.sem())),
        "survival": (curve.surv_prob[last], curve.surv_prob_se[last]),
        "cox": (np.asarray(cox.params)[0], np.asarray(cox.bse)[0]),
    }.items():
        assert_allclose(one(ONE, name)[["estimate", "se"]].astype(float), expected, rtol=1e-6)
    assert one(ONE, "median", value="y").estimate == ONE.y.median()
    peer = sm.RLM(ONE.y, sm.add_constant(ONE.x), sm.robust.norms.HuberT()).fit(
        scale_est=lambda *_: 1, tol=1e-12, conv="coefs", update_scale=False
    )
    assert one(ONE, "robust-slope", clip=1.345 * peer.scale).estimate == pytest.approx(
        peer.params["x"]
    )


@pytest.mark.parametrize("name", CASES)
def test_jackknife_equals_leaving_rows_out_and_the_errors_agree(name):
    options = CASES[name] | ({"clip": 1.5} if name in ("huber", "robust-slope") else {})
    rest = pd.concat([ONE.drop(index=i).assign(unit=i) for i in ONE.index])
    if name == "difference":
        expected = one(ONE, name).se
    else:
        without = eb.summarize(
            rest, "unit", statistic=name, error="bootstrap", resamples=10, seed=0, **options
        ).estimate
        expected = np.sqrt((len(ONE) - 1) * without.var(ddof=0))
    assert one(ONE, name, "jackknife", **options).se == pytest.approx(expected, rel=1e-6)
    # The others differ from it by terms of relative size 1/√n.
    smoothed = [] if name in ("survival", "cox") else ["smoothed-bootstrap"]
    for error in ["infinitesimal-jackknife", "bootstrap", "bootstrap-68", *smoothed]:
        assert one(ONE, name, error, **options).se == pytest.approx(
            expected, rel=2 / len(ONE) ** 0.5
        )


@pytest.mark.parametrize("error", ["bootstrap", "smoothed-bootstrap", "infinitesimal-jackknife"])
def test_errors_of_the_mean_have_their_known_value(error):
    found = one(ONE, "mean", error, resamples=50_000).se
    assert found == pytest.approx(ONE.y.std(ddof=0) / len(ONE) ** 0.5, rel=4.5 / 100_000**0.5)


def test_own_function_equals_the_named_statistic():
    own = one(ONE, lambda y, x: np.corrcoef(y, x)[0, 1], "bootstrap", value="y", x="x")
    assert own.se == pytest.approx(one(ONE, "correlation", "bootstrap").se)


@pytest.mark.parametrize("statistic", ["median", np.median])
def test_no_jackknife_for_the_median(statistic):
    with refused("not valid for", "median", "Use bootstrap"):
        one(ONE, statistic, "jackknife", value="y")


def test_self_consistency_equals_kaplan_meier_under_right_censoring():
    data, times = ONE.assign(until=ONE.time.where(ONE.died == 1)), [0.15, 0.5, 1, 2]
    own = eb.summarize(
        data, None, "time", "survival", until="until", at=times, resamples=10, seed=0
    )
    assert_allclose(
        own.estimate,
        eb.summarize(data, None, "time", "survival", event="died", at=times).estimate,
        atol=1e-7,
    )


@pytest.mark.slow
def test_left_and_right_censoring_give_the_isotonic_estimate():
    from scipy.optimize import isotonic_regression

    visit = np.arange(1.0, 41)
    dead = np.random.default_rng(0).exponential(20, 40) < visit
    data = pd.DataFrame(
        {"alive": np.where(dead, np.nan, visit), "dead": np.where(dead, visit, np.nan)}
    )
    found = eb.summarize(
        data, None, "alive", "survival", until="dead", at=visit[::6], resamples=10, seed=0
    )
    assert_allclose(found.estimate, 1 - isotonic_regression(dead).x[::6], atol=1e-4)


def test_small_units_keep_their_rows_flagged():
    data = pd.DataFrame({"u": list("baabccdd"), "y": [1, 5, None, 3, 2, 2, None, None]})
    for error in ("jackknife", "bootstrap"):
        table = eb.summarize(data, "u", "y", error=error, seed=0)
        assert table.unit.tolist() == list("bacd")
        assert table.n.tolist() == [2, 1, 2, 0]
        assert table.flagged.tolist() == table.se.isna().tolist() == [False, True, True, True]
        assert [text[:8] for text in table.attrs["warnings"]] == [
            "Left out",
            "No error",
            "With und",
        ]
    pooled = eb.summarize(data, "u", "y", "pooled-mean")
    assert_allclose(pooled.se[:3], [0.5**0.5, 1, 0.5**0.5])
    assert set(pooled.df) == {2}


def test_survival_without_deaths_or_follow_up():
    data = pd.DataFrame({"u": list("aaaabb"), "t": [9, 8, 7, 6, 1, 2], "died": 0})
    table = eb.summarize(data, "u", "t", "survival", event="died", at=5)
    assert table.estimate[0] == 1
    assert table.se[0] > 0.1
    assert table.flagged.tolist() == [False, True]


def test_summarize_then_fit_in_one_pipeline(tmp_path):
    RECORDS.to_csv(tmp_path / "r.csv")
    line = "{0} -m ebayes summarize r.csv --unit unit --value y --statistic pooled-mean"
    line += " | {0} -m ebayes fit - --format json"
    output = subprocess.check_output(line.format(sys.executable), shell=True, cwd=tmp_path)
    table = eb.summarize(RECORDS, "unit", "y", "pooled-mean")
    fit = eb.fit(eb.Normal("estimate", "se", df=237, data=table))
    assert_allclose([row["estimate"] for row in json.loads(output)["units"]], column(fit))
    found = command_json(
        "summarize - --unit unit --value y --error jackknife", stdin=RECORDS.to_csv()
    )
    assert list(found["units"][0])[:4] == ["unit", "estimate", "se", "n"]
    assert (
        "needs --x"
        in command("summarize - --value y --statistic slope", stdin=RECORDS.to_csv()).stderr
    )


def test_optimism_of_the_linear_discriminant():
    """Efron (1979, section 4) found it to be 0.062 for 10 + 10 points."""
    rng, y = np.random.default_rng(0), np.repeat([0, 1], 10)
    samples = rng.normal(size=(400, 20, 2)) + np.outer(y - 0.5, [1, 0])
    found = pd.DataFrame([eb.optimism(x, y, resamples=15, seed=rng) for x in samples])
    for name in ("cross_validation", "bootstrap"):
        assert found[name].mean() == pytest.approx(0.062, abs=4.5 * found.cross_validation.sem())
    assert found.cross_validation.std() > found.bootstrap.std()
