"""The summary of many units that share one mean, compiled."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from ebayes.core.distributions import Gaussian
from ebayes.core.posterior import Settled
from ebayes.core.priors import Priors
from ebayes.likelihoods.errors import Errors
from ebayes.numerics.arrays import Array, blocks, threaded
from ebayes.numerics.compiling import compiled, inlined, read_only
from ebayes.posteriors.averaged import COLUMNS
from ebayes.posteriors.quantiles import CLOSE, MOST_STEPS, NEAR_NORMAL, PATIENCE, series

_series = inlined(series)
_RUN = 512  # so many units' moments stay in the processor's cache

# The C library's exp and erfc take one number at a time. These polynomials use vector instructions,
# and give the normal tail to ten decimals: Φ(−t)·exp(t²/2) in 4/(4 + t), and exp(−u) in u/64.
_FARTHEST = 8.0
_MILLS = tuple(
    Chebyshev.interpolate(lambda u: erfcx((4 / u - 4) / 2**0.5) / 2, 11, [4 / (4 + _FARTHEST), 1])
    .convert(kind=Polynomial)
    .coef[::-1]
    .tolist()
)
_EXP = tuple((-1 / 64) ** n / math.factorial(n) for n in range(7, -1, -1))


def summarize(errors: Errors, point: Priors, priors: Priors, level: float) -> dict[str, Array]:
    columns = {name: np.empty(len(errors.x)) for name in COLUMNS}
    doubt = np.zeros(len(priors)) if priors.coef_cov is None else priors.coef_cov[:, 0, 0]
    nodes = np.array([priors.weight, priors.spread, priors.coef[:, 0], doubt])
    prior = float(point.spread[0]), float(point.coef[0, 0])
    z = Gaussian.standard_quantile((1 + level) / 2)

    def fill(at: slice) -> int:
        data = read_only(errors.x[at]), read_only(errors.variance[at])
        return shrink(*data, *prior, nodes, z, *(column[at] for column in columns.values()))

    outside = threaded(fill, blocks(len(errors.x), budget=62_500))
    return columns if any(outside) else Settled(columns)


@compiled
def shrink(
    x: Array,
    variance: Array,
    spread: float,
    mean: float,
    priors: Array,
    z: float,
    estimate: Array,
    sd: Array,
    lower: Array,
    upper: Array,
    shrinkage: Array,
) -> int:
    """Fills the last five, and counts the limits that are on the wrong side of their estimates.

    `priors` holds weights, prior variances, means and their variances.
    """
    outside = 0
    moments, parts = np.empty((4, min(_RUN, len(x)))), np.zeros((3, -(-priors.shape[1] // 8) * 8))
    parts[0, : priors.shape[1]], tail = priors[0], math.erfc(z / math.sqrt(2)) / 2
    for start in range(0, len(x), _RUN):
        at = slice(start, start + _RUN)
        observed, noise, factor = x[at], variance[at], shrinkage[at]
        _estimates(observed, noise, spread, mean, estimate[at], factor)
        _moments(observed, noise, mean, factor, priors, moments)
        low, high, error, point = lower[at], upper[at], sd[at], estimate[at]
        shift, scale, skewness, kurtosis = moments[0], moments[1], moments[2], moments[3]
        _standardize(error, shift, scale, skewness, kurtosis)
        far = _by_series(low, -z, point, shift, scale, skewness, kurtosis)
        _by_series(high, z, point, shift, scale, skewness, kurtosis)
        for i in range(len(observed) if far else 0):
            if max(abs(skewness[i]), abs(kurtosis[i])) > NEAR_NORMAL and scale[i] > 0:
                middle, reach = _series(z, skewness[i], kurtosis[i])
                center = point[i] + shift[i]
                _parts(
                    observed[i] - point[i] - shift[i],
                    observed[i],
                    noise[i],
                    scale[i],
                    priors,
                    parts,
                )
                low[i] = center + scale[i] * _halley(middle - reach, -z, tail, parts)
                high[i] = center + scale[i] * _halley(middle + reach, z, 1 - tail, parts)
        for i in range(len(observed)):
            outside += int(low[i] > point[i]) + int(high[i] < point[i])
    return outside


@compiled
def _by_series(
    limit: Array, z: float, point: Array, shift: Array, sd: Array, skewness: Array, kurtosis: Array
) -> int:
    """Fills `limit`, and counts the moments that are too large for that to be right."""
    far = 0
    for i in range(len(limit)):
        middle, reach = _series(z, skewness[i], kurtosis[i])
        limit[i] = point[i] + shift[i] + sd[i] * (middle + reach)
        far += int(abs(skewness[i]) > NEAR_NORMAL) + int(abs(kurtosis[i]) > NEAR_NORMAL)
    return far


@compiled
def _estimates(
    x: Array, variance: Array, spread: float, mean: float, estimate: Array, shrinkage: Array
) -> None:
    for i in range(len(x)):
        noise = min(variance[i], 1e300)
        shrinkage[i] = b = noise / (noise + max(spread, 1e-300))
        estimate[i] = (1 - b) * x[i] + b * mean


@compiled
def _moments(
    x: Array, variance: Array, mean: float, shrinkage: Array, priors: Array, moments: Array
) -> None:
    """The first four, about the estimate."""
    moments.fill(0.0)
    first, second, third, fourth = moments[0], moments[1], moments[2], moments[3]
    for j in range(priors.shape[1]):
        weight, a, center, doubt = priors[0, j], priors[1, j], priors[2, j], priors[3, j]
        least = max(a, 1e-300)
        for i in range(len(x)):
            noise = min(variance[i], 1e300)
            b = noise / (noise + least)
            gap = (b - shrinkage[i]) * (mean - x[i]) + b * (center - mean)
            square, var = gap * gap, b * (a + b * doubt)
            first[i] += weight * gap
            second[i] += weight * (square + var)
            third[i] += weight * gap * (square + 3 * var)
            fourth[i] += weight * (square * (square + 6 * var) + 3 * var * var)


@compiled
def _standardize(sd: Array, first: Array, second: Array, third: Array, fourth: Array) -> None:
    """Fills `sd`, and turns the last three into the posterior's own sd, skewness and kurtosis."""
    for i in range(len(sd)):
        m, square = first[i], first[i] * first[i]
        var = max(second[i] - square, 0.0)
        over, scale = 1 / var if var > 1e-150 else 0.0, math.sqrt(var)
        central = fourth[i] - 4 * m * third[i] + square * (6 * second[i] - 3 * square)
        fourth[i] = central * over * over - (3 if over else 0)
        third[i] = (third[i] - m * (3 * second[i] - 2 * square)) * over * over * scale
        sd[i], second[i] = math.sqrt(second[i]), scale


