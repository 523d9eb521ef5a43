"""Simulated counts: 20 to 200 trials at rates near 0.25, and about 10 events a unit."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import betaln, expit, gammaln

import ebayes as eb
from benchmarks.speed.timing import Result, in_r, median_seconds, timed


def proportions(size, slope):
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=size), rng.integers(20, 201, size)
    mean = expit(-1.1 + slope * x)
    return {"y": rng.binomial(n, rng.beta(20 * mean, 20 * (1 - mean))), "n": n, "x": x}


def events(size, slope):
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=size), rng.uniform(1, 10, size)
    return {"y": rng.poisson(n * rng.gamma(4, np.exp(0.5 + slope * x) / 4)), "n": n, "x": x}


def vgam():
    table = proportions(10_000, 0)
    call = "vglm(cbind(y, n - y) ~ 1, betabinomial, d)"
    theirs, (mean, rho) = in_r("VGAM", call, "coef(fit)", **table)

    def fit():
        return eb.fit(eb.Binomial("y", "n", data=table)).prior

    found = fit()
    assert_allclose(
        [found["coef"]["Intercept"], -np.log(found["concentration"])], [mean, rho], 1e-4
    )
    (ours,) = median_seconds(fit, repeats=15)
    yield Result("beta-binomial, 10,000 units", "VGAM's `vglm`", ours, theirs, 100)


def beta_binomial(p, y, n, x):
    mean, size = expit(p[0] + p[1] * x), np.exp(p[2])
    a, b = mean * size, (1 - mean) * size
    return -np.mean(betaln(y + a, n - y + b) - betaln(a, b))


def gamma_poisson(p, y, n, x):
    mean, a = n * np.exp(p[0] + p[1] * x), np.exp(p[2])
    share = mean / (a + mean)
    return -np.mean(gammaln(y + a) - gammaln(a) + a * np.log1p(-share) + y * np.log(share))


def against_scipy(name, family, table, depth):
    def fit():
        return eb.fit(family("y", "n", data=table, mean="~ x")).prior

    def peer():
        return minimize(depth, np.zeros(3), tuple(table.values()), method="L-BFGS-B").x

    own, other = fit(), timed(peer)[1]
    size = own["concentration" if family is eb.Binomial else "shape"]
    assert_allclose([*own["coef"].values(), np.log(size)], other, atol=1e-3)
    ours, theirs = median_seconds(fit, peer)
    case = f"{name}, 1,000,000 units, a covariate"
    return Result(case, "SciPy's L-BFGS-B, numerical gradient, the prior alone", ours, theirs, 10)


def regressions():
    yield against_scipy("beta-binomial", eb.Binomial, proportions(10**6, 0.4), beta_binomial)
    yield against_scipy("gamma-Poisson", eb.Poisson, events(10**6, 0.4), gamma_poisson)


CASES = [vgam, regressions]
