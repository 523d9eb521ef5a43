"""What the first run after installing takes, beside a later one in a new process."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ebayes as eb
from benchmarks.speed.timing import Result, in_fresh_process, timed


def with_levels():
    sleep = eb.datasets.load("sleep")
    eb.fit(eb.Normal("reaction", data=sleep, mean="~ days + (days | subject)")).to_frame()


def groups_of_counts():
    rng = np.random.default_rng(0)
    trials = rng.integers(20, 200, 100_000)
    successes = rng.binomial(trials, rng.beta(5, 15, len(trials)))
    eb.fit(eb.Binomial(successes, trials, by=np.arange(len(trials)) // 20))


def binary_comparison():
    rng = np.random.default_rng(0)
    g, x = rng.integers(30, size=600), rng.normal(size=600)
    y = 1 * (rng.logistic(size=600) < x + rng.normal(size=30)[g])
    table = pd.DataFrame({"y": y, "x": x, "g": g})
    eb.compare(eb.Binomial("y", 1, data=table, mean="~ x + (1 | g)"), seed=0)


def _seconds(call):
    return timed(call)[0]


def first_runs():
    cases = {
        "a fit with levels": with_levels,
        "a fit of 5,000 groups of counts": groups_of_counts,
        "`compare` of binary records in groups": binary_comparison,
    }
    for name, call in cases.items():
        with tempfile.TemporaryDirectory() as folder:  # this process ends with the case
            os.environ["NUMBA_CACHE_DIR"] = str(Path(folder, "numba"))
            os.environ["EBAYES_CACHE"] = str(Path(folder, "twins"))
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={Path(folder, 'pytensor')}"
            first, later = (in_fresh_process(_seconds, call) for _ in range(2))
        yield Result(f"first run after installing: {name}", "a later process", first, later)


CASES = [first_runs]
