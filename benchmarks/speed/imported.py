"""Users' own PyMC models of simulated data, each run in a fresh process."""

import numpy as np
from scipy.special import expit

import ebayes as eb
from benchmarks.speed.timing import Result, in_fresh_process, peak_memory, timed


def proportions(size):
    import pymc as pm

    rng = np.random.default_rng(0)
    trials, x = rng.integers(5, 100, size), rng.normal(size=size)
    successes = rng.binomial(trials, expit(rng.normal(0.3 * x - 1, 0.7)))
    with pm.Model() as model:
        mean = pm.Normal("start", 0, 3) + pm.Normal("slope", 0, 3) * x
        odds = pm.Deterministic("unit", mean + pm.HalfNormal("sd", 2) * pm.Normal("z", shape=size))
        pm.Binomial("y", trials, logit_p=odds, observed=successes)
    return model


def chain(size):
    import pymc as pm

    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 0.1, size).cumsum(), 0.5)
    with pm.Model() as model:
        step, first = pm.HalfNormal("step", 1), pm.Normal.dist(0, 5)
        level = pm.GaussianRandomWalk("unit", sigma=step, init_dist=first, shape=size)
        pm.Normal("y", level, pm.HalfNormal("sigma", 1), observed=y)
    return model


def areas(size):
    """On a lattice that is 50 wide."""
    import pymc as pm

    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(size), 50)
    neighbours = np.eye(size, k=1, dtype=np.int8) * (column > 0) + np.eye(size, k=50, dtype=np.int8)
    cases = rng.poisson(20 * np.exp(0.5 * np.sin(row / 2) * np.cos(column / 3)))
    with pm.Model() as model:
        field = pm.HalfNormal("sd", 1) * pm.ICAR("phi", W=neighbours + neighbours.T)
        log_risk = pm.Deterministic("unit", pm.Normal("mu", 0, 2) + field)
        pm.Poisson("cases", 20 * pm.math.exp(log_risk), observed=cases)
    return model


def ours(written, size):
    """Seconds without reading the model and with it, and the estimates with their sds."""
    model = written(size)
    whole, first = timed(lambda: eb.fit(eb.from_pymc(model)))
    seconds, fit = timed(lambda: eb.fit(first.model))
    return seconds, whole, fit.units.estimate.to_numpy(), fit.units.sd.to_numpy()


def theirs(written, size):
    import nutpie

    model = written(size)
    compiling, compiled = timed(lambda: nutpie.compile_pymc_model(model))
    seconds, trace = timed(lambda: nutpie.sample(compiled, seed=0, progress_bar=False))
    return seconds, compiling + seconds, trace.posterior["unit"].mean(("chain", "draw")).to_numpy()


def fitted(written, size):
    assert eb.fit(eb.from_pymc(written(size))).converged


def beside_nutpie(case, written, size, most_memory=None):
    peak = peak_memory(fitted, written, size)
    *own, estimate, sd = in_fresh_process(ours, written, size)
    *other, mean = in_fresh_process(theirs, written, size)
    assert np.abs((estimate - mean) / sd).mean() < 0.1
    peer = "nutpie's default run"
    yield Result(f"`from_pymc`, {case}", peer, own[0], other[0], 10, peak, most_memory)
    yield Result("the same, with compiling", peer, own[1], other[1])


def independent():
    yield from beside_nutpie("10,000 units", proportions, 10_000)


def long_chain():
    yield from beside_nutpie("a chain of 20,000", chain, 20_000, 1500)


def large_map():
    yield from beside_nutpie("a map of 5,000", areas, 5000, 1500)


def memory():
    seconds, peak = timed(lambda: peak_memory(fitted, proportions, 100_000))
    yield Result("`from_pymc`, 100,000 units, whole process", "", seconds, None, None, peak, 1000)


CASES = [independent, long_chain, large_map, memory]
