"""Each prior against the oracle, which knows the true one, on simulated data.

Run: python -m benchmarks.prior_shapes
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import ebayes as eb

PRIORS = ("normal", "point-normal", "point-laplace", "student-t", "scale-mixture", "npmle")
GRID = np.linspace(-60, 60, 4801)
TRUTHS = {
    "sparse": 0.9 * (GRID == 0) + 0.1 * 0.025 * stats.norm.pdf(GRID, 0, 3),
    "two clusters": stats.norm.pdf(GRID, -2, 0.3) + stats.norm.pdf(GRID, 2, 0.3),
    "heavy-tailed": stats.t.pdf(GRID, 3),
    "normal": stats.norm.pdf(GRID),
}
SUITED = dict(zip(TRUTHS, ("point-normal", "npmle", "student-t", "normal"), strict=True))


def simulated(name, k, rng):
    truth, se = rng.choice(GRID, k, p=TRUTHS[name] / TRUTHS[name].sum()), rng.uniform(0.5, 1.5, k)
    return truth, rng.normal(truth, se), se


def oracle(name, y, se):
    found = []
    for part in np.array_split(range(len(y)), 50):
        weight = TRUTHS[name] * np.exp(-(((y[part, None] - GRID) / se[part, None]) ** 2) / 2)
        found.append(weight @ GRID / weight.sum(axis=1))
    return np.concatenate(found)


def measure(name, priors=PRIORS, k=10_000, runs=3):
    """For each prior, squared error over the oracle's, and coverage; last, robust intervals."""
    rng, found = np.random.default_rng(0), []
    for _ in range(runs):
        truth, y, se = simulated(name, k, rng)
        fits = [eb.fit(eb.Normal(y, se, prior=prior)).units for prior in priors]
        fits.append(eb.fit(eb.Normal(y, se), interval="robust").units)
        best = np.sum((oracle(name, y, se) - truth) ** 2)
        held = [((u.lower <= truth) & (truth <= u.upper)).mean() for u in fits]
        found.append([[((u.estimate - truth) ** 2).sum() / best for u in fits], held])
    return np.mean(found, axis=0).T


def precise(family, k, runs=5):
    """`npmle` on units that differ by hundreds of errors: its error over raw's, and coverage."""
    rng, found = np.random.default_rng(0), []
    for _ in range(runs):
        if family is eb.Normal:
            truth, size = rng.normal(0, 300, k), rng.uniform(0.5, 1.5, k)
            data = rng.normal(truth, size)
        else:
            truth, size = rng.beta(2, 20, k), np.full(k, 10**6)
            data = rng.binomial(size, truth)
        u = eb.fit(family(data, size, prior="npmle")).to_frame()
        losses = [np.sum((u[name] - truth) ** 2) for name in ("estimate", "observed")]
        found.append([*losses, np.mean((u.lower <= truth) & (truth <= u.upper))])
    loss, raw, held = np.mean(found, axis=0)
    return loss / raw, held


if __name__ == "__main__":
    print("| Truth | " + " | ".join(PRIORS) + " | normal, robust |\n" + "|---" * 8 + "|")
    with ProcessPoolExecutor() as pool:
        for name, cells in zip(TRUTHS, pool.map(measure, TRUTHS), strict=True):
            print(f"| {name} | " + " | ".join(f"{e:.3f}, {c:.1%}" for e, c in cells) + " |")
    print("\n| Model | 100 units | 1,000 | 10,000 |\n" + "|---" * 4 + "|")
    for family in (eb.Normal, eb.Binomial, eb.Poisson):
        cells = ("{:.2f}, {:.1%}".format(*precise(family, k)) for k in (100, 1000, 10_000))
        print(f"| `{family.__name__}` | {' | '.join(cells)} |")
