import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ebayes.numerics.sparsity import Colouring, TooDense, find_pattern


def symmetric(rows, columns, size, smallest=1.0):
    values = smallest ** np.random.default_rng(0).random(len(rows))
    half = sparse.coo_array((values, (rows, columns)), (size, size))
    return sparse.csr_array(half + half.T + sparse.eye_array(size))


AT, RNG = np.arange(2500), np.random.default_rng(1)
MATRICES = {  # each with the most colours that it should take
    "chain": (symmetric(AT[1:], AT[:-1], 2500), 3),
    "entries a trillionth of the diagonal": (symmetric(AT[1:], AT[:-1], 2500, 1e-12), 3),
    "lattice": (symmetric(np.r_[AT[1:], AT[50:]], np.r_[AT[:-1], AT[:-50]], 2500), 9),
    "nested": (symmetric(AT[50:], AT[50:] % 50, 2500), 2),
    "two hubs": (symmetric(np.r_[AT[1:], AT[2:]], np.r_[0 * AT[1:], 0 * AT[2:] + 1], 2500), 3),
    "crossed": (symmetric(*RNG.integers([[0], [2000]], [[2000], [2500]], (2, 6000)), 2500), 40),
}


@pytest.mark.parametrize("name", MATRICES)
def test_every_entry_is_found_and_read_from_few_products(name):
    matrix, most = MATRICES[name]
    calls = []

    def product(vector):
        calls.append(1)
        return matrix @ vector

    pattern = find_pattern(product, matrix.shape, [AT], 3000, symmetric=True)
    assert (pattern != (matrix != 0)).nnz == 0
    assert len(calls) < 1000
    colouring = Colouring(pattern, symmetric=True)
    assert colouring.count <= most
    assert 2 * len(colouring.rows) == matrix.nnz + 2500
    assert_allclose(colouring.read(product), matrix[colouring.rows, colouring.columns], rtol=1e-14)


def test_a_matrix_that_is_not_square():
    matrix = sparse.random_array((700, 400), density=0.005, rng=np.random.default_rng(0)).tocsr()
    colouring = Colouring(find_pattern(matrix.dot, matrix.shape, [AT[:100], AT[100:400]], 3000))
    read = sparse.coo_array(
        (colouring.read(matrix.dot), (colouring.rows, colouring.columns)), (700, 400)
    )
    assert_allclose(read.toarray(), matrix.toarray(), rtol=1e-14)


def test_a_dense_one_is_refused_at_once():
    with pytest.raises(TooDense):
        find_pattern(lambda v: np.cumsum(np.cumsum(v)[::-1]), (2500, 2500), [AT], 1000, True)
