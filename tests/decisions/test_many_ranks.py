"""Ranks from a few joint draws and each unit's posterior, against ranks drawn many times."""

import numpy as np
import pytest

import ebayes as eb
from ebayes.decisions import many_ranks, ranks

SIZE, DRAWS = 3000, 3000


def simulated(kind):
    rng = np.random.default_rng(0)
    theta, se = rng.normal(size=SIZE), rng.uniform(0.5, 1.5, SIZE)
    if kind == "counts":
        exposure = 10 ** rng.uniform(-3, 3, SIZE)
        return eb.Poisson(rng.poisson(exposure * rng.gamma(0.5, 2, SIZE)), exposure)
    if kind == "sparse":
        y = rng.normal(3 * theta * (rng.random(SIZE) < 0.3), se)
        return eb.Normal(y, se, mean=0, prior="point-normal")
    if kind == "wild":
        se, theta[0] = 10 ** rng.uniform(-5, 1, SIZE), 12
        se[0] = 0.5
    return eb.Normal(rng.normal(theta, se), se)


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(ranks, "_MANY", 100)
    monkeypatch.setattr(many_ranks, "_CONTENDERS", 600)


@pytest.mark.parametrize(
    ("kind", "top", "lowest"),
    [("plain", 1, False), ("wild", 10, False), ("counts", 300, True), ("sparse", 1500, False)],
)
def test_they_are_the_simulated_ranks(kind, top, lowest):
    fit = eb.fit(simulated(kind))
    found, drawn = (eb.rank(fit, top, lowest=lowest, draws=d, seed=1) for d in (None, DRAWS))
    assert "each unit's posterior" in found.attrs["summary"]
    sd = (drawn.rank_upper - drawn.rank_lower) / 3.92 + 1
    # The map rests on 32 draws, and a quantile of 2.5% has 2.7 times the error of a mean.
    noise = np.minimum(sd, SIZE**0.5 / 2) / many_ranks.DRAWS**0.5
    for name, factor in {"expected_rank": 1, "rank_lower": 2.7, "rank_upper": 2.7}.items():
        error = (found[name] - drawn[name]) / np.hypot(factor * sd / DRAWS**0.5, noise)
        assert np.mean(error**2) < 2**2
    chance = (found.p_top + drawn.p_top) / 2
    bound = 4 * np.sqrt(chance * (1 - chance) / many_ranks.DRAWS) + 1 / DRAWS
    assert (abs(found.p_top - drawn.p_top) <= bound).all()
    assert found.p_top.sum() == pytest.approx(top, rel=0.01)
    if kind == "wild":
        assert found.loc[0, ["rank_lower", "rank_upper", "p_top"]].tolist() == [1, 1, 1]


def test_shared_errors_fall_back_on_simulation():
    rng = np.random.default_rng(0)
    table = {"y": rng.normal(size=400), "x": rng.normal(size=400), "z": rng.normal(size=400)}
    found = eb.rank(eb.fit(eb.Normal("y", 5.0, data=table, mean="~ x + z")), seed=0)
    assert "From 20,000 draws" in found.attrs["summary"]


def test_complete_pooling_ties_every_unit():
    fit = eb.fit(eb.Normal(np.zeros(SIZE), 1.0, mean=0), interval="plug-in")
    found = eb.rank(fit, 30, seed=0)
    assert found.p_top.to_numpy() == pytest.approx(30 / SIZE)
    assert found.rank_lower.to_numpy() == pytest.approx(0.025 * SIZE, abs=1)
    assert found.rank_upper.to_numpy() == pytest.approx(0.975 * SIZE, abs=1)
