"""`npmle` on simulated true values in two clusters, at -2 and 2."""

import numpy as np
from scipy.stats import norm

import ebayes as eb
from benchmarks.speed.timing import Result, in_r, median_seconds, peak_memory, timed


def data(size):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, size)
    return rng.normal(rng.choice([-2, 2], size) + rng.normal(0, 0.3, size), se), se


def mixsqp():
    y, se = data(100_000)

    def fit(interval="plug-in"):
        return eb.fit(eb.Normal(y, se, mean=0, prior="npmle"), grid=100, interval=interval)

    matrix = "outer(d$y, seq(min(d$y), max(d$y), length = 100), '-') / d$se"
    call = "mixsqp(L, control = list(verbose = FALSE))"
    theirs, weights = in_r("mixsqp", call, "fit$x", 3, f"L <- dnorm({matrix}) / d$se", y=y, se=se)
    density = norm.pdf(y[:, None], np.linspace(y.min(), y.max(), 100), se[:, None]) @ weights
    assert fit().log_marginal / len(y) >= np.log(density).mean() - 1e-5
    plain, default = median_seconds(fit, lambda: fit("adjusted"), repeats=5)
    case, peer = "`npmle`, 100,000 units, 100 atoms", "mixsqp, given the likelihood matrix"
    yield Result(f"{case}, plug-in intervals", peer, plain, theirs, 10)
    yield Result(case, peer, default, theirs, 20)


def million():
    assert eb.fit(eb.Normal(*data(1_000_000), prior="npmle")).converged


def memory():
    seconds, peak = timed(lambda: peak_memory(million))
    yield Result("`npmle`, 1,000,000 units, whole process", "", seconds, None, None, peak, 2000)


CASES = [mixsqp, memory]
