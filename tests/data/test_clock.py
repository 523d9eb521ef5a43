import numpy as np
import pandas as pd
import pytest

import ebayes as eb
from tests.support import refused


def effects(days, spelling):
    table = {"y": np.sin(np.arange(len(days))), "day": days.strftime(spelling)}
    return eb.fit(eb.Normal("y", 0.2, data=table, mean="~ rw1(day)")).effects["rw1(day)"]


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"])
def test_dates_that_have_one_reading(spelling):
    days = pd.date_range("2024-01-06", periods=8, freq="7D")
    assert effects(days, spelling).equals(effects(days, "%Y-%m-%d"))


def test_dates_that_have_two_are_refused():
    with refused("'day' could have the day or the month first"):
        effects(pd.date_range("2024-01-01", periods=8), "%d/%m/%Y")
