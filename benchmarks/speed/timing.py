"""Measuring, and the one line that each case reports."""

import resource
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Result:
    case: str
    peer: str
    ours: float
    theirs: float | None
    target: float | None = None
    """The least that theirs / ours should be."""
    memory: float | None = None
    """Our peak, in MB."""
    most_memory: float | None = None

    def row(self) -> str:
        ratio = self.theirs and self.theirs / self.ours
        goals = []
        if self.target is not None:
            goals.append((_ratio(self.target), ratio >= self.target))
        if self.most_memory is not None:
            goals.append((f"{self.most_memory:,.0f} MB", self.memory <= self.most_memory))
        target = ", ".join(f"{text} {'met' if met else '**missed**'}" for text, met in goals)
        memory = "" if self.memory is None else f"{self.memory:,.0f}"
        other = ["", ""] if ratio is None else [f"{self.theirs:.3g}", _ratio(ratio)]
        cells = [self.case, self.peer, f"{self.ours:.3g}", *other]
        return "| " + " | ".join([*cells, memory, target]) + " |"


def _ratio(ratio: float) -> str:
    times = max(ratio, 1 / ratio)
    text = f"{times:,.0f}" if times >= 100 else f"{times:.3g}"
    return f"{text}× as fast" if ratio > 1 else f"{text}× the time"


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def with_rows(fit):
    """A fit with levels summarises its rows when they are first read. This reads them."""
    assert np.isfinite(fit.internal["upper"]).all()
    return fit


def median_seconds(*calls, repeats=7):
    """The calls take turns, so that a busy moment slows them alike."""
    return np.median([[timed(call)[0] for call in calls] for _ in range(repeats)], axis=0)


def median_seconds_in_loops(*calls, rounds=5, repeats=7):
    """Each runs many times in a row, which keeps a short call's code in the processor's cache."""
    each = [[median_seconds(call, repeats=repeats)[0] for call in calls] for _ in range(rounds)]
    return np.median(each, axis=0)


def in_r(library, call, answer, repeats=1, prepare="", **columns):
    """The median seconds that `fit <- call` takes in R, and the numbers of `answer`."""
    script = f"""
        suppressMessages(library({library}))
        d <- read.csv("data.csv")
        {prepare}
        seconds <- numeric()
        for (i in 1:{repeats}) seconds[i] <- system.time(fit <- {call})[["elapsed"]]
        writeLines(format(c(median(seconds), {answer}), digits = 17), "answer.txt")
    """
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns).to_csv(Path(folder, "data.csv"), index=False)
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True)
        seconds, *numbers = np.loadtxt(Path(folder, "answer.txt"))
    return seconds, np.array(numbers)


def in_fresh_process(call, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(call, *arguments).result()


def peak_memory(call, *arguments):
    """The most that a fresh process holds while it imports and makes this call, in MB."""
    return in_fresh_process(_peak, call, arguments)


def _peak(call, arguments):
    call(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def results(case):
    return list(case())
