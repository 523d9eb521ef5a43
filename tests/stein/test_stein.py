import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from ebayes.stein import rule
from ebayes.stein.transforms import PROPORTIONS, expected_count, expected_root
from tests.support import column, correlated, refused


@pytest.mark.parametrize("t", [3, 4, 17, 500])
@pytest.mark.parametrize("noncentrality", [0, 0.3, 40, 30_000])
def test_inverse_chi_square_mean_equals_its_poisson_mixture(t, noncentrality):
    j = np.arange(40_000)
    expected = stats.poisson.pmf(j, noncentrality / 2) @ (1 / (t - 2 + 2 * j))
    assert rule.inverse_chi_square_mean(t, noncentrality) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("t", "savings"), [(3, 0.5), (17, 0.9), (200, 0.99)])
def test_translation_constant_keeps_the_stated_share(t, savings):
    d, law = rule.translation_constant(t, savings), stats.beta(1.5, (t - 1) / 2, scale=t - 2)
    assert law.expect(lambda u: (1 - d / u**0.5) ** 2, lb=d**2) == pytest.approx(1 - savings, 1e-6)


def test_count_transform_has_an_exact_inverse():
    mean, y = np.array([0.01, 0.7, 4, 60, 900, 5000]), np.arange(7000)
    root = stats.poisson.pmf(y, mean[:, None]) @ np.sqrt(y + 0.375)
    assert_allclose(expected_root(mean), root, rtol=1e-8)
    assert_allclose(expected_count(root), mean, rtol=1e-6)


@pytest.mark.parametrize("name", PROPORTIONS)
def test_transforms_have_their_stated_variance(name):
    transform, y, n = PROPORTIONS[name], np.arange(401.0), np.array(400.0)
    weight, z = stats.binom.pmf(y, 400, 0.3), transform.forward(y, n)
    assert np.cov(z, aweights=weight, ddof=0) == pytest.approx(transform.variance(n, 0.3), rel=0.01)
    assert transform.back(weight @ z, n) == pytest.approx(0.3, abs=0.001)


@pytest.mark.parametrize("kind", ["given", "weighted mean", "ratio", "unweighted", "weighted"])
@pytest.mark.parametrize("df", [None, 30])
def test_targets_follow_the_general_formula(kind, df):
    y, cov = correlated()
    s, precision = np.linspace(1, 4, 12), np.linalg.inv(cov)
    line = np.column_stack([np.ones(12), s])
    weighted = line @ np.linalg.solve(line.T @ precision @ line, line.T @ precision @ y)
    target, center, t = {
        "given": ("s", s, 12),
        "weighted mean": (eb.Target(weights="s"), np.average(y, weights=s), 11),
        "ratio": (eb.Target(ratio="s"), s * y.sum() / s.sum(), 11),
        "unweighted": (eb.Target("~ s", weights="equal"), line @ np.linalg.pinv(line) @ y, 10),
        "weighted": ("~ s", weighted, 10),
    }[kind]
    multiplier = 1 if df is None else df / (df - 12 + 3)
    factor = min(1, multiplier * (t - 2) / ((y - center) @ precision @ (y - center)))
    fit = eb.fit(eb.Normal(y, cov=cov, df=df, data={"s": s}), "james-stein", target=target)
    assert_allclose(column(fit), y - factor * (y - center))


def test_bad_targets_are_refused():
    data = pd.DataFrame({"y": np.arange(8.0) ** 2, "x": range(8)})
    model = eb.Normal("y", 1, data=data)
    with refused("row 4", "no target serves", "Add a target"):
        eb.fit(model, "james-stein", target=eb.Target(where="x < 4"))
    with refused("row 3", "two targets"):
        eb.fit(model, "james-stein", target=[eb.Target(where="x < 4"), eb.Target(where="x > 2")])
    with refused("Did you mean 'ratio'"):
        eb.fit(model, "james-stein", target={"ration": "x"})


def test_targets_are_ranked_with_a_caution():
    data = pd.DataFrame({"y": np.arange(9.0) + np.resize([1, -1], 9), "x": range(9)})
    table = eb.rank_targets(eb.Normal("y", 1, data=data), {"mean": "~ 1", "line": "~ x"})
    assert table.target.tolist() == ["line", "mean"]
    assert "flatters the winner" in table.attrs["warnings"][0]
