"""python -m benchmarks.level_coverage [RUNS]: coverage with 8 groups, on simulated data."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import ebayes as eb

SIZES = {"balanced": [10] * 8, "2 to 60": [2, 2, 3, 4, 6, 12, 25, 60]}
SDS = (0.02, 0.3, 1.5)
COEF = np.array([0.5, 0.4])
DESIGNS = {
    "records": "~ x + (1 | g)",
    "records, slopes": "~ x + (x | g)",
    "records, crossed": "~ x + (1 | g) + (1 | h)",
    "estimates": "~ x + (1 | g)",
    "single trials": "~ x + (1 | g)",
    "counts": "~ x + (1 | g)",
}


def simulated(design, sizes, sd, rng):
    """A model, its true effects and its rows' true values."""
    g = np.repeat(np.arange(8), sizes)
    table = pd.DataFrame({"g": g, "h": np.arange(len(g)) % 8, "x": rng.normal(size=len(g))})
    effects = rng.normal(0, sd, (8, 1 + ("slopes" in design)))
    truth = COEF[0] + COEF[1] * table.x.to_numpy() + effects[g, 0]
    truth += effects[g, 1] * table.x.to_numpy() if "slopes" in design else 0
    truth += rng.normal(0, 0.5, 8)[table.h] if "crossed" in design else 0
    shared = {"data": table, "mean": DESIGNS[design]}
    if design == "single trials":
        return eb.Binomial(rng.binomial(1, expit(truth)), 1, **shared), effects, expit(truth)
    if design == "counts":
        truth = rng.gamma(5, np.exp(truth) / 5)
        return eb.Poisson(rng.poisson(truth), **shared), effects, truth
    if design == "estimates":
        truth, se = rng.normal(truth, 0.4), rng.uniform(0.3, 1.5, len(g))
        return eb.Normal(rng.normal(truth, se), se, **shared), effects, truth
    return eb.Normal(rng.normal(truth, 1), **shared), effects, truth


def covered(fit, effects, truth):
    """The shares of effects, rows and coefficients that are inside their intervals."""
    ends = [list(fit.prior[f"coef_{side}"].values()) for side in ("lower", "upper")]
    tables = fit.effects["g"], fit.to_frame()
    limits = [(table.lower, table.upper) for table in tables] + [np.array(ends)]
    values = effects.ravel(), truth, COEF
    return [np.mean((a <= x) & (x <= b)) for (a, b), x in zip(limits, values, strict=True)]


def cell(design, sizes, sd, runs):
    """Default and plug-in coverage in each run that could be fitted, and the number unsettled."""
    rng, found, unsettled = np.random.default_rng(0), [], 0
    warnings.filterwarnings("ignore", r"\S+ did not converge")
    for _ in range(runs):
        model, *truth = simulated(design, SIZES[sizes], sd, rng)
        try:
            fits = [eb.fit(model, interval=interval) for interval in ("adjusted", "plug-in")]
        except eb.InputError:
            continue
        found.append([share for fit in fits for share in covered(fit, *truth)])
        unsettled += not fits[0].converged
    return np.array(found), unsettled


def main(runs):
    cells = list(product(DESIGNS, SIZES, SDS))
    with ProcessPoolExecutor() as pool:
        found = dict(
            zip(cells, pool.map(cell, *zip(*cells, strict=True), [runs] * len(cells)), strict=True)
        )
    print("| Data | Rows a group | Effects | Rows | Coefficients |", "|---" * 5 + "|", sep="\n")
    for design, sizes in product(DESIGNS, SIZES):
        shares = 100 * np.array([found[design, sizes, sd][0].mean(axis=0) for sd in SDS])
        texts = (", ".join(f"{own[c]:.0f} ({own[c + 3]:.0f})" for own in shares) for c in range(3))
        print(f"| {design} | {sizes} | {' | '.join(texts)} |")
    least = np.min([own.mean(axis=0) for own, _ in found.values()], axis=0)
    print(
        "Least:",
        (100 * least).round(1),
        "Refused:",
        sum(runs - len(own) for own, _ in found.values()),
    )
    print("Unsettled:", sum(count for _, count in found.values()))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
