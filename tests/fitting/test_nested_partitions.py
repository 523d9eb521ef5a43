"""Grouping terms on partitions, beside the fit of the same simulated rows in memory."""

import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.marginals.latent_gaussian import summed
from tests.support import refused

RNG = np.random.default_rng(0)
G, X = RNG.integers(600, size=6000), RNG.normal(size=6000)
ETA = 0.5 * X + RNG.normal(0, 0.6, 600)[G] + RNG.normal(0, 0.5, 120)[G // 5]
TABLE = pd.DataFrame({"x": X, "g": G, "h": G // 5, "rare": np.where(G // 5 == 7, "yes", "no")})
TABLE = TABLE.assign(
    y=RNG.normal(ETA + X * RNG.normal(0, 0.3, 600)[G]), count=RNG.poisson(np.exp(ETA))
)
PARTS = dd.from_pandas(TABLE, 3)


def records(data):
    return eb.Normal("y", data=data, mean="~ x + rare + (x | g) + (1 | h)")


def counts(data):
    return eb.Poisson("count", data=data, mean="~ x + (1 | g)", prior="none")


def assert_alike(fit, exact, tolerance):
    assert fit.converged
    assert fit.log_marginal == pytest.approx(exact.log_marginal, abs=1e-3)
    for key in ("coef", "coef_se", "coef_lower"):
        assert fit.prior[key] == pytest.approx(exact.prior[key], abs=tolerance / 10)
    for key, level in exact.prior["levels"].items():
        for name in ("groups", "sd", "sd_lower", "sd_upper"):
            assert fit.prior["levels"][key][name] == pytest.approx(level[name], rel=tolerance)
    ours, theirs = fit.to_frame().compute(), exact.to_frame()
    assert list(ours) == list(theirs)
    for name in ("estimate", "sd", "lower", "upper"):
        assert np.abs((ours[name] - theirs[name]) / theirs.sd).max() < 5 * tolerance


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_records_have_the_fit_that_they_have_in_memory(method, tmp_path):
    fit, exact = (eb.fit(records(data), method) for data in (PARTS, TABLE))
    assert_alike(fit, exact, 3e-4)
    ours, theirs = (k.effects["g"].sort_values(["level", "term"]) for k in (fit, exact))
    assert_allclose(ours[["estimate", "sd", "rows"]], theirs[["estimate", "sd", "rows"]], atol=3e-4)
    new = pd.DataFrame({"x": [1.0, 2, 0], "g": [3, 599, 9999], "h": [0, 119, 999], "rare": "no"})
    fit.save(tmp_path / "fit.zip")
    for source in (fit, eb.load(tmp_path / "fit.zip")):
        assert_allclose(*(k.predict(new)[["estimate", "sd"]] for k in (source, exact)), atol=3e-4)


def test_so_do_counts():
    assert_alike(eb.fit(counts(PARTS)), eb.fit(counts(TABLE)), 0.01)


def test_what_is_not_a_sum_is_refused():
    crossed = PARTS.assign(c=PARTS.g % 7)
    with refused("groups of g do not lie within those of c", "Load the data"):
        eb.fit(eb.Normal("y", data=crossed.assign(g=PARTS.h), mean="~ (1 | g) + (1 | c)"))
    with refused("Maps, time and curves"):
        eb.fit(eb.Normal("y", data=PARTS, mean="~ rw1(h)"))
    with refused("methods ml"):
        eb.fit(counts(PARTS), "quadrature")


@pytest.mark.slow
def test_a_worker_may_be_lost_midway(monkeypatch):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        passes, over_parts = [], summed._over_parts

        def with_a_loss(whole, task):
            passes.append(task)
            if len(passes) == 4:
                busiest = max(client.has_what().items(), key=lambda held: len(held[1]))[0]
                os.kill(client.run(os.getpid)[busiest], signal.SIGKILL)
            return over_parts(whole, task)

        monkeypatch.setattr(summed, "_over_parts", with_a_loss)
        fit = eb.fit(records(PARTS), client=client)
        assert len(passes) > 4
        assert_alike(fit, eb.fit(records(TABLE)), 3e-4)
