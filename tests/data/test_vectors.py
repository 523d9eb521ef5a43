import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ebayes as eb
from tests.support import HARD, column, command_json, refused, vectors

Y, COV = vectors(14, 3)
SE = np.sqrt(np.einsum("ncc->nc", COV)) + 0 * Y
UNITS, NAMES = [f"u{i}" for i in range(14)], ["math", "art", "gym"]
COORDS = {"unit": UNITS, "category": NAMES}
X = np.linspace(0, 1, 14)
LONG = pd.DataFrame(
    {
        "who": np.repeat(UNITS, 3),
        "what": NAMES * 14,
        "y": Y.ravel(),
        "se": SE.ravel(),
        "x": X.repeat(3),
    }
    | {f"v{c}": COV[:, :, c].ravel() for c in range(3)}
)
KEYS = {"unit": "who", "category": "what"}


def expected(**errors):
    return eb.fit(eb.MultiNormal(Y, **errors, **COORDS, data={"x": X}, mean="~ x")).units


def test_every_form_gives_the_same_fit():
    y, se = (xr.DataArray(values, COORDS) for values in (Y, SE))
    wide = pd.DataFrame(np.column_stack([Y, SE, X]), UNITS, [*NAMES, *"abcx"])
    for model in (
        eb.MultiNormal("y", "se", data=LONG.dropna(), **KEYS, mean="~ x"),
        eb.MultiNormal(y.T, se[::-1, ::-1], data={"x": X}, mean="~ x"),
        eb.MultiNormal(
            "y", "se", data=xr.Dataset({"y": y, "se": se, "x": ("unit", X)}), mean="~ x"
        ),
        eb.MultiNormal(NAMES, list("abc"), data=wide, mean="~ x"),
        eb.MultiNormal(wide[NAMES], wide[list("abc")][::-1], data=wide, mean="~ x"),
    ):
        xr.testing.assert_allclose(eb.fit(model).units.sel(COORDS), expected(se=SE), atol=1e-6)


def test_long_form_covariances_in_python_and_on_the_command_line():
    fit = eb.fit(eb.MultiNormal("y", cov=["v0", "v1", "v2"], data=LONG, **KEYS, mean="~ x"))
    xr.testing.assert_allclose(fit.units, expected(cov=COV), atol=1e-6)
    flags = "fit - --estimate y --cov v0,v1,v2 --unit who --category what --mean ~x"
    found = command_json(flags, stdin=LONG.to_csv(index=False))
    assert found["prior"]["categories"] == NAMES
    assert_allclose(found["prior"]["covariance"], fit.prior["covariance"], rtol=1e-5)
    assert [(row["unit"], row["category"]) for row in found["units"]] == [
        *zip(LONG.who, LONG.what, strict=True)
    ]


def test_predict_serves_any_form_and_any_order_of_categories():
    fit = eb.fit(eb.MultiNormal("y", "se", data=LONG, **KEYS))
    own = column(fit)[:2].ravel()
    assert_allclose(fit.predict(LONG[:6].iloc[[2, 0, 1, 5, 4, 3]]).estimate, own)
    assert_allclose(fit.predict(Y[:2], SE[:2]).estimate, own)
    assert_allclose(fit.predict(Y[:2, ::-1], SE[:2, ::-1], category=NAMES[::-1]).estimate, own)
    assert_allclose(fit.predict().estimate, fit.prior["mean"])
    with refused("no category music", "math, art, gym"):
        fit.predict(LONG[:1].assign(what="music"))


def test_covariance_that_is_none_is_refused_by_unit():
    y, cov = vectors(6, 2, missing=0)
    for matrix, words in [
        (HARD["covariance that is none"]["cov"], "not symmetric"),
        ([[1, 2], [2, 1]], "negative eigenvalue"),
    ]:
        cov[4] = matrix
        with refused("row 4 \\(e, ", words):
            eb.MultiNormal(y, cov=cov, unit=list("abcdef"))
    cov[4] = 1
    fit = eb.fit(eb.MultiNormal(y, cov=cov))
    assert fit.converged
    assert np.diff(column(fit)[4]) == pytest.approx(np.diff(y[4]))  # that difference is exact


def test_bad_input_names_the_place_and_the_cure():
    with refused("row 42 \\(u0\\)", "row 0 also has category math", "one row for each"):
        eb.MultiNormal("y", "se", data=pd.concat([LONG, LONG[:1]], ignore_index=True), **KEYS)
    with refused("row 1 \\(u0, art\\)", "covariates differ"):
        eb.MultiNormal("y", "se", data=LONG, **KEYS, mean="~ v0")
    with refused("Did you mean 'what'"):
        eb.MultiNormal("y", "se", data=LONG, unit="who", category="wat")
    with refused("`category=`"):
        eb.MultiNormal("y", "se", data=LONG, unit="who")
    with refused("`se=` has the shape \\(14, 2\\)", "\\(14, 3\\)"):
        eb.MultiNormal(Y, SE[:, :2])
    with refused("row 1 \\(1, 0\\): 9 successes in 5 trials"):
        eb.MultiBinomial([[1, 2], [9, 1]], 5)
    with refused("in gym there are 0", "drop that category"):
        eb.fit(eb.MultiNormal(Y * [1, 1, np.nan], SE, category=NAMES))


def test_groups_and_fallback():
    by = np.repeat(["a", "b"], [13, 1])
    y = np.nan_to_num(Y)
    fit = eb.fit(eb.MultiNormal(y, SE, by=by))
    assert_allclose(column(fit)[:13], column(eb.fit(eb.MultiNormal(y[:13], SE[:13]))))
    assert_allclose(column(fit)[13], column(eb.fit(eb.MultiNormal(y, SE)))[13])
    assert fit.to_frame().fallback.tolist() == [False] * 39 + [True] * 3
    assert set(eb.risk_curves(fit, [1]).group) == {"a", "b"}
