"""Simulated vectors. Those of `data` have 6 categories, with a correlation of 0.6."""

import numpy as np

import ebayes as eb
from benchmarks.speed.timing import Result, in_fresh_process, median_seconds, peak_memory, timed
from ebayes.marginals.patterns import learning
from examples.readiness import COVARIANCE, ITEMS, MEAN


def data(size):
    rng = np.random.default_rng(0)
    variance = 1 / (np.array([*ITEMS.values()]) * rng.uniform(0.25, 0.95, (size, 6)))
    return rng.normal(rng.multivariate_normal(MEAN, COVARIANCE, size), variance**0.5), variance


def fit(y, variance):
    return eb.fit(eb.MultiNormal(y, var=variance))


def plain_em(y, variance, goal):
    """Batched NumPy EM from the moment estimate, until its likelihood reaches the goal."""
    noise = variance[:, :, None] * np.eye(6)
    mean, cov = y.mean(axis=0), np.cov(y.T) - noise.mean(axis=0)
    for _ in range(5000):
        precision = np.linalg.inv(cov + noise)
        score = (precision @ (y - mean)[..., None])[..., 0]
        twice = y.size * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1].sum()
        if -(twice + np.sum(score * (y - mean))) / 2 >= goal:
            return cov
        theta = mean + score @ cov
        mean, cov = (
            theta.mean(axis=0),
            np.cov(theta.T, ddof=0) + cov - cov @ precision.mean(0) @ cov,
        )
    raise AssertionError("Plain EM did not reach the likelihood.")


def large_fit():
    fit(*data(100_000))


def em():
    y, variance = data(100_000)
    own = fit(y, variance)
    theirs, cov = timed(lambda: plain_em(y, variance, own.log_marginal - 1e-6))
    np.testing.assert_allclose(cov, own.prior["covariance"], rtol=1e-4)
    (ours,) = median_seconds(lambda: fit(y, variance), repeats=5)
    case = "`em` with default intervals, 100,000 × 6"
    yield Result(
        case,
        "batched NumPy EM, to 1e-6 of our likelihood",
        ours,
        theirs,
        10,
        peak_memory(large_fit),
        1000,
    )


def draw(textbook):
    """Seconds for each 1,000 effective draws of the worst hyperparameter, and the estimates."""
    from ebayes.bayes import compat

    arviz, (y, variance) = compat.load(), data(75)
    if textbook:
        seconds, trace = timed(lambda: _textbook(y, variance))
    else:
        sampling, full = timed(lambda: eb.sample(eb.MultiNormal(y, var=variance), seed=0))
        drawing, trace = timed(lambda: full.idata)
        seconds = sampling + drawing
        assert full.diagnostics["divergences"] == 0
    posterior = compat.group(trace, "posterior")
    effective = arviz.ess(posterior[["coef", "covariance"]])
    worst = min(float(values.min()) for values in effective.values())
    return 1000 * seconds / worst, posterior["theta"].mean(("chain", "draw")).to_numpy()


def _textbook(y, variance):
    import nutpie
    import pymc as pm

    scale = np.sqrt(y.var(axis=0) + variance.mean(axis=0))
    with pm.Model() as model:
        sd = pm.HalfStudentT.dist(nu=3, sigma=scale.mean())
        root = pm.LKJCholeskyCov("root", n=6, eta=1, sd_dist=sd)[0]
        pm.Deterministic("covariance", root @ root.T)
        mean = pm.Normal("coef", y.mean(axis=0), 10 * scale)
        theta = pm.Deterministic("theta", mean + pm.Normal("z", shape=y.shape) @ root.T)
        pm.Normal("y", theta, variance**0.5, observed=y)
    settings = {"draws": 1000, "tune": 1000, "chains": 4, "target_accept": 0.95}
    return nutpie.sample(nutpie.compile_pymc_model(model), **settings, seed=0, progress_bar=False)


