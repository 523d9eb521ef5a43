"""The hardest cells of `make accuracy`, with fewer runs; and few records, simulated."""

import numpy as np
import pytest

import ebayes as eb
from benchmarks import full_bayes
from benchmarks.interval_coverage import binomial, measure, normal, poisson, rare, vectors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "setting", "runs"),
    [
        (normal, (8, 1), 400),
        (normal, (20, 0.5), 300),
        (normal, (100, 0.5), 200),
        (binomial, (10, 0.01, 1), 100),
        (poisson, (10, 0.01, 1), 100),
        (rare, ("Binomial", 0.3, 0.1), 60),
        (rare, ("Poisson", 0.3, 0.1), 60),
        (vectors, (8, 2, 1), 100),
    ],
)
def test_default_intervals_cover_and_beat_raw_ones(simulate, setting, runs):
    held, error, plug_in, width = measure(simulate, setting, runs)
    assert held > 0.93 - 2 * error
    assert held > plug_in
    assert width < 1


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("sd", [1, 30])
def test_with_few_units_no_interval_is_wider_than_the_raw_one(k, sd):
    held, error, _, width = measure(normal, (k, sd), 200)
    assert width <= 1
    assert held > 0.93 - 2 * error
    assert measure(vectors, (k, 2, sd), 10)[3] <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("k", "span", "sd"), [(8, 100, 0.3), (8, 20, 0.1), (4, 100, 3)])
def test_full_bayes_is_sound_advice_when_errors_differ_widely(k, span, sd):
    ratio, ratio_error, held, error = full_bayes.measure("Normal", k, span, sd, 300)
    assert ratio < 1.15 + 2 * ratio_error
    assert held > 0.91 - 2 * error


@pytest.mark.parametrize("family", ["normal", "student", "gamma"])
@pytest.mark.parametrize("mean", ["x", "x + (1 | g)"])
def test_the_intervals_of_few_records_follow_their_units(mean, family):
    """Their noise is fitted, so that they have no raw intervals to be cut to."""
    y, others = np.array([3.1, 5.2, 4.4, 7.9, 6.0, 9.3]), {"x": np.arange(6), "g": [1, 2] * 3}
    small, large = (
        eb.fit(eb.from_formula(f"y ~ {mean}", {"y": y * unit, **others}, family)).to_frame()
        for unit in (1, 1000)
    )
    widths = (large.upper - large.lower) / (small.upper - small.lower)
    assert widths.to_numpy() == pytest.approx(1000, rel=1e-3)


def test_the_intervals_of_six_records_cover():
    rng, group, runs, covered = np.random.default_rng(0), np.arange(6) % 3, 200, []
    for _ in range(runs):
        truth = rng.normal(0, 50, 3)[group] + 10 * np.arange(6)
        data = {"y": rng.normal(truth, 50), "x": np.arange(6), "g": group}
        table = eb.fit(eb.from_formula("y ~ x + (1 | g)", data)).to_frame()
        covered.append(((table.lower < truth) & (truth < table.upper)).mean())
    assert np.mean(covered) > 0.93 - 3 * np.std(covered) / runs**0.5
