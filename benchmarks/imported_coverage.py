"""python -m benchmarks.imported_coverage [RUNS]: users' own PyMC models, on simulated data."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.special import expit

import ebayes as eb

SD, SLOPE = 0.5, 0.4
KINDS = {  # with the numbers of groups, and of rows in each
    "normal, 8 groups of 5": (8, 5),
    "normal, 30 groups of 5": (30, 5),
    "binomial, 20 groups of 4": (20, 4),
    "Poisson, 20 groups crossed with 10": (20, 10),
    "random walk of 100": (100, 1),
}


def simulated(kind, rng):
    """A model with no role named, and the true values of its units."""
    import pymc as pm

    groups, rows = KINDS[kind]
    group, effects = np.repeat(range(groups), rows), rng.normal(0, SD, groups)
    x = rng.normal(size=len(group))
    with pm.Model() as model:
        sd, eta = pm.HalfNormal("sd", 2), pm.Normal("slope", 0, 3) * x
        if kind.startswith("random walk"):
            effects, first = effects.cumsum(), pm.Normal.dist(0, SD)
            eta += pm.GaussianRandomWalk("effect", sigma=sd, init_dist=first, shape=groups)
        else:
            effect = pm.Deterministic("effect", sd * pm.Normal("z", shape=groups))
            eta += pm.Normal("mu", 0, 5) + effect[group]
        truth = SLOPE * x + effects[group]
        if kind.startswith("binomial"):
            pm.Binomial("y", 5, logit_p=eta, observed=rng.binomial(5, expit(truth - 1)))
        elif kind.startswith("Poisson"):
            other = np.tile(range(rows), groups)
            eta += pm.Normal("other", 0, pm.HalfNormal("other_sd", 2), shape=rows)[other]
            counts = rng.poisson(np.exp(truth + 1 + rng.normal(0, SD, rows)[other]))
            pm.Poisson("y", pm.math.exp(eta), observed=counts)
        else:
            pm.Normal("y", eta, pm.HalfNormal("sigma", 2), observed=rng.normal(truth))
    return model, effects


def run(kind, seed):
    """What is covered of the units, the sd and the slope; and whether any check fails."""
    model, effects = simulated(kind, np.random.default_rng(seed))
    fit = eb.fit(eb.from_pymc(model))
    table, prior = fit.effects["effect"], fit.prior
    return [
        np.mean((table.lower <= effects) & (effects <= table.upper)),
        prior["sd_lower"] <= SD <= prior["sd_upper"],
        prior["slope_lower"] <= SLOPE <= prior["slope_upper"],
        not eb.diagnose(fit).ok.all(),
    ]


def main(runs):
    print("| Model | Units | sd | Slope | False alarms |", "|---" * 5 + "|", sep="\n")
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            results = np.array(list(pool.map(run, [kind] * runs, range(runs))), float)
            shares, error = 100 * results.mean(axis=0), 100 * results[:, 0].std() / runs**0.5
            cells = [f"{shares[0]:.1f} ± {error:.1f}", *(f"{share:.0f}" for share in shares[1:])]
            print(f"| {kind} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
