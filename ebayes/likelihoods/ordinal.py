"""P(y ≤ k) = F(cutₖ − η): ratings in order, by McCullagh's (1980) cumulative link.

The option `scores` lists the values that y takes, and θ is a row's expected one.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.special import logit

from ebayes.core.auxiliary import Auxiliary
from ebayes.core.likelihood import Likelihood
from ebayes.core.links import CHANGES
from ebayes.data.errors import listing
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import NUMPY

_GAP_SD = 1.5


class Cuts(Auxiliary):
    """Their mean is zero, so that the intercept can stay among the coefficients."""

    name, is_location = "cuts", True
    hyperprior = f"the log of each gap between cuts ~ Normal(0, {_GAP_SD:g}²)"

    def __init__(self, scores: Sequence[float]) -> None:
        self.scores, self.count, self.size = scores, len(scores) - 1, len(scores) - 2

    def values(self, xp: Any, z: Any) -> list[Any]:
        gaps = (xp.exp(_GAP_SD * z[..., k]) for k in range(self.size))
        cuts = list(accumulate(gaps, initial=0))
        return [cut - sum(cuts) / len(cuts) for cut in cuts]

    def start(self, y: Array) -> Array:
        counts = np.array([np.sum(y == score) + 0.5 for score in self.scores])
        return np.asarray(np.log(np.diff(logit(counts.cumsum()[:-1] / counts.sum()))) / _GAP_SD)


class OrdinalLikelihood(Likelihood):
    name, link_name, noise, links = "Ordinal", "identity", "fixed", ("logit", "probit", "cloglog")
    is_discrete = is_latent = True
    equation = "P(yᵢ ≤ k) = F(cutₖ − ηᵢ), where F is the inverse link, and θᵢ is the expected yᵢ"

    def check(self, rows: Rows) -> None:
        self.scores = scores = [float(score) for score in self.options["scores"]]
        self.shapes, self.support = (Cuts(scores),), (scores[0], scores[-1])
        self.observed, self.informative = self.y, ~np.isnan(self.y)
        self.se = rows.columns.get("se", np.ones(len(rows)))
        rows.refuse(
            self.informative & ~np.isin(self.y, scores),
            lambda _: "this rating is none of the categories",
            f"Give one of: {listing(self.options.get('labels', scores))}.",
        )

    def log_density(self, xp: Any, y: Any, size: Any, eta: Any, *cuts: Any) -> Any:  # type: ignore[override]
        chosen = [xp.eq(y, score) for score in self.scores]
        has_lower, has_upper = sum(chosen[1:]), sum(chosen[:-1])
        # An end has only one cut. A harmless other one stands in, and is then multiplied away.
        lower = sum(is_it * cut for is_it, cut in zip(chosen[1:], cuts, strict=True))
        upper = sum(is_it * cut for is_it, cut in zip(chosen[:-1], cuts, strict=True))
        lower = _log_odds(self, xp, has_lower * (lower - eta))
        upper = _log_odds(self, xp, has_upper * (upper - eta))
        # expit(u) − expit(l) = expit(u)·expit(−l)·(1 − exp(l − u)), which keeps its digits.
        has_both = has_lower * has_upper
        between = xp.log(-xp.expm1(has_both * (lower - upper + 1) - 1))
        return has_both * between - has_upper * xp.softplus(-upper) - has_lower * xp.softplus(lower)

    def random(self, rng: np.random.Generator, size: Array, eta: Array, *cuts: Array) -> Array:  # type: ignore[override]
        noise = rng.logistic(size=eta.shape)
        passed = sum(noise > _log_odds(self, NUMPY, cut - eta) for cut in cuts)
        return np.asarray(np.take(self.scores, passed))

    def moments(self, xp: Any, size: Any, eta: Any, *cuts: Any) -> tuple[Any, Any]:
        """From the chance of being above each cut."""
        above = [xp.sigmoid(-_log_odds(self, xp, cut - eta)) for cut in cuts]
        heights = np.array(self.scores) - self.scores[0]
        first, second = (
            sum(chance * rise for chance, rise in zip(above, np.diff(heights**n), strict=True))
            for n in (1, 2)
        )
        return self.scores[0] + first, second - first**2


def _log_odds(family: Likelihood, xp: Any, x: Any) -> Any:
    """Those of F(x)."""
    change = CHANGES.get((family.options["link"], "logit"))
    return x if change is None else change(xp, x)
