"""Grouping terms beside the fastest peers, glmm and GPBoost: by ML, with Laplace's method."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

import ebayes as eb
from benchmarks.speed.levels import from_lme4, records
from benchmarks.speed.timing import (
    Result,
    median_seconds,
    median_seconds_in_loops,
    peak_memory,
    with_rows,
)
from ebayes.fitting.bootstrap import resampled
from ebayes.fitting.by_name import posterior_of

SLEEP = "reaction ~ days + (days | subject)"


def ours(formula, table, family="normal"):
    """With the checks, and the default intervals of every coefficient, variance and correlation."""
    options = {} if family == "normal" else {"nodes": 1}
    fit = eb.fit(eb.from_formula(formula, table, family), "ml", **options)
    assert fit.converged
    assert np.isfinite([*fit.prior["coef_upper"].values()]).all()
    return fit


def by_glmm(formula, table, family="normal"):
    import glmm

    options = {"reml": False, "satterthwaite": False} if family == "normal" else {"family": family}
    return glmm.fit(table, formula, **options)


def by_gpboost(table, groups, family="normal"):
    import gpboost

    likelihood = "gaussian" if family == "normal" else "bernoulli_logit"
    model = gpboost.GPModel(group_data=table[groups].to_numpy(), likelihood=likelihood)
    model.fit(table.y.to_numpy(float), np.column_stack([np.ones(len(table)), table.x]))
    return model


def binary(table):
    chance = expit(table.y - 1)
    return table.assign(y=1 * (np.random.default_rng(1).random(len(table)) < chance))


def crossed_at_random(size, levels, family="normal"):
    rng = np.random.default_rng(0)
    (a, b), x = rng.integers(levels, size=(2, size)), rng.normal(size=size)
    eta = 0.5 * x + rng.normal(size=levels)[a] + rng.normal(0, 0.7, levels)[b]
    y = rng.normal(eta) if family == "normal" else 1 * (rng.random(size) < expit(eta))
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b})


def glmm_cases():
    """Each with its formula, table and family, and the least ratio of their time to ours."""
    slopes = records(100_000, 50, nested=False)
    answers = from_lme4("VerbAgg").assign(y=lambda table: 1 * (table.r2 == "Y"))
    ratings = from_lme4("InstEval").astype({"s": str, "d": str, "dept": str})
    of_answers = "y ~ Anger + Gender + btype + situ + (1|id) + (1|item)"
    sleep = eb.datasets.load("sleep").astype({"subject": str})
    return {
        "the sleep study": (SLEEP, sleep, "normal", 0.1),
        "100,000 records, slopes in 2,000 groups": ("y ~ x + (x | g)", slopes, "normal", 1),
        "the same, binary, intercepts": ("y ~ x + (1 | g)", binary(slopes), "binomial", 1),
        "the same, binary, slopes": ("y ~ x + (x | g)", binary(slopes), "binomial", 1),
        "VerbAgg": (of_answers, answers.astype({"id": str}), "binomial", 1),
        "InstEval": ("y ~ service + (1|s) + (1|d) + (1|dept)", ratings, "normal", 3),
    }


def beside_glmm():
    for name, (*case, target) in glmm_cases().items():
        assert_allclose(ours(*case).log_marginal, by_glmm(*case).loglik, atol=0.02)
        calls = partial(ours, *case), partial(by_glmm, *case)
        yield Result(f"`ml`, {name}", "glmm", *median_seconds_in_loops(*calls), target)


def harder_beside_glmm():
    """Our fit with more asked of it, and glmm's with labels that it need not read."""
    formula, table, family, _ = glmm_cases()["100,000 records, slopes in 2,000 groups"]
    coded = table.astype({"g": "category"})
    calls = lambda: with_rows(ours(formula, table)), partial(by_glmm, formula, table)
    case = "`ml`, 100,000 records with slopes, and the table of every row's interval"
    yield Result(case, "glmm, which gives none", *median_seconds_in_loops(*calls))
    calls = (partial(fit, formula, coded, family) for fit in (ours, by_glmm))
    case = "`ml`, 100,000 records with slopes, whose groups are a Categorical"
    yield Result(case, "glmm", *median_seconds_in_loops(*calls))


def refits_beside_glmm():
    """To outcomes drawn from the fit, as `simulate` makes them. The time is that of one."""
    table = glmm_cases()["the sleep study"][1]
    fit, rng = ours(SLEEP, table), np.random.default_rng(0)
    ((_, marginal, prior),) = fit.internal.posterior.plug_in()
    outcomes = [resampled(fit.model, marginal, prior, rng).observed for _ in range(100)]
    tables = [table.assign(reaction=y) for y in outcomes]

    def own():
        return [posterior_of(fit.model.with_data(y), {"method": "ml"}, 0, prior) for y in outcomes]

    def peer():
        return [by_glmm(SLEEP, table) for table in tables]

    for (posterior, converged), theirs in zip(own(), peer(), strict=True):
        ((_, marginal, refitted),) = posterior.plug_in()
        assert converged
        assert marginal.log_marginal(refitted)[0] > theirs.loglik - 0.02
    seconds = median_seconds(own, peer) / len(outcomes)
    yield Result("`ml`, a refit of the sleep study to other outcomes", "glmm", *seconds, 0.5)


CROSSED = "y ~ x + (1 | a) + (1 | b)"


def widest():
    with_rows(ours(CROSSED, crossed_at_random(1_000_000, 50_000)))


def beside_gpboost():
    for size, levels, family in (
        (100_000, 5000, "normal"),
        (100_000, 5000, "binomial"),
        (1_000_000, 50_000, "normal"),
    ):
        table, results = crossed_at_random(size, levels, family), {}

        def own(table=table, family=family, results=results):
            results["ours"] = with_rows(ours(CROSSED, table, family))

        def peer(table=table, family=family, results=results):
            results["theirs"] = by_gpboost(table, ["a", "b"], family)

        seconds = median_seconds(own, peer, repeats=1 if levels > 5000 else 3)
        sds = [results["ours"].prior["levels"][key]["sd"]["Intercept"] for key in "ab"]
        assert_allclose(sds, np.ravel(results["theirs"].get_cov_pars())[-2:] ** 0.5, rtol=0.01)
        memory = (peak_memory(widest), 2000) if levels > 5000 else ()
        case = f"`ml`, {size:,} {family} rows, {levels:,} × {levels:,} crossed at random"
        yield Result(case, "GPBoost", *seconds, 1, *memory)


CASES = [beside_glmm, refits_beside_glmm, harder_beside_glmm, beside_gpboost]
