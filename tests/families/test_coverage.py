"""The hardest cells of `make coverage`, with fewer runs."""

import pytest

from benchmarks.interval_coverage import binomial, measure, normal, poisson


@pytest.mark.parametrize(
    ("simulate", "setting", "runs"),
    [
        (normal, (8, 1), 400),
        (normal, (20, 0.5), 300),
        (normal, (100, 0.5), 200),
        (binomial, (10, 0.01, 1), 100),
        (poisson, (10, 0.01, 1), 100),
    ],
)
def test_default_intervals_cover_and_beat_raw_ones(simulate, setting, runs):
    held, error, plug_in, width = measure(simulate, setting, runs)
    assert held > 0.93 - 2 * error
    assert held > plug_in
    assert width < 1
