"""python -m benchmarks.map_coverage [RUNS]: terms in space and time, on simulated data."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import cholesky

import ebayes as eb

COUNTIES, PAIRS = (eb.datasets.load(name) for name in ("infant_deaths", "infant_deaths_neighbours"))
MAPS = [(0.5, 0), (0.35, 0.35), (0, 0.5), (0.1, 0.1)]
"""The spatial sd and the counties' own, of the log rate."""
PANELS = list(product(("estimates", "counts"), (0.9, 0.5, 0)))


def spatial_root():
    at = {name: j for j, name in enumerate(COUNTIES.county)}
    links = np.zeros((100, 100))
    links[PAIRS["first"].map(at), PAIRS["second"].map(at)] = 1
    values, vectors = np.linalg.eigh(np.diag((links + links.T).sum(axis=0)) - links - links.T)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    return root / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)


def on_map(smooth, own, rng):
    """Models with and without the term, and the true values."""
    truth = 0.002 * np.exp(rng.normal(smooth * spatial_root() @ rng.normal(size=99), own))
    shared = {
        "counts": rng.poisson(truth * COUNTIES.births),
        "exposure": "births",
        "data": COUNTIES,
    }
    return (
        eb.Poisson(**shared, mean="~ spatial(county)", neighbours=PAIRS),
        eb.Poisson(**shared),
        truth,
    )


def on_panel(kind, rho, rng):
    """The sixth period has no data."""
    table = pd.DataFrame({"g": np.arange(180) // 6, "t": np.arange(180) % 6})
    root = cholesky(rho ** np.abs(np.subtract.outer(range(6), range(6))))
    truth, size = (
        (rng.normal(size=(30, 6)) @ root).ravel() / 2,
        rng.lognormal(1.5, 0.7, 30).repeat(6),
    )
    if kind == "counts":
        family, y = eb.Poisson, rng.poisson(size * (truth := np.exp(truth)))
    else:
        family, y = eb.Normal, rng.normal(truth, size := size**-0.5)
    y = np.where(table.t < 5, y, np.nan)
    return *(family(y, size, data=table, mean=mean) for mean in ("~ ar1(t | g)", "~ 1")), truth


def on_walk(term, sd, rng):
    """The same panel, with a smooth course that all series share."""
    table = pd.DataFrame({"g": np.arange(180) // 6, "t": np.arange(180) % 6})
    course = rng.normal(0, sd, 6).cumsum()
    course = course.cumsum() if term == "rw2" else course
    truth, se = course[table.t] + rng.normal(0, 0.5, 30)[table.g], rng.lognormal(-0.75, 0.35, 180)
    y, means = np.where(table.t < 5, rng.normal(truth, se), np.nan), (f" + {term}(t)", "")
    return *(eb.Normal(y, se, data=table, mean=f"~ (1 | g){own}") for own in means), truth


def cell(design, settings, runs):
    rng, found = np.random.default_rng(0), []
    warnings.filterwarnings("ignore", r"\S+ did not converge")
    for _ in range(runs):
        tied, plain, truth = design(*settings, rng)
        fits = eb.fit(tied), eb.fit(tied, interval="plug-in"), eb.fit(plain)
        tables, seen = [fit.to_frame() for fit in fits], tied.informative
        inside = [(own.lower <= truth) & (truth <= own.upper) for own in tables]
        losses = [((own.estimate - truth)[seen] ** 2).mean() for own in tables[::2]]
        shares = inside[0][seen].mean(), inside[1][seen].mean(), inside[0][~seen].mean()
        found.append([*shares, *losses, not fits[0].converged])
    return np.array(found)


def main(runs):
    cells = {f"map, spatial sd {a} and own sd {b}": (on_map, (a, b)) for a, b in MAPS}
    cells |= {f"panel of {kind}, ρ = {rho}": (on_panel, (kind, rho)) for kind, rho in PANELS}
    cells |= {f"panel of estimates, {term}": (on_walk, (term, 0.2)) for term in ("rw1", "rw2")}
    print("| Truth | Coverage | Of forecasts | Squared error |", "|---" * 4 + "|", sep="\n")
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(cell, *zip(*cells.values(), strict=True), [runs] * len(cells)))
    for name, own in zip(cells, found, strict=True):
        default, plug_in, ahead, tied, plain, _ = 100 * own.mean(axis=0)
        forecasts = "" if np.isnan(ahead) else f"{ahead:.1f}"
        print(f"| {name} | {default:.1f} ({plug_in:.1f}) | {forecasts} | {tied / plain:.2f} |")
    errors = np.nanmax([100 * own[:, :3].std(axis=0) / runs**0.5 for own in found], axis=0)
    print("Largest errors:", errors.round(1), "Unsettled:", sum(own[:, -1].sum() for own in found))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
