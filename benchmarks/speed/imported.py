"""A user's own PyMC model of 10,000 simulated proportions, each run in a fresh process."""

import numpy as np
from scipy.special import expit

import ebayes as eb
from benchmarks.speed.timing import Result, in_fresh_process, peak_memory, timed


def written(size):
    import pymc as pm

    rng = np.random.default_rng(0)
    trials, x = rng.integers(5, 100, size), rng.normal(size=size)
    successes = rng.binomial(trials, expit(rng.normal(0.3 * x - 1, 0.7)))
    with pm.Model() as model:
        mean = pm.Normal("start", 0, 3) + pm.Normal("slope", 0, 3) * x
        odds = pm.Deterministic("odds", mean + pm.HalfNormal("sd", 2) * pm.Normal("z", shape=size))
        pm.Binomial("y", trials, logit_p=odds, observed=successes)
    return model


def ours(size):
    """Seconds without compiling and with it, and the estimates with their sds."""
    own = written(size)
    whole, first = timed(lambda: eb.fit(eb.from_pymc(own, units="odds")))
    seconds, fit = timed(lambda: eb.fit(first.model))
    return seconds, whole, fit.units.estimate.to_numpy(), fit.units.sd.to_numpy()


def theirs(size):
    import nutpie

    own = written(size)
    compiling, compiled = timed(lambda: nutpie.compile_pymc_model(own))
    seconds, trace = timed(lambda: nutpie.sample(compiled, seed=0, progress_bar=False))
    return seconds, compiling + seconds, trace.posterior["odds"].mean(("chain", "draw")).to_numpy()


def against_nutpie():
    for run in (ours, theirs):  # this fills the caches on disk, for both alike
        in_fresh_process(run, 300)
    (*own, estimate, sd), (*other, mean) = (in_fresh_process(run, 10_000) for run in (ours, theirs))
    assert np.abs((estimate - mean) / sd).max() < 0.1
    yield Result("`from_pymc`, 10,000 units", "nutpie's default run", own[0], other[0], 10)
    yield Result("the same, with compiling", "nutpie's default run", own[1], other[1])


def large_fit():
    assert eb.fit(eb.from_pymc(written(100_000), units="odds")).converged


def memory():
    seconds, peak = timed(lambda: peak_memory(large_fit))
    yield Result("`from_pymc`, 100,000 units, whole process", "", seconds, None, None, peak)


CASES = [against_nutpie, memory]
