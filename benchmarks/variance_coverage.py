"""python -m benchmarks.variance_coverage [RUNS]: hyperparameters, on simulated data."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ebayes as eb
from benchmarks.map_coverage import COUNTIES, PAIRS, on_panel, spatial_root

GROWTH = np.array([[5.4, -0.32], [-0.32, 0.051]])
"""About the covariance of the children's intercepts and slopes in Potthoff and Roy's data."""


def grouped(kind, groups, size, intercept, sd, rng):
    """A model, and the true values of what it estimates."""
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    eta = intercept + x + rng.normal(0, sd, groups)[g]
    shared = {"data": pd.DataFrame({"g": g, "x": x}), "mean": "~ x + (1 | g)"}
    if kind == "trials":
        model = eb.Binomial(rng.binomial(1, expit(eta)), 1, **shared)
    elif kind == "counts":
        model = eb.Poisson(rng.poisson(np.exp(eta)), prior="none", **shared)
    else:
        model = eb.Normal(rng.normal(eta), **shared)
    return model, {"coef": [intercept, 1], "sd": [sd]}


def growth(groups, rng):
    g, age = np.repeat(np.arange(groups), 4), np.tile([8.0, 10, 12, 14], groups)
    effects = rng.multivariate_normal([0, 0], GROWTH, groups)[g]
    y = rng.normal(17 + effects[:, 0] + (0.66 + effects[:, 1]) * age, 1.3)
    model = eb.Normal(y, data=pd.DataFrame({"g": g, "age": age}), mean="~ age + (age | g)")
    sd = np.sqrt(GROWTH.diagonal())
    return model, {"coef": [17, 0.66], "sd": sd, "correlation": GROWTH[0, 1] / sd.prod()}


def binary_slopes(rng):
    g, x = np.repeat(np.arange(40), 20), rng.normal(size=800)
    effects = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 0.64]], 40)[g]
    y = rng.binomial(1, expit(effects[:, 0] + (0.5 + effects[:, 1]) * x))
    model = eb.Binomial(y, 1, data=pd.DataFrame({"g": g, "x": x}), mean="~ x + (x | g)")
    return model, {"coef": [0, 0.5], "sd": [1, 0.8], "correlation": 0.5}


def mapped(smooth, own, rng):
    mean = 0.002 * np.exp(smooth * spatial_root() @ rng.normal(size=99))
    deaths = rng.poisson(rng.gamma(own**-2, own**2 * mean) * COUNTIES.births)
    model = eb.Poisson(deaths, "births", data=COUNTIES, mean="~ spatial(county)", neighbours=PAIRS)
    return model, {"coef": [np.log(0.002)], "sd": [smooth, own]}


def panel(kind, rho, rng):
    return on_panel(kind, rho, rng)[0], {"coef": [0], "sd": [0.5], "rho": rho}


CELLS = {
    "records, 8 groups of 10, sd 0.3": partial(grouped, "records", 8, 10, 0, 0.3),
    "records, 8 groups of 10, sd 1.5": partial(grouped, "records", 8, 10, 0, 1.5),
    "records, 27 growth curves of 4": partial(growth, 27),
    "records, 150 growth curves of 4": partial(growth, 150),
    "single trials, 8 groups of 10, sd 1.5": partial(grouped, "trials", 8, 10, 0, 1.5),
    "single trials, 100 groups of 2, sd 2": partial(grouped, "trials", 100, 2, 0, 2.0),
    "single trials, 100 groups of 3, sd 1.5": partial(grouped, "trials", 100, 3, -2, 1.5),
    "rare events, 100 groups of 5, sd 1.5": partial(grouped, "trials", 100, 5, -3, 1.5),
    "rare events, 100 groups of 5, sd 0.5": partial(grouped, "trials", 100, 5, -3, 0.5),
    "single trials, 40 slopes of 20": binary_slopes,
    "small counts, 50 groups of 3, sd 1": partial(grouped, "counts", 50, 3, -1.5, 1.0),
    "map, spatial sd 0.5 and own sd 0.1": partial(mapped, 0.5, 0.1),
    "map, spatial sd 0.35 and own sd 0.35": partial(mapped, 0.35, 0.35),
    "map, spatial sd 0.15 and own sd 0.5": partial(mapped, 0.15, 0.5),
    "panel of estimates, ρ = 0.9": partial(panel, "estimates", 0.9),
    "panel of counts, ρ = 0.5": partial(panel, "counts", 0.5),
}


def covered(fit, truth):
    """For each coefficient, each sd and any correlation, whether its interval holds the truth."""
    (level,), sds = fit.prior["levels"].values(), eb.variance_components(fit)
    ends = [list(fit.prior[f"coef_{side}"].values()) for side in ("lower", "upper")]
    limits = {"coef": ends, "sd": sds[["lower", "upper"]][: len(truth["sd"])].to_numpy().T}
    if "correlation" in truth:
        limits["correlation"] = [level[f"correlation_{side}"][0, 1] for side in ("lower", "upper")]
    if "rho" in truth:
        limits["rho"] = level["rho_lower"], level["rho_upper"]
    return {
        name: np.atleast_1d((np.array(low) <= truth[name]) & (np.array(high) >= truth[name]))
        for name, (low, high) in limits.items()
    }


def cell(name, runs):
    """The coverage of each quantity, and the number of fits that were refused or unsettled."""
    rng, hits, lost = np.random.default_rng(0), [], 0
    warnings.filterwarnings("ignore", r"\S+ did not converge")
    for _ in range(runs):
        model, truth = CELLS[name](rng)
        try:
            fit = eb.fit(model)
        except eb.InputError:
            lost += 1
            continue
        hits.append(covered(fit, truth))
        lost += not fit.converged
    return {key: np.mean([run[key] for run in hits], axis=0) for key in hits[0]}, lost


def main(runs):
    print("| Data | Coefficients | Sds | Correlation or ρ |", "|---" * 4 + "|", sep="\n")
    lost = 0
    with ProcessPoolExecutor() as pool:
        results = pool.map(cell, CELLS, [runs] * len(CELLS))
        for name, (shares, failures) in zip(CELLS, results, strict=True):
            texts = [", ".join(f"{100 * x:.1f}" for x in values) for values in shares.values()]
            print(f"| {name} | {' | '.join([*texts, ''][:3])} |", flush=True)
            lost += failures
    print("Refused or unsettled:", lost)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
