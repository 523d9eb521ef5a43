"""`kernels.terms`, compiled."""

import numpy as np

from ebayes.core.arrays import Array
from ebayes.core.compiling import compiled
from ebayes.families.counts.compiled import curvature_series, listed
from ebayes.families.counts.profile import Terms


def terms(y: Array, exposure: Array, predictor: Array, spread: Array) -> Terms:
    log_expected = predictor + np.log(exposure)
    expected = np.exp(log_expected)  # NumPy's exp and log use vector instructions; Numba's do not
    grown = np.log(1 + spread * expected)
    return Terms(*_terms(y, log_expected, expected, grown, spread[:, 0].copy()))


@compiled
def _terms(
    y: Array, log_expected: Array, all_expected: Array, grown: Array, spread: Array
) -> Array:
    found = np.empty((4, len(spread), len(y)))
    for j, s in enumerate(spread):
        rising = listed(y, s)
        for i in range(len(y)):
            expected = all_expected[j, i]
            t = s * expected
            shrinkage = 1 / (1 + t)
            if t < 0.01:
                bend = curvature_series(t)
                ratio = 1 + t * bend  # log(1 + t)/t
                slope = expected**2 * (bend + shrinkage)
            else:
                ratio = grown[j, i] / t
                slope = expected / s * (ratio - shrinkage)
            value = y[i] * (log_expected[j, i] - t * ratio) - expected * ratio
            found[0, j, i] = value + rising[0, i]
            found[1, j, i] = (y[i] - expected) * shrinkage
            found[2, j, i] = expected * (1 + s * y[i]) * shrinkage**2
            found[3, j, i] = slope - expected * y[i] * shrinkage + rising[1, i]
    return found
