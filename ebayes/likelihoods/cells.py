"""The data of Yᵢ ~ N(θᵢ, Dᵢ), and the one costly step: W = (Σ + D)⁻¹ for every unit.

Categories run along the first axes and units along the last. Small matrices are then handled a
whole row of units at a time, several times faster than by one LAPACK call for each.
"""

from dataclasses import dataclass

import numpy as np

from ebayes.numerics.arrays import Array, Mask, Selection, blocks, matrix_root

_NOISY = 100
WIDE = 20
"""With more categories than this, LAPACK is the faster, and nothing of size K⁴ is formed."""


def product(first: Array, second: Array) -> Array:
    """Of matrices along the first two axes."""
    if len(first) <= WIDE:
        return np.asarray(np.einsum("ce...,ed...->cd...", first, second))
    left, right = (np.ascontiguousarray(np.moveaxis(m, (0, 1), (-2, -1))) for m in (first, second))
    return np.moveaxis(left @ right, (-2, -1), (0, 1))


@dataclass(frozen=True)
class Cells:
    y: Array
    """K × N, zero where a cell is missing."""
    seen: Mask
    noise: Array
    """K × N variances, or K × K × N covariances; zero where a cell is missing."""
    floor: Array
    """K tiny variances that keep Σ + D invertible where both are singular."""

    def take(self, units: Selection) -> "Cells":
        return Cells(self.y[:, units], self.seen[:, units], self.noise[..., units], self.floor)

    @property
    def variance(self) -> Array:
        return self.noise if self.noise.ndim == 2 else np.einsum("ccn->cn", self.noise)

    def telling(self) -> Mask:
        """The cells that show their category's scale: those not far noisier than its best ones."""
        is_telling = self.seen.copy()
        for in_category, y, variance in zip(is_telling, self.y, self.variance, strict=True):
            noise = variance[in_category & (variance > 0)]
            if len(noise) > 4 and noise.max() > _NOISY * noise.min():
                cut = np.partition(noise, (least := max(3, len(noise) // 4)))[least]
                in_category &= variance <= _NOISY * (y[in_category & (variance <= cut)].var() + cut)
        return is_telling

    def floored_noise(self) -> Array:
        """K × K × N, with the floor added."""
        eye = np.eye(len(self.y))[..., None]
        noise = self.noise if self.noise.ndim == 3 else self.noise * eye
        return np.asarray(noise + self.floor[:, None] * eye)

    def blocks(self, priors: int = 1) -> list[slice]:
        width, size = self.y.shape
        return list(blocks(size, priors * width**2, 1 << (18 if width > WIDE else 16)))

    def precision(self, cov: Array) -> tuple[Array, Array]:
        """For J covariances: W (K × K × J × N), zero for missing cells, and log|Σ + D| (J × N)."""
        width, size = self.y.shape
        if width > WIDE:
            return self._by_lapack(cov)
        total, diagonal = np.empty((width, width, len(cov), size)), np.arange(width)
        total[:] = cov.transpose(1, 2, 0)[..., None]
        extra = np.where(self.seen, self.floor[:, None], np.inf)
        if self.noise.ndim == 2:
            extra += self.noise
        else:
            total += self.noise[:, :, None]
        total[diagonal, diagonal] *= 1 + 1e-15 * width  # rounding must not leave a pivot of zero
        total[diagonal, diagonal] += extra[:, None]
        # The sweep operator, which leaves −W. An infinite pivot clears its row and column.
        log_det, outer = np.zeros(total.shape[2:]), np.empty_like(total)
        for c in range(width):
            inverse = 1 / total[c, c]
            log_det -= np.log(np.where(self.seen[c], np.abs(inverse), 1))
            total[c, c] = 0
            row = total[c] * inverse
            total -= np.multiply(row[:, None], total[c], out=outer)
            total[c] = total[:, c] = row
            total[c, c] = -inverse
        return np.negative(total, out=total), log_det

    def _by_lapack(self, cov: Array) -> tuple[Array, Array]:
        both, diagonal = self.seen.T[:, :, None] & self.seen.T[:, None], np.arange(len(self.y))
        total = (cov[:, None] + self.floored_noise().transpose(2, 0, 1)) * both
        total[..., diagonal, diagonal] *= 1 + 1e-15 * len(diagonal)
        total[..., diagonal, diagonal] += ~self.seen.T
        try:
            log_det = 2 * np.log(np.linalg.cholesky(total)[..., diagonal, diagonal]).sum(axis=2)
        except np.linalg.LinAlgError:  # a moment estimate need not be a covariance
            log_det = np.linalg.slogdet(total)[1]
        return (np.linalg.inv(total) * both).transpose(2, 3, 0, 1), log_det

    def times_noise(self, matrix: Array) -> Array:
        """D times a K × K × J × N array."""
        if self.noise.ndim == 2:
            return self.noise[:, None, None] * matrix
        return product(self.noise[:, :, None], matrix)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Random sampling errors, K × count × N."""
        standard = rng.standard_normal((len(self.y), count, self.y.shape[1]))
        if self.noise.ndim == 2:
            return np.sqrt(self.noise)[:, None] * standard
        root = matrix_root(self.noise.transpose(2, 0, 1))
        return np.asarray(np.einsum("ncd,djn->cjn", root, standard))
