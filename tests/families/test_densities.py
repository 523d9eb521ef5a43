"""Densities against SciPy's, draws and moments against the densities, and slopes by differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ebayes as eb
from ebayes.core.likelihood import on_link
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.marginals.registry import join
from ebayes.numerics.densities import NUMPY
from ebayes.numerics.polygamma import polygamma
from tests.families.tables import KINDS, model
from tests.marginals.latent_gaussian import tables

ETA = np.array([[-2.0], [0.3], [1.5]])
MEAN, SHARE, COUNTS = np.exp(ETA), special.expit(ETA), np.arange(400.0)
CUTS = [-1.0, 0.2, 0.5, 3.0]


def with_zeros(chances, extra):
    return (1 - extra) * chances + extra * (COUNTS == 0)


def truncated(chances):
    return chances * (COUNTS > 0) / (1 - chances[:, :1])


def ratings(cdf):
    return np.diff(cdf(np.r_[-np.inf, CUTS, 700] - ETA))


POISSON = stats.poisson.pmf(COUNTS, MEAN)
NEGATIVE = stats.nbinom.pmf(COUNTS, 0.4, 0.4 / (0.4 + MEAN))
DISCRETE = [
    ("negative-binomial", {}, 0.4, [], NEGATIVE),
    ("negative-binomial", {}, np.inf, [], POISSON),
    ("negative-binomial", {"zero": "~ 1"}, 0.4, [0.0], with_zeros(NEGATIVE, 0.5)),
    ("poisson, truncated", {}, 1, [], truncated(POISSON)),
    ("poisson, zeros", {}, 1, [0.0], with_zeros(POISSON, 0.5)),
    ("negative-binomial", {"zero": "~ 1", "truncated": True}, 0.4, [0.0], None),
    ("ordinal", {}, 1, CUTS, ratings(special.expit)),
    ("ordinal", {"link": "probit"}, 1, CUTS, ratings(special.ndtr)),
    ("ordinal", {"link": "cloglog"}, 1, CUTS, ratings(stats.gumbel_l.cdf)),
]


@pytest.mark.parametrize(("kind", "options", "size", "given", "chances"), DISCRETE)
def test_chances_moments_and_draws_agree(kind, options, size, given, chances):
    response, given = model(kind, **options).likelihood.response, [*map(np.array, given)]
    chances = with_zeros(truncated(NEGATIVE), 0.5) if chances is None else chances
    y = np.arange(1.0, 6) if kind == "ordinal" else COUNTS
    ours = np.exp(response.log_density(NUMPY, y, size, ETA, given))
    assert_allclose(ours[:, 1:], chances[:, 1:], atol=2e-6)
    mean, variance = chances @ y, chances @ y**2 - (chances @ y) ** 2
    assert_allclose(response.mean(NUMPY, size, ETA, given)[:, 0], mean, rtol=1e-5)
    assert_allclose(response.variance(size, ETA, given)[:, 0], variance, rtol=1e-4)
    assert_allclose(response.predictor(size, mean, given), ETA[:, 0], atol=1e-4)
    draws = response.random(np.random.default_rng(0), size, ETA.repeat(20_000, 1), given)
    shares = (draws[..., None] == y[:5]).mean(axis=1)
    assert np.all(np.abs(shares - chances[:, :5]) <= 4.5 * np.sqrt(chances[:, :5] / 20_000) + 1e-4)


def test_continuous_densities_are_scipys():
    y, sd, df = np.array([0.01, 0.4, 0.97]), 0.3, 2.5
    student, beta = (model(kind).likelihood.response for kind in ("student", "beta"))
    assert_allclose(student.log_density(NUMPY, y, sd, ETA, [df]), stats.t.logpdf(y, df, ETA, sd))
    expected = stats.beta.logpdf(y, 7 * SHARE, 7 * (1 - SHARE))
    assert_allclose(beta.log_density(NUMPY, y, 7, ETA, []), expected)


@pytest.mark.parametrize("order", [1, 2])
def test_polygamma_is_scipys(order):
    x = np.geomspace(1e-6, 1e8, 200)
    assert_allclose(polygamma(order, x), special.polygamma(order, x), rtol=1e-11)


MODELS = {kind: lambda kind=kind: model(kind) for kind in KINDS} | {
    f"{kind}, spread": lambda kind=kind: tables.model(kind, "~ x + (1 | g)", spread="~ x")
    for kind in ("estimates", "gamma", "log-normal")
}


@pytest.mark.parametrize(("restricted", "nodes"), [(False, 1), (True, 1), (False, 25)])
@pytest.mark.parametrize("kind", MODELS)
def test_slopes_in_the_auxiliary_parameters_are_those_of_the_evidence(kind, restricted, nodes):
    marginal = join(MODELS[kind]())
    nodes = 1 if marginal.rows.linear else nodes
    marginal = type(marginal)(marginal.model, nodes=nodes)
    system, near = marginal.system, marginal.peak
    objective, start = Objective(system, restricted, nodes), near.mode.latent

    def at(step):
        larger = near.variances + np.tensordot(step[:count], system.directions, 1) / 100
        return Trial(objective, larger, start, (), near.psi + 0.1 + step[count:])

    count = len(system.directions)
    steps = 1e-3 * np.eye(count + len(near.psi))
    expected = [(at(step).value - at(-step).value) / 2e-3 for step in steps]
    slopes = at(0 * steps[0]).slope[: len(steps)] / np.r_[[100] * count, [1] * len(near.psi)]
    assert_allclose(slopes, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_data_simulated_from_a_fit_have_its_estimates_and_errors(kind):
    fit, runs = eb.fit(model(kind)), 4000
    likelihood, estimate = fit.model.likelihood, fit.internal["estimate"]
    data = likelihood.simulate(np.tile(estimate, (runs, 1)), np.random.default_rng(0))
    z = (data - estimate) / likelihood.noise_sd(estimate)
    assert np.isfinite(on_link(likelihood, estimate)).all()
    assert abs(z.mean()) < 4.5 * z.std() / z.size**0.5
    if kind != "student":  # whose error stands for its precision, and not for its variance
        assert z.var() == pytest.approx(1, abs=4.5 * (z**2).std() / z.size**0.5)
