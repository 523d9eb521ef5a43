"""python -m benchmarks.family_coverage [RUNS]: coverage for each family, on simulated data."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

import ebayes as eb
from benchmarks.family_tables import KINDS, simulated

SDS = (0.2, 0.8)


def cell(kind, sd, runs, checked=0):
    """The shares of effects, rows and coefficients that are covered in each run.

    With them come the number of runs that did not settle, and of the first few that are `checked`,
    whether each fails any check.
    """
    rng, shares, unsettled, alarms = np.random.default_rng(0), [], 0, []
    warnings.filterwarnings("ignore", r"\S+ did not converge")
    shift, unit = {"student": (100, 20)}.get(kind, (0, 1))
    for _ in range(runs):
        table, arguments, effects = simulated(kind, rng, 10, 10, sd)
        try:
            fit = eb.fit(eb.from_formula("y ~ x + (1 | g)", table, **arguments))
        except eb.InputError:  # as when nobody chose some rating
            continue
        is_logged = fit.model.likelihood.response.link_name == "log"
        coef = eb.coefficients(fit)
        true_coef = np.array([shift + is_logged, 0.4 * unit])[-len(coef) :]
        pairs = (
            (fit.effects["g"], unit * effects),
            (fit.to_frame(), table["mean"]),
            (coef, true_coef),
        )
        shares.append([np.mean((t.lower <= true) & (true <= t.upper)) for t, true in pairs])
        unsettled += not fit.converged
        if len(alarms) < checked:
            alarms.append(not eb.diagnose(fit).ok.all())
    return np.array(shares), unsettled, alarms


def main(runs):
    cells = list(product(KINDS, SDS))
    with ProcessPoolExecutor() as pool:
        each = pool.map(cell, *zip(*cells, strict=True), *[[runs] * len(cells), [50] * len(cells)])
        results = dict(zip(cells, each, strict=True))
    print("| Family | Effects | Rows | Coefficients | False alarms |", "|---" * 5 + "|", sep="\n")
    for kind in KINDS:
        shares = 100 * np.array([results[kind, sd][0].mean(axis=0) for sd in SDS])
        texts = (", ".join(f"{share:.1f}" for share in column) for column in shares.T)
        alarms = np.mean([results[kind, sd][2] for sd in SDS])
        print(f"| {kind} | {' | '.join(texts)} | {alarms:.0%} |")
    print("Refused:", sum(runs - len(shares) for shares, *_ in results.values()))
    print("Unsettled:", sum(count for _, count, _ in results.values()))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
