"""What each component makes of a unit's data.

For a pattern U = FF′ and an error precision P, let F′PF = QΛQ′, A = FQ and b = A′Pr. At the scale s
the residual r then has the log density Σ(gb² − log(1 + sλ))/2 above that of no effect, with
g = s/(1 + sλ). Its effect has the mean A·gb and the covariance A·diag(g)·A′. So one small
eigendecomposition serves every scale.

Where r is many thousands of errors long, those sums lose the digits that tell components apart. The
same quantities then come from the singular values of P^½F, and what each component leaves of r.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebayes.likelihoods.cells import Cells
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.densities import log_normal

_STIFF = 1e9  # r²P, up to which the log densities keep six decimals


class Weighed(NamedTuple):
    """Some units' data. If all their errors are alike, they share one precision."""

    precision: Array
    pulled: Array
    """Pr, a row for each unit."""
    base: Array
    """What the log densities are measured from: that of r without an effect, unless it is stiff."""
    whitened: tuple[Array, Array] | None = None
    """P^½ and P^½r, if it is."""

    @classmethod
    def of(cls, cells: Cells, residual: Array, seen: Mask | None = None) -> "Weighed":
        """`residual` and any other `seen` cells are categories × units, as the cells' are."""
        seen, noise = cells.seen if seen is None else seen, cells.noise
        residual, counts = (residual * seen).T, seen.sum(axis=0)
        if np.all(noise == noise[..., :1]) and np.all(seen == seen[:, :1]):
            seen, noise = seen[:, :1], noise[..., :1]
        if noise.ndim == 2:
            variance = np.where(seen, noise, 1).T
            precision = (seen.T / variance)[..., None] * np.eye(len(seen))
            log_det = np.log(variance).sum(axis=1)
        else:
            both = (seen & seen[:, None]).T
            whole = np.where(both, noise.T, np.eye(len(seen)))
            precision, log_det = np.linalg.inv(whole) * both, np.linalg.slogdet(whole)[1]
        pulled = _times(precision, residual)
        if precision.max() * np.max(residual**2) > _STIFF:
            if noise.ndim == 2:
                root = np.sqrt(precision)
            else:
                root = np.linalg.inv(np.linalg.cholesky(whole)) * both
            base = log_normal(np.zeros(len(residual)), log_det, counts)
            return cls(precision, pulled, base, (root, _times(root, residual)))
        squares = np.einsum("nk,nk->n", pulled, residual)
        return cls(precision, pulled, log_normal(squares, log_det, counts))


def _times(matrices: Array, vectors: Array) -> Array:
    """Each unit's matrix, or the one of all, times that unit's vectors."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    return np.asarray(np.einsum("nab,...nb->...na", matrices, vectors))


class Explained(NamedTuple):
    """By one pattern. The first axis of `gain` and `log_ratio` runs over its scales."""

    axes: Array
    along: Array
    gain: Array
    log_ratio: Array

    @classmethod
    def of(cls, data: Weighed, factor: Array, scales: Array) -> "Explained":
        if data.whitened is not None:
            return cls._stiff(*data.whitened, factor, scales[:, None, None])
        values, turn = np.linalg.eigh(factor.T @ (data.precision @ factor))
        axes, grown = factor @ turn, scales[:, None, None] * np.maximum(values, 0)
        along, gain = _times(axes.swapaxes(1, 2), data.pulled), scales[:, None, None] / (1 + grown)
        log_ratio = ((gain * along**2).sum(axis=2) - np.log1p(grown).sum(axis=2)) / 2
        return cls(axes, along, gain, log_ratio)

    @classmethod
    def _stiff(cls, root: Array, white: Array, factor: Array, scales: Array) -> "Explained":
        left, singular, right = np.linalg.svd(root @ factor, full_matrices=False)
        within, grown = _times(left.swapaxes(1, 2), white), scales * singular**2
        outside = ((white - _times(left, within)) ** 2).sum(axis=1) * (len(factor.T) < len(factor))
        twice = outside + (within**2 / (1 + grown) + np.log1p(grown)).sum(axis=2)
        axes = factor @ right.swapaxes(1, 2)
        return cls(axes, singular * within, scales / (1 + grown), -twice / 2)

    def moments(self) -> tuple[Array, Array]:
        """Of the effects, as scales × units × categories."""
        mean = _times(self.axes, self.gain * self.along)
        return mean, np.broadcast_to(_times(self.axes**2, self.gain), mean.shape)


@dataclass(frozen=True)
class Components:
    """Each pattern's F, with the scales that it has. The first is that of no effect."""

    names: tuple[str, ...]
    factors: tuple[Array, ...]
    scales: tuple[Array, ...]

    def __len__(self) -> int:
        return sum(map(len, self.scales))

    @property
    def covariances(self) -> Array:
        pairs = zip(self.factors, self.scales, strict=True)
        return np.array([scale * factor @ factor.T for factor, own in pairs for scale in own])

    def split(self, values: Array) -> list[Array]:
        """From a value for each component to those of each pattern."""
        return np.split(values, np.cumsum([*map(len, self.scales)])[:-1])

    def only(self, is_kept: Mask) -> "Components":
        each = zip(
            self.names, self.factors, self.scales, self.split(is_kept.astype(float)), strict=True
        )
        kept = [(name, factor, own[at > 0]) for name, factor, own, at in each if at.any()]
        return Components(*zip(*kept, strict=True))

    def explained(self, data: Weighed, stretch: float = 1.0) -> Iterator[Explained]:
        pairs = zip(self.factors, self.scales, strict=True)
        return (Explained.of(data, factor, stretch * scales) for factor, scales in pairs)


def relative(each: list[Explained]) -> tuple[Array, Array]:
    """Likelihoods as components × units, each unit's largest being one; and its log ratio."""
    log_ratio = np.vstack([explained.log_ratio for explained in each])
    top = log_ratio.max(axis=0)
    return np.exp(np.maximum(log_ratio - top, -600)), top
