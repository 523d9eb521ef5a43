import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebayes.hyper.newton import ascend
from ebayes.numerics.arrowhead import ArrowFactor, find_arrow
from ebayes.numerics.pareto import pareto_k


def test_blocks_are_found_along_any_axis_and_factored_as_the_whole_matrix_is():
    rng, place = np.random.default_rng(0), np.arange(42)
    arrays = [place[:3], place[3:16], place[16:].reshape(2, 13)]
    matrix = np.eye(42)
    for unit in range(13):
        at = np.r_[arrays[0], arrays[1][unit], arrays[2][:, unit]]
        matrix[np.ix_(at, at)] += (root := rng.normal(size=(6, 6))) @ root.T
    arrow = find_arrow(matrix.dot, arrays, rng)
    assert (arrow.blocks.shape, arrow.border.tolist()) == ((13, 3), [0, 1, 2])
    factor = ArrowFactor(arrow, np.array([matrix @ probe for probe in arrow.probes()]))
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(factor.solve(place * 1.0), np.linalg.solve(matrix, place))
    assert_allclose((root := factor.spread(np.eye(42))).T @ root, np.linalg.inv(matrix), atol=1e-12)


def test_a_chain_has_no_blocks():
    matrix = 3 * np.eye(20) + np.eye(20, k=1) + np.eye(20, k=-1)
    assert len(find_arrow(matrix.dot, [np.arange(20)], np.random.default_rng(0)).border) == 20


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("spread", [0.5, 3])
def test_ascent_finds_a_normal_peak_or_its_edge_at_any_scale(scale, spread):
    y = scale * (40 + spread * np.linspace(-1, 1, 25))

    def height(x):
        variance = scale**2 + np.exp(2 * x[1])
        return -np.sum((y - x[0]) ** 2 / variance + np.log(variance)) / 2

    found = ascend(height, np.zeros(2), np.array([False, True]))
    assert (found.converged, found.edge.tolist()) == (True, [0, -int(y.std() < scale)])
    expected = [40, max(y.var() / scale**2 - 1, 0)]
    assert_allclose([found.x[0] / scale, np.exp(2 * found.x[1]) / scale**2], expected, atol=1e-5)


@pytest.mark.parametrize("k", [0.2, 1.0])
def test_pareto_k_is_the_shape_of_the_weights_tail(k):
    log_weights = np.random.default_rng(0).exponential(k, 40_000)
    assert pareto_k(np.exp(log_weights)) == pytest.approx(k, abs=4 * (1 + k) / 600**0.5)