@compiled
def _parts(gap: float, x: float, variance: float, sd: float, priors: Array, parts: Array) -> None:
    """One unit's components, standardised. `gap` is x less the posterior mean."""
    over = 1 / sd
    for j in range(priors.shape[1]):
        b = 1 / (1 + max(priors[1, j], 1e-300) / variance)
        parts[1, j] = (gap + b * (priors[2, j] - x)) * over
        parts[2, j] = 1 / math.sqrt(max(b * (priors[1, j] + b * priors[3, j]) * over**2, 1e-60))


@compiled
def _halley(z: float, score: float, probability: float, parts: Array) -> float:
    high, close = math.sqrt(probability / (1 - probability)), min(probability, 1 - probability)
    low = -1 / high
    z = z if low < z < high else score
    for count in range(MOST_STEPS):
        below = slope = bend = 0.0
        for j in range(parts.shape[1]):
            weight, steep = parts[0, j], parts[2, j]
            t = (z - parts[1, j]) * steep
            far = min(abs(t), _FARTHEST)
            height = _polynomial(_EXP, far * far / 2)
            for _ in range(6):
                height *= height
            tail = height * _polynomial(_MILLS, 4 / (4 + far))
            height *= weight * steep / math.sqrt(2 * math.pi) if far < _FARTHEST else 0.0
            below += weight * (tail if t < 0 else 1 - tail)
            slope, bend = slope + height, bend + height * t * steep
        excess = below - probability
        low, high = (z, high) if excess < 0 else (low, z)
        step = z - excess / (slope + excess * bend / (2 * slope))
        sound = low <= step <= high
        if abs(excess) < CLOSE * close:
            return step if sound else z
        z = step if sound and (count < PATIENCE or count % 2) else (low + high) / 2
    return z


@inlined
def _polynomial(falling: tuple[float, ...], x: float) -> float:
    value = 0.0
    for n in range(len(falling)):
        value = value * x + falling[n]
    return value
