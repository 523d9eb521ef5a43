import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ebayes as eb

WAYS = {
    "arrays": lambda c: eb.Normal(c["y"], c["se"], data=c, mean="~ x"),
    "dict": lambda c: eb.Normal("y", "se", data=c, mean="~ x"),
    "dict of series": lambda c: eb.Normal(
        "y", "se", data={k: pd.Series(v, copy=False) for k, v in c.items()}, mean="~ x"
    ),
    "frame": lambda c: eb.Normal("y", "se", data=pd.DataFrame(c, copy=False), mean="~ x"),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_model_and_its_input_cannot_change_each_other(way):
    columns = dict(zip(("y", "se", "x"), np.random.default_rng(0).random((3, 9)), strict=True))
    before = {name: values.copy() for name, values in columns.items()}
    model = WAYS[way](columns)
    expected = eb.fit(model).to_frame()
    for name, values in columns.items():
        assert_array_equal(values, before[name])
        values += 1
    pd.testing.assert_frame_equal(eb.fit(model).to_frame(), expected)
