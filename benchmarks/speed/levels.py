"""Grouping terms: two of lme4's data sets, and simulated records."""

import io
import subprocess
import time

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import ebayes as eb
from benchmarks.speed.timing import (
    Result,
    in_fresh_process,
    in_r,
    median_seconds,
    peak_memory,
    with_rows,
)
from ebayes.io.studies import open_study

QUICK = "control = {}merControl(calc.derivs = FALSE)"


def from_lme4(name):
    script = f"write.csv(lme4::{name}, row.names = FALSE)"
    return pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", script])))


def sds(fit):
    return [sd for level in fit.prior["levels"].values() for sd in level["sd"].values()]


def ratings():
    table = from_lme4("InstEval")[["y", "service", "s", "d", "dept"]]
    mean = "~ service + (1|s) + (1|d) + (1|dept)"
    call = f"lmer(y {mean}, d, {QUICK.format('l')})"
    theirs, found = in_r("lme4", call, "as.data.frame(VarCorr(fit))$sdcor[1:3]", **table)

    def fit():
        return with_rows(eb.fit(eb.Normal("y", data=table, mean=mean)))

    assert_allclose(sds(fit()), found, atol=1e-3)
    (ours,) = median_seconds(fit, repeats=5)
    yield Result("InstEval, 73,421 ratings, three crossed factors", "`lmer`", ours, theirs, 20)


def records(size, rows=20, nested=True):
    """Groups with an intercept and a slope; if nested, 50 of them share a parent."""
    rng = np.random.default_rng(0)
    g, x = rng.integers(size // rows, size=size), rng.normal(size=size)
    effects = rng.multivariate_normal([1, 0.5], [[1, 0.15], [0.15, 0.25]], size // rows)[g]
    y = effects[:, 0] + effects[:, 1] * x + rng.normal(size=size)
    y += rng.normal(0, 0.7 * nested, size // rows // 50 + 1)[g // 50]
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": g // 50})


NESTED = "~ x + (x | g) + (1 | h)"


def fit_nested(table):
    return with_rows(eb.fit(eb.Normal("y", data=table, mean=NESTED)))


def million():
    fit_nested(records(1_000_000))


def nested():
    table, tenth = records(1_000_000), records(100_000)
    call = f"lmer(y {NESTED}, d, {QUICK.format('l')})"
    theirs, found = in_r("lme4", call, "as.data.frame(VarCorr(fit))$sdcor[c(1, 2, 4)]", **table)
    assert_allclose(sds(fit_nested(table)), found, atol=1e-3)
    ours, small = median_seconds(lambda: fit_nested(table), lambda: fit_nested(tenth), repeats=5)
    case = "1,000,000 records, slopes in 50,000 groups within 1,000"
    yield Result(case, "`lmer`", ours, theirs, 30, peak_memory(million), 1500)
    yield Result(case, "the same at 100,000", ours, small, 1 / 12)


def answers():
    table = from_lme4("VerbAgg").assign(y=lambda t: (t.r2 == "Y").astype(int))
    mean = "~ Anger + Gender + btype + situ + (1|id) + (1|item)"
    calls = {
        "lme4": f"glmer(y {mean}, d, binomial, {QUICK.format('gl')})",
        "glmmTMB": f"glmmTMB(y {mean}, d, binomial)",
    }
    peers = {name: in_r(name, call, "logLik(fit)", 3, **table) for name, call in calls.items()}

    def fit():
        return with_rows(eb.fit(eb.Binomial("y", 1, data=table, mean=mean)))

    assert_allclose(fit().log_marginal, peers["glmmTMB"][1][0], atol=1e-3)
    (ours,), faster = median_seconds(fit), min(peers, key=lambda name: peers[name][0])
    case = "VerbAgg, 7,584 binary answers, two crossed factors"
    yield Result(case, f"{faster}, the faster of two", ours, peers[faster][0], 5)


def seconds_for_1000_draws(ours):
    """Effective draws of the worst of the coefficients, the sds and the noise, imports included."""
    start, table = time.perf_counter(), records(20_000, 40, nested=False)
    if ours:
        full = eb.sample(eb.Normal("y", data=table, mean="~ x + (x | g)"), seed=0)
        assert full.idata is not None  # making it is part of the time
        return 1000 * (time.perf_counter() - start) / full.diagnostics["ess_bulk"]
    import arviz
    import bambi

    trace = bambi.Model("y ~ x + (x | g)", table).fit(
        inference_method="nutpie", chains=4, cores=2, random_seed=0, progressbar=False
    )
    seconds = time.perf_counter() - start
    names = ["Intercept", "x", "sigma", "1|g_sigma", "x|g_sigma"]
    return (
        1000 * seconds / min(float(own.min()) for own in arviz.ess(trace, var_names=names).values())
    )


def sampling():
    ours, theirs = (in_fresh_process(seconds_for_1000_draws, own) for own in (True, False))
    case = "`sample`, 20,000 records, slopes in 500 groups, for 1,000 effective draws"
    yield Result(case, "Bambi with nutpie", ours, theirs, 5)


def quadrature():
    for name in ("radon", "grouse_ticks"):
        model = open_study(name).build
        calls = [
            lambda model=model: eb.fit(model(), "quadrature"),
            lambda model=model: eb.sample(model(), seed=0),
            lambda model=model: eb.compare(model(), full="quadrature", seed=0),
            lambda model=model: eb.compare(model(), seed=0),
        ]
        median_seconds(*calls, repeats=1)  # compiles the twin
        seconds = median_seconds(*calls, repeats=3)
        yield Result(f"`quadrature`, {name}", "our `sample`, compiled", *seconds[:2], 10)
        yield Result(f"`compare` by quadrature, {name}", "our `compare`", *seconds[2:], 5)


CASES = [ratings, nested, answers, sampling, quadrature]
