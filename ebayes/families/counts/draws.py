"""Joint draws of rates that agree with their intervals.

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
