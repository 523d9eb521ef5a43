from contextlib import suppress

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.data.formula import build_terms
from tests.support import column, refused

DATA = pd.DataFrame(
    {"y": [1.0, 9, 2, 14, 3, 25, 8, 6], "x": np.arange(1, 9), "the zone": list("abababab")}
)


def model(mean):
    return eb.Normal("y", 1, data=DATA, mean=mean)


@pytest.mark.parametrize(
    "term",
    ["__import__('os').getcwd()", "I(x.sum())", "np.load('f')", "I(x[0])", "I(9**9**9)", "{open}"],
)
def test_a_formula_is_never_code(term):
    with pytest.raises(eb.InputError):
        model(f"~ {term}")
    with pytest.raises(eb.InputError):
        eb.Normal("y", term, data=DATA)


def test_listed_functions_and_quoted_names_work():
    fit = eb.fit(model("~ log(x) + C(`the zone`)"))
    matrix = np.column_stack([np.ones(8), np.log(DATA.x), DATA["the zone"] == "b"])
    assert_allclose(list(fit.prior["coef"].values()), np.linalg.pinv(matrix) @ DATA.y)


@pytest.mark.parametrize("kind", [int, "float32", "Int64", "double[pyarrow]", bool])
@pytest.mark.parametrize("formula", ["~ y + x", "~ 0 + x", "~ x + `a:b`", "~ x:y", "~ 2:x", "~ 0"])
def test_columns_of_numbers_give_formulaics_matrix(formula, kind):
    data = DATA.assign(x=(DATA.x % 3).astype(kind), **{"a:b": DATA.y**2})
    rows, plain = eb.Normal("y", 1, data=data).rows, formulaic.model_matrix(formula, data)
    terms, matrix = build_terms(formula, rows)
    assert terms.names == tuple(plain.columns)
    assert_allclose(matrix, plain.to_numpy(float), rtol=0)
    assert_allclose(terms.matrix(rows), matrix, rtol=0)


def test_new_units_cannot_turn_categories_into_numbers():
    fit = eb.fit(model("~ `the zone`"))
    with pytest.raises(eb.InputError, match="the zone"):
        fit.predict({"the zone": [0, 1]})


@pytest.mark.parametrize("kind", ["string[pyarrow]", "string[python]", "category", object])
def test_text_of_any_type_makes_categories(kind):
    found = eb.Normal("y", 1, data=DATA.astype({"the zone": kind}), mean="~ `the zone`")
    assert_allclose(found.design.basis, model("~ C(`the zone`)").design.basis)


def test_new_units_are_scaled_as_the_fitted_ones():
    fit = eb.fit(model("~ scale(x)"))
    assert fit.predict(DATA[6:]).estimate.tolist() == pytest.approx(column(fit)[6:])
    with refused("categories that the fit has seen"):
        eb.fit(model("~ C(`the zone`)")).predict(DATA.assign(**{"the zone": "c"}))


def test_covariates_of_any_size_give_one_answer():
    assert_allclose(column(eb.fit(model("~ I(x * 1e9 + 1e12)"))), column(eb.fit(model("~ x"))))


PIECES = [
    *[
        "x",
        "y",
        "(",
        ")",
        "(",
        ")",
        "+",
        "-",
        "*",
        ":",
        "/",
        "**",
        ",",
        ".",
        "=",
        "[",
        "]",
        "{",
        "}",
        "`",
        "'",
        "1",
        "2",
        "0",
        "|",
        "~",
    ],
    " ",
    "log",
    "C",
    "I",
]
UNLISTED = ["__import__", "eval", "open", "getattr", "np.load", "x.view", "Q", "lambda: print"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*PIECES, "poly", "bs", "np"]), max_size=9).map("".join))
def test_any_formula_gives_a_finite_design_or_a_refusal(text):
    with suppress(eb.InputError):
        assert np.isfinite(model(f"~ {text}").design.basis).all()
    with suppress(eb.InputError):
        assert eb.Normal(text, 1, data=DATA).observed.shape == (8,)


@given(
    st.sampled_from(UNLISTED),
    st.lists(
        st.sampled_from(["I(%s)", "log(%s)", "C(x, %s)", "x + %s", "{%s}", "x:%s"]), max_size=3
    ),
)
def test_an_unlisted_call_is_refused_at_any_depth(name, wrappers):
    term = f"{name}('x')"
    for wrapper in wrappers:
        term = wrapper % term
    with refused("no function called|not allowed|cannot read|no column"):
        model(f"~ {term}")
