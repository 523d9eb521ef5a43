"""Each family and option against R's answers on real data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from tests.support import ROOT

CASES = json.loads((ROOT / "tests/cases/families.json").read_text())
FOLDERS = ROOT / "ebayes/datasets", ROOT / "tests/cases/levels"


@pytest.mark.parametrize("name", CASES)
def test_a_fit_agrees_with_its_peer(name):
    case = CASES[name]
    path = next(path for folder in FOLDERS if (path := folder / case["file"]).exists())
    scope = {"eb": eb, "np": np, "pd": pd, "data": pd.read_csv(path)}
    scope["fit"] = eval(case["fit"], scope)
    assert scope["fit"].converged
    for expression, expected in case["expect"].items():
        close = {"atol": 0.01} if "log_marginal" in expression else {"rtol": case["tolerance"]}
        assert_allclose(eval(expression, scope), expected, err_msg=expression, **close)


def test_the_negative_binomial_has_the_evidence_of_a_gamma_prior():
    table, formula = eb.datasets.load("salamanders"), "count ~ mined + (1 | site)"
    noise = eb.fit(eb.from_formula(formula, table, "negative-binomial"))
    spread = eb.fit(eb.from_formula(formula, table, "poisson", prior="gamma"))
    assert noise.log_marginal == pytest.approx(spread.log_marginal, abs=1e-4)
    assert noise.prior["noise_shape"] == pytest.approx(spread.prior["shape"], rel=1e-4)
