import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import ebayes as eb
from tests.support import column, refused, toxoplasmosis

Y = np.array([-3.1, 0.4, 2.2, 5.0, -1.3, 0.9, 3.3, -4.6, 1.1])


@pytest.mark.parametrize("method", ["james-stein", "efron-morris", "carter-rolph"])
@pytest.mark.parametrize("mean", [0, "~ 1"])
@pytest.mark.parametrize("se", [0.5, 2, 3.2, 9])
def test_equal_variances_give_steins_rule(method, mean, se):
    target, t = (0, 9) if mean == 0 else (Y.mean(), 8)
    factor = min(1, (t - 2) * se**2 / np.sum((Y - target) ** 2))
    fit = eb.fit(eb.Normal(Y, se, mean=mean), method)
    assert_allclose(column(fit), Y - factor * (Y - target), atol=1e-6)


def test_plain_rule_shrinks_past_the_target():
    fit = eb.fit(eb.Normal(Y, 9, mean=0), "james-stein", positive_part=False, deduct=0.66)
    assert_allclose(column(fit), (1 - (9 - 0.66) * 81 / (Y @ Y)) * Y)


@pytest.mark.parametrize("k", [15, 3000])
def test_efron_morris_agrees_with_solving_for_each_unit(k):
    rng = np.random.default_rng(0)
    sampling = rng.uniform(0.2, 3, k)
    y = rng.normal(0, np.sqrt(4 + sampling))
    fit = eb.fit(eb.Normal(y, var=sampling, mean=0), "efron-morris")
    for i in range(10):
        d = np.where(np.arange(k) == i, 3, 1)

        def score(a, d=d):
            return d / (a + sampling) ** 2 @ ((y**2 - d * sampling) / d - a)

        variance = optimize.brentq(score, 0, 100)
        dimension = (variance + sampling[i]) ** 2 * np.sum(d / (variance + sampling) ** 2)
        shrinkage = (1 - 4 / dimension) * sampling[i] / (variance + sampling[i])
        assert column(fit, "shrinkage")[i] == pytest.approx(shrinkage, rel=1e-6)


@pytest.mark.parametrize("kind", ["constant", "proportional", "given"])
def test_carter_rolph_follows_their_steps(kind):
    model = toxoplasmosis("~ 1")
    y, sampling = model.observed, model.se**2
    given = np.linspace(1, 3, 36)
    relative = {"constant": np.ones(36), "proportional": sampling, "given": given}[kind]
    relative = relative / relative.mean()

    def center_and_scatter(variance):
        weight = 1 / (relative * variance + sampling)
        center = np.average(y, weights=weight)
        return center, weight @ (y - center) ** 2

    first = optimize.brentq(lambda a: center_and_scatter(a)[1] - 35, 0, 10, xtol=1e-15)
    variance = (first + sampling.mean()) * 35 / 33 - sampling.mean()
    shrinkage = sampling / (sampling + relative * variance)
    fit = eb.fit(model, "carter-rolph", prior_variance=given if kind == "given" else kind)
    assert_allclose(column(fit), y + shrinkage * (center_and_scatter(first)[0] - y))


@pytest.mark.parametrize("method", ["james-stein", "efron-morris", "carter-rolph"])
def test_limited_translation(method):
    model = toxoplasmosis()

    def moves(**limit):
        return (column(eb.fit(model, method, **limit)) - model.observed) / model.se

    assert np.abs(moves()).max() > 0.4
    assert_allclose(moves(cap=0.4), moves().clip(-0.4, 0.4))
    assert np.abs(moves(savings=0.6)).sum() < np.abs(moves(savings=0.9)).sum()
    assert_allclose(moves(savings=1), moves())
    with refused("Give one of them"):
        moves(cap=1, savings=0.9)
