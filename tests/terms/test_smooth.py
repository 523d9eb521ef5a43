import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import ebayes as eb
from ebayes.terms.smooth import Smooth
from tests.support import ROOT


def simulated(rng, count=200):
    x = rng.uniform(0, 3, count)
    return pd.DataFrame({"x": x, "y": rng.normal(np.sin(2 * x), 0.5)})


def test_the_columns_are_scipys_b_splines():
    table, term = pd.DataFrame({"x": np.linspace(2, 7, 33)}), Smooth()
    term.labels = term.learn(table)
    expected = BSpline.design_matrix(table.x, 2 + np.arange(-3, 24) / 4, 3)
    assert_allclose(term.columns(table).toarray(), expected.toarray(), atol=1e-12)


def test_contraception_has_mgcvs_curve():
    """Its basis is another, so the two agree only to 2%."""
    table = pd.read_csv(ROOT / "tests/cases/levels/contraception.csv")
    fit = eb.fit(eb.from_formula("use ~ s(age) + (1 | district)", table, "binomial"))
    curve = fit.predict(pd.DataFrame({"age": [-10, -5, 0, 5, 10, 15]}), effects=False).estimate
    assert_allclose(curve, [0.2669262, 0.4117232, 0.4848225, 0.4732668, 0.4126864, 0.2798306], 0.02)


def test_the_origin_and_the_unit_do_not_matter_and_the_curve_goes_on_straight():
    table = simulated(np.random.default_rng(0))
    fit = eb.fit(eb.from_formula("y ~ s(x)", table))
    dates = pd.Timestamp("2020") + pd.to_timedelta(1000 * table.x, "D")
    for x in (1e9 + 1e6 * table.x, dates):
        other = eb.fit(eb.from_formula("y ~ x + s(x)", table.assign(x=x)))
        assert_allclose(other.units.estimate, fit.units.estimate, atol=1e-5)
    beyond = fit.predict(pd.DataFrame({"x": [3.5, 4, 4.5]}))
    assert np.diff(beyond.estimate, 2)[0] == pytest.approx(0, abs=1e-9)
    assert beyond.sd.is_monotonic_increasing


def test_intervals_cover_the_curve():
    rng, shares = np.random.default_rng(1), []
    for _ in range(count := 30):
        table = simulated(rng)
        units, truth = eb.fit(eb.from_formula("y ~ s(x)", table)).to_frame(), np.sin(2 * table.x)
        shares.append(np.mean((units.lower <= truth) & (truth <= units.upper)))
    assert np.mean(shares) > 0.95 - 3 * np.std(shares) / count**0.5


@pytest.mark.parametrize(
    ("x", "words"),
    [
        ([1, 2, 3] * 4, "4 different values, and there are 3"),
        (list("abcd") * 3, "one column of numbers"),
        ([*range(11), np.nan], "row 11: column 'x' is missing"),
    ],
)
def test_bad_columns_are_refused(x, words):
    with pytest.raises(eb.InputError, match=words):
        eb.from_formula("y ~ s(x)", {"x": x, "y": np.arange(12.0) % 5})
