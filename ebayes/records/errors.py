"""Standard errors of a statistic of one unit's records (Efron 1979, sections 2 and 3)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ebayes.numerics.arrays import Array, Positions, blocks
from ebayes.records.statistics import Statistic

_UNDEFINED = 0.05  # the largest share of resamples in which the statistic may fail


@dataclass(frozen=True)
class Sample:
    statistic: Statistic
    y: Array
    x: Array
    arms: bool = False
    """Whether x marks two arms, whose sizes stay fixed."""

    def at(self, weights: Callable[[slice], Array], count: int) -> Array:
        parts = blocks(count, len(self.y), 1 << 18)
        return np.concatenate([self.statistic(weights(part), self.y, self.x) for part in parts])

    @property
    def estimate(self) -> float:
        return float(self.statistic(np.ones((1, len(self.y))), self.y, self.x)[0])

    @property
    def strata(self) -> list[Positions]:
        masks = [self.x == 0, self.x == 1] if self.arms else [np.ones(len(self.y), bool)]
        return [np.flatnonzero(mask) for mask in masks]

    def changed(self, change: float) -> Array:
        """The statistic with each record's weight changed in turn."""
        n = len(self.y)
        return self.at(lambda part: 1 + change * np.eye(part.stop - part.start, n, part.start), n)


def jackknife(sample: Sample, count: int, rng: np.random.Generator) -> float:
    without = sample.changed(-1)
    return float(np.sqrt(sum((len(at) - 1) * without[at].var() for at in sample.strata)))


def infinitesimal_jackknife(sample: Sample, count: int, rng: np.random.Generator) -> float:
    return float(np.linalg.norm(sample.changed(1e-3) - sample.changed(-1e-3)) / 2e-3)


def _picks(sample: Sample, count: int, rng: np.random.Generator) -> Positions:
    picks = np.empty((count, len(sample.y)), np.intp)
    for at in sample.strata:
        picks[:, at] = rng.choice(at, (count, len(at)))
    return picks


def _resampled(sample: Sample, count: int, rng: np.random.Generator) -> Array:
    def weights(part: slice) -> Array:
        picks = _picks(sample, part.stop - part.start, rng)
        cells = picks + len(sample.y) * np.arange(len(picks))[:, None]
        return np.bincount(cells.ravel(), minlength=picks.size).reshape(picks.shape).astype(float)

    return _defined(sample.at(weights, count))


def _defined(values: Array) -> Array:
    known = np.isfinite(values)
    return values[known] if known.mean() >= 1 - _UNDEFINED else np.full(2, np.nan)


def bootstrap(sample: Sample, count: int, rng: np.random.Generator) -> float:
    return float(_resampled(sample, count, rng).std(ddof=1))


def bootstrap_68(sample: Sample, count: int, rng: np.random.Generator) -> float:
    """Half the width of the central 68%, which a few wild resamples cannot inflate."""
    return float(np.diff(np.quantile(_resampled(sample, count, rng), ndtr([-1, 1])))[0] / 2)


def smoothed_bootstrap(sample: Sample, count: int, rng: np.random.Generator) -> float:
    """Resamples from a normal kernel estimate, shrunk so as to keep the records' covariance."""
    data, resampled = np.column_stack([sample.y, sample.x]), []
    for part in blocks(count, data.size, 1 << 18):
        drawn = data[_picks(sample, part.stop - part.start, rng)]
        for at in sample.strata:
            center, width = data[at].mean(axis=0), len(at) ** -0.2
            root = np.linalg.qr(data[at] - center, mode="r") / len(at) ** 0.5
            noise = rng.standard_normal((len(drawn), len(at), len(root))) @ root
            drawn[:, at] = center + (drawn[:, at] - center + width * noise) / np.hypot(1, width)
        resampled.append(sample.statistic(np.ones(drawn.shape[:2]), drawn[..., 0], drawn[..., 1]))
    return float(_defined(np.concatenate(resampled)).std(ddof=1))


RESAMPLING = {
    "jackknife": jackknife,
    "infinitesimal-jackknife": infinitesimal_jackknife,
    "bootstrap": bootstrap,
    "bootstrap-68": bootstrap_68,
    "smoothed-bootstrap": smoothed_bootstrap,
}
