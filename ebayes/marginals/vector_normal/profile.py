"""The marginal likelihood of the prior covariance Σ, with the coefficients at their best."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ebayes.likelihoods.cells import WIDE, Cells
from ebayes.marginals.vector_normal.kernels import times
from ebayes.numerics.arrays import Array, threaded
from ebayes.numerics.densities import log_normal

_KEPT = 60_000_000  # up to so many numbers, the units' precisions are kept between two passes


@dataclass(frozen=True)
class Point:
    cov: Array
    value: float
    gradient: Array
    """The symmetric G for which a small change E in Σ adds tr(GE) to the value."""
    information: Array
    """Fisher's, as a K² × K² matrix for the entries of E; or just its `diagonal`, K × K."""
    whiten: Array
    """A root L of the units' mean precision. That diagonal is for L′EL, and L′ΣL is diagonal."""
    coef: Array
    coef_cov: Array
    diagonal: bool = False


class VectorProfile:
    def __init__(self, cells: Cells, offset: Array, basis: Array) -> None:
        """`offset` is K × N or one number, and `basis` N × p."""
        used = np.flatnonzero(cells.seen.any(axis=0))
        y = np.where(cells.seen, cells.y - offset, 0)
        telling = replace(cells, y=y).telling()
        for is_used, seen in zip(telling, cells.seen, strict=True):
            if (
                basis.size and is_used.sum() < seen.sum()
            ):  # the others serve too, if the mean needs them
                is_used |= seen & (
                    min(np.linalg.matrix_rank(basis[is_used]), is_used.sum() - 1) < len(basis.T)
                )
        # Residuals from plain least squares, so that a large mean costs no digits.
        self.origin = self.least_squares(y, telling, basis)
        y -= cells.seen * (self.origin @ basis.T)
        self.cells, self.basis = replace(cells, y=y).take(used), basis[used]
        self.telling = telling[:, used]
        self.width, self.size = self.cells.y.shape
        count = telling.sum(axis=1)
        self.mean_noise = (cells.variance * telling).sum(axis=1) / count
        total = (y**2 * telling).sum(axis=1) / count + self.mean_noise
        self.scale = np.sqrt(np.where(total > 0, total, 1))
        """The size of each category's scatter."""

    @staticmethod
    def least_squares(y: Array, seen: Array | np.ndarray, basis: Array) -> Array:
        gram = np.array([basis.T * mask @ basis for mask in seen])
        return np.asarray(np.linalg.solve(gram, (y * seen @ basis)[..., None])[..., 0])

    def moment_estimate(self) -> Array:
        """The residuals' covariance less the mean of D, pair by pair. It may be indefinite."""
        seen, noise = self.telling.astype(float), self.cells.noise
        total = (
            np.diag((noise * seen).sum(axis=1))
            if noise.ndim == 2
            else np.einsum("cdn,cn,dn->cd", noise, seen, seen)
        )
        excess = self.cells.y * seen @ (self.cells.y * seen).T - total
        return np.asarray(excess / np.maximum(seen @ seen.T, 1))

    def nearest_covariance(self, matrix: Array) -> Array:
        outer = np.outer(self.scale, self.scale)
        values, vectors = np.linalg.eigh(matrix / outer)
        return np.asarray(vectors * np.maximum(values, 0) @ vectors.T * outer)

    def rank(self, cov: Array) -> int:
        return int(np.sum(np.linalg.eigvalsh(cov / np.outer(self.scale, self.scale)) > 1e-9))

    def at(self, cov: Array, restricted: bool = False) -> Point:
        cells, basis, width = self.cells, self.basis, self.width
        if width > WIDE:
            return self._wide(cov, restricted)
        terms, total = basis.shape[1], int(cells.seen.sum())
        precision, log_det = np.empty((width, width, self.size)), 0.0
        for part in cells.blocks():
            inverse, logs = cells.take(part).precision(cov[None])
            precision[..., part], log_det = inverse[:, :, 0], log_det + logs.sum()

        flat, products = precision.reshape(width**2, -1), basis[:, :, None] * basis[:, None, :]
        blocks = (flat @ products.reshape(self.size, -1)).reshape(width, width, terms, terms)
        gram = blocks.transpose(0, 2, 1, 3).reshape(width * terms, width * terms)
        coef_cov = np.linalg.inv(gram)
        coef = (coef_cov @ (times(precision, cells.y) @ basis).ravel()).reshape(width, terms)
        residual = cells.y - coef @ basis.T
        score, summed = times(precision, residual), precision.sum(axis=2)
        gradient = score @ score.T - summed
        pairs = (flat @ flat.T).reshape((width,) * 4)
        if restricted:
            log_det, total = log_det + np.linalg.slogdet(gram)[1], total - len(gram)
            parts = coef_cov.reshape(width, terms, width, terms)
            for a, b in combinations_with_replacement(range(terms), 2):
                weight = products[:, a, b]
                sums = pairs * weight[0] if np.ptp(weight) == 0 else flat * weight @ flat.T
                block = parts[:, a, :, b] + parts[:, b, :, a] * (a != b)
                gradient += np.einsum("cdef,de->cf", sums.reshape(pairs.shape), block)
        information = pairs.transpose(0, 2, 1, 3).reshape(width**2, width**2) / 2
        return Point(
            cov,
            float(log_normal(np.einsum("cn,cn->", score, residual), log_det, total)),
            (gradient + gradient.T) / 4,
            information,
            np.linalg.cholesky(summed / self.size),
            self.origin + coef,
            np.asarray(coef_cov),
        )

    def _wide(self, cov: Array, restricted: bool) -> Point:
        """The same in two passes over runs of units, with sums no larger than the coefficients'."""
        cells, width, terms = self.cells, self.width, self.basis.shape[1]
        kept: dict[int, Array] = {}

        def inverted(at: slice) -> tuple[Array, Array]:
            precision, logs = cells.take(at).precision(cov[None])
            return precision[:, :, 0].transpose(2, 0, 1), logs

        def first(at: slice) -> tuple[Array, ...]:
            (precision, logs), x = inverted(at), self.basis[at]
            if self.size * width**2 <= _KEPT:
                kept[at.start] = precision
            gram = np.tensordot(precision, x[:, :, None] * x[:, None], (0, 0))
            moment = np.einsum("ncd,dn->cn", precision, cells.y[:, at]) @ x
            return logs.sum(), precision.sum(axis=0), gram.transpose(0, 2, 1, 3), moment

        log_det, summed, gram, moment = _summed(first, cells.blocks())
        coef_cov = np.linalg.inv(gram := gram.reshape(width * terms, width * terms))
        coef = (coef_cov @ moment.ravel()).reshape(width, terms)
        whiten = np.linalg.cholesky(summed / self.size)
        whiten = whiten @ np.linalg.eigh(whiten.T @ cov @ whiten)[1]
        back, parts = np.linalg.inv(whiten), coef_cov.reshape(width, terms, width, terms)

        def second(at: slice) -> tuple[Array, ...]:
            precision, x = kept.pop(at.start) if kept else inverted(at)[0], self.basis[at]
            residual = cells.y[:, at] - coef @ x.T
            score = np.einsum("ncd,dn->cn", precision, residual)
            gradient = score @ score.T
            if restricted:
                spread = np.tensordot(x[:, :, None] * x[:, None], parts, ((1, 2), (1, 3)))
                gradient += (precision @ spread @ precision).sum(axis=0)
            turned = back @ precision @ back.T
            diagonal = np.einsum("ncc->nc", turned)
            crossed = np.einsum("ncd,ncd->cd", turned, turned) * (1 - np.eye(width))
            return np.sum(score * residual), gradient, diagonal.T @ diagonal + crossed

        distance, gradient, information = _summed(second, cells.blocks())
        gradient, count = gradient - summed, int(cells.seen.sum()) - restricted * len(gram)
        log_det += np.linalg.slogdet(gram)[1] if restricted else 0
        value, slope = float(log_normal(distance, log_det, count)), (gradient + gradient.T) / 4
        return Point(cov, value, slope, information / 2, whiten, self.origin + coef, coef_cov, True)


def _summed(task: Callable[[slice], tuple[Array, ...]], parts: list[slice]) -> list[Any]:
    """The sums of each of the task's results. Few of those are held at a time."""
    total: list[Any] = []
    for start in range(0, len(parts), 32):
        sums = threaded(task, parts[start : start + 32])
        total = [
            sum(parts_of_sum) for parts_of_sum in zip(*sums, *[total] * bool(total), strict=True)
        ]
    return total