def sampling():
    for textbook in (False, True):  # fills the caches on disk, for both alike
        in_fresh_process(draw, textbook)
    (ours, own), (theirs, other) = (in_fresh_process(draw, textbook) for textbook in (False, True))
    np.testing.assert_allclose(own, other, atol=0.02)
    yield Result(
        "`sample`, 75 × 6, for 1,000 effective draws", "non-centred, nutpie", ours, theirs, 3
    )


def tissues():
    """Five factors, with errors that differ tenfold among the units."""
    rng, shape = np.random.default_rng(0), (16_000, 53)
    se = 10 ** rng.uniform(-0.5, 0.5, (shape[0], 1)) * rng.uniform(0.7, 1.3, shape)
    truth = rng.normal(size=(shape[0], 5)) @ rng.normal(0, 5**-0.5, (5, shape[1]))
    assert eb.fit(eb.MultiNormal(rng.normal(truth, se), se)).converged


def wide():
    seconds, peak = timed(lambda: peak_memory(tissues))
    yield Result("`em`, 16,000 × 53, whole process", "", seconds, None, None, peak, 2000)


def conditions(size, width):
    """A fifth of the units have an effect: in all conditions, in one, or along one of two axes."""
    rng = np.random.default_rng(0)
    patterns = np.array([np.ones(width), np.eye(width)[0], *rng.normal(size=(2, width))])
    effects = rng.normal(0, 2.5, size) * (rng.random(size) < 0.2)
    se = rng.uniform(0.5, 1.5, (size, width))
    return rng.normal(effects[:, None] * patterns[rng.integers(4, size=size)], se), se


def mixture_fit(y, se):
    fitted = eb.fit(eb.MultiNormal(y, se, mean=0, prior="mixture"))
    assert fitted.converged
    return fitted


def mixture_of(size, width):
    mixture_fit(*conditions(size, width))


def plain_mixture_em(y, se, covariances, goal):
    """Batched NumPy EM for the shares of given components, and then the posterior means."""
    noise = se[:, :, None] ** 2 * np.eye(y.shape[1])

    def scores(cov):
        return np.linalg.solve(cov + noise, y[..., None])[..., 0]

    twice = [np.linalg.slogdet(cov + noise)[1] + (scores(cov) * y).sum(1) for cov in covariances]
    log_density = -(np.array(twice) + y.shape[1] * np.log(2 * np.pi)) / 2
    top, share = log_density.max(axis=0), np.full(len(covariances), 1 / len(covariances))
    likelihood = np.exp(log_density - top)
    while np.sum(np.log(mixed := share @ likelihood) + top) < goal:
        share *= likelihood @ (1 / mixed) / len(y)
    return sum(
        (share[k] * likelihood[k] / mixed)[:, None] * (scores(covariances[k]) @ covariances[k])
        for k in np.flatnonzero(share > 1e-5)
    )


def mixture():
    y, se = conditions(100_000, 10)
    own = mixture_fit(y, se)
    cells = own.internal.posterior.inner.marginal.cells
    grid = learning.patterns(cells, y.T, [*map(str, range(10))]).covariances
    theirs, means = timed(lambda: plain_mixture_em(y, se, grid, own.log_marginal - 2))
    assert np.abs(means.ravel() - own.to_frame().estimate).mean() < 0.005
    (ours,) = median_seconds(lambda: mixture_fit(y, se), repeats=3)
    peer = "batched NumPy EM, given our patterns, to within 2 of our log-likelihood"
    memory = peak_memory(mixture_of, 100_000, 10)
    yield Result("a mixture of patterns, 100,000 × 10", peer, ours, theirs, 5, memory, 2000)


def wide_mixture():
    seconds, peak = timed(lambda: peak_memory(mixture_of, 16_000, 53))
    case = "a mixture of patterns, 16,000 × 53, whole process"
    yield Result(case, "", seconds, None, None, peak, 2000)


CASES = [em, wide, mixture, wide_mixture, sampling]
