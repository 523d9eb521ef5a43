"""How far out a row lies, from its likelihood's density alone."""

from typing import Any

import numpy as np

from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import NUMPY

_LARGEST_SUM = 2000


def tail_chance(row: Any, theta: Array, upper: bool) -> Array | None:
    """That of a value at least so far out, at each θ, for a fitted `Likelihood` of one row."""
    response, (y,), size = row.response, row.y, row.filled()[1]
    eta = response.predictor(size, theta, response.known)

    def density(values: Array) -> Array:
        with np.errstate(all="ignore"):
            log_density = response.log_density(NUMPY, values[:, None], size, eta, response.known)
        return np.asarray(np.nan_to_num(np.exp(log_density), posinf=0))

    if row.is_discrete:
        if y > _LARGEST_SUM and not row.is_latent:
            return None
        lowest = float(response.truncated and not response.has_zeros)
        values = np.array(row.scores) if row.is_latent else np.arange(lowest, y + 1)
        below = density(values[values < y]).sum(axis=0)
        return np.asarray(np.maximum(1 - below, 0) if upper else below + density(row.y)[0])
    of_zero = density(np.zeros(1))[0] if response.has_zeros and not upper else 0
    if response.has_zeros and y == 0:
        return np.asarray(of_zero + upper)
    # The density is summed outwards from that value, over steps that grow.
    middle, se = row.on_link_scale()
    steps = np.expm1(np.linspace(0, 8, 800)) * se * (1 if upper else -1)
    values = response.inverse_link(middle + steps)
    return np.asarray(of_zero + np.abs(np.trapezoid(density(values), values, axis=0)))
