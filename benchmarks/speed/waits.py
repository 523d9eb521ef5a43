"""What users wait for beside the large fits: a new process, many groups, and ranks."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import ebayes as eb
from benchmarks.speed import counts, normal
from benchmarks.speed.tables import python
from benchmarks.speed.timing import Result, median_seconds, peak_memory, timed


def new_process():
    """Each study's twin is compiled beforehand, on other data."""
    (y, se), rats = normal.data(2000), counts.proportions(10, 0)
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"estimate": y, "se": se}).to_csv(Path(folder, "means.csv"), index=False)
        pd.DataFrame(rats).to_csv(Path(folder, "rates.csv"), index=False)
        compare = partial(python, "-m", "ebayes", "compare", "--seed", "1", folder=folder)
        compare("means.csv", "--mean", "0")
        compare("rates.csv", "--successes", "y", "--trials", "n")
        compare("eight_schools")
        cases = {"toxoplasmosis": "", "rat_tumors": "", "means.csv": "2,000 estimates"}
        imports = partial(python, "-c", "import pymc, nutpie, arviz")
        *ours, theirs = median_seconds(*(partial(compare, c) for c in cases), imports, repeats=5)
    for (name, label), seconds in zip(cases.items(), ours, strict=True):
        case = f"`ebayes compare`, {label or name}, whole process"
        yield Result(case, "importing PyMC, nutpie and ArviZ", seconds, theirs, 1 / 2)


def _groups(family, table, mean, label):
    table = pd.DataFrame(table).assign(group=np.arange(150_000) // 30)
    whole = partial(family, "y", "n", mean=mean)
    fit, parts = (
        eb.fit(whole(data=table, by="group")),
        [table[i : i + 30] for i in range(0, 6000, 30)],
    )
    loop, singles = timed(lambda: [eb.fit(whole(data=part)) for part in parts])
    upper = np.concatenate([own.units.upper for own in singles])
    assert_allclose(fit.units.upper[:6000], upper, rtol=2e-3)
    (ours,) = median_seconds(lambda: eb.fit(whole(data=table, by="group")), repeats=3)
    peer = "a loop of single fits, timed on 200"
    return fit, Result(f"5,000 groups of 30 {label}", peer, ours, 25 * loop, 50)


def groups():
    yield _groups(eb.Poisson, counts.events(150_000, 0), "~ 1", "counts")[1]
    table = counts.proportions(150_000, 0.4)
    fit, result = _groups(eb.Binomial, table, "~ x", "proportions, a covariate")
    yield result
    with tempfile.TemporaryDirectory() as folder:
        uses = {"`rank`": lambda: eb.rank(fit, 100), "`save`": lambda: fit.save(Path(folder, "f"))}
        for name, seconds in zip(uses, median_seconds(*uses.values(), repeats=3), strict=True):
            yield Result(f"{name} of that fit", "that loop", seconds, result.theirs, 50)


def ranked():
    eb.rank(normal.fit(*normal.data(1_000_000)), 100, seed=0)


def ranks():
    y, se = normal.data(1_000_000)
    fit = normal.fit(y, se)
    assert_allclose(eb.rank(fit, 100, seed=0).expected_rank.mean(), len(y) / 2, rtol=1e-3)
    calls = lambda: eb.rank(fit, 100, seed=0), lambda: [np.argsort(y)[0] for _ in range(200)]
    seconds = median_seconds(*calls, repeats=3)
    yield Result(
        "`rank`, 1,000,000 units", "200 `argsort`s", *seconds, 1, peak_memory(ranked), 2000
    )


CASES = [new_process, groups, ranks]
