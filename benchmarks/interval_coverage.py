"""How often 95% intervals hold the true value, on simulated data.

Run: python -m benchmarks.interval_coverage [normal | few | counts | rare | vectors]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import ebayes as eb


def normal(k, sd, rng):
    se, truth = rng.uniform(0.5, 1.5, k), rng.normal(0, sd, k)
    return eb.Normal(rng.normal(truth, se), se=se), truth


def binomial(k, mean, variation, rng):
    """`variation` is the prior's sd over its mean."""
    concentration = (1 - mean) / (mean * variation**2) - 1
    trials = rng.integers(20, 200, k)
    truth = rng.beta(mean * concentration, (1 - mean) * concentration, k)
    return eb.Binomial(rng.binomial(trials, truth), trials), truth


def poisson(k, mean, variation, rng):
    exposure, truth = rng.uniform(20, 200, k), rng.gamma(variation**-2, mean * variation**2, k)
    return eb.Poisson(rng.poisson(exposure * truth), exposure), truth


def rare(family, shape, events, rng):
    """200 units of size 100, each of which expects so many events."""
    mean, size = events / 100, np.full(200, 100)
    if family == "Poisson":
        truth = rng.gamma(shape, mean / shape, 200)
        return eb.Poisson(rng.poisson(size * truth), size), truth
    truth = rng.beta(shape, shape * (1 - mean) / mean, 200)
    return eb.Binomial(rng.binomial(size, truth), size), truth


def vectors(k, width, sd, rng):
    """The true values have a correlation of 0.6."""
    se = rng.uniform(0.5, 1.5, (k, width))
    truth = sd * rng.multivariate_normal(np.zeros(width), 0.6 + 0.4 * np.eye(width), k)
    return eb.MultiNormal(rng.normal(truth, se), se), truth


def measure(simulate, setting, runs, seed=0):
    """Coverage of default intervals, its standard error, that of plug-in ones, relative width."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(runs):
        model, truth = simulate(*setting, rng)
        default, plug_in = (eb.fit(model, interval=kind).units for kind in ("adjusted", "plug-in"))
        held = [
            np.mean((u.lower.data <= truth) & (truth <= u.upper.data)) for u in (default, plug_in)
        ]
        found.append(
            [*held, np.sum(default.upper.data - default.lower.data), 3.92 * model.se.sum()]
        )
    held, plug_in, width, raw_width = np.array(found).T
    return held.mean(), held.std() / runs**0.5, plug_in.mean(), width.sum() / raw_width.sum()


def table(names, simulators, settings, runs):
    cells = list(product(simulators, settings))
    print(f"\n| Design | {names} | Default | Its error | Plug-in | Width, raw = 1 |")
    print("|---" * (names.count("|") + 6) + "|")
    with ProcessPoolExecutor() as pool:
        results = pool.map(measure, *zip(*cells, strict=True), [runs] * len(cells))
        for (simulate, setting), (held, error, plug_in, width) in zip(cells, results, strict=True):
            start = " | ".join(map(str, [simulate.__name__, *setting]))
            print(
                f"| {start} | {held:.1%} | {error:.1%} | {plug_in:.1%} | {width:.2f} |", flush=True
            )


TABLES = {
    "normal": ("Units | Prior sd", [normal], product((8, 20, 100), (0.1, 0.5, 1, 3)), 4000),
    "few": ("Units | Prior sd", [normal], product((2, 3, 4), (0.1, 1, 3, 30)), 2000),
    "counts": (
        "Units | Mean | Prior sd / mean",
        [binomial, poisson],
        product((10, 50), (0.01, 0.3), (0.1, 1)),
        1000,
    ),
    "rare": (
        "Family | Shape | Events",
        [rare],
        product(("Binomial", "Poisson"), (0.3, 3), (0.03, 0.1)),
        500,
    ),
    "vectors": ("Units | Categories | Prior sd", [vectors], product((4, 8), (2, 4), (1, 3)), 400),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        table(*TABLES[name])
