"""The twins' prior on a covariance, compiled, for the densities that are written ahead.

Its parameters x are the twin's: the logarithms of the standardised sds, and then the logits of the
partial correlations.
"""

import math

import numpy as np

from ebayes.core.hyperprior import Hyperprior
from ebayes.numerics.arrays import Array
from ebayes.numerics.compiling import compiled

_SD_KINDS = ("half-t", "half-normal", "exponential", "flat")


def settings_of(hyperprior: Hyperprior) -> tuple[float, int, float, float]:
    """The precision of `coef_raw`, and then what `root_prior` takes."""
    precision, kind = float(not hyperprior.coef_flat), _SD_KINDS.index(hyperprior.sd_kind)
    return precision, kind, float(hyperprior.sd_df), float(hyperprior.lkj)


@compiled
def cholesky_factor(x: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Σ's Cholesky factor, the partial correlations, and half the log of 1 − their squares."""
    width = len(scale)
    factor, pair = np.zeros((3, width, width)), width
    root, partial, log_rest = factor[0], factor[1], factor[2]
    for a in range(width):
        log_left = x[a]
        for b in range(a):
            partial[a, b], far = math.tanh(x[pair] / 2), abs(x[pair])
            log_rest[a, b] = math.log(2) - far / 2 - math.log1p(math.exp(-far))
            root[a, b] = scale[a] * math.exp(log_left) * partial[a, b]
            log_left, pair = log_left + log_rest[a, b], pair + 1
        root[a, a] = scale[a] * math.exp(log_left)
    return root, partial, log_rest


@compiled
def _sd_prior(log_sd: float, kind: int, df: float) -> tuple[float, float]:
    """The log density of the log of a standardised sd, and its slope."""
    sd = math.exp(log_sd)
    if kind == 0:
        return log_sd - (df + 1) / 2 * math.log1p(sd**2 / df), 1 - (df + 1) / (df / sd**2 + 1)
    if kind == 1:
        return log_sd - sd**2 / 2, 1 - sd**2
    return (log_sd - sd, 1 - sd) if kind == 2 else (log_sd, 1.0)


@compiled
def root_prior(
    x: Array, scale: Array, by_root: Array, settings: tuple[int, float, float], gradient: Array
) -> float:
    """Its log density. Fills in the gradient, given the likelihood's in the Cholesky factor."""
    (root, partial, log_rest), (kind, df, lkj) = cholesky_factor(x, scale), settings
    width, value = len(scale), 0.0
    for a in range(width):
        # A partial correlation sets its own entry of the root, and scales the later ones.
        later, log_left = by_root[a, a] * root[a, a], log_rest[a].sum() + x[a]
        for b in range(a - 1, -1, -1):
            shape, pair = lkj + (width - 2 - b) / 2, width + a * (a - 1) // 2 + b
            term = by_root[a, b] * scale[a] * math.exp(log_left + log_rest[a, b])
            gradient[pair] = term / 2 - partial[a, b] * (later / 2 + shape)
            value += 2 * shape * log_rest[a, b]
            later, log_left = later + by_root[a, b] * root[a, b], log_left - log_rest[a, b]
        height, slope = _sd_prior(x[a], kind, df)
        value, gradient[a] = value + height, later + slope
    return value
