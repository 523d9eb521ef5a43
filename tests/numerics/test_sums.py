import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebayes.numerics import sums


@pytest.mark.parametrize("many", [1, 10**9], ids=["compiled", "bands"])
@pytest.mark.parametrize("decades", [0, 1, 12])
def test_nodes_stand_for_all_the_units(many, decades, monkeypatch):
    monkeypatch.setattr(sums, "MANY", many)
    rng = np.random.default_rng(0)
    variance, z = 10 ** rng.uniform(0, decades, 150_000), rng.uniform(1, 2, (3, 150_000))
    found = sums.compress(variance, list(z))
    for spread in (0, 1, 1e6):
        weight, at_nodes = 1 / (spread + variance), 1 / (spread + found.variance)
        whole = weight * z @ z.T
        parts = whole[:2, :2], whole[:2, 2], whole[2, 2]
        for own, expected in zip(found.weighted(at_nodes[None]), parts, strict=True):
            assert_allclose(own[0], expected, rtol=1e-11)
        assert_allclose(found.count @ np.log(at_nodes), np.log(weight).sum(), 1e-11, 1e-9)


def test_the_kernel_for_one_mean(monkeypatch):
    rng = np.random.default_rng(0)
    variance, x = 10 ** rng.uniform(-6, 6, 150_000), rng.normal(1e6 + 3, 1, 150_000)
    monkeypatch.setattr(sums, "MANY", 1)
    ones = np.broadcast_to(1.0, (len(x), 1))
    found = sums.compress_residuals(variance, ones, x, np.array([1e6]))
    for spread in (0, 1, 1e6):
        weight = 1 / (spread + variance)
        expected = [weight @ (x - 1e6) ** power for power in range(3)]
        own = found.weighted(1 / (spread + found.variance[None]))
        assert_allclose([part.item() for part in own], expected, rtol=1e-11)
