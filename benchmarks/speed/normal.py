"""REML with default intervals beside PyMARE's REML fit alone, on simulated data.

Run: python benchmarks/normal_speed.py
"""

import time
import tracemalloc
from importlib.metadata import version

import numpy as np
from pymare.estimators import VarianceBasedLikelihoodEstimator

import ebayes as eb


def ours(y, se):
    return eb.fit(eb.Normal(y, se=se), "reml").prior["variance"]


def peer(y, variance, ones):
    fitted = VarianceBasedLikelihoodEstimator(method="reml").fit(y, variance, ones)
    return fitted.params_["tau2"].item()


def median_seconds(*calls, repeats=9):
    """The calls take turns, so that a busy moment slows them alike."""
    seconds = np.empty((repeats, len(calls)))
    for repeat, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        calls[index]()
        seconds[repeat, index] = time.perf_counter() - start
    return np.median(seconds, axis=0)


def row(k):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, k)
    y = rng.normal(0, np.hypot(se, 1))
    columns = y[:, None], se[:, None] ** 2, np.ones((k, 1))
    np.testing.assert_allclose(ours(y, se), peer(*columns), rtol=1e-4)
    own, other = median_seconds(lambda: ours(y, se), lambda: peer(*columns))
    tracemalloc.start()
    ours(y, se)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"| {k:,} | {own:.3f} | {other:.3f} | {other / own:.1f} | {peak / k:.0f} |"


if __name__ == "__main__":
    print(
        ", ".join(f"{name} {version(name)}" for name in ("ebayes", "pymare", "numpy")), end="\n\n"
    )
    print("| Units | ebayes, s | PyMARE, s | Times as fast | Peak bytes a unit |")
    print("|---|---|---|---|---|")
    for size in (100_000, 1_000_000, 4_000_000):
        print(row(size), flush=True)
