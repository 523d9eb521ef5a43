"""A count out of a size, trials or exposure, under its conjugate prior."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from ebayes.core.hyperprior import Hyperprior, default_df, read_hyperprior
from ebayes.core.model import Model, spreads
from ebayes.core.priors import Priors
from ebayes.likelihoods.counts import Counts
from ebayes.marginals.conjugate_counts.beta_binomial import BetaBinomial
from ebayes.marginals.conjugate_counts.evidence import RAREST, Evidence
from ebayes.marginals.conjugate_counts.gamma_poisson import GammaPoisson
from ebayes.marginals.scalar import ScalarMarginal, UnitDensities
from ebayes.numerics.arrays import ALL, Array, Selection, matrix_root
from ebayes.posteriors.skewed import Skewed

_HUGE_SPREAD = 1e12
_SKEWNESS = 0.03  # a difference of so much moves a tail's probability by under 0.001


class ConjugateCounts(ScalarMarginal):
    def __init__(self, model: Model) -> None:
        assert isinstance(model.likelihood, Counts)
        self.model, self.counts = model, (counts := model.likelihood)
        self.pair = BetaBinomial(counts) if counts.support[1] == 1 else GammaPoisson(counts)
        self.evidence = Evidence(counts, model.design, self.pair)

    def population(self, priors: Priors) -> Skewed:
        none = np.zeros(len(self.model))
        return self._update(priors, none, none, ALL)[0]

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Skewed, Array]:
        return self._update(priors, self.counts.count[units], self.counts.size[units], units)

    def _update(
        self, priors: Priors, count: Array, size: Array, units: Selection
    ) -> tuple[Skewed, Array]:
        design = self.model.design
        mean = self.counts.inverse_link(design.predictor(priors.coef, units))
        leverage = 0.0 if priors.coef_cov is None else design.leverage(priors.coef_cov, units)
        return self.pair.update(count, size, mean, spreads(self.model, priors, units), leverage)

    def log_likelihood(self, priors: Priors, units: Selection | None = None) -> Array:
        units = np.flatnonzero(self.model.informative) if units is None else units
        count, size = self.counts.count[units], self.counts.size[units]
        predictor = self.model.design.predictor(priors.coef, units)
        kernel = self.pair.log_kernel(count, size, predictor, spreads(self.model, priors, units))
        return kernel + self.pair.log_constant(count, size)

    def draw_averaged(
        self, priors: Priors, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        if priors.coef_cov is None or not self.model.design.size:
            return super().draw_averaged(priors, count, rng, units)
        return _averaged(self, priors, count, rng, units)

    def standardize(self, data: Array, prior: Priors) -> Array:
        mean = self.population(prior).mean[0]
        size = np.where(self.model.informative, self.counts.size, np.nan)
        growth = self.pair.overdispersion(mean, size, spreads(self.model, prior)[0])
        return np.asarray((data / size - mean) / self.counts.noise_sd(mean) / np.sqrt(growth))

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        units = np.flatnonzero(weights.any(axis=0))
        by_series = _by_series(self.conditional(prior, units)[0], weights[:, units], bounds)
        return by_series or super().probability_above(prior, weights, bounds, rng)

    def _known_means(self) -> Array:
        return self.counts.inverse_link(self.model.design.offset[self.model.informative])

    def rescaled(self, prior: Priors, variance: Array) -> Priors:
        """No spread is infinite: the largest leaves a shrinkage of 1e-12 or so."""
        spread = self.pair.spread_of(variance, self._known_means())
        spread = np.where((spread >= 0) & (spread < _HUGE_SPREAD), spread, _HUGE_SPREAD)
        return super().rescaled(prior, spread)

    def variance_of(self, spread: Array) -> Array:
        return self.pair.variance_of(spread, self._known_means())

    def unit_densities(self) -> UnitDensities:
        counts, pair, used = self.counts, self.pair, self.model.informative
        y, size = counts.count[used], counts.size[used]
        constant = pair.log_constant(y, size)

        def slopes(eta: Array, spread: Array) -> Array:
            value, score, _, slope = pair.derivatives(y, size, eta.clip(-150, 150), spread)
            return np.array([value + constant, score, slope])

        noise = 1 / (size * counts.sampling_variance(np.array(pair.pooled_rate)))
        return UnitDensities(
            slopes, counts.on_link_scale()[0][used], noise, float(self.link_spread(1.0))
        )

    def link_spread(self, variance: float, predictor: Array | None = None) -> Any:
        counts, pooled = self.counts, np.array(self.pair.pooled_rate)
        rate = pooled if predictor is None else counts.inverse_link(predictor)
        return variance * (1 if counts.support[1] > 1 else counts.sampling_variance(rate))

    def peak(self) -> Priors:
        spread = self.evidence.peak
        return Priors.single(self.evidence.profile.at(np.array([spread])).coef[0], spread)

    def hyperprior(self, choice: Any) -> Hyperprior:
        self.model.need_units("Full Bayes", 1)
        design, evidence = self.model.design, self.evidence
        center = (
            evidence.profile_with(jeffreys=True).at(np.array([self.pair.wide_spread / 10])).coef[0]
        )
        basis = design.basis[self.counts.events() > 0]
        # As for estimates; but only units with events would tame a heavy tail.
        scale = np.sqrt(
            evidence.typical_spread + min(evidence.peak, RAREST * evidence.broad_spread)
        )
        df = max(1.0, default_df(len(basis) - design.size))
        hyperprior = read_hyperprior(choice, design.to_coef, center, 3.0, scale, df)
        if hyperprior.sd_flat or hyperprior.coef_flat:
            need = design.size + 2
            if len(basis) < need or np.linalg.matrix_rank(basis) < design.size:
                raise self.model.rows.error(
                    f"A flat hyperprior needs at least {need} units with some events (and some "
                    "failures, out of trials), among them every category of `mean=`. Otherwise "
                    "the posterior may be improper. Use the default hyperprior."
                )
        return hyperprior


def _averaged(
    marginal: ConjugateCounts,
    priors: Priors,
    count: int,
    rng: np.random.Generator,
    units: Selection,
) -> Array:
    """Draws that agree with the intervals.

    The intervals take a unit's posterior as a beta or a gamma even when its prior mean is
    uncertain. Drawing that mean on the link scale gives a longer tail. Where that would show, the
    unit is drawn from its own distribution instead, and is tied to the shared mean through its
    normal score.
    """
    assert priors.coef_cov is not None
    picks, design = rng.choice(len(priors), count, p=priors.weight), marginal.model.design
    standard = rng.standard_normal((count, design.size))
    coef = priors.coef[picks] + np.einsum(
        "jpq,jq->jp", matrix_root(priors.coef_cov)[picks], standard
    )
    draws = marginal.draw(replace(priors.definite().take(picks), coef=coef), rng, units)

    sd = np.sqrt(design.leverage(priors.coef_cov, units))
    if sd.max() < _SKEWNESS:
        return draws
    dist, known = (
        marginal.conditional(candidates, units)[0] for candidates in (priors, priors.definite())
    )
    share = np.clip(1 - known.var / np.maximum(dist.var, 1e-300), 0, 1)
    row, column = np.nonzero((sd * share**1.5 > _SKEWNESS)[picks])
    at, moved = (picks[row], column), design.predictor(coef, units)
    moved = np.broadcast_to(moved - design.predictor(priors.coef[picks], units), draws.shape)
    score = np.sqrt(share[at]) * moved[row, column] / np.broadcast_to(sd, share.shape)[at]
    score += np.sqrt(1 - share[at]) * rng.standard_normal(len(row))
    draws[row, column] = dist[at].inverse(ndtr(score))
    return draws


def _by_series(dist: Skewed, weights: Array, bounds: Array) -> tuple[Array, Array] | None:
    """P(w·θ > bound) for a sum of many like terms: Edgeworth's series, and its last term."""
    gap, parts = weights @ dist.mean[0] - bounds, weights**2 * dist.var[0]
    sd = np.sqrt(parts.sum(axis=1))
    if not sd.any():
        return (gap > 0).astype(float), np.zeros(len(gap))
    sd = np.maximum(sd, 1e-100)
    skewness = np.abs(weights) ** 3 @ np.abs(dist.third_moment()[0]) / sd**3
    if weights.shape[1] > 200 and skewness.max() < 0.2 and np.all(parts.max(axis=1) < 0.05 * sd**2):
        z = np.clip(gap / sd, -40, 40)
        term = weights**3 @ dist.third_moment()[0] / sd**3 / 6 / np.sqrt(2 * np.pi)
        return np.clip(ndtr(z) + term * (z**2 - 1) * np.exp(-(z**2) / 2), 0, 1), np.abs(term)
    return None
