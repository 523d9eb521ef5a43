"""The joint posterior of many rates: draws that agree with the intervals, and chances of sums.

The intervals take a unit's posterior as a beta or a gamma even when its prior mean is uncertain.
Drawing that mean on the link scale gives a longer tail. Where that would show, the unit is drawn
from its own law instead, and is tied to the shared mean through its normal score.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from ebayes.core.arrays import Array, Selection, matrix_root
from ebayes.core.priors import Priors
from ebayes.families.chances import simulated_chances

if TYPE_CHECKING:
    from ebayes.families.counts.model import Counts

_SKEWNESS = 0.03  # a difference of so much moves a tail's probability by under 0.001


def averaged(
    model: "Counts", belief: Priors, count: int, rng: np.random.Generator, units: Selection
) -> Array:
    assert belief.coef_cov is not None
    picks, design = rng.choice(len(belief), count, p=belief.weight), model.design
    standard = rng.standard_normal((count, design.size))
    coef = belief.coef[picks] + np.einsum(
        "jpq,jq->jp", matrix_root(belief.coef_cov)[picks], standard
    )
    draws = model.draw(replace(belief.definite().take(picks), coef=coef), rng, units)

    sd = np.sqrt(design.leverage(belief.coef_cov, units))
    if sd.max() < _SKEWNESS:
        return draws
    law, known = (model.conditional(own, units)[0] for own in (belief, belief.definite()))
    share = np.clip(1 - known.var / np.maximum(law.var, 1e-300), 0, 1)
    row, column = np.nonzero((sd * share**1.5 > _SKEWNESS)[picks])
    at, moved = (picks[row], column), design.predictor(coef, units)
    moved = np.broadcast_to(moved - design.predictor(belief.coef[picks], units), draws.shape)
    score = np.sqrt(share[at]) * moved[row, column] / np.broadcast_to(sd, share.shape)[at]
    score += np.sqrt(1 - share[at]) * rng.standard_normal(len(row))
    draws[row, column] = model.law(law.mean[at], law.var[at]).inverse(ndtr(score))
    return draws


def chances(
    model: "Counts", prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """P(w·θ > bound): simulated, with its standard error.

    For a sum of many like terms it is Edgeworth's series, with its last term as the error.
    """
    whole, units = weights, np.flatnonzero(weights.any(axis=0))
    law, weights = model.conditional(prior, units)[0], weights[:, units]
    gap, parts = weights @ law.mean[0] - bounds, weights**2 * law.var[0]
    sd = np.sqrt(parts.sum(axis=1))
    if not sd.any():
        return (gap > 0).astype(float), np.zeros(len(gap))
    sd = np.maximum(sd, 1e-100)
    skewness = np.abs(weights) ** 3 @ np.abs(law.third_moment()[0]) / sd**3
    if len(units) > 200 and skewness.max() < 0.2 and np.all(parts.max(axis=1) < 0.05 * sd**2):
        z = np.clip(gap / sd, -40, 40)
        term = weights**3 @ law.third_moment()[0] / sd**3 / 6 / np.sqrt(2 * np.pi)
        return np.clip(ndtr(z) + term * (z**2 - 1) * np.exp(-(z**2) / 2), 0, 1), np.abs(term)
    return simulated_chances(model, prior, whole, bounds, rng)
