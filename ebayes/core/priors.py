"""A prior: as a family of distributions, and with its numbers filled in."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from ebayes.numerics.arrays import Array, Positions, Selection, matrix_root


def evenly_spaced(weight: Array, count: int) -> Positions:
    """Positions at `count` even steps of cumulative weight."""
    return np.searchsorted(np.cumsum(weight), (np.arange(count) + 0.5) / count)


@dataclass(frozen=True)
class Priors:
    """A weighted set of candidates: one fitted prior, a quadrature grid, or MCMC draws.

    The first axis of each field runs over them.
    `spread` is the prior's own measure of how far units differ, zero at complete pooling.
    `coef` is in the design's basis, and is itself normal with `coef_cov` where that is given.
    `scale` multiplies sampling variances that were estimated.
    """

    weight: Array
    coef: Array
    spread: Array
    coef_cov: Array | None = None
    scale: Array | None = None

    @classmethod
    def single(cls, coef: Array, spread: float | Array, scale: float | None = None) -> "Priors":
        scales = None if scale is None else np.array([scale])
        return cls(np.ones(1), coef[None], np.array([spread], dtype=float), scale=scales)

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def trends(self) -> Array:
        """The slopes of the log spread, if it has covariates."""
        return np.empty((len(self), 0))

    def with_spreads(self, spread: Array) -> "Priors":
        """This one prior's shape at several spreads, about a known mean."""
        return Priors(np.ones(len(spread)), np.empty((len(spread), 0)), spread)

    def equals(self, other: "Priors") -> bool:
        return all(np.array_equal(values, vars(other)[name]) for name, values in vars(self).items())

    def take(self, chosen: Selection) -> Self:
        return replace(self, **{k: v[chosen] for k, v in vars(self).items() if v is not None})

    def weighted(self, weight: Array, least: float) -> Self:
        """With these weights, and without the candidates that have no more than the least."""
        kept = np.flatnonzero(weight > least)
        return replace(self.take(kept), weight=weight[kept] / weight[kept].sum())

    def average(self) -> Self:
        """The one prior whose parameters are the means of these."""
        fields = vars(self.definite()).items()
        means = {k: np.tensordot(self.weight, v, 1)[None] for k, v in fields if v is not None}
        return replace(self.definite(), **means | {"weight": np.ones(1)})

    def summarized(self) -> Self:
        """Many candidates as one."""
        return self.average()

    def variances_of_parts(self) -> Array:
        """The squares of all that the hyperprior's sd is for, a row for each candidate."""
        return self.spread[:, None]

    def definite(self) -> Self:
        """The candidates without their own uncertainty."""
        return replace(self, coef_cov=None)

    def thinned(self, count: int) -> Self:
        """At most `count` candidates, evenly spaced in cumulative weight."""
        if len(self) <= count:
            return self
        chosen = self.take(evenly_spaced(self.weight, count))
        return replace(chosen, weight=np.full(count, 1 / count))

    def sample(self, count: int, rng: np.random.Generator) -> Self:
        """Random candidates, for draws of the true values."""
        return Priors.drawn(self, count, rng)

    def drawn(self, count: int, rng: np.random.Generator) -> Self:
        """Random candidates, each with every number definite."""
        picks = rng.choice(len(self), count, p=self.weight / self.weight.sum())
        coef = self.coef[picks]
        if self.coef_cov is not None:
            root = matrix_root(self.coef_cov)[picks]
            coef = coef + np.einsum("jpq,jq->jp", root, rng.standard_normal(coef.shape))
        chosen = self.definite().take(picks)
        return replace(chosen, weight=np.full(count, 1 / count), coef=coef)


@dataclass(frozen=True, kw_only=True)
class TrendPriors(Priors):
    """`spread` is that at the centre of the spread's covariates, and `trend` its log's slopes."""

    trend: Array

    @property
    def trends(self) -> Array:
        return self.trend

    def with_spreads(self, spread: Array) -> Priors:
        plain = super().with_spreads(spread)
        return TrendPriors(**vars(plain), trend=self.trend.repeat(len(spread), 0))


P = TypeVar("P", bound=Priors)


def _joined(arrays: list[Array]) -> Array:
    """Mixtures with fewer components are padded with empty ones."""
    shape = np.max([values.shape for values in arrays], axis=0)[1:]
    pads = ([(0, 0), *((0, n) for n in shape - values.shape[1:])] for values in arrays)
    return np.concatenate([np.pad(values, pad) for values, pad in zip(arrays, pads, strict=True)])


def stacked(parts: list[P]) -> P:
    """Priors as one equally likely set."""
    count = sum(map(len, parts))
    names = [name for name, values in vars(parts[0]).items() if values is not None]
    fields = {name: _joined([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **fields | {"weight": np.full(count, 1 / count)})


class Prior(ABC, Generic[P]):
    """A family of distributions for the true values, about a mean that the design gives."""

    name: ClassVar[str]
    spread_name: ClassVar[str] = "variance"
    """The key of `Fit.prior` that says how far units differ."""
    spread_power: ClassVar[float] = 1
    """The power of the spread that it is."""
    conjugate: ClassVar[bool] = True
    is_mixture: ClassVar[bool] = False
    located: ClassVar[bool] = False
    """For a mixture, whether its components lie side by side, and not all at the mean."""
    is_free: ClassVar[bool] = False
    """For a mixture, whether its shares are all free, so that it makes room for any unit."""
    has_spread: ClassVar[bool] = True
    """Whether a row's true value may differ from its mean at all."""

    @abstractmethod
    def parameters(self, priors: P) -> dict[str, Array]:
        """Those other than the coefficients, as users know them."""

    def hyperprior_lines(self, of_scale: str) -> list[str]:
        """For the report, if its parameters are not just one τ, with that hyperprior."""
        return []

    def named_values(self, fitted: Mapping[str, Any]) -> dict[str, float]:
        """The estimated numbers of a `Fit.prior`, with the spread last."""
        return {**fitted["coef"], self.spread_name: fitted[self.spread_name]}
