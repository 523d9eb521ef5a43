"""Normal means with a prior sd of 1 and standard errors uniform on 0.5 to 1.5, simulated."""

import numpy as np
from numpy.testing import assert_allclose

import ebayes as eb
from benchmarks.speed.timing import Result, in_r, median_seconds, peak_memory, timed


def data(size):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, size)
    return rng.normal(0, np.hypot(se, 1)), se


def fit(y, se, method="reml", **model):
    found = eb.fit(eb.Normal(y, se, **model), method)
    assert len(found.units.upper)  # labelling is part of the time
    return found


def pymare(y, se):
    """Its fit alone, with the arrays made ready beforehand."""
    from pymare.estimators import VarianceBasedLikelihoodEstimator

    columns = y[:, None], se[:, None] ** 2, np.ones((len(y), 1))
    estimator = VarianceBasedLikelihoodEstimator(method="reml")
    return lambda: estimator.fit(*columns).params_["tau2"].item()


def million():
    fit(*data(1_000_000))


def reml():
    y, se = data(1_000_000)
    peer, case = pymare(y, se), "`reml`, 1,000,000 units"
    assert_allclose(fit(y, se).prior["variance"], peer(), rtol=1e-4)
    ours, theirs = median_seconds(lambda: fit(y, se), peer, repeats=15)
    yield Result(case, "PyMARE's REML fit alone", ours, theirs, 10, peak_memory(million))
    ours, theirs = median_seconds(lambda: fit(y, se), lambda: [y + se for _ in range(5)])
    yield Result(case, "reading the 2 inputs into 5 new arrays", ours, theirs, 1 / 5)


def metafor():
    y, se = data(2000)
    call = 'blup(rma(d$y, sei = d$se, method = "REML"))'
    theirs, estimates = in_r("metafor", call, "fit$pred", y=y, se=se)
    assert_allclose(fit(y, se).units.estimate, estimates, atol=1e-4)
    (ours,) = median_seconds(lambda: fit(y, se), repeats=51)
    yield Result("`reml`, 2,000 units", "metafor's `rma` and `blup`", ours, theirs, 5000)


def regression(size):
    (y, se), x = data(size), np.random.default_rng(1).normal(size=(3, size))
    table = {"y": y + x.sum(axis=0), "se": se, **dict(zip("abc", x, strict=True))}
    return lambda: fit("y", "se", data=table, mean="~ a + b + c")


def ten_million():
    coef = regression(10_000_000)().prior["coef"]
    assert_allclose(list(coef.values()), [0, 1, 1, 1], atol=5 * (2 / 1e7) ** 0.5)


def scaling():
    ours, theirs = median_seconds(regression(10_000_000), regression(1_000_000), repeats=5)
    case, memory = "`reml`, 10,000,000 units, 3 covariates", peak_memory(ten_million)
    yield Result(case, "the same at 1,000,000", ours, theirs, 1 / 12, memory, 3000)


def groups():
    (y, se), by = data(1_000_000), np.random.default_rng(1).integers(30_000, size=1_000_000)
    own, case = fit(y, se, by=by).units, "`reml`, 1,000,000 units in 30,000 groups"
    parts = np.split(np.argsort(by, kind="stable"), np.bincount(by).cumsum()[:-1])
    loop, upper = timed(lambda: [fit(y[at], se[at]).units.upper.to_numpy() for at in parts])
    assert_allclose(own.upper[np.concatenate(parts)], np.concatenate(upper), atol=1e-4)
    ours, pooled = median_seconds(lambda: fit(y, se, by=by), pymare(y, se), repeats=5)
    yield Result(case, "a loop of single fits", ours, loop, 30)
    yield Result(case, "PyMARE's one pooled fit", ours, pooled, 1 / 5)


def efron_morris():
    y, se = data(100_000)
    assert_allclose(fit(y, se, "efron-morris").units.estimate, fit(y, se).units.estimate, atol=1e-3)
    ours, theirs = median_seconds(lambda: fit(y, se, "efron-morris"), lambda: fit(y, se))
    yield Result("`efron-morris`, 100,000 units", "our `reml`", ours, theirs, 1 / 20)


def limma():
    """Three records a unit, whose variances are inverse chi-square on 4 degrees of freedom."""
    rng, size = np.random.default_rng(0), 50_000
    values = rng.normal(rng.normal(size=size), np.sqrt(4 / rng.chisquare(4, size)), (3, size))
    mean, sd = values.mean(axis=0), values.std(axis=0, ddof=1)
    prior = fit(mean, None, sd=sd, n=3).prior
    (ours,) = median_seconds(lambda: fit(mean, None, sd=sd, n=3))
    prepare, columns = "first <- lmFit(as.matrix(d))", dict(zip("abc", values, strict=True))
    theirs, answer = in_r(
        "limma", "eBayes(first)", "fit$df.prior, fit$s2.prior", 7, prepare, **columns
    )
    assert_allclose([prior["error_df"], prior["error_variance"]], answer, rtol=1e-3)
    yield Result(
        "`reml`, 50,000 units with estimated errors", "limma's `eBayes`", ours, theirs, 0.1
    )


CASES = [reml, metafor, scaling, groups, efron_morris, limma]
