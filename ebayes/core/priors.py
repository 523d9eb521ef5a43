"""A weighted set of candidate priors: one fitted prior, a quadrature grid, or MCMC draws."""

from dataclasses import dataclass, replace

import numpy as np

from ebayes.core.arrays import Array, Positions, Selection


def evenly_spaced(weight: Array, count: int) -> Positions:
    """Positions at `count` even steps of cumulative weight."""
    return np.searchsorted(np.cumsum(weight), (np.arange(count) + 0.5) / count)


@dataclass(frozen=True)
class Priors:
    """The first axis of each field runs over the candidates.

    `spread` is the family's own measure of how far units differ, zero at complete pooling.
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

    def take(self, chosen: Selection) -> "Priors":
        return Priors(*(None if v is None else v[chosen] for v in vars(self).values()))  # type: ignore[arg-type]

    def average(self) -> "Priors":
        def mean(values: Array) -> Array:
            return np.tensordot(self.weight, values, 1)

        scale = None if self.scale is None else float(mean(self.scale))
        return Priors.single(mean(self.coef), mean(self.spread), scale)

    def thinned(self, count: int) -> "Priors":
        """At most `count` candidates, evenly spaced in cumulative weight."""
        if len(self) <= count:
            return self
        chosen = self.take(evenly_spaced(self.weight, count))
        return replace(chosen, weight=np.full(count, 1 / count))

    def sample(self, count: int, rng: np.random.Generator) -> "Priors":
        """Random candidates, each with definite coefficients."""
        picks = rng.choice(len(self), count, p=self.weight)
        coef = self.coef[picks]
        if self.coef_cov is not None:
            values, vectors = np.linalg.eigh(self.coef_cov)
            root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
            coef = coef + np.einsum("jpq,jq->jp", root[picks], rng.standard_normal(coef.shape))
        chosen = replace(self, coef_cov=None).take(picks)
        return replace(chosen, weight=np.full(count, 1 / count), coef=coef)
