"""python -m benchmarks.risk_claims [RUNS]: what `risk_curves` claims, beside what then happens.

The data are simulated, and the claims are read at the true variance.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import ebayes as eb
from benchmarks.map_coverage import COUNTIES, PAIRS, spatial_root


class Case(NamedTuple):
    fit: eb.Fit
    truth: np.ndarray
    variance: float
    of: str | None = None
    center: float | np.ndarray = 0.0
    """What the units are ordered about."""


def estimates(rng):
    truth, se = rng.normal(size=40), rng.lognormal(0, 0.5, 40)
    fit = eb.fit(eb.Normal(rng.normal(truth, se), se))
    return Case(fit, truth, 1.0, center=fit.prior["coef"]["Intercept"])


def proportions(rng):
    truth, trials = rng.beta(4, 12, 40), rng.integers(5, 60, 40)
    fit = eb.fit(eb.Binomial(rng.binomial(trials, truth), trials))
    return Case(fit, truth, 0.25 * 0.75 / 17, center=expit(fit.prior["coef"]["Intercept"]))


def rates(rng):
    truth, exposure = rng.gamma(5, 0.2, 40), rng.lognormal(1.5, 0.7, 40)
    fit = eb.fit(eb.Poisson(rng.poisson(truth * exposure), exposure))
    return Case(fit, truth, 0.2, center=np.exp(fit.prior["coef"]["Intercept"]))


def vectors(method, rng):
    truth = rng.multivariate_normal(np.zeros(6), 0.06 * (0.6 + 0.4 * np.eye(6)), 75)
    fit = eb.fit(eb.MultiNormal(rng.normal(truth, 0.2), se=0.2), method)
    return Case(fit, truth.ravel(), 0.06, center=np.tile(fit.prior["mean"], 75))


def groups(sizes, sd, others, rng):
    """`others` is a second term, with effects of sd 0.5."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    h = rng.integers(8, size=len(g)) if others == "crossed" else 3 * g + np.arange(len(g)) % 3
    truth = rng.normal(0, sd, len(sizes))
    y = rng.normal(truth[g] + bool(others) * rng.normal(0, 0.5, h.max() + 1)[h])
    mean = "~ (1 | g) + (1 | h)" if others else "~ (1 | g)"
    return Case(eb.fit(eb.Normal(y, data={"g": g, "h": h}, mean=mean)), truth, sd**2, "g")


def slopes(rng):
    g, x = np.repeat(np.arange(30), 6), rng.normal(size=180)
    truth = rng.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.3]], 30)
    y = rng.normal(truth[g, 0] + truth[g, 1] * x)
    fit = eb.fit(eb.Normal(y, data={"g": g, "x": x}, mean="~ x + (x | g)"))
    return Case(fit, truth.ravel(), 0.4, "g")


def single_trials(rng):
    g, truth = np.repeat(np.arange(40), np.arange(40) % 20 + 4), rng.normal(size=40)
    y = rng.binomial(1, expit(truth[g] - 1))
    return Case(eb.fit(eb.Binomial(y, 1, data={"g": g}, mean="~ (1 | g)")), truth, 1.0, "g")


def on_map(rng):
    truth = 0.5 * spatial_root() @ rng.normal(size=99)
    shared = {"data": COUNTIES, "mean": "~ spatial(county)", "neighbours": PAIRS, "prior": "none"}
    fit = eb.fit(eb.Normal(rng.normal(truth, 0.7), 0.7, **shared))
    areas = fit.effects["spatial(county)"].level
    return Case(fit, pd.Series(truth, COUNTIES.county)[areas].to_numpy(), 0.25, "spatial(county)")


def in_time(rng):
    t = np.arange(80)
    truth = rng.multivariate_normal(
        0 * t, 0.8 ** np.abs(np.subtract.outer(t, t)), method="cholesky"
    )
    fit = eb.fit(eb.Normal(rng.normal(truth), 1, data={"t": t}, mean="~ ar1(t)", prior="none"))
    return Case(fit, truth, 1.0, "ar1(t)")


