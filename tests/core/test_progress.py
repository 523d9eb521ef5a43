import io
import time

import pytest

from ebayes.core import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@progress.shows("Fitting")
def slow(until, progress=None):
    for _ in range(500):
        if until():
            return
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)


def test_a_long_wait_shows_a_clock_and_then_clears_it(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    with progress.waiting("Working"):
        slow(lambda: "Fitting... " in screen.getvalue())
    *_, last, blank, end = filter(None, [*screen.getvalue().split("\r"), "end"])
    assert (last[:10], blank, end) == ("Fitting...", " " * len(last), "end")


@pytest.mark.parametrize(("stream", "wanted"), [(Terminal, False), (io.StringIO, None)])
def test_it_is_silent_when_unwanted_or_redirected(stream, wanted, monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := stream())
    ticks = iter(range(60, -1, -1))
    slow(lambda: not next(ticks), progress=wanted)
    assert screen.getvalue() == ""
