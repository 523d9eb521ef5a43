"""What is built on a fit, beside the fit itself."""

import numpy as np

import ebayes as eb
from benchmarks.speed.levels import from_lme4
from benchmarks.speed.timing import Result, median_seconds


def totals():
    rng, region = np.random.default_rng(0), np.arange(100_000) % 50
    se, x = rng.uniform(0.5, 2, 100_000), rng.normal(size=100_000)
    table = {"y": rng.normal(x + rng.normal(size=100_000), se), "se": se, "x": x, "region": region}
    for name, mean in (("", "~ x"), (", with a grouping term", "~ x + (1 | region)")):

        def fit(mean=mean):
            return eb.fit(eb.Normal("y", "se", data=table, mean=mean))

        made = fit()
        seconds = median_seconds(lambda made=made: eb.combine(made, by="region"), fit)
        yield Result(f"`combine`, 50 totals of 100,000 units{name}", "the fit", *seconds, 1 / 3)


def tests():
    table = from_lme4("InstEval")

    def fit():
        return eb.fit(
            eb.from_formula("y ~ service + factor(lectage) + (1|s) + (1|d) + (1|dept)", table)
        )

    made = fit()
    seconds = median_seconds(lambda: eb.anova(made), fit, repeats=3)
    yield Result("`anova`, InstEval", "the fit", *seconds, 1 / 3)


CASES = [totals, tests]
