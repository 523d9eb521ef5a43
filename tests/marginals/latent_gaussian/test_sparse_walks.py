"""A walk that lists only the periods with rows is the walk on all periods. Data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.core.reading import new_rows
from ebayes.terms import time
from tests.support import column

KEY = "rw1(day | patient)"


def visits(patients, days):
    rng = np.random.default_rng(0)
    day = np.sort([rng.choice(days, 5, replace=False) for _ in range(patients)])
    walk = np.cumsum(rng.normal(0, 0.2, day.shape) * np.diff(day, prepend=0) ** 0.5, axis=1).ravel()
    table = {"patient": np.arange(walk.size) // 5, "day": day.ravel(), "y": rng.normal(walk, 0.7)}
    return pd.DataFrame(table).assign(count=rng.poisson(np.exp(1 + walk / 3)))


@pytest.mark.parametrize(
    "model",
    [
        lambda table: eb.Normal("y", data=table, mean=f"~ {KEY} + (1 | patient)"),
        lambda table: eb.Poisson("count", data=table, mean=f"~ {KEY}"),
    ],
)
def test_fits_effects_and_forecasts_are_the_same(model, monkeypatch):
    table = visits(30, 200)
    new = {"patient": [0, 0, 3, 99, 99, 98], "day": [50, 400, -7, 3, 220, -20]}
    whole = eb.fit(model(table))
    monkeypatch.setattr(time, "_MANY", 0)
    thin = eb.fit(model(table))
    assert len(thin.effects[KEY]) == 150 < len(whole.effects[KEY])
    assert thin.log_marginal == pytest.approx(whole.log_marginal, abs=1e-6)
    assert_allclose(column(thin, "upper"), column(whole, "upper"), rtol=1e-5)
    seen = whole.effects[KEY].query("rows > 0")
    assert_allclose(thin.effects[KEY].sd, seen.sd, rtol=1e-5)
    assert_allclose(thin.predict(new).upper, whole.predict(new).upper, rtol=1e-5)


def test_many_patients_on_their_own_days_cost_what_their_rows_do(tmp_path):
    fit = eb.fit(eb.Normal("y", data=visits(2000, 1000), mean=f"~ {KEY}"))
    assert len(fit.model.design.levels[0].labels) == 10_000 + 2000
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(eb.load(tmp_path / "fit.nc").effects[KEY], fit.effects[KEY])


def test_a_far_forecast_adds_one_effect_whose_variance_grows_with_the_gap():
    table = {"day": pd.date_range("2020-01-01", periods=50), "y": visits(10, 99).y}
    model = eb.Normal("y", 0.5, data=table, mean="~ rw1(day)", prior="none")
    fit, far = eb.fit(model, interval="plug-in"), pd.DataFrame({"day": ["2200-01-01"]})
    days = np.array(["2020-02-19", "2020-02-20", "2200-01-01"], "datetime64[D]")
    last, next_, distant = fit.predict({"day": days.astype(str)}).sd ** 2
    assert distant - last == pytest.approx((next_ - last) * (days[2] - days[0]).astype(int))
    rows = new_rows(model, far, {})
    assert len(model.for_rows(rows).design.levels[0].labels) == 51
