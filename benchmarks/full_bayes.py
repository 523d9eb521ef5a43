"""Full Bayes under the default hyperprior against the default fit, on simulated data.

The errors are evenly spaced on the log scale, about 1. For counts the sizes are chosen to match:
an error of 1 is a tenth of the mean rate.

Run: python -m benchmarks.full_bayes [Normal | Binomial | Poisson | MultiNormal]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import ebayes as eb

SDS = (0.1, 0.3, 1, 3)


def simulated(family, k, span, sd, rng):
    se = np.geomspace(span**-0.5, span**0.5, k)
    if family == "Normal":
        truth = rng.normal(0, sd, k)
        return eb.Normal(rng.normal(truth, se), se), truth
    if family == "MultiNormal":
        truth, se = rng.normal(0, sd, (k, 2)), np.column_stack([se, rng.permutation(se)])
        return eb.MultiNormal(rng.normal(truth, se), se), truth.ravel()
    shape, size = (10 / sd) ** 2, np.round(1000 / se**2).astype(int)
    if family == "Poisson":
        truth = rng.gamma(shape, 0.1 / shape, k)
        return eb.Poisson(rng.poisson(size * truth), size), truth
    truth = rng.beta(0.9 * shape, 8.1 * shape, k)
    return eb.Binomial(rng.binomial(size, truth), size), truth


def measure(family, k, span, sd, runs, seed=0):
    """The squared error over the default fit's, and the coverage; each with its error."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(runs):
        model, truth = simulated(family, k, span, sd, rng)
        if not isinstance(model, eb.MultiNormal | eb.MultiBinomial):
            full = eb.fit(model, "quadrature").to_frame()
        else:
            full = eb.sample(model, chains=2, draws=300, tune=300, seed=rng).to_frame()
        own = eb.fit(model, interval="plug-in").to_frame()
        losses = [np.sum((units.estimate - truth) ** 2) for units in (full, own)]
        found.append([*losses, np.mean((full.lower <= truth) & (truth <= full.upper))])
    loss, own_loss, held = np.array(found).T
    ratio = loss.mean() / own_loss.mean()
    error = np.std(loss - ratio * own_loss) / own_loss.mean() / runs**0.5
    return ratio, error, held.mean(), held.std() / runs**0.5


DESIGNS = {
    "Normal": (product((4, 8, 20), (4, 20, 100)), 2000),
    "Binomial": ([(8, 100)], 200),
    "Poisson": ([(8, 100)], 200),
    "MultiNormal": ([(8, 100)], 100),
}

if __name__ == "__main__":
    print("| Model | Units | Span | " + " | ".join(f"sd {sd}" for sd in SDS) + " |")
    print("|---" * 7 + "|")
    with ProcessPoolExecutor() as pool:
        for family in sys.argv[1:] or DESIGNS:
            designs, runs = DESIGNS[family]
            for k, span in designs:
                jobs = [pool.submit(measure, family, k, span, sd, runs) for sd in SDS]
                cells = ("{0:.2f}, {2:.1%}".format(*job.result()) for job in jobs)
                print(f"| `{family}` | {k} | {span} | {' | '.join(cells)} |", flush=True)
