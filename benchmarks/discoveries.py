"""python -m benchmarks.discoveries [RUNS]: the share of false signs in lists, on simulated data."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import ebayes as eb

UNITS = 5000
TRUTHS = {  # each with the prior that suits it
    "sparse": "point-normal",
    "sparse, with a fitted mean": "point-normal",
    "heavy-tailed": "point-laplace",
    "skewed": "point-laplace",
    "sparse, errors on 4 df": "point-normal",
    "sparse, a null of N(0.2, 1.3²)": "point-normal",
    "patterns in 6 conditions": "mixture",
}


def simulated(name, rng):
    """A model, its true values, and the two-sided p-values that its user would have."""
    prior, shape = TRUTHS[name], (UNITS, 6) if name.startswith("patterns") else UNITS
    se, effects = rng.uniform(0.5, 1.5, shape), rng.normal(0, 2.5, UNITS)
    if name == "heavy-tailed":
        effects = 1.5 * rng.standard_t(2, UNITS)
    elif name == "skewed":
        effects = rng.gamma(2, 1.5, UNITS) - 1
    truth, options = effects * (rng.random(UNITS) < 0.15), {"mean": 0, "prior": prior}
    if name.startswith("patterns"):
        patterns = np.array([np.ones(6), np.eye(6)[0], [0, 0, 1, 1, -1, 0]])
        truth = truth[:, None] * patterns[rng.integers(3, size=UNITS)]
        y = rng.normal(truth, se)
        return (
            eb.MultiNormal(y, se, **options),
            truth.ravel(),
            2 * stats.norm.sf(abs(y / se)).ravel(),
        )
    y, df = rng.normal(truth, se), np.inf
    if name.endswith("4 df"):
        df, se = 4, se * np.sqrt(rng.chisquare(4, UNITS) / 4)
        options["df"] = np.full(UNITS, df)
    elif "a null of" in name:
        y, options["null"] = rng.normal(truth + 0.2 * se, 1.3 * se), "empirical"
    elif name.endswith("fitted mean"):
        del options["mean"]
    return eb.Normal(y, se, **options), truth, 2 * stats.t.sf(np.abs(y / se), df)


def run(name, seed):
    """How many are flagged, and how many of those falsely: by us, and by Benjamini-Hochberg."""
    model, truth, p_values = simulated(name, np.random.default_rng(seed))
    table = eb.threshold(eb.fit(model), 0, side="both")
    ours, theirs = table.flagged.to_numpy(), stats.false_discovery_control(p_values) <= 0.05
    signs = np.sign(table.p_above - table.p_below).to_numpy(), np.sign(model.observed)
    wrong = [k & (sign != np.sign(truth)) for k, sign in zip((ours, theirs), signs, strict=True)]
    return ours.sum(), wrong[0].sum(), theirs.sum(), wrong[1].sum()


def main(runs):
    print(
        "| True effects | Prior | Found | False, % | By BH | False, % |", "|---" * 6 + "|", sep="\n"
    )
    with ProcessPoolExecutor() as pool:
        for name, prior in TRUTHS.items():
            found, wrong, by_bh, wrong_by_bh = np.mean(
                [*pool.map(run, [name] * runs, range(runs))], 0
            )
            ours, theirs = (
                f"{found:.0f} | {100 * wrong / found:.1f}",
                f"{by_bh:.0f} | {100 * wrong_by_bh / by_bh:.1f}",
            )
            print(f"| {name} | `{prior}` | {ours} | {theirs} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
