"""A covariance of errors, block by block, for models with grouping terms.

It is split as V = LL′ + D, with D diagonal. A row's error is then its own, with the variance in D,
plus its row of L times standard normal values that its block shares. The rows keep D and L among
their columns, so any subset of them still has its right covariance.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.csgraph import connected_components

from ebayes.data import limits
from ebayes.data.covariances import checked_covariances
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array
from ebayes.terms.placed import Mix

BLOCK, OWN, LOADING = "error block", "own error variance", "error loading {}"


def with_shared_errors(rows: Rows, cov: Any) -> Rows:
    """`cov` is a square matrix, which may be a sparse one."""
    try:
        given: Any = cov if issparse(cov) else np.asarray(cov, float)
        matrix: Any = csr_array(given).astype(float)
    except (TypeError, ValueError):
        raise InputError("`cov=` must hold numbers only. Take out any column of labels.") from None
    if matrix.shape != (len(rows),) * 2:
        raise rows.error(
            f"`cov=` has the shape {matrix.shape}, but there are {len(rows):,} units. "
            "Give one row and one column for each unit."
        )
    seen = np.flatnonzero(~np.isnan(rows.columns["y"]))
    codes = connected_components(matrix[seen][:, seen] != 0, directed=False)[1]
    sizes, order = np.bincount(codes), seen[np.argsort(codes, kind="stable")]
    cure = "Set the correlations between unrelated units to zero."
    what = "units in one block of correlated errors"
    limits.check(rows.about("cov"), sizes.max(initial=0), limits.ERROR_BLOCK, what, cure)
    variance, own, block = np.full((3, len(rows)), np.nan)
    loadings, starts = np.zeros((len(rows), sizes.max(initial=0))), sizes.cumsum() - sizes
    for size in np.unique(sizes):
        at = order[starts[sizes == size, None] + np.arange(size)]  # blocks × their rows
        stack = matrix[at.repeat(size, axis=1).ravel(), np.tile(at, size).ravel()]
        part = rows.take(at.ravel())
        stack = checked_covariances(np.asarray(stack).reshape(-1, size, size), part)
        variance[at], block[at] = np.einsum("bii->bi", stack), at[:, :1]
        own[at], loadings[at, :size] = _split(stack, part)
    columns = {LOADING.format(k): column for k, column in enumerate(loadings.T)}
    return rows.with_columns(var=variance, **{BLOCK: block, OWN: own}, **columns)


def _split(stack: Array, rows: Rows) -> tuple[Array, Array]:
    """D is half of the largest multiple of V's own diagonal that V can spare."""
    variance, size = np.einsum("bii->bi", stack), stack.shape[1]
    if size == 1:
        return variance, 0 * stack
    least = np.linalg.eigvalsh(stack / np.sqrt(variance[:, None] * variance[..., None]))[:, :1]
    rows.refuse(
        (least < 1e-8).repeat(size),
        lambda _: "its error is an exact sum of others in `cov=`",
        "Leave out one of those units, or give correlations under 1.",
    )
    own = variance * least / 2
    return own, np.asarray(np.linalg.cholesky(stack - own[:, None] * np.eye(size)), float)


def shared_errors(rows: Rows) -> Mix | None:
    """The rows of L, over the shared values in order. None if the errors are independent."""
    names = [name for name in rows.columns if name.startswith(LOADING.format(""))]
    if not names:
        return None
    loadings = np.nan_to_num(np.column_stack([rows.columns[name] for name in names]))
    if not (is_used := loadings != 0).any():
        return None
    places = rows.columns[BLOCK][:, None] * len(names) + np.arange(len(names))
    distinct, index = np.unique(places[is_used], return_inverse=True)
    # Every row needs as many entries, in rising order. The spare ones go to values at the end.
    effects = len(distinct) + np.tile(np.arange(len(names)), (len(rows), 1))
    effects[is_used] = index
    order = np.argsort(effects, axis=1)
    return Mix(np.take_along_axis(effects, order, 1), np.take_along_axis(loadings, order, 1))


def own_variance(rows: Rows, variance: Array) -> Array:
    """D; or the whole `variance`, for rows that share nothing."""
    own = rows.columns.get(OWN, variance)
    return np.where(np.isnan(own), variance, own)


def is_of_errors(column: str) -> bool:
    return column in (BLOCK, OWN) or column.startswith(LOADING.format(""))
