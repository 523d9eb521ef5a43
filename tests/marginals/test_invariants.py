"""What must hold for any data."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ebayes as eb
from tests.support import column

METHODS = st.sampled_from(
    ["reml", "ml", "moments", "adm", "james-stein", "efron-morris", "carter-rolph"]
)
SIZES = st.integers(1, 300)


def rows(*columns):
    return st.lists(st.tuples(*columns), min_size=5, max_size=12).map(np.array)


def check_between(fit):
    raw, center = column(fit, "observed"), fit.internal.posterior.center()
    slack = 1e-9 * column(fit, "se")
    assert np.all(column(fit) >= np.minimum(raw, center) - slack)
    assert np.all(column(fit) <= np.maximum(raw, center) + slack)
    assert np.all((column(fit, "lower") <= column(fit)) & (column(fit) <= column(fit, "upper")))


@given(rows(st.integers(-500, 500), SIZES), METHODS, st.integers(-8, 8), st.randoms())
def test_normal_estimates_follow_order_scale_and_shift(data, method, power, random):
    (y, se), order, scale = data.T, random.sample(range(len(data)), len(data)), 10.0**power
    fit = eb.fit(eb.Normal(y, se), method)
    other = eb.fit(eb.Normal((y[order] + 1000) * scale, se[order] * scale), method)
    for name in ("estimate", "lower", "upper"):
        assert_allclose(column(other, name) / scale, column(fit, name)[order] + 1000, atol=1e-3)
    check_between(fit)


@settings(max_examples=20)
@given(
    rows(st.integers(0, 60), SIZES),
    st.sampled_from([eb.Binomial, eb.Poisson]),
    st.sampled_from(["ml", "moments", "adm"]),
    st.integers(-8, 8),
)
def test_count_estimates_follow_order_and_exposure(data, family, method, power):
    count, size = data[:, 0], data.sum(axis=1)
    scale = 10.0**power if family is eb.Poisson else 1
    fit = eb.fit(family(count, size), method, interval="plug-in")
    other = eb.fit(family(count[::-1], size[::-1] * scale), method, interval="plug-in")
    assert_allclose(column(other)[::-1] * scale, column(fit), rtol=1e-5, atol=1e-9)
    check_between(fit)
