"""Full Bayes for the simulated normal means, each run in a fresh process."""

import numpy as np

import ebayes as eb
from benchmarks.speed.normal import data
from benchmarks.speed.timing import Result, in_fresh_process, peak_memory, timed


def draw(size, textbook):
    """Seconds for each 1,000 effective draws of the worst hyperparameter, and their means."""
    from ebayes.bayes import compat

    arviz, model = compat.load(), eb.Normal(*data(size))
    seconds, trace = timed(lambda: _textbook(model) if textbook else eb.sample(model, seed=0).idata)
    posterior = compat.group(trace, "posterior")[["coef", "variance"]]
    worst = min(float(values.min()) for values in arviz.ess(posterior).values())
    return 1000 * seconds / worst, [float(values.mean()) for values in posterior.values()]


def _textbook(model):
    import pymc as pm

    scale = np.sqrt(model.observed.var() + np.mean(model.se**2))
    with pm.Model():
        mean, sd = pm.Normal("coef", 0, 10 * scale), pm.HalfStudentT("sd", nu=3, sigma=scale)
        pm.Deterministic("variance", sd**2)
        theta = pm.Deterministic("theta", mean + sd * pm.Normal("z", shape=len(model)))
        pm.Normal("y", theta, model.se, observed=model.observed)
        settings = {"draws": 1000, "tune": 1000, "chains": 4, "cores": 2, "random_seed": 0}
        return pm.sample(**settings, nuts_sampler="pymc", progressbar=False)


def effective_draws():
    # This fills PyTensor's cache on disk, for both alike. Under 500 units our graph is another.
    for textbook in (False, True):
        in_fresh_process(draw, 1000, textbook)
    (ours, own), (theirs, other) = (in_fresh_process(draw, 5000, which) for which in (False, True))
    np.testing.assert_allclose(own, other, atol=0.01)
    case = "`sample`, 5,000 units, for 1,000 effective draws"
    yield Result(case, "non-centred, PyMC's own NUTS", ours, theirs, 15)


def large_sample():
    model = eb.Normal(*data(100_000))
    full = eb.sample(model, seed=0)
    assert full.converged
    assert full.idata is not None
    np.testing.assert_allclose(full.units.estimate, eb.fit(model).units.estimate, atol=0.01)


def memory():
    seconds, peak = timed(lambda: peak_memory(large_sample))
    yield Result("`sample`, 100,000 units, whole process", "", seconds, None, None, peak, 2000)


CASES = [effective_draws, memory]
