"""`from_formula`, `coefficients`, and predictions for the population."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from tests.marginals.latent_gaussian.tables import TABLE

WORDS = TABLE.assign(answer=np.where(TABLE.yes, "it's yes", "it's no"), misses=TABLE.n - TABLE.hits)
MEAN = "~ x + (1 | g)"
SHARED = {"data": TABLE, "mean": MEAN}


@pytest.mark.parametrize(
    ("outcome", "family", "same"),
    [
        ("y", "normal", eb.Normal("y", **SHARED)),
        ("yes", "binomial", eb.Binomial("yes", 1, **SHARED)),
        ("answer", "binomial", eb.Binomial("yes", 1, **SHARED)),
        ("cbind(hits, misses)", "binomial", eb.Binomial("hits", "n", prior="none", **SHARED)),
        ("events", "poisson", eb.Poisson("events", prior="none", **SHARED)),
    ],
)
def test_a_formula_gives_the_same_model(outcome, family, same):
    fit, expected = eb.fit(eb.from_formula(outcome + MEAN, WORDS, family)), eb.fit(same)
    assert fit.log_marginal == pytest.approx(expected.log_marginal)
    assert_allclose(fit.predict(WORDS[:4]).estimate, expected.predict(WORDS[:4]).estimate)


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        (MEAN, "normal", "no outcome"),
        ("y" + MEAN, "poison", "Did you mean 'poisson'"),
        ("z" + MEAN, "binomial", "no column called 'z'"),
        ("label" + MEAN, "binomial", "needs two labels, and label has 15"),
    ],
)
def test_bad_formulas_are_refused(formula, family, words):
    with pytest.raises(eb.InputError, match=words):
        eb.from_formula(formula, TABLE.assign(label="g" + TABLE.g.astype(str)), family)


def test_coefficients_of_the_sleep_study_are_lme4s():
    model = eb.from_formula("reaction ~ days + (days | subject)", eb.datasets.load("sleep"))
    table = eb.coefficients(eb.fit(model))
    assert table.index.tolist() == ["Intercept", "days"]
    assert_allclose(table[["estimate", "se"]], [[251.405, 6.825], [10.467, 1.546]], atol=1e-3)
    assert (table.upper - table.lower > 3.92 * table.se).all()


def test_coefficients_of_one_level_and_of_groups():
    table = eb.coefficients(eb.fit(eb.Normal("y", "se", data=TABLE, mean="~ x", by="top")))
    assert table.index.names == ["group", "term"]
    assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, table.df) * table.se)


def test_predictions_without_effects_need_no_groups():
    fit = eb.fit(eb.from_formula("y ~ x + (x | g) + ar1(h)", TABLE))
    new, coef = pd.DataFrame({"x": [-1.0, 0, 2]}), eb.coefficients(fit).estimate
    table = fit.predict(new, effects=False)
    assert_allclose(table.estimate, coef.Intercept + coef.x * new.x)
    assert table.sd[1] < fit.predict(new.assign(g=99, h=3)).sd[1]
