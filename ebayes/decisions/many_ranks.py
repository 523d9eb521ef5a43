"""Ranks among very many units, without drawing every unit a thousand times.

The share of the true values that lie under any point hardly varies from one joint draw to the
next. A few draws therefore give the map from a value to its rank, and each unit's own posterior is
carried through that map. Here rank 1 is the smallest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtri

from ebayes.core.posterior import Posterior
from ebayes.numerics.arrays import Array, Positions, blocks, threaded

DRAWS = 32
STEPS = DRAWS + 11
_NODES = 6  # of the quadrature for an expected rank
_CONTENDERS, _CONTESTS = 4000, 2048
_TOLERATED = 0.07  # the error of expected ranks, in their posterior sds


@dataclass(frozen=True)
class Ranks:
    expected_rank: Array
    rank_lower: NDArray[np.int32]
    rank_upper: NDArray[np.int32]
    p_top: Array


@dataclass(frozen=True)
class Ensemble:
    """Joint `draws` of `sign` times the true values, and their `ranks`, which break any ties.

    A place is a number of units, not always whole, that are expected to come before a value.
    """

    posterior: Posterior
    sign: int
    draws: Array
    ranks: NDArray[np.int32]
    step: Callable[[str], None]

    @cached_property
    def _pool(self) -> Array:
        return np.sort(self.draws, axis=None)

    @cached_property
    def _tied(self) -> bool:
        return bool(np.mean(self._pool[1:] == self._pool[:-1]) > 1e-4)

    def _places(self, values: Array) -> tuple[Array, Array]:
        """The first and the last, which differ where many units can have just this value."""
        order, places = np.argsort(values), np.empty((2, len(values)))
        places[:, order] = np.searchsorted(self._pool, values[order])
        if self._tied:
            places[1, order] = np.searchsorted(self._pool, values[order], "right")
        return places[0] / DRAWS, places[1] / DRAWS

    def _chances(self, values: Array) -> tuple[Array, Array]:
        """Those of being under these values, and of being at or under them."""
        cdf, signed = self.posterior.cdf, self.sign * values
        upper = cdf(signed)
        lower = cdf(np.nextafter(signed, -np.inf)) if self._tied else upper
        return (lower, upper) if self.sign > 0 else (1 - upper, 1 - lower)

    def _chance_before(self, places: Array) -> Array:
        self.step("Ranking")
        values = self._pool.take((places * DRAWS).astype(np.intp), mode="clip")
        under, reached = self._chances(values)
        if not self._tied:
            return reached
        return under + (reached - under) * _share(places, *self._places(values))

    def _place_at(self, values: Array, probability: float) -> Array:
        """That of each unit's quantile, whose value is given."""
        first, last = self._places(values)
        if not self._tied:
            return first
        return first + (last - first) * _share(probability, *self._chances(values))

    def summary(
        self, limits: Array, level: float, top: int, rng: np.random.Generator
    ) -> Ranks | None:
        """From the units' `limits` at that level. None, if the drawn ranks do not bear it out."""
        tail, size = (1 - level) / 2, self.draws.shape[1]
        least, most = np.sort(self.sign * limits, axis=0)
        # A unit comes before its own quantile with that probability, and does not count.
        low = self._place_at(least, tail) + 1 - tail
        high = np.maximum(self._place_at(most, 1 - tail) + tail, low)
        expected = self._expected(low, high)
        noise = ndtri(1 - tail) * self._noise(np.array([low, high]))
        middle = np.clip(expected, low, high)
        reach = np.hypot([middle - low, high - middle], noise) * [[-1], [1]]
        lower, upper = np.clip(np.round(middle + reach), 1, size).astype(np.int32)
        if not self._agrees(expected, lower, upper, level):
            return None
        return Ranks(expected, lower, upper, self._chance_of_top(top, rng))

    def _expected(self, low: Array, high: Array) -> Array:
        """By quadrature between the limits, and from the draws for what lies beyond them."""
        expected_ranks = high.copy()
        for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
            places = low + (high - low) * (1 + node) / 2 - 0.5
            expected_ranks -= (high - low) * weight / 2 * self._chance_before(places)
        for ranks in self.ranks:
            expected_ranks += (ranks - np.clip(ranks, low, high)) / DRAWS
        return np.clip(expected_ranks, 1, len(expected_ranks))

    def _noise(self, places: Array) -> Array:
        """The sd of the number of other units before a value."""
        size = self.draws.shape[1]
        knots = size * np.sin(np.linspace(0, np.pi / 2, 400)) ** 2
        values = self._pool.take((knots * DRAWS).astype(np.intp), mode="clip")
        counts = threaded(lambda draw: np.searchsorted(np.sort(draw), values), self.draws)
        variance = np.var(counts, axis=0, ddof=1) - 0.25  # of which a unit's own is at most that
        return np.asarray(np.interp(places, knots, np.sqrt(np.maximum(variance, 0))))

    def _agrees(self, expected: Array, lower: Positions, upper: Positions, level: float) -> bool:
        """It would not if the units' errors were mostly shared, or their posteriors very lumpy."""
        total, square = np.zeros((2, len(expected)))
        inside = outside = 0.0
        for ranks in self.ranks:
            error = ranks - expected
            total, square = total + error, square + error**2
            inside += np.mean((lower < ranks) & (ranks < upper)) / DRAWS
            outside += np.mean((ranks < lower) | (upper < ranks)) / DRAWS
        # Products of different draws' errors estimate the squared bias.
        unbiased = np.sum(total**2 - square) / (DRAWS - 1) <= _TOLERATED**2 * square.sum()
        slack = 0.02 * np.sqrt(level * (1 - level))
        return bool(unbiased and inside <= level + slack and outside <= 1 - level + slack)

    def _chance_of_top(self, top: int, rng: np.random.Generator) -> Array:
        """Units whose chance turns on just where the cut falls are drawn again, many times."""
        size = self.draws.shape[1]
        if top == size:
            return np.ones(size)
        cuts = self.draws[(self.ranks == top) | (self.ranks == top + 1)]
        places = np.clip(top, *self._places(np.quantile(cuts, [0, 0.25, 0.5, 0.75, 1])))
        chances = np.array([self._chance_before(np.full(size, place)) for place in places])
        chances_of_top: Array = np.clip(np.array([1, 2, 2, 2, 1]) / 8 @ chances, 0, 1)
        if places[0] == places[-1] or size <= _CONTENDERS:
            return chances_of_top
        order = np.argpartition(chances[0] - chances[-1], _CONTENDERS)
        few, rest = np.sort(order[:_CONTENDERS]), np.sort(order[_CONTENDERS:])
        chances_of_top[few] = self._contested(few, rest, top, rng)
        chances_of_top[rest] = _summing_to(chances_of_top[rest], top - chances_of_top[few].sum())
        return chances_of_top

    def _contested(
        self, few: Positions, rest: Positions, top: int, rng: np.random.Generator
    ) -> Array:
        safe, hits = max(top - len(few) - 1, 0), np.zeros(len(few))
        rivals = np.array(threaded(lambda draw: np.sort(draw[rest])[safe:top].copy(), self.draws))
        for part in blocks(_CONTESTS, len(few), 1 << 21):
            signed = self.sign * self.posterior.draw(part.stop - part.start, rng, few)
            field = np.hstack([signed, rivals[np.arange(part.start, part.stop) % DRAWS]])
            cut = np.partition(field, top - safe - 1, axis=1)[:, top - safe - 1, None]
            left = top - safe - (field < cut).sum(axis=1, keepdims=True)
            share = left / (field == cut).sum(axis=1, keepdims=True)
            hits += ((signed < cut) + share * (signed == cut)).sum(axis=0)
        return hits / _CONTESTS


def _share(value: Array | float, start: Array, stop: Array) -> Array:
    return np.asarray(np.clip((value - start) / np.maximum(stop - start, 1e-300), 0, 1))


def _summing_to(chances: Array, total: float) -> Array:
    """All their odds are changed by one factor."""

    def scaled(log_factor: float) -> Array:
        raised = chances * np.exp(log_factor)
        return np.asarray(raised / (raised + (1 - chances)))

    if scaled(-30).sum() >= total or scaled(30).sum() <= total:
        return scaled(-30 if chances.sum() > total else 30)
    return scaled(brentq(lambda x: scaled(x).sum() - total, -30, 30, xtol=1e-9))
