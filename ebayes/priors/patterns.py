"""θ ~ Σ shareₘ·N(mean, scaleₘ·Uₘ): a mixture of covariance patterns U, each at several scales."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ebayes.core.priors import Prior
from ebayes.numerics.arrays import Array
from ebayes.priors.conjugate import VectorPriors


@dataclass(frozen=True, kw_only=True)
class PatternPriors(VectorPriors):
    """The components are their marginal's. `cov` is that of the whole mixture."""

    share: Array
    stretch: Array
    """It multiplies every component."""

    def sample(self, count: int, rng: np.random.Generator) -> Self:
        """The coefficients stay as they are, so that the draws share their components."""
        picks = rng.choice(len(self), count, p=self.weight / self.weight.sum())
        return replace(self.take(picks), weight=np.full(count, 1 / count))

    def drawn(self, count: int, rng: np.random.Generator) -> Self:
        return self.sample(count, rng).definite()


class PatternMixture(Prior[PatternPriors]):
    name, spread_name = "mixture", "covariance"
    conjugate, is_mixture, is_free = False, True, True

    def parameters(self, priors: PatternPriors) -> dict[str, Array]:
        return {"null_share": priors.share[:, 0]}

    def hyperprior_lines(self, of_scale: str) -> list[str]:
        return ["log weights ~ Normal(0, 2²), with the patterns and the mean as they were fitted"]

    def named_values(self, fitted: Mapping[str, Any]) -> dict[str, float]:
        names = fitted["categories"]
        coef = {f"{n}: {t}": v[c] for t, v in fitted["coef"].items() for c, n in enumerate(names)}
        return coef | {"null_share": fitted["null_share"], "variance": np.mean(fitted["sd"] ** 2)}
