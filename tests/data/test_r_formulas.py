"""A formula means what it does in R, or is refused. The data are simulated."""

from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.data.formula import build_terms
from tests.support import column, refused

_rng = np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "y": _rng.normal(0, 3, 96),
        "x": _rng.uniform(1, 5, 96),
        "k": np.tile([1, 2, 3, 4], 24),
        "sex": _rng.choice(["boy", "girl"], 96),
        "age": _rng.integers(20, 90, 96).astype("int8"),
        "a": _rng.random(96) < 0.6,
        "b": _rng.random(96) < 0.6,
    }
)
DATA = DATA.assign(**{"class": DATA.k, "yield": DATA.x, "log": DATA.x, "Sepal.Length": DATA.x})
X, K, AGE, A, B = (DATA[name].to_numpy(float) for name in ("x", "k", "age", "a", "b"))
GIRL = (DATA.sex == "girl").to_numpy(float)


def model(mean, data=DATA):
    return eb.Normal("y", 1, data=data, mean=mean)


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("I(x^2)", [X**2]),
        ("I(-x^2)", [-(X**2)]),
        ("I(2^-x)", [2**-X]),
        ("I(x^2^0.5)", [X ** (2**0.5)]),
        ("I(age^2)", [AGE**2]),
        ("age:I(age * 1)", [AGE**2]),
        ("log(age)", [np.log(AGE)]),
        ("poly(age, 2, raw=TRUE)", [AGE, AGE**2]),
        ("I(a + b)", [A + B]),
        ("I(a - b)", [A - B]),
        ("I(x > 2 & k < 3 | a)", [((X > 2) & (K < 3)) | (A > 0)]),
        ("I(!x > 2)", [X <= 2]),
        ("I(!(k - 1))", [K == 1]),
        ("I(3 * k %% 2)", [3 * (K % 2)]),
        ("I(k %/% 2)", [K // 2]),
        ("I(k %in% c(1, 4))", [np.isin(K, [1, 4])]),
        ("I(k == '2')", [K == 2]),
        ("I(sex %in% 'girl')", [GIRL]),
        ("pmin(x, 2)", [np.minimum(X, 2)]),
        ("factor(k)", [K == 2, K == 3, K == 4]),
        ("factor(class, levels=c(4, 3, 2, 1))", [K == 3, K == 2, K == 1]),
        ("log(yield) + log(log + 1)", [np.log(X), np.log(X + 1)]),
        ("sqrt(Sepal.Length)", [np.sqrt(X)]),
        ("x %in% sex", [X * (1 - GIRL), X * GIRL]),
        ("sex + x %in% sex", [GIRL, X * (1 - GIRL), X * GIRL]),
        ("(x + age)^2", [X, AGE, X * AGE]),
    ],
)
def test_terms(term, columns):
    matrix = build_terms(f"~ {term}", model("~ 1").rows)[1]
    assert_allclose(matrix[:, 1:], np.column_stack(columns), rtol=1e-13)


@pytest.mark.parametrize(
    ("term", "spelling"),
    [
        ("x + x^2", r"I\(x\^2\)"),
        ("log(x)**3", r"I\(log\(x\)\^3\)"),
        ("(x + 1)^2", r"I\("),
        ("k %in% c(1, 2)", r"I\(b %in% c"),
        ("x %in% (k + sex)", "colons"),
        ("x / 2", r"I\(\)"),
        ("I(1 < x < 3)", r"\(1 < x\) & "),
        ("log(x, 2)", r"log\(base\)"),
        ("scale(x, _state=1)", "center, scale, ddof"),
    ],
)
def test_the_rest_is_refused_with_the_spelling_that_works(term, spelling):
    with refused(spelling):
        model(f"~ {term}")


def test_expressions_follow_the_same_rules():
    assert_allclose(eb.Binomial("a + b", 2, data=DATA).observed, (A + B) / 2)
    gaps = DATA.assign(x=DATA.x.mask(DATA.index < 9))
    expected = np.where(A > 0, 1, np.where(DATA.index < 9, np.nan, X > 2))
    assert_allclose(eb.Binomial("x > 2 | a", 1, data=gaps).observed, expected)
    with refused("added or joined"):
        eb.Normal("k + age", 1, data=DATA.astype(str))


def test_each_column_keeps_its_own_scale_whatever_its_name():
    data = DATA.assign(**{"share <65": X, "share >65": AGE})
    formula = "~ scale(`share <65`) + scale(`share >65` / (`share >65` + 5))"
    terms, matrix = build_terms(formula, model("~ 1", data).rows)
    plain = np.column_stack([X, AGE / (AGE + 5)])
    assert_allclose(matrix[:, 1:], (plain - plain.mean(axis=0)) / plain.std(axis=0, ddof=1))
    assert_allclose(terms.matrix(model("~ 1", data[:3]).rows), matrix[:3])


def test_a_natural_spline_goes_with_the_intercept():
    fits = (eb.fit(model(f"~ {start} + cr(x, df=4)")) for start in (0, 1))
    assert_allclose(*map(column, fits))


@pytest.mark.parametrize("cell", [("girl", 4), ("boy", 4), ("boy", 1)])
def test_an_empty_cell_costs_one_column_and_cannot_be_predicted(cell):
    empty = (DATA.sex == cell[0]) & (DATA.k == cell[1])
    data = DATA[~empty]
    for given in (data, dd.from_pandas(data, npartitions=3)):
        fit = eb.fit(model("~ sex * C(k)", given))
        assert len(fit.prior["coef"]) == 7
        assert "sex[T.girl]:C(k)[T.4]" in fit.warnings[0]
        means = data.groupby(["sex", "k"]).y.transform("mean")
        assert_allclose(fit.predict(data.drop(columns="y")).estimate, means)
        with refused("no fitted row has this combination"):
            fit.predict(DATA[empty])


def test_many_labels_are_refused_before_they_become_columns():
    data = {"y": np.zeros(30_000), "id": [f"p{number}" for number in range(30_000)]}
    for term in ("id", "I(id)", "{id}", "I(id + id)", "I(I(id))"):
        with refused("30,000 columns, and the limit is 500"):
            model(f"~ {term}", data)


def test_an_unseen_category_is_refused_in_every_thread():
    fit = eb.fit(model("~ sex"))

    def attempt(_):
        with refused("no category 'other'"):
            fit.predict({"sex": ["boy", "other"]})

    with ThreadPoolExecutor(8) as pool:
        assert len([*pool.map(attempt, range(120))]) == 120
