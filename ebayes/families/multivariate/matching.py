"""Normal pseudo-data that act as the exact binomial counts do, by expectation propagation.

The paper's transform is biased towards one half. Shrinking does not remove that bias but does
narrow the intervals, so those that trust the transform cover too seldom. The default ones are
computed from these pseudo-data instead (Minka 2001).
"""

import numpy as np
from scipy.special import roots_hermitenorm, softmax, xlogy

from ebayes.core.arrays import Array, blocks
from ebayes.core.priors import Priors
from ebayes.families.multivariate.normal import MultiNormal

_ROUNDS = 3


def probability(angle: Array) -> Array:
    return np.asarray(np.sin(np.clip(angle, 0, np.pi) / 2) ** 2)


def matched(model: MultiNormal, count: Array, size: Array, prior: Priors) -> MultiNormal:
    """`model` holds the transformed counts, which are the first guess."""
    used, (nodes, weights) = np.flatnonzero(model.informative), roots_hermitenorm(11)
    for _ in range(_ROUNDS):
        law, y, noise = model.conditional(prior)[0], model.observed.copy(), model.se**2
        for part in blocks(len(used), len(nodes)):
            at = used[part]
            mean, sd = law.mean[0, at], np.sqrt(np.maximum(law.var[0, at], 1e-9 * noise[at]))
            # The posterior's moments with the exact likelihood in place of the pseudo-datum.
            angle = mean + sd * nodes[:, None]
            p = np.clip(probability(angle), 1e-12, 1 - 1e-12)
            exact = xlogy(count[at], p) + xlogy(size[at] - count[at], 1 - p)
            mass = softmax(
                np.log(weights)[:, None] + exact + (angle - y[at]) ** 2 / noise[at] / 2, 0
            )
            shift = nodes @ mass
            narrowing = 1 / np.maximum(nodes**2 @ mass - shift**2, 0.1) - 1
            precision = np.maximum(1 / noise[at] + narrowing / sd**2, size[at] / 20)
            pull = (y[at] - mean) / noise[at] + shift * sd * (sd**-2 + precision - 1 / noise[at])
            y[at], noise[at] = mean + pull / precision, 1 / precision
        model = model.with_columns(y=y, var=noise)
    return model
