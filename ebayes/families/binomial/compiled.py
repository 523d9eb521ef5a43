"""`kernels.terms`, compiled."""

import math

import numpy as np

from ebayes.core.arrays import Array
from ebayes.core.compiling import compiled, inlined, read_only
from ebayes.families.counts.compiled import listed, looked_up, tabulated
from ebayes.families.counts.profile import Terms


def terms(y: Array, n: Array, predictor: Array, spread: Array) -> Terms:
    return Terms(*_terms(read_only(y), read_only(n), predictor, spread[:, 0].copy()))


@compiled
def _terms(y: Array, n: Array, predictor: Array, spread: Array) -> Array:
    found = np.empty((4, len(spread), len(y)))
    for j, s in enumerate(spread):
        trials, trials_slope = listed(n, s)
        m, rest = _shares(predictor[j, 0])
        # Under one mean for all, the sums depend on the count alone.
        shared = np.all(predictor[j] == predictor[j, 0])
        ups = tabulated(y if shared else y[:0], m, s)
        downs = tabulated(n - y if shared else np.empty(0), rest, s)
        for i in range(len(y)):
            if not shared:
                m, rest = _shares(predictor[j, i])
            up, down = looked_up(ups, y[i], m, s), looked_up(downs, n[i] - y[i], rest, s)
            score = m * rest * (up[2] - down[2])
            found[0, j, i] = up[0] + down[0] - trials[i]
            found[1, j, i] = score
            found[2, j, i] = (m * rest) ** 2 * (up[3] + down[3]) - (rest - m) * score
            found[3, j, i] = up[1] + down[1] - trials_slope[i]
    return found


@inlined
def _shares(predictor: float) -> tuple[float, float]:
    odds = math.exp(predictor)
    return odds / (1 + odds), 1 / (1 + odds)
