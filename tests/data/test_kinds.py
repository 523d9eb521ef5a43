"""A column's type is decided once, and kept. The data are simulated."""

import datetime
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from tests.support import column, command, command_json, refused

_rng = np.random.default_rng(1)
DAY = np.tile([0, 1, 2, 4, 7, 10, 14, 21], 12)
VISITS = pd.DataFrame({"patient": np.arange(96) // 8, "day": DAY})
VISITS["y"] = 3 + 0.4 * DAY + _rng.normal(0, 2, 12).repeat(8) + _rng.normal(size=96)
SLOPE = np.polyfit(DAY, VISITS.y, 1)[0]
DATES = pd.Timestamp("2024-03-15") + pd.to_timedelta(VISITS.day, unit="D")
SPANS = pd.to_timedelta(VISITS.day, unit="D")
DAYS_AS = {
    "floats": VISITS.day.astype(float).astype(object),
    "decimals": VISITS.day.map(Decimal),
    "numbers and text": VISITS.day.astype(object).mask(VISITS.day == 7, "7"),
    "datetimes": DATES,
    "dates": DATES.map(datetime.datetime.date),
    "zoned": DATES.dt.tz_localize("Europe/Berlin"),
    "zoned text": DATES.dt.tz_localize("Europe/Berlin").astype(str),
    "iso": DATES.dt.strftime("%Y-%m-%d"),
    "day first": DATES.dt.strftime("%d/%m/%Y"),
    "seconds": SPANS.astype("timedelta64[s]"),
    "nanoseconds": SPANS.astype("timedelta64[ns]"),
    "timedeltas": SPANS.astype(object),
}


def fitted(table, mean="~ day + (1 | patient)", **more):
    return eb.fit(eb.Normal("y", data=table, mean=mean, **more))


@pytest.mark.parametrize("kind", DAYS_AS)
def test_a_slope_is_for_one_day_in_the_fit_and_ever_after(kind, tmp_path):
    fit = fitted(table := VISITS.assign(day=DAYS_AS[kind]))
    assert fit.prior["coef"]["day"] == pytest.approx(SLOPE)
    assert bool(fit.warnings) == (kind in ("iso", "day first", "zoned text"))
    fit.save(tmp_path / "fit.nc")
    for own in (fit, eb.load(tmp_path / "fit.nc")):
        # The last row alone is 05/04/2024, which only the fitted table shows to be in April.
        assert_allclose(own.predict(table[-1:].drop(columns="y")).estimate, column(fit)[-1:])


@pytest.mark.parametrize("kind", ["decimals", "datetimes", "day first", "seconds"])
def test_so_it_is_on_partitions(kind):
    import dask

    with dask.config.set({"dataframe.convert-string": False}):
        parts = dd.from_pandas(VISITS.assign(day=DAYS_AS[kind]), npartitions=5)
        fit = eb.fit(eb.Normal("y", 1, data=parts, mean="~ day"))
    assert fit.prior["coef"]["day"] == pytest.approx(SLOPE)


@pytest.mark.parametrize(
    ("first", "later"),
    [("seconds", "nanoseconds"), ("datetimes", "iso"), ("iso", "zoned"), ("zoned", "dates")],
)
def test_new_rows_may_hold_the_same_times_in_another_type(first, later):
    fit = fitted(VISITS.assign(day=DAYS_AS[first]))
    new = VISITS.assign(day=DAYS_AS[later]).drop(columns="y")
    assert_allclose(fit.predict(new).estimate, column(fit))


@pytest.mark.parametrize(
    ("first", "later"), [("floats", "datetimes"), ("floats", "seconds"), ("iso", "floats")]
)
def test_but_not_another_kind(first, later):
    with refused("'day'"):
        fitted(VISITS.assign(day=DAYS_AS[first])).predict(VISITS.assign(day=DAYS_AS[later]))


def test_dates_through_the_commands(tmp_path):
    VISITS.assign(day=DAYS_AS["day first"]).to_csv(path := tmp_path / "visits.csv", index=False)
    flags = "--estimate", "y", "--mean", "~ day + (1 | patient)", "--save", tmp_path / "fit.nc"
    assert "write C(day)" in command("fit", path, *flags).stderr
    units = command_json("predict", tmp_path / "fit.nc", path)["units"]
    assert_allclose([unit["estimate"] for unit in units], column(fitted(VISITS)))


def test_dates_with_two_readings_are_no_covariate_but_may_be_categories():
    table = VISITS.assign(day=[f"0{1 + day % 3}/02/2024" for day in DAY])
    with refused("day or the month first", r"C\(day\)"):
        fitted(table)
    assert len(fitted(table, "~ C(day) + (1 | patient)").prior["coef"]) == 3


@pytest.mark.parametrize("term", ["I(day > '2024-03-20')", "I(day - start > 5)"])
@pytest.mark.parametrize("kind", ["datetimes", "day first"])
def test_dates_compare_as_dates(term, kind):
    table = VISITS.assign(day=DAYS_AS[kind], start=DATES[0])
    right = fitted(VISITS, "~ I(day > 5) + (1 | patient)")
    assert_allclose(column(fitted(table, f"~ {term} + (1 | patient)")), column(right))


def test_a_category_stays_one():
    fit = fitted(VISITS.astype({"day": "category"}))
    for kind in (int, float, str):
        new = VISITS.astype({"day": kind}).drop(columns="y")
        assert_allclose(fit.predict(new).estimate, column(fit))


def test_numbers_as_text_are_categories_and_it_says_so():
    fit = fitted(VISITS.astype({"day": str}))
    assert len(fit.prior["coef"]) == 8
    assert "numbers as text" in fit.warnings[0]


def test_every_group_of_by_has_the_type_of_the_whole_column():
    """Among one group's rows alone, the dates could have their month first."""
    table = VISITS.assign(day=DAYS_AS["day first"], late=DAY == 21)
    table.loc[table.late, "day"] = [f"{day:02}/04/2024" for day in range(1, 13)]
    fit = eb.fit(eb.Normal("y", 1, data=table, mean="~ day", by="late"))
    assert fit.prior[True]["coef"]["day"] == pytest.approx(
        np.polyfit(range(12), VISITS.y[7::8], 1)[0]
    )


SERIES = pd.DataFrame({"y": np.cumsum(_rng.normal(size=60)), "t": range(60)})
MONTHS = pd.period_range("2019-07", periods=60, freq="M")
QUARTERS = pd.period_range("2005Q3", periods=60, freq="Q")
WEEKS = pd.date_range("2020-06-01", periods=60, freq="7D")
PERIODS = [
    *(MONTHS.strftime(form) for form in ("%YM%m", "%b-%y", "%Y %b", "%m/%Y")),
    *(QUARTERS.strftime(form) for form in ("%Y Q%q", "Q%q %Y", "%Y-Q%q")),
    MONTHS.strftime("%Y%m").astype(int),
    MONTHS.strftime("%Y.%m").astype(float),
    QUARTERS.strftime("%Y.%q").astype(float),
    QUARTERS.strftime("%Y%q").astype(int),
    WEEKS.strftime("%G-W%V"),
    WEEKS.strftime("%G%V").astype(int),
    WEEKS.strftime("%Y%m%d").astype(int),
    WEEKS.tz_localize("America/New_York"),
    pd.date_range("2023-03-25", periods=60, freq="h", tz="Europe/Berlin"),
    pd.Index([f"{year}/{(year + 1) % 100:02}" for year in range(1965, 2025)]),
    pd.Index([f"{year}-{(year + 1) % 100:02}" for year in range(1965, 2025)]),
    pd.Index([f"{1990 + half // 2}H{1 + half % 2}" for half in range(60)]),
    pd.Index([f"Week {week}" for week in range(-2, 58)]),
    pd.CategoricalIndex(names := [f"{b}{a}" for a in "uvwxyz" for b in "jihgfedcba"], names, True),
    pd.to_timedelta(range(60), unit="D"),
]


@pytest.mark.parametrize("times", PERIODS, ids=lambda times: str(times[0]))
def test_periods_as_offices_spell_them_are_evenly_spaced(times, tmp_path):
    found = []
    for table in (SERIES, SERIES.assign(t=times)):
        fit = eb.fit(eb.Normal("y", 0.7, data=table[:56], mean="~ rw1(t)", prior="none"))
        fit.save(tmp_path / "fit.nc")
        forecast = eb.load(tmp_path / "fit.nc").predict(table[56:].drop(columns="y"))
        found.append(np.r_[column(fit), forecast.sd])
    assert_allclose(*found, rtol=1e-5)


def test_daily_dates_across_a_change_of_clocks_agree_with_glmmtmb():
    lags = np.abs(np.subtract.outer(range(60), range(60)))
    cov = (-0.7) ** lags + 0.09 * np.eye(60)
    y = np.random.default_rng(3).multivariate_normal(np.zeros(60), cov, method="cholesky")
    table = {"y": y, "day": pd.date_range("2023-03-01", periods=60, tz="Europe/Berlin")}
    fit = eb.fit(eb.Normal("y", 0.3, data=table, mean="~ ar1(day)", prior="none"), "ml")
    assert fit.prior["levels"]["ar1(day)"]["rho"] == pytest.approx(-0.7714, abs=0.002)


def test_ordered_visits_agree_with_glmmtmb_and_keep_their_names():
    cov = 0.7 ** np.abs(np.subtract.outer(range(11), range(11))) + 0.25 * np.eye(11)
    y = np.random.default_rng(8).multivariate_normal(np.zeros(11), cov, 25, method="cholesky")
    visit = pd.Categorical.from_codes([*range(11)] * 25, [f"V{i}" for i in range(1, 12)], True)
    table = {"patient": np.arange(275) // 11, "y": y.ravel(), "visit": visit}
    fit = eb.fit(eb.Normal("y", data=table, mean="~ ar1(visit | patient)"), "ml")
    assert fit.log_marginal == pytest.approx(-382.644, abs=0.002)
    assert fit.effects["ar1(visit | patient)"].level[10] == "0:V11"


@pytest.mark.parametrize("code", [-666666666, -999, -99, 999999])
@pytest.mark.parametrize("name", ["income", "y"])
def test_a_code_for_missing_is_named(code, name):
    table = VISITS.assign(income=_rng.normal(55_000, 12_000, 96).round())
    clean = eb.fit(eb.Normal("y", 1, data=table, mean="~ income"))
    table.loc[7, name] = code
    words = f"Column '{name}' holds {code} .row 7"
    assert not clean.warnings
    for data in (table, dd.from_pandas(table, npartitions=2)):
        fit = eb.fit(eb.Normal("y", 1, data=data, mean="~ income"))
        assert pd.Series(fit.warnings).str.contains(words).any()
    with pytest.warns(UserWarning, match=words):
        clean.predict(table)


def test_ordinary_nines_are_no_code():
    table = VISITS.assign(age=np.r_[99, _rng.integers(20, 90, 95)], change=np.r_[-99, DAY[1:] * -4])
    assert not eb.fit(eb.Normal("y", 1, data=table, mean="~ age + change")).warnings


def test_columns_that_were_not_named_are_not_used_or_passed_over_in_silence():
    table = eb.summarize(VISITS, "patient", "y")
    assert "columns 'df' and 'n'" in eb.fit(eb.Normal("estimate", "se", data=table)).warnings[0]
    merged = table.rename(columns={"n": "n_x"})
    assert "taken as known" in eb.fit(eb.Normal("estimate", "se", data=merged)).warnings[0]
    for said in ({"df": "df", "n": "n"}, {"df": np.inf}):
        assert not eb.fit(eb.Normal("estimate", "se", data=table, **said)).warnings
    odd = VISITS.assign(npartitions=1, data_vars=1, dims=1)
    assert_allclose(column(fitted(odd)), column(fitted(VISITS)))
