"""What counts say about their prior: its scales, its profile likelihood and its posterior."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from ebayes.core.hyperprior import Hyperprior
from ebayes.core.priors import Priors
from ebayes.hyper.scan import ladder, peaks
from ebayes.hyper.weighted import integrate, spread_grid
from ebayes.likelihoods.counts import Counts
from ebayes.marginals.conjugate_counts.beta_binomial import BetaBinomial
from ebayes.marginals.conjugate_counts.gamma_poisson import GammaPoisson
from ebayes.marginals.conjugate_counts.interpolant import Interpolant, interpolated, sample_sizes
from ebayes.marginals.conjugate_counts.profile import LARGEST_SPREAD, CountProfile, Evaluate, Tally
from ebayes.numerics.arrays import ALL, Array, blocks
from ebayes.numerics.grams import WIDE, in_batches
from ebayes.terms.design import Design

Pair: TypeAlias = BetaBinomial | GammaPoisson
RAREST = 10  # however rare the events, priors are scaled to at most so many wide spreads
_LARGE = 1000  # rows, past which the kernels are compiled and the profile is interpolated
_POINTS = {0: 1, 1: 20, 2: 12, 3: 9}  # along each coefficient, by their number
MOST_COEFFICIENTS = max(_POINTS)


class Evidence:
    elsewhere: Evaluate | None = None
    """The likelihood, if these units are only a sample of data that are not in memory."""

    def __init__(self, counts: Counts, design: Design, pair: Pair) -> None:
        self.counts, self.design, self.pair = counts, design, pair

    @cached_property
    def table(self) -> Tally:
        used = ALL if self.counts.informative.all() else self.counts.informative
        design = self.design
        count, size = self.counts.count[used], self.counts.size[used]
        offset = np.broadcast_to(design.offset, len(self.counts.rows))[used]
        table = Tally(count, size, offset, design.basis[used], np.broadcast_to(1.0, len(count)))
        if not design.constant:
            return table
        codes, pairs = pd.factorize(count + 1j * size)
        member = np.empty(len(pairs), np.intp)
        member[codes] = np.arange(len(codes))
        return replace(table.take(member), weight=np.bincount(codes).astype(float))

    @property
    def is_large(self) -> bool:
        return self.elsewhere is not None or len(self.table.count) > _LARGE

    def totals_of(self, table: Tally, large: bool = False) -> Evaluate:
        """The compiled kernels count up to each count in whole steps."""
        pair, quick = self.pair, (large or self.is_large) and not self.counts.fractional.any()
        return partial(table.totals, pair.compiled_derivatives() if quick else pair.derivatives)

    def log_constants(self) -> float:
        table = self.table
        parts = (table.take(part) for part in blocks(len(table.count)))
        return float(sum((self.pair.log_constant(t.count, t.size) * t.weight).sum() for t in parts))

    @cached_property
    def typical_spread(self) -> float:
        """The spread at which a typical unit is shrunk halfway; one large unit does not set it."""
        size, weight = self.table.size, self.table.weight
        total, units = np.einsum("i,i->", size, weight), weight.sum()
        rest = max(total - np.einsum("i,i,i->", size, size, weight) / total, 1e-12 * total)
        typical = rest / (units - 1) if units > 1 else total
        spread = 1 / (typical * (self.pair.pooled_rate if self.counts.support[1] > 1 else 1))
        return float(min(spread, RAREST * self.pair.wide_spread))

    @property
    def broad_spread(self) -> float:
        """`wide_spread`, or more where events are so rare that such a spread would barely show."""
        return max(self.pair.wide_spread, self.typical_spread)

    def log_flat(self, spread: Array, middle: float | None = None) -> Array:
        """The log density that is uniform on s/(s + `broad_spread`), and so flat near zero."""
        return -2 * np.log1p(spread / (middle or self.broad_spread))

    @cached_property
    def is_flat(self) -> bool:
        """Whether the likelihood is the same at every spread, as with no events or lone trials."""
        return bool(np.ptp(self.profile.at(self.grid).value) < 1e-6)

    @cached_property
    def peak(self) -> float:
        """The spread at which the likelihood is highest."""
        return 0.0 if self.is_flat else peaks(lambda s: self.profile.at(s)[:2], self.grid)[0]

    def profile_with(
        self, jeffreys: bool = False, hyperprior: Hyperprior | None = None, of: Tally | None = None
    ) -> CountProfile:
        """The exact profile of the data, or of another table."""
        table = self.table if of is None else of
        totals = self.elsewhere if self.elsewhere and of is None else self.totals_of(table)
        if len(table.count) > _LARGE:
            table = (
                self._samples[0] if of is None else table.samples(max(_LARGE // 2, self._least))[0]
            )
        level = self.counts.link(np.array(self.pair.pooled_rate))
        start = level * (table.weight @ table.basis) / table.weight.sum()
        return CountProfile(table, totals, self.pair.pseudo_data, start, jeffreys, hyperprior)

    @property
    def _least(self) -> int:
        """A sample needs some rows of each of many categories."""
        size = self.design.size
        return min(10 * size, len(self.table.count) // 2) if size >= WIDE else 0

    @cached_property
    def _sample_sizes(self) -> list[int]:
        units = float(self.table.weight.sum())
        most = min(units, 30 * len(self.counts.rows)) if self.elsewhere else len(self.table.count)
        return sample_sizes(most, self._least)

    @cached_property
    def _samples(self) -> list[Tally]:
        """One for `profile_with`, and then those of the interpolant."""
        return self.table.samples(max(_LARGE // 2, self._least), *self._sample_sizes)

    @cached_property
    def jeffreys_profile(self) -> CountProfile | Interpolant:
        nearby = self.profile.with_half_events() if isinstance(self.profile, Interpolant) else None
        return nearby or self.profile_with(jeffreys=True)

    @cached_property
    def profile(self) -> CountProfile | Interpolant:
        exact, table = self.profile_with(), self.table
        if not self.is_large:
            return exact
        units = float(table.weight.sum())
        # No logarithm in the likelihood has a singularity much nearer to zero than this.
        floor = min(self.smallest_spread, self.pair.wide_spread / (1 + table.count.max())) / 8
        levels = [
            (self.profile_with(of=sample), max(1, units / size))
            for sample, size in zip(self._samples[1:], self._sample_sizes, strict=True)
        ]
        return interpolated([*levels, (exact, 1.0)], floor) or exact

    @cached_property
    def smallest_spread(self) -> float:
        """About the spread at which the best-measured unit is shrunk halfway."""
        table, mean = self.table, np.array(self.pair.pooled_rate)
        growth = self.pair.overdispersion(mean, table.size.max(), 1e-3) - 1
        return float(1 / max(1.0, table.count.max(), 1e3 * float(growth)))

    @cached_property
    def grid(self) -> Array:
        if isinstance(self.profile, Interpolant):
            return self.profile.grid
        return ladder(0.01 * self.smallest_spread, LARGEST_SPREAD, 0.5)


def flat_hyperposterior(evidence: Evidence) -> Priors:
    """The likelihood as a distribution, normal in the coefficients at each spread."""
    profile = evidence.jeffreys_profile

    def nodes(spread: Array) -> tuple[Priors, Array]:
        slices = profile.at(spread)
        priors = Priors(np.ones(len(spread)), slices.coef, spread, slices.coef_cov)
        return priors, (slices.integrated + evidence.log_flat(spread))[:, None]

    grid = _spreads(evidence, profile, evidence.log_flat, 24)
    return integrate(nodes, *grid, evidence.smallest_spread, float(evidence.table.weight.sum()))


def bayes_hyperposterior(evidence: Evidence, hyperprior: Hyperprior) -> Priors:
    """The posterior, by the trapezoid rule in the coefficients about their mode at each spread."""
    profile, size = evidence.profile_with(hyperprior=hyperprior), evidence.design.size
    points = _POINTS[size]
    lattice = np.array(list(np.ndindex(*[points] * size)), dtype=float).reshape(points**size, size)

    def nodes(spread: Array) -> tuple[Priors, Array]:
        slices = profile.at(spread)
        # Each spread shifts the lattice, so that near complete pooling, where a unit's value is
        # the prior mean itself, the points together still form a smooth distribution.
        shift = np.outer(np.arange(len(spread)), np.sqrt([2, 3, 5][:size])) % 1
        t = ((lattice + shift[:, None, :]) / points - 0.5) * min(points, 12)
        root = np.linalg.cholesky(slices.coef_cov)
        # The stretch by sinh reaches the long tail that few events leave.
        coef = slices.coef[:, None, :] + 3.5 * np.sinh(t / 3.5) @ root.swapaxes(1, 2)
        coef = coef.reshape(len(spread) * len(lattice), size)
        priors = Priors(np.ones(len(coef)), coef, np.repeat(spread, len(lattice)))
        gap = coef - hyperprior.coef_shift
        density = _log_likelihood(evidence, priors)
        density -= np.einsum("jp,jp->j", gap @ hyperprior.coef_precision, gap) / 2
        volume = np.log(np.cosh(t / 3.5)).sum(axis=2)
        volume += (slices.integrated - slices.value + hyperprior.log_density(spread))[:, None]
        return priors, density.reshape(volume.shape) + volume

    return integrate(nodes, *_spreads(evidence, profile, hyperprior.log_density, 48))


def _log_likelihood(evidence: Evidence, priors: Priors) -> Array:
    table, kernel, total = evidence.table, evidence.pair.log_kernel, np.empty(len(priors))
    for part in blocks(len(priors), len(table.count)):
        predictor = table.offset + priors.coef[part] @ table.basis.T
        densities = kernel(table.count, table.size, predictor, priors.spread[part, None])
        total[part] = densities @ table.weight
    return total


def _spreads(
    evidence: Evidence,
    profile: CountProfile | Interpolant,
    log_prior: Callable[[Array], Array],
    points: int,
) -> tuple[Array, Array]:
    def log_density(spread: Array) -> Array:
        parts = in_batches(spread, evidence.design.size)
        return np.concatenate([profile.at(part).integrated for part in parts]) + log_prior(spread)

    return spread_grid(
        log_density,
        low=0.1 * evidence.smallest_spread / np.sqrt(np.count_nonzero(evidence.counts.informative)),
        high=LARGEST_SPREAD,
        points=points,
        step=1.0 if evidence.is_large and isinstance(profile, CountProfile) else 0.25,
    )
