"""Units' posteriors from any marginal, averaged over candidates for its prior."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ebayes.core.distributions import Gaussian
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, PlugIn, Sums
from ebayes.core.priors import Priors, TrendPriors
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import ALL, Array, Positions, Selection, blocks, matrix_root, threaded
from ebayes.posteriors import quantiles
from ebayes.posteriors.robust import half_width

COLUMNS = ("estimate", "sd", "lower", "upper", "shrinkage")
_SOLVED = 100_000  # about this many pairs of a unit and a prior enter the quantiles
_TUNED = 20_000  # from so many units on, a compiled kernel solves for them
_STEP = 0.01  # in standard errors


@dataclass(frozen=True)
class AveragedPosterior(Hierarchical):
    """Estimates come from `point`; their errors are averaged over `priors`.

    Plug-in intervals take `point` for both. Full Bayes has no point, and averages both.
    """

    marginal: Marginal[Any]
    priors: Priors
    point: Priors | None = None
    fitted_units: int = field(default=0, kw_only=True)
    """For new units, the size of the fit, so that their quantiles are solved for as its were."""
    moments: Priors | None = field(default=None, kw_only=True)
    """If given, the intervals trust only this prior's mean and variance."""

    @property
    def model(self) -> Model:
        return self.marginal.model

    def summary(self, level: float) -> dict[str, Array]:
        size, tails = len(self.model), ((1 - level) / 2, (1 + level) / 2)
        columns = [np.empty(size) for _ in COLUMNS]

        def fill(units: Selection) -> None:
            for column, values in zip(columns, self._summarize(units, tails), strict=True):
                column[units] = values

        left, width = self._fill_quickly(columns, level), min(len(self.priors), 512)
        parts: list[Selection] = list(blocks(size, width, 1 << 16))
        if left is not None:
            parts = [left[part] for part in blocks(len(left), width, 1 << 16)]
        threaded(fill, parts[:1])  # on its own, since it also works out whatever is cached
        threaded(fill, parts[1:])
        return dict(zip(COLUMNS, columns, strict=True))

    def _fill_quickly(self, columns: list[Array], level: float) -> Positions | None:
        """A subclass may fill in units by a tuned kernel. It gives those that it has left."""
        return None

    def _summarize(self, units: Selection, tails: tuple[float, float]) -> tuple[Array, ...]:
        weight = self.priors.weight
        dist, factors = self.marginal.conditional(self.priors, units)
        overall = quantiles.matched(dist, weight)
        if self.point is None:
            estimate, shrinkage = overall.mean, weight @ factors
        else:
            estimate, shrinkage = self._estimate(units)
        sd = np.sqrt(overall.var + (overall.mean - estimate) ** 2)
        if self.point is not None and isinstance(dist, Gaussian):
            lower, upper = quantiles.normal_quantiles(dist, weight, overall, tails)
        else:
            # Skewed laws are slow, and over the sampler's draws their last digits would be noise.
            drawn = not isinstance(dist, Gaussian) and len(weight) >= 1000 and not np.ptp(weight)
            pairs = _SOLVED // 4 if drawn else _SOLVED
            size = max(len(self.model), self.fitted_units)
            most = max(64, pairs // size)
            lower, upper = quantiles.quantiles(dist, weight, overall, tails, most, size >= _TUNED)
        return estimate, sd, lower, upper, shrinkage

    def limits(self, summary: Mapping[str, Array], level: float) -> tuple[Array, Array]:
        if self.moments is None or self.moments.coef_cov is None:
            return super().limits(summary, level)
        model, estimate, shrinkage = self.model, summary["estimate"], summary["shrinkage"]
        variance = self.moments.spread + model.design.leverage(self.moments.coef_cov)[0]
        noise = np.where(model.informative, model.likelihood.noise_sd(estimate), 0) * (
            1 - shrinkage
        )
        reach = half_width(np.abs(noise), shrinkage * np.sqrt(variance), level)
        return estimate - reach, estimate + reach

    def _estimate(self, units: Selection) -> tuple[Array, Array]:
        assert self.point is not None
        dist, factors = self.marginal.conditional(self.point, units)
        return dist.mean[0], factors[0]

    def plug_in(self) -> PlugIn:
        prior = self.priors.average() if self.point is None else self.point
        return [(np.arange(len(self.model)), self.marginal, prior)]

    def hyperposterior(self) -> Priors:
        return self.priors

    def cdf(self, values: Array) -> Array:
        chances, parts = (
            np.empty(len(values)),
            list(blocks(len(values), min(len(self.priors), 512))),
        )

        def fill(units: slice) -> None:
            dist = self.marginal.conditional(self.priors, units)[0]
            chances[units] = self.priors.weight @ dist.cdf(values[units])

        threaded(fill, parts[:1])
        threaded(fill, parts[1:])
        return chances

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.marginal.draw_averaged(self.priors, count, rng, units)

    def of_scores(self, weights: Any) -> Sums | None:
        """Given the prior the units are independent, so they move together only with that."""
        priors, is_dense = self.priors, self.model.likelihood.options.get("cov") is not None
        if type(priors) not in (Priors, TrendPriors) or is_dense:
            return None
        center, *others = _about(priors)
        here = self.marginal.conditional(center)[0]
        moves = np.empty((len(self.model), len(others)), order="F")
        for column, other in zip(moves.T, others, strict=True):
            column[:] = (self.marginal.conditional(other)[0].mean[0] - here.mean[0]) / _STEP
        scale = np.maximum(here.var[0] + np.einsum("im,im->i", moves, moves), 1e-300) ** -0.5
        return Sums.of(weights, here.var[0] * scale**2, moves * scale[:, None])

    def for_rows(self, rows: Rows) -> Hierarchical:
        return replace(self, marginal=self.marginal.for_rows(rows), fitted_units=len(self.model))


def _about(priors: Priors) -> list[Priors]:
    """Their centre, and then that moved a little with each of their independent errors."""
    scale = np.ones(len(priors)) if priors.scale is None else priors.scale
    points = np.column_stack([priors.coef, np.sqrt(priors.spread), np.log(scale), priors.trends])
    weight, size = priors.weight / priors.weight.sum(), priors.coef.shape[1]
    cov = (gaps := points - (middle := weight @ points)).T * weight @ gaps
    if priors.coef_cov is not None:
        cov[:size, :size] += np.tensordot(weight, priors.coef_cov, 1)
    is_uncertain = cov.diagonal() > 1e-24 * middle**2
    steps = np.zeros((1 + is_uncertain.sum(), len(middle)))
    sd = np.sqrt(cov.diagonal()[is_uncertain])
    related = cov[np.ix_(is_uncertain, is_uncertain)] / np.outer(sd, sd)
    steps[1:, is_uncertain] = _STEP * matrix_root(related).T * sd
    each = []
    for point in (middle + steps)[:, None]:
        coef, sd, log_scale, trend = np.split(point, [size, size + 1, size + 2], axis=1)
        scales = None if priors.scale is None else np.exp(log_scale[0])
        one = Priors(np.ones(1), coef, sd[0] ** 2, scale=scales)
        each.append(TrendPriors(**vars(one), trend=trend) if trend.size else one)
    return each
