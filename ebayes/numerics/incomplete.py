"""Distribution functions and quantiles of mixtures of betas or gammas, for compiled code.

A component is a column of its weight, its two parameters, and the log of its constant. A gamma's
parameters are its shape and its rate. Everything is in t, the log or the logit of the value.
"""

import math

import numpy as np

from ebayes.numerics.arrays import Array
from ebayes.numerics.compiling import compiled, helper, inlined

_NEAR_NORMAL = 1e4  # past this shape, a normal with the right skewness is off by under 1e-5
_LARGE = 200  # past this shape, the gamma's uniform expansion is off by under 1e-8


@inlined
def put(components: Array, j: int, weight: float, mean: float, var: float, binary: bool) -> None:
    var = max(var, 1e-24 * mean * mean)
    if binary:
        total = max(mean * (1 - mean) / var - 1, 1e-12)
        a, b = mean * total, max((1 - mean) * total, 1e-300)
        constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    else:
        a, b = mean * mean / var, mean / var
        constant = a * math.log(b) - math.lgamma(a)
    components[0, j], components[1, j], components[2, j], components[3, j] = weight, a, b, constant


@inlined
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of DLMF 8.17.22, by its forward recurrence."""
    top_before, top, bottom_before = 0.0, 1.0, 1.0
    for m in range(2000):
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        middle_top, middle_bottom = top + odd * top_before, 1 + odd * bottom_before
        over, old = 1 / (middle_bottom + even), top
        top = (middle_top + even * top) * over
        top_before, bottom_before = middle_top * over, middle_bottom * over
        if abs(top - old) < 1e-10 * abs(top):
            break
    return top / a


@inlined
def _gamma_expansion(a: float, excess: float) -> float:
    """P(a, a + a·excess), by Temme's first two terms (DLMF 8.12.4), each as a series."""
    half_square = max(excess - math.log1p(excess), 0.0)
    eta = math.copysign(math.sqrt(2 * half_square), excess)
    terms = -1 / 3 + eta * (1 / 12 + eta * (-2 / 135 + eta * (1 / 864 + eta / 2835)))
    terms -= (1 / 540 + eta / 288) / a
    height = math.exp(-a * half_square) / math.sqrt(2 * math.pi * a)
    return math.erfc(-eta * math.sqrt(a / 2)) / 2 - height * terms


@inlined
def _gamma_share(a: float, x: float, front: float) -> float:
    """P(a, x), given xᵃe⁻ˣ/Γ(a): by DLMF 8.7.1, which is a sum of positive terms."""
    if x > a and front < 1e-13 * (x - a):
        return 1.0
    if a > _LARGE and x > 1e-3 * a:
        return float(_gamma_expansion(a, x / a - 1))
    term = total = 1 / a
    while term > 1e-11 * total:
        a += 1
        term *= x / a
        total += term
    return front * total


@compiled
def mixture_at(components: Array, t: float, binary: bool) -> tuple[float, float, float]:
    """The distribution function, and its first two slopes in t."""
    log_x, log_rest = t, 0.0
    if binary:
        log_x = min(t, 0.0) - math.log1p(math.exp(-abs(t)))
        log_rest = log_x - t
    x, rest, below, slope, bend = math.exp(log_x), math.exp(log_rest), 0.0, 0.0, 0.0
    for j in range(components.shape[1]):
        weight, a, b, constant = (
            components[0, j],
            components[1, j],
            components[2, j],
            components[3, j],
        )
        turn = a * rest - b * x
        if (min(a, b) if binary else a) > _NEAR_NORMAL:
            p, q = 1 / a, binary / b
            sd = math.sqrt(p + q)
            z = min(max((t - math.log(a / b) + (p - q) / 2) / sd, -30), 30)
            z += (p - q) / sd / 6 * (z * z - 1)
            front, share = math.exp(-z * z / 2) / sd * 0.3989422804, math.erfc(-z / 2**0.5) / 2
        elif not binary:
            front = math.exp(constant + a * log_x - b * x)
            share = _gamma_share(a, b * x, front)
        else:
            front = math.exp(constant + a * log_x + b * log_rest)
            if x * (a + b + 2) < a + 1:
                share = front * _beta_fraction(a, b, x)
            else:
                share = 1 - front * _beta_fraction(b, a, rest)
        below, slope, bend = (
            below + weight * share,
            slope + weight * front,
            bend + weight * front * turn,
        )
    return below, slope, bend


@helper
def mixture_quantile(components: Array, t: float, probability: float, binary: bool) -> float:
    """From a guess, by Halley's method. A step that would leave the bracket halves it instead."""
    low, high, reach = -700.0, 40.0 if binary else 700.0, 1.0
    t, close = min(max(t, low), high), 2e-3 * min(probability, 1 - probability)
    for count in range(200):
        below, slope, bend = mixture_at(components, t, binary)
        excess = below - probability
        low, high = (t, high) if excess < 0 else (low, t)
        step = t - excess / (slope - excess * bend / (2 * slope))
        sound = low <= step <= high and abs(step - t) < reach
        if abs(excess) < close or high - low < 1e-13:
            return step if sound else t
        if not sound or (count > 5 and count % 2):
            step, reach = min(max((low + high) / 2, t - reach), t + reach), 2 * reach
        t = step
    return t


@compiled
def mixture_quantiles(
    weight: Array, mean: Array, var: Array, t: Array, probability: float, binary: bool
) -> None:
    """Improves the guesses `t`, for mixtures whose moments have a row for each."""
    components = np.empty((4, len(weight)))
    for i in range(len(t)):
        for j in range(len(weight)):
            put(components, j, weight[j], mean[i, j], var[i, j], binary)
        t[i] = mixture_quantile(components, t[i], probability, binary)
