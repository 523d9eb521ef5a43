"""The methods for vectors, the printed iteration among them, on simulated readiness data.

Run: python -m benchmarks.vector_methods
"""

import numpy as np

import ebayes as eb
from examples.readiness import model_of, simulated_items

METHODS = ("james-stein", "moments", "brier-zacks", "em", "reml")


def measure(runs, methods=METHODS, seed=0):
    """For each run and method: squared error over raw's, coverage, plug-in coverage and rank."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(runs):
        items, truth = simulated_items(rng)
        model = model_of(items)
        for method in methods:
            fits = [eb.fit(model, method, interval=kind) for kind in ("adjusted", "plug-in")]
            units = fits[0].units
            error = ((units.estimate - truth) ** 2).sum() / ((units.observed - truth) ** 2).sum()
            held = [((f.units.lower <= truth) & (truth <= f.units.upper)).mean() for f in fits]
            found.append([error, *held, fits[0].diagnostics.get("rank", 6)])
    return np.array(found).reshape(runs, len(methods), 4)


if __name__ == "__main__":
    print("| Method | Squared error, raw = 1 | Default coverage | Plug-in coverage | Mean rank |")
    print("|---|---|---|---|---|")
    for method, (error, held, plug_in, rank) in zip(
        METHODS, measure(100).mean(axis=0), strict=True
    ):
        print(f"| {method} | {error:.2f} | {held:.1%} | {plug_in:.1%} | {rank:.1f} |")