def rows_in_studies(rng):
    g, se = np.repeat(np.arange(15), 4), rng.lognormal(-0.7, 0.4, 60)
    truth = rng.normal(rng.normal(0, 0.5, 15)[g], 0.3)
    fit = eb.fit(eb.Normal(rng.normal(truth, se), se, data={"g": g}, mean="~ (1 | g)"))
    return Case(fit, truth, 0.09, center=fit.prior["coef"]["Intercept"])


def rows_on_map(rng):
    truth = rng.normal(0.5 * spatial_root() @ rng.normal(size=99), 0.2)
    expected = COUNTIES.births / 500
    counts = rng.poisson(np.exp(truth) * expected)
    shared = {"data": COUNTIES, "mean": "~ spatial(county)", "neighbours": PAIRS}
    fit = eb.fit(eb.Poisson(counts, expected, prior="log-normal", **shared))
    ((_, marginal, prior),) = fit.internal.posterior.plug_in()
    return Case(fit, np.exp(truth), 0.04, center=marginal.population(prior).mean[0])


CASES = {
    "40 estimates": estimates,
    "40 proportions": proportions,
    "40 rates": rates,
    "75 vectors of 6, em": partial(vectors, "em"),
    "the same, brier-zacks": partial(vectors, "brier-zacks"),
    "the same, james-stein": partial(vectors, "james-stein"),
    "effects of 6 groups of 1,000": partial(groups, [1000] * 6, 1.0, ""),
    "effects of 30 groups of 1 to 10": partial(groups, np.arange(30) % 10 + 1, 0.7, ""),
    "the same, crossed with 8 others": partial(groups, np.arange(30) % 10 + 1, 0.7, "crossed"),
    "effects of 20 groups, with 3 nested in each": partial(groups, [9] * 20, 0.7, "nested"),
    "intercepts and slopes of 30 groups": slopes,
    "effects of 40 groups of single trials": single_trials,
    "effects on a map": on_map,
    "effects of ar1": in_time,
    "rows of 15 studies": rows_in_studies,
    "rows of counts on a map": rows_on_map,
}


def one_run(case):
    """Claimed and then realised: the two squared errors, being closer, and ordering better."""
    table = eb.threshold(case.fit, 0, of=case.of)  # which has the raw values of groups too
    is_used = np.isfinite(table.observed).to_numpy()
    raw, estimate, truth = (
        (np.asarray(values) - case.center)[is_used]
        for values in (table.observed, table.estimate, case.truth)
    )
    claim = eb.risk_curves(case.fit, [case.variance], of=case.of).iloc[0]
    total = np.sum(table.se[is_used] ** 2)
    losses = np.sum((estimate - truth) ** 2), np.sum((raw - truth) ** 2)
    # An order that is the same but for rounding error counts a half.
    turn = estimate / (np.linalg.norm(estimate) or 1) - raw / np.linalg.norm(raw)
    is_better = 0.5 if np.linalg.norm(turn) < 1e-9 else turn @ truth > 0
    return [
        [total * claim.eb_risk, total * claim.raw_risk, claim.p_closer, claim.p_better_order],
        [*losses, losses[0] < losses[1], is_better],
    ]


def cell(name, runs):
    """Runs × (claimed, realised) × the four figures."""
    rng = np.random.default_rng(0)
    warnings.filterwarnings("ignore", r"\S+ did not converge")
    return np.array([one_run(CASES[name](rng)) for _ in range(runs)], float)


def main(runs):
    print("| Units | Squared error over raw | P(EB closer) | P(EB orders better) |")
    print("|---" * 4 + "|")
    with ProcessPoolExecutor() as pool:
        for name, results in zip(CASES, pool.map(cell, CASES, [runs] * len(CASES)), strict=True):
            eb_loss, raw_loss, closer, order = results.mean(axis=0).T
            pairs = (f"{a:.2f}, {b:.2f}" for a, b in (eb_loss / raw_loss, closer, order))
            print(f"| {name} | {' | '.join(pairs)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
