"""Grouping terms beside the fastest peers, glmm and GPBoost: by ML, with Laplace's method."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

import ebayes as eb
from benchmarks.speed.levels import from_lme4, records
from benchmarks.speed.timing import Result, median_seconds, peak_memory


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
    slopes["g"] = slopes.g.astype("category")
    sleep = eb.datasets.load("sleep").astype({"subject": str})
    return {
        "the sleep study": ("reaction ~ days + (days | subject)", sleep, "normal", 0.1),
        "100,000 records, slopes in 2,000 groups": ("y ~ x + (x | g)", slopes, "normal", 1),
        "the same, binary, intercepts": ("y ~ x + (1 | g)", binary(slopes), "binomial", 1),
        "the same, binary, slopes": ("y ~ x + (x | g)", binary(slopes), "binomial", 1),
        "VerbAgg": (of_answers, answers.astype({"id": str}), "binomial", 1),
        "InstEval": ("y ~ service + (1|s) + (1|d) + (1|dept)", ratings, "normal", 3),
    }


def beside_glmm():
    for name, (*case, target) in glmm_cases().items():
        assert_allclose(ours(*case).log_marginal, by_glmm(*case).loglik, atol=0.02)
        seconds = median_seconds(lambda case=case: ours(*case), lambda case=case: by_glmm(*case))
        yield Result(f"`ml`, {name}", "glmm", *seconds, target)


CROSSED = "y ~ x + (1 | a) + (1 | b)"


def widest():
    ours(CROSSED, crossed_at_random(1_000_000, 50_000))


def beside_gpboost():
    for size, levels, family in (
        (100_000, 5000, "normal"),
        (100_000, 5000, "binomial"),
        (1_000_000, 50_000, "normal"),
    ):
        table, results = crossed_at_random(size, levels, family), {}

        def own(table=table, family=family, results=results):
            results["ours"] = ours(CROSSED, table, family)

        def peer(table=table, family=family, results=results):
            results["theirs"] = by_gpboost(table, ["a", "b"], family)

        seconds = median_seconds(own, peer, repeats=1 if levels > 5000 else 3)
        sds = [results["ours"].prior["levels"][key]["sd"]["Intercept"] for key in "ab"]
        assert_allclose(sds, np.ravel(results["theirs"].get_cov_pars())[-2:] ** 0.5, rtol=0.01)
        memory = (peak_memory(widest), 2000) if levels > 5000 else ()
        case = f"`ml`, {size:,} {family} rows, {levels:,} × {levels:,} crossed at random"
        yield Result(case, "GPBoost", *seconds, 1, *memory)


CASES = [beside_glmm, beside_gpboost]
