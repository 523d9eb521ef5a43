"""Sums over units of f(D)·zz′, for any smooth f, at a cost that does not grow with the units.

Everything that the normal likelihood needs has this form, with f(D) = 1/(A + D) or the like.
Such an f is analytic in log D within π of the real axis, whatever A ≥ 0 is, so on a band of
log D a short polynomial gives it to rounding error. One pass over the data then leaves a
few weighted nodes that stand in for all the units.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ebayes.numerics.arrays import Array, blocks
from ebayes.numerics.grams import WIDE, sparse_if_wide, weighted_grams

_BAND = 2.5  # the widest band of log D
_FEW = 64  # up to this many units are their own nodes
MANY = 500_000  # from so many on, a compiled loop is worth loading
_ACCURACY = 1e-13


@dataclass(frozen=True)
class Sums:
    """Σ f(Dᵢ) = count · f(variance), and Σ f(Dᵢ)zᵢzᵢ′ = products · f(variance)."""

    variance: Array
    count: Array
    products: Array

    def weighted(self, weights: Array) -> tuple[Array, Array, Array]:
        """X′WX, X′Wx and x′Wx, with z = (X, x), for each row of `weights`: an f at the nodes."""
        size = self.products.shape[1]
        totals = (weights @ self.products.reshape(-1, size * size)).reshape(-1, size, size)
        return totals[:, :-1, :-1], totals[:, :-1, -1], totals[:, -1, -1]


def compress(variance: Array, columns: list[Array]) -> Sums:
    """`columns` holds the entries of z, one array for each."""
    if len(variance) >= MANY and len(columns) <= 8:
        return _cells(variance, columns)
    low, high = np.log(variance.min()), np.log(variance.max())
    if len(variance) <= _FEW or high - low <= _BAND:
        return _band(variance, columns, low, high)
    count = int(np.ceil((high - low) / _BAND))
    width = (high - low) / count
    band = np.minimum((np.log(variance) - low) / width, count - 1).astype(np.int16)
    order = np.argsort(band, kind="stable")
    return joined(
        [
            _band(variance[at], [z[at] for z in columns], low + i * width, low + (i + 1) * width)
            for i, at in enumerate(np.split(order, np.cumsum(np.bincount(band))[:-1]))
            if len(at)
        ]
    )


def compress_residuals(variance: Array, basis: Array, x: Array, coef: Array) -> Sums:
    """With z = (basis, x − basis·coef). For one mean in all, that is never written out."""
    if len(x) >= MANY and basis.strides[0] == 0 and basis[0].tolist() == [1]:
        return _cells(variance, [*basis.T, x], float(coef[0]))
    if len(coef):
        fitted = np.einsum("pi,p->i", basis.T, coef)
        x = np.subtract(x, fitted, out=fitted)
    return compress(variance, [*basis.T, x])


def joined(parts: list[Sums]) -> Sums:
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return Sums(*map(np.concatenate, fields))


def _band(variance: Array, columns: list[Array], low: float, high: float) -> Sums:
    if len(variance) <= _FEW:
        z = np.column_stack(columns)
        return Sums(variance, np.ones(len(z)), z[:, :, None] * z[:, None, :])
    middle, half = (low + high) / 2, max((high - low) / 2, 1e-6)
    terms = 2 + int(-np.log(_ACCURACY) / np.arcsinh(np.pi / half))
    if len(columns) > WIDE:
        nodes = chebyshev.chebpts1(terms)
        shares = _shares(nodes, (np.log(variance) - middle) / half)
        products = weighted_grams(sparse_if_wide(np.array(columns).T), shares)
        return Sums(np.exp(middle + half * nodes), shares.sum(axis=1), products)
    pairs = _pairs(len(columns))
    moments = np.zeros((terms, len(pairs) + 1))
    step = int(np.clip((1 << 20) // len(pairs), 64, 4096))
    series, products = np.ones((terms, step)), np.ones((len(pairs) + 1, step))
    for part in blocks(len(variance), budget=step):
        n = part.stop - part.start
        t, zz = series[:, :n], products[:, :n]
        t[1] = (np.log(variance[part]) - middle) / half
        for j in range(2, terms):
            np.multiply(t[1], t[j - 1], out=t[j])
        for row, (a, b) in zip(zz, pairs, strict=False):
            np.multiply(columns[a][part], columns[b][part], out=row)
        moments += t @ zz.T

    nodes, count, matrices = _at_nodes(moments, len(columns))
    return Sums(np.exp(middle + half * nodes), count, matrices)


def _cells(variance: Array, columns: list[Array], mean: float | None = None) -> Sums:
    """With narrow bands of D itself, which need no logarithm, no sorting and few terms."""
    from ebayes.numerics.fast_sums import moments_by_cell

    edges, moments = moments_by_cell(variance, columns, mean)
    nodes, count, matrices = _at_nodes(moments, len(columns))
    at = edges[0][:, None] + (edges[1] - edges[0])[:, None] * (1 + nodes) / 2
    return _fewer(Sums(at.ravel(), count, matrices))


def _fewer(sums: Sums) -> Sums:
    """The same sums on the few nodes of wide bands, through Lagrange's polynomials."""
    logs, parts = np.log(sums.variance), []
    band = ((logs - logs.min()) // _BAND).astype(np.intp)
    for at in (np.flatnonzero(band == number) for number in np.unique(band)):
        middle, half = (logs[at].max() + logs[at].min()) / 2, np.ptp(logs[at]) / 2
        terms = 2 + int(-np.log(_ACCURACY) / np.arcsinh(np.pi / max(half, 1e-6)))
        nodes = chebyshev.chebpts1(terms)
        shares = _shares(nodes, (logs[at] - middle) / max(half, 1e-6))
        products = np.tensordot(shares, sums.products[at], 1)
        parts.append(Sums(np.exp(middle + half * nodes), shares @ sums.count[at], products))
    return joined(parts)


def _shares(nodes: Array, points: Array) -> Array:
    """Nodes × points: Lagrange's polynomials, which share each point out among the nodes."""
    at_nodes, at_points = (chebyshev.chebvander(t, len(nodes) - 1).T for t in (nodes, points))
    return np.asarray(np.linalg.solve(at_nodes, at_points), float)


def _pairs(size: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(size) for b in range(a, size)]


def _at_nodes(moments: Array, size: int) -> tuple[Array, Array, Array]:
    """Nodes in t, and the counts and products there that have these sums of tⁿ·(zz′, 1)."""
    nodes = chebyshev.chebpts1(moments.shape[-2])
    # Powers are an ill-conditioned basis, but harmlessly: f's own power series converges fast.
    solved = np.linalg.solve(np.vander(nodes, increasing=True).T, moments)
    at_nodes = solved.reshape(-1, moments.shape[-1]).astype(float)
    matrices, (above, beside) = np.empty((len(at_nodes), size, size)), np.transpose(_pairs(size))
    matrices[:, above, beside] = matrices[:, beside, above] = at_nodes[:, :-1]
    return nodes, at_nodes[:, -1], matrices
