"""The joint posterior of weighted sums of true values. Totals, areas and populations rest on it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import gammaincinv, ndtri

from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.numerics.arrays import Array, Positions, blocks

_DRAWS = 4000


class Units(NamedTuple):
    """A posterior, with the estimates and errors that are reported for it."""

    model: Model
    posterior: Hierarchical
    estimate: Array
    sd: Array


class Summed(NamedTuple):
    estimate: Array
    variance: Array
    with_total: Array
    """Each sum's covariance with the total of all."""


def by_group(codes: Positions, weights: Array, count: int) -> csr_array:
    return csr_array((weights, (codes, np.arange(len(codes)))), (count, len(codes)))


def summed(units: Units, weights: csr_array, rng: np.random.Generator) -> Summed:
    """On the scale that users see. Each unit keeps its own sd."""
    model, posterior, estimate, sd = units
    if not model.log:
        sums = posterior.of_scores(csr_array(weights.multiply(sd * model.stretch)))
        if sums is not None:
            return Summed(weights @ estimate * model.stretch, *sums)
    # Otherwise only draws know how the units go together.
    totals = np.empty((weights.shape[0], _DRAWS))
    for at in blocks(_DRAWS, len(estimate), 1 << 21):
        totals[:, at] = weights @ model.to_reported(posterior.draw(at.stop - at.start, rng)).T
    center = totals.mean(axis=1) if model.log else weights @ estimate * model.stretch
    gaps = (totals - center[:, None]) / _DRAWS**0.5
    return Summed(center, np.einsum("gj,gj->g", gaps, gaps), gaps @ gaps.sum(axis=0))


def with_limits(estimate: Array, variance: Array, level: float, is_positive: bool) -> pd.DataFrame:
    """From the normal distribution with these moments; or for positive sums, from the gamma."""
    tails, sd = np.array([[1 - level], [1 + level]]) / 2, np.sqrt(np.maximum(variance, 0))
    limits = estimate + ndtri(tails) * sd
    if is_positive:
        at = np.flatnonzero((estimate > 0) & (sd > 1e-4 * estimate))
        shape = (estimate[at] / sd[at]) ** 2
        limits[:, at] = gammaincinv(shape, tails) * estimate[at] / shape
    return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": limits[0], "upper": limits[1]})


def in_order(labels: pd.Index) -> tuple[Positions, pd.Index]:
    """Each label's number, with the labels sorted or in their own order."""
    distinct: Any
    try:
        codes, distinct = labels.factorize(sort=True)
    except TypeError:  # labels of several types
        codes, distinct = labels.factorize()
    return codes, distinct
