"""The marginal likelihood of the prior covariance Σ, with the coefficients at their best."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ebayes.likelihoods.cells import Cells
from ebayes.marginals.vector_normal.kernels import times
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal


@dataclass(frozen=True)
class Point:
    cov: Array
    value: float
    gradient: Array
    """The symmetric G for which a small change E in Σ adds tr(GE) to the value."""
    information: Array
    """Fisher's, as a K² × K² matrix for the entries of E."""
    mean_precision: Array
    coef: Array
    coef_cov: Array


class VectorProfile:
    def __init__(self, cells: Cells, offset: Array, basis: Array) -> None:
        """`offset` is K × N or one number, and `basis` N × p."""
        used = np.flatnonzero(cells.seen.any(axis=0))
        y = np.where(cells.seen, cells.y - offset, 0)
        telling = replace(cells, y=y).telling()
        for own, seen in zip(telling, cells.seen, strict=True):
            if (
                basis.size and own.sum() < seen.sum()
            ):  # the others serve too, if the mean needs them
                own |= seen & (min(np.linalg.matrix_rank(basis[own]), own.sum() - 1) < len(basis.T))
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
            summed / self.size,
            self.origin + coef,
            np.asarray(coef_cov),
        )
