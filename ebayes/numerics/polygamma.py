"""The derivatives of log Γ above zero. Past the first, SciPy's take several times as long."""

from typing import Any

import numpy as np
from scipy import special

_SHIFT = 8  # from here on the asymptotic series is good to about twelve digits
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)


def polygamma(order: int, x: Any) -> Any:
    """By the recurrence and the asymptotic series (Abramowitz and Stegun 6.4.6, 6.4.12, 6.4.13)."""
    if order not in (1, 2):
        return special.polygamma(order, x) if order else special.digamma(x)
    total, series = 0.0, 0.0
    for k in range(_SHIFT):
        inverse = 1 / (x + k)
        total = total + (inverse * inverse if order == 1 else 2 * inverse * inverse * inverse)
    inverse = 1 / (x + _SHIFT)
    square = inverse * inverse
    for k, number in reversed(list(enumerate(_BERNOULLI, 1))):
        series = (series + number * (1 if order == 1 else 2 * k + 1)) * square
    if order == 1:
        return total + inverse * (1 + inverse / 2 + series)
    return np.negative(total + square * (1 + inverse + series))
