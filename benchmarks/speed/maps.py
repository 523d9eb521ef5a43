"""Counts on simulated maps, whose areas are the cells around random points."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import ebayes as eb
from benchmarks.speed.timing import (
    Result,
    in_fresh_process,
    median_seconds,
    peak_memory,
    timed,
    with_rows,
)


def simulated(size):
    """About 20 expected cases an area, with a spatial sd of 0.4 and an independent one of 0.15."""
    from ebayes.numerics import fields

    rng = np.random.default_rng(0)
    corners = Delaunay(rng.random((size, 2))).simplices
    pairs = np.unique(np.sort(corners[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=1), axis=0)
    smooth = fields.on_graph(size, pairs).at(0).draw(1, rng)[:, 0]
    table = pd.DataFrame({"area": range(size), "expected": rng.lognormal(2.7, 0.8, size)})
    risk = np.exp(rng.normal(0.4 * smooth, 0.15))
    return table.assign(cases=rng.poisson(table.expected * risk)), pd.DataFrame(pairs)


def fitted(table, pairs, method="ml"):
    shared = {"mean": "~ spatial(area)", "neighbours": pairs, "prior": "log-normal"}
    return with_rows(eb.fit(eb.Poisson("cases", "expected", data=table, **shared), method))


def bym2(size):
    """Riebler and others (2016), as in PyMC's gallery. Compiling is not counted."""
    import arviz
    import nutpie
    import pymc as pm

    table, pairs = simulated(size)
    links = np.zeros((size, size), int)
    links[pairs[0], pairs[1]] = links[pairs[1], pairs[0]] = 1
    variances = np.diag(np.linalg.inv(np.diag(links.sum(axis=0)) - links + 1 / size)) - 1 / size
    with pm.Model() as model:
        mean, sd, share = pm.Normal("mean"), pm.HalfNormal("sd"), pm.Beta("share", 0.5, 0.5)
        spatial = pm.ICAR("spatial", W=links) * (share / np.exp(np.log(variances).mean())) ** 0.5
        own = pm.Normal("own", shape=size) * (1 - share) ** 0.5
        risk = pm.Deterministic("risk", pm.math.exp(mean + sd * (spatial + own)))
        pm.Poisson("cases", table.expected.to_numpy() * risk, observed=table.cases)
    compiled = nutpie.compile_pymc_model(model)
    settings = {"draws": 2000, "tune": 1000, "chains": 4, "cores": 2, "seed": 0}
    seconds, trace = timed(lambda: nutpie.sample(compiled, **settings, progress_bar=False))
    worst = min(map(float, arviz.ess(trace, var_names=["mean", "sd", "share"]).values()))
    draws = trace.posterior["risk"].to_numpy().reshape(-1, size)
    return 1000 * seconds / worst, draws.mean(axis=0), draws.std(axis=0)


def against_sampling():
    data, (theirs, mean, sd) = simulated(3000), in_fresh_process(bym2, 3000)
    peer = "nutpie on BYM2, for 1,000 effective draws"
    for method in ("ml", "adm"):
        gap = np.abs(fitted(*data, method).units.estimate.to_numpy() - mean) / sd
        assert gap.mean() < 0.1
        case = (
            f"`{method}`, a map of 3,000 areas; estimates differ by {gap.mean():.3f} posterior sd "
            f"on average, at most {gap.max():.2f}, and {np.sum(gap > 0.1)} by over 0.1"
        )
        yield Result(
            case, peer, *median_seconds(partial(fitted, *data, method), repeats=3), theirs, 30
        )


def large():
    assert fitted(*simulated(30_000)).converged


def growth():
    small, big = simulated(3000), simulated(30_000)
    fitted(*small)
    times = median_seconds(lambda: fitted(*big), lambda: fitted(*small), repeats=3)
    case = "a map of 30,000 areas"
    yield Result(case, "the same at 3,000", *times, 1 / 40, peak_memory(large), 2000)


CASES = [against_sampling, growth]
