"""Records and files, simulated except for the 36 cities."""

import compileall
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ebayes as eb
from benchmarks.speed.normal import data
from benchmarks.speed.timing import Result, median_seconds, timed

# Prints the seconds that loading the finished result took, which are not counted.
PANDAS = """
import time, pandas as pd
pd.read_csv("in.csv")
start = time.perf_counter()
result = pd.read_pickle("result.pickle")
print(time.perf_counter() - start)
result.to_csv("peer.csv", index=False)
"""


def python(*arguments, folder=None):
    return subprocess.check_output([sys.executable, *arguments], cwd=folder)


def summarize():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"unit": rng.integers(10_000, size=10**6), "y": rng.normal(size=10**6)})

    def ours():
        return eb.summarize(table, unit="unit", value="y", error="jackknife")

    def peer():
        return table.groupby("unit", sort=False)["y"].agg(["mean", "sem"])

    np.testing.assert_allclose(ours()[["estimate", "se"]], peer())
    case = "`summarize` with jackknife errors, 1,000,000 records, 10,000 units"
    yield Result(case, "a pandas groupby", *median_seconds(ours, peer), 1 / 3)


def start_up():
    compileall.compile_dir(Path(eb.__file__).parent, quiet=1)  # as pip does when it installs
    file = Path(eb.datasets.__file__).with_name("toxoplasmosis.csv")
    seconds = median_seconds(
        lambda: python("-m", "ebayes", "fit", file, "--estimate", "rate", "--se", "se"),
        lambda: python("-c", "import pandas, xarray, scipy.optimize"),
        repeats=21,
    )
    peer = "importing pandas, xarray and scipy.optimize"
    yield Result("`ebayes fit`, 36 rows, whole process", peer, *seconds, 1 / 1.3)


def csv_to_csv():
    y, se = data(1_000_000)
    table = pd.DataFrame({"unit": [f"site {i}" for i in range(len(y))], "estimate": y, "se": se})
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "in.csv"), index=False)
        result = eb.fit(eb.Normal(y, se, unit=table.unit)).to_frame()
        result.to_pickle(Path(folder, "result.pickle"))
        ours, theirs, line = [], [], ("-m", "ebayes", "fit", "in.csv", "-o", "out.csv")
        for _ in range(3):
            ours.append(timed(lambda: python(*line, folder=folder))[0])
            seconds, loading = timed(lambda: python("-c", PANDAS, folder=folder))
            theirs.append(seconds - float(loading))
        written = (pd.read_csv(Path(folder, name)) for name in ("out.csv", "peer.csv"))
        pd.testing.assert_frame_equal(*written)
    case, peer = "`ebayes fit`, 1,000,000 rows, CSV to CSV", "pandas reading and writing the same"
    yield Result(case, peer, np.median(ours), np.median(theirs), 1)


CASES = [summarize, start_up, csv_to_csv]
