"""P(w·θ > bound) by simulation, for families where it has no closed form."""

import numpy as np

from ebayes.core.arrays import Array, blocks
from ebayes.core.priors import Priors
from ebayes.core.protocol import Family


def simulated_chances(
    model: Family, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As `Family.probability_above`."""
    units = np.flatnonzero(weights.any(axis=0))
    if not len(units):
        return (bounds < 0).astype(float), np.zeros(len(bounds))
    count, hits = int(np.clip(500_000 // len(units), 200, 10_000)), np.zeros(len(bounds))
    for part in blocks(count, len(units), 1 << 20):
        truth = model.draw(prior.sample(part.stop - part.start, rng), rng, units)
        hits += (truth @ weights[:, units].T > bounds).sum(axis=0)
    return hits / count, share_error(hits, count)


def share_error(hits: Array, count: int) -> Array:
    """The standard error of a simulated share; no hits do not claim an error of zero."""
    smoothed = (hits + 1) / (count + 2)
    return np.asarray(np.sqrt(smoothed * (1 - smoothed) / count))
