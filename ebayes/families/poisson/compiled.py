"""`kernels.terms`, compiled."""

import numpy as np

from ebayes.core.arrays import Array
from ebayes.core.compiling import compiled, read_only
from ebayes.families.counts.compiled import curvature_series, listed
from ebayes.families.counts.profile import Terms


def terms(y: Array, exposure: Array, predictor: Array, spread: Array) -> Terms:
    log_expected = predictor + np.log(exposure)
    expected = np.exp(log_expected)  # NumPy's exp and log use vector instructions; Numba's do not
    grown = np.log(1 + spread * expected)
    return Terms(*_terms(read_only(y), log_expected, expected, grown, spread[:, 0].copy()))


@compiled
def _terms(
    y: Array, all_log_expected: Array, all_expected: Array, all_grown: Array, spread: Array
) -> Array:
    """In two loops over few arrays each, which then use vector instructions."""
    found = np.empty((4, len(spread), len(y)))
    for j, s in enumerate(spread):
        log_expected, expected, grown = all_log_expected[j], all_expected[j], all_grown[j]
        value, score, curvature, slope = found[0, j], found[1, j], found[2, j], found[3, j]
        for i in range(len(y)):
            shrinkage = 1 / (1 + s * expected[i])
            score[i] = (y[i] - expected[i]) * shrinkage
            curvature[i] = expected[i] * (1 + s * y[i]) * shrinkage**2
        rising, rising_slope = listed(y, s)
        for i in range(len(y)):
            t = s * expected[i]
            shrinkage, bend = 1 / (1 + t), curvature_series(t)
            ratio = 1 + t * bend if t < 0.01 else grown[i] / t  # log(1 + t)/t
            rest = expected[i] * (bend + shrinkage) if t < 0.01 else (ratio - shrinkage) / s
            value[i] = y[i] * (log_expected[i] - t * ratio) - expected[i] * ratio + rising[i]
            slope[i] = expected[i] * (rest - y[i] * shrinkage) + rising_slope[i]
    return found
