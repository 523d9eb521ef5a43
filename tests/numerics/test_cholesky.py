"""The sparse algebra, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebayes.numerics import cholesky, tall
from ebayes.numerics.pattern import Pattern


def design(kind, rng, size=900):
    inner = rng.integers(200, size=size)
    middle = inner // 4 if kind == "nested" else rng.integers(50, size=size)
    outer = middle // 10 if kind == "nested" else rng.integers(5, size=size)
    columns = [
        2 * inner,
        2 * inner + 1,
        400 + middle,
        450 + outer,
        455 + 0 * inner,
        456 + 0 * inner,
    ]
    return np.column_stack(columns).astype(np.int32), rng.normal(size=(size, 6))


@pytest.mark.parametrize("kind", ["nested", "crossed"])
@pytest.mark.parametrize("count", [455, 457])
def test_solves_determinants_and_inverses(kind, count):
    rng = np.random.default_rng(0)
    (index, values), weight = design(kind, rng), rng.uniform(0, 2, 900)
    dense = np.zeros((900, 457))
    np.put_along_axis(dense, index, values, axis=1)
    whole = (dense.T * weight @ dense + np.diag(np.arange(457) < 455))[:count, :count]
    inverse = np.pad(np.linalg.inv(whole), (0, 457 - count))
    pattern = Pattern(index, 457, 400, 2, 10**6)
    assert (pattern.head == 455) == (kind == "nested")
    factor, x = cholesky.Factor(pattern, index, values, weight, 455), rng.normal(size=(457, 3))
    assert factor.log_det(count) == pytest.approx(np.linalg.slogdet(whole)[1], rel=1e-12)
    assert_allclose(factor.solve(x, count), inverse @ x, atol=1e-12)
    root = factor.solve(np.eye(457), count, forward=False)
    assert_allclose(root @ root.T, inverse, atol=1e-12)
    local = np.take_along_axis(dense @ inverse, index, axis=1)
    assert_allclose(factor.inverse(count).times(index, values), local, atol=1e-12)
    assert_allclose(tall.applied(index, values, x), dense @ x, atol=1e-12)
    assert_allclose(tall.gathered(index, values, values, 457), dense.T @ values, atol=1e-10)


def test_condensed_rows_have_each_cells_cross_products():
    rng = np.random.default_rng(0)
    cell, x, y = np.repeat(range(5), [1, 2, 3, 30, 4]), rng.normal(size=40), rng.normal(size=40)
    values, used = np.column_stack([x**0, x, 2 + x]), cell < 4
    owner, rows, rest = tall.condensed(cell, values.T, y, used)
    assert np.bincount(owner).tolist() == [1, 2, 2, 2, 1]
    assert rest + rows[:, 3] @ rows[:, 3] == pytest.approx(y[used] @ y[used])
    for own in range(5):
        before, after = np.column_stack([values, y])[used & (cell == own)], rows[owner == own]
        assert_allclose((after.T @ after)[:3], (before.T @ before)[:3], atol=1e-10)


@pytest.mark.parametrize("shared", [1, 5, 20, 60])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_any_number_of_coefficients_and_rows_beyond_one_block(shared, is_sorted):
    rng, size = np.random.default_rng(0), 2 * tall.IN_CACHE + 7
    first, second = rng.integers(40, size=size), 40 + rng.integers(9, size=size)
    coefficients = np.tile(49 + np.arange(shared), (size, 1))
    index = np.column_stack([np.sort(first) if is_sorted else first, second, coefficients])
    index, total = index.astype(np.int32), 49 + shared
    values, weight = rng.normal(size=index.shape), rng.uniform(0, 2, size)
    dense = np.zeros((size, total))
    np.put_along_axis(dense, index, values, axis=1)
    whole = dense.T * weight @ dense + np.diag(np.arange(total) < 49)
    factor = cholesky.Factor(Pattern(index, total, 40, shared, 10**6), index, values, weight, 49)
    for count in (49, total, 49):  # the last is worked out from the whole inverse
        inverse = np.pad(np.linalg.inv(whole[:count, :count]), (0, total - count))
        local = np.take_along_axis(dense @ inverse, index, axis=1)
        assert_allclose(factor.inverse(count).times(index, values), local, atol=1e-12)
        for columns in (1, tall.FEW_COLUMNS, tall.FEW_COLUMNS + 1):
            x, y = rng.normal(size=(total, columns)), rng.normal(size=(size, columns))
            assert_allclose(factor.solve(x, count), inverse @ x, atol=1e-12)
            assert_allclose(tall.applied(index, values, x, shared), dense @ x, atol=1e-10)
            assert_allclose(tall.gathered(index, values, y, total, shared), dense.T @ y, atol=1e-10)


@pytest.mark.parametrize("size", [0, 40, 5000])
def test_dense_products_of_few_rows_and_of_many(size):
    rng = np.random.default_rng(0)
    left, right, weight = rng.normal(size=(size, 3)), rng.normal(size=(size, 2)), rng.random(size)
    small = np.triu(rng.normal(size=(3, 4)))
    assert_allclose(tall.times(left, small), np.einsum("ia,ab->ib", left, small), atol=1e-12)
    expected = np.einsum("ia,i,ib->ab", left, weight, right)
    assert_allclose(tall.crossed_with(left, weight, right), expected, atol=1e-10)
