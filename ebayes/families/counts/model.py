"""A count out of a size (trials or exposure), under a conjugate prior."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ebayes.core.arrays import ALL, Array, Mask, Selection, blocks
from ebayes.core.hyperprior import Hyperprior, default_df, read_hyperprior
from ebayes.core.priors import Priors
from ebayes.core.solution import Solution
from ebayes.families import faint
from ebayes.families.counts import draws
from ebayes.families.counts.checks import fraction_notes, fractional
from ebayes.families.counts.laws import SkewedLaw
from ebayes.families.counts.profile import (
    LARGEST_SPREAD,
    Evaluate,
    Kernel,
    Profile,
    Table,
    Terms,
    Totals,
    added,
)
from ebayes.families.counts.sketch import Sketch, sample_sizes, sketch
from ebayes.families.scalar import Each, ScalarModel
from ebayes.families.search import ladder, peaks

_HUGE_SPREAD = 1e12
_RAREST = 10  # however rare the events, priors are scaled to at most so many wide spreads
_LARGE = 1000  # rows, past which the kernels are compiled and the profile is sketched


class Counts(ScalarModel):
    default_method = "ml"
    other_priors = ("npmle",)
    summed_methods = ("ml", "adm")
    law: ClassVar[type[SkewedLaw]]

    count: Array
    size: Array
    """Both are zero for a unit without information."""
    elsewhere: Evaluate | None = None
    """The likelihood, if these units are only a sample of data that are not in memory."""

    # The family's part.

    @abstractmethod
    def inverse_link(self, predictor: Array) -> Array: ...

    @property
    @abstractmethod
    def pooled_rate(self) -> float:
        """All events over all trials or exposure, kept off the ends by half an event."""

    @property
    @abstractmethod
    def wide_spread(self) -> float:
        """A spread at which true values vary about as much as their mean. Priors scale with it."""

    @abstractmethod
    def sampling_variance(self, mean: Array) -> Array:
        """The variance of a count of size one."""

    @abstractmethod
    def overdispersion(self, mean: Array, size: Array, spread: Array | float) -> Array:
        """The factor by which a spread multiplies a count's variance."""

    @abstractmethod
    def log_constant(self, count: Array, size: Array) -> Array:
        """The part of the log marginal probability that no prior changes."""

    @staticmethod
    @abstractmethod
    def log_kernel(count: Array, size: Array, predictor: Array, spread: Array, /) -> Array:
        """The rest of it."""

    @staticmethod
    @abstractmethod
    def terms(count: Array, size: Array, predictor: Array, spread: Array, /) -> Terms:
        """`log_kernel` with its derivatives."""

    @abstractmethod
    def compiled_terms(self) -> Kernel:
        """The same, for large tables. It is quicker, but takes a moment to load."""

    @abstractmethod
    def pseudo_data(self, predictor: Array) -> Terms:
        """See `profile.PseudoData`."""

    @abstractmethod
    def update(
        self, count: Array, size: Array, mean: Array, spread: Array, leverage: Array | float
    ) -> tuple[SkewedLaw, Array]:
        """The posterior and the shrinkage; `leverage` is the variance of the linked mean."""

    @abstractmethod
    def events(self, count: Array, size: Array) -> Array:
        """How many there are of the rarer outcome."""

    # The protocol.

    @classmethod
    def methods(cls) -> Mapping[str, Callable[..., Solution]]:
        from ebayes.families.counts import estimators, rules

        return estimators.METHODS | rules.METHODS

    def population(self, priors: Priors) -> SkewedLaw:
        none = np.zeros(len(self))
        return self._update(priors, none, none, ALL)[0]

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[SkewedLaw, Array]:
        return self._update(priors, self.count[units], self.size[units], units)

    def _update(
        self, priors: Priors, count: Array, size: Array, units: Selection
    ) -> tuple[SkewedLaw, Array]:
        mean = self.inverse_link(self.design.predictor(priors.coef, units))
        leverage = 0.0 if priors.coef_cov is None else self.design.leverage(priors.coef_cov, units)
        return self.update(count, size, mean, priors.spread[:, None], leverage)

    def draw_averaged(
        self, belief: Priors, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        if belief.coef_cov is None or not self.design.size:
            return super().draw_averaged(belief, count, rng, units)
        return draws.averaged(self, belief, count, rng, units)

    def log_likelihood(self, priors: Priors) -> Array:
        return self.log_likelihood_of(priors, np.flatnonzero(self.informative))

    def on_link_scale(self) -> tuple[Array, Array]:
        """A unit without events stands where it would expect a fiftieth of one."""
        size = np.where(self.informative, self.size, np.nan)
        margin = 0.02 * np.minimum(self.support[1] * size, 1)
        rate = np.clip(self.count, margin, self.support[1] * size - margin) / size
        return self.link(rate), (self.events(self.count, size) + 0.5) ** -0.5

    def link_spread(self, variance: float, predictor: Array | None = None) -> Any:
        rate = np.array(self.pooled_rate) if predictor is None else self.inverse_link(predictor)
        return variance * (1 if self.support[1] > 1 else self.sampling_variance(rate))

    def log_likelihood_of(self, priors: Priors, units: Selection) -> Array:
        count, size = self.count[units], self.size[units]
        predictor = self.design.predictor(priors.coef, units)
        kernel = self.log_kernel(count, size, predictor, priors.spread[:, None])
        return kernel + self.log_constant(count, size)

    def noise_sd(self, truth: Array) -> Array:
        return np.sqrt(
            self.sampling_variance(truth) / np.where(self.informative, self.size, np.nan)
        )

    def batch(self, data: Array, scale: Array, options: Mapping[str, Any]) -> Array | None:
        from ebayes.families.counts.rules import batch

        return batch(self, data, options)

    def standardize(self, data: Array, prior: Priors) -> Array:
        mean, size = self.population(prior).mean[0], np.where(self.informative, self.size, np.nan)
        variance = (
            size * self.sampling_variance(mean) * self.overdispersion(mean, size, prior.spread)
        )
        return np.asarray((data - size * mean) / np.sqrt(variance))

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return draws.chances(self, prior, weights, bounds, rng)

    def parameters(self, priors: Priors) -> dict[str, Array]:
        with np.errstate(divide="ignore"):
            return {self.spread_name: 1 / priors.spread}

    def named_values(self, prior: Mapping[str, Any]) -> dict[str, float]:
        return {**prior["coef"], f"1/{self.spread_name}": 1 / prior[self.spread_name]}

    @cached_property
    def is_whole(self) -> bool:
        return not fractional(self).any()

    def cautions(self) -> tuple[str, ...]:
        return (*super().cautions(), *fraction_notes(self))

    def kernel(self) -> Kernel:
        """`compiled_terms` where they serve: they count up to each count in whole steps."""
        return self.compiled_terms() if self.is_large and self.is_whole else self.terms

    def notes(self) -> tuple[str, ...]:
        if self.count.any() and (self.law.support[1] > 1 or (self.count < self.size).any()):
            return super().notes()
        return (
            f"No unit had {'a failure' if self.count.any() else 'an event'}, so the data only "
            "bound the rates. Read the intervals rather than the estimates.",
            *super().notes(),
        )

    def _faint(self) -> Mask:
        return faint.counts(self.rows, self.count, self.size, self.observed)

    def hyperprior(self, choice: Any) -> Hyperprior:
        self.need_units("Full Bayes", 1)
        center = self.profile_with(jeffreys=True).at(np.array([self.wide_spread / 10])).coef[0]
        basis = self.design.basis[self.events(self.count, self.size) > 0]
        # As for estimates; but only units with events would tame a heavy tail.
        scale = np.sqrt(self.typical_spread + min(self.peak, _RAREST * self.broad_spread))
        df = max(1.0, default_df(len(basis) - self.design.size))
        hyperprior = read_hyperprior(choice, self.design.to_coef, center, 3.0, scale, df)
        if hyperprior.sd_flat or hyperprior.coef_flat:
            need = self.design.size + 2
            if len(basis) < need or np.linalg.matrix_rank(basis) < self.design.size:
                raise self.rows.error(
                    f"A flat hyperprior needs at least {need} units with some events (and some "
                    "failures, out of trials), among them every category of `mean=`. Otherwise "
                    "the posterior may be improper. Use the default hyperprior."
                )
        return hyperprior

    # Shared by both families.

    @cached_property
    def table(self) -> Table:
        used, design = ALL if self.informative.all() else self.informative, self.design
        count, size = self.count[used], self.size[used]
        offset = np.broadcast_to(design.offset, len(self))[used]
        table = Table(count, size, offset, design.basis[used], np.broadcast_to(1.0, len(count)))
        if not design.constant:
            return table
        codes, pairs = pd.factorize(count + 1j * size)
        member = np.empty(len(pairs), np.intp)
        member[codes] = np.arange(len(codes))
        return replace(table.take(member), weight=np.bincount(codes).astype(float))

    @property
    def is_large(self) -> bool:
        return self.elsewhere is not None or len(self.table.count) > _LARGE

    def totals_of(self, table: Table) -> Evaluate:
        return partial(table.totals, self.kernel())

    def standing_for(self, each: Each) -> Self:
        other, units = self._copy(), sum(each(_units))
        other.elsewhere = partial(_totals_over, each)
        other.table = replace(self.table, weight=self.table.weight * units / self.informative.sum())
        return other

    def log_constants(self) -> float:
        table = self.table
        parts = (table.take(part) for part in blocks(len(table.count)))
        return float(sum((self.log_constant(t.count, t.size) * t.weight).sum() for t in parts))

    @cached_property
    def typical_spread(self) -> float:
        """The spread at which a typical unit is shrunk halfway; one large unit does not set it."""
        size, weight = self.table.size, self.table.weight
        total, units = np.einsum("i,i->", size, weight), weight.sum()
        rest = max(total - np.einsum("i,i,i->", size, size, weight) / total, 1e-12 * total)
        typical = rest / (units - 1) if units > 1 else total
        spread = 1 / (typical * (self.pooled_rate if self.support[1] > 1 else 1))
        return float(min(spread, _RAREST * self.wide_spread))

    @property
    def broad_spread(self) -> float:
        """`wide_spread`, or more where events are so rare that such a spread would barely show."""
        return max(self.wide_spread, self.typical_spread)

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

    def known_means(self) -> Array:
        return self.inverse_link(self.design.offset[self.informative])

    def profile_with(
        self, jeffreys: bool = False, hyperprior: Hyperprior | None = None, of: Table | None = None
    ) -> Profile:
        """The exact profile of the data, or of another table."""
        table = self.table if of is None else of
        totals = self.elsewhere if self.elsewhere and of is None else self.totals_of(table)
        if len(table.count) > _LARGE:
            table = self._samples[0] if of is None else table.samples(_LARGE // 2)[0]
        level = self.link(np.array(self.pooled_rate))
        start = level * (table.weight @ table.basis) / table.weight.sum()
        return Profile(table, totals, self.pseudo_data, start, jeffreys, hyperprior)

    @cached_property
    def _sample_sizes(self) -> list[int]:
        units = float(self.table.weight.sum())
        return sample_sizes(min(units, 30 * len(self)) if self.elsewhere else len(self.table.count))

    @cached_property
    def _samples(self) -> list[Table]:
        """One for `profile_with`, and then those of the sketch."""
        return self.table.samples(_LARGE // 2, *self._sample_sizes)

    @cached_property
    def jeffreys_profile(self) -> Profile | Sketch:
        nearby = self.profile.with_half_events() if isinstance(self.profile, Sketch) else None
        return nearby or self.profile_with(jeffreys=True)

    @cached_property
    def profile(self) -> Profile | Sketch:
        exact, table = self.profile_with(), self.table
        if not self.is_large:
            return exact
        units = float(table.weight.sum())
        # No logarithm in the likelihood has a singularity much nearer to zero than this.
        floor = min(self.smallest_spread, self.wide_spread / (1 + table.count.max())) / 8
        levels = [
            (self.profile_with(of=sample), max(1, units / size))
            for sample, size in zip(self._samples[1:], self._sample_sizes, strict=True)
        ]
        return sketch([*levels, (exact, 1.0)], floor) or exact

    @cached_property
    def smallest_spread(self) -> float:
        """About the spread at which the best-measured unit is shrunk halfway."""
        table, mean = self.table, np.array(self.pooled_rate)
        growth = self.overdispersion(mean, table.size.max(), 1e-3) - 1
        return float(1 / max(1.0, table.count.max(), 1e3 * float(growth)))

    @cached_property
    def grid(self) -> Array:
        if isinstance(self.profile, Sketch):
            return self.profile.grid
        return ladder(0.01 * self.smallest_spread, LARGEST_SPREAD, 0.5)

    def capped(self, spread: Array) -> Array:
        """No spread is infinite: this one leaves a shrinkage of 1e-12 or so."""
        return np.where((spread >= 0) & (spread < _HUGE_SPREAD), spread, _HUGE_SPREAD)


def _units(part: Counts) -> int:
    return int(part.informative.sum())


def _totals(spread: Array, coef: Array, part: Counts) -> Totals:
    return part.table.totals(part.compiled_terms() if part.is_whole else part.terms, spread, coef)


def _totals_over(each: Each, spread: Array, coef: Array) -> Totals:
    return added(each(partial(_totals, spread, coef)))
