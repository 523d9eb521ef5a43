"""The posterior of one spread, and of what goes with it, as a weighted set of priors."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.special import softmax

from ebayes.core.priors import Priors
from ebayes.hyper.scan import Function
from ebayes.numerics.arrays import Array
from ebayes.numerics.quadrature import gauss_points

Nodes: TypeAlias = Callable[[Array], tuple[Priors, Array]]
"""For J spreads: J × Q priors that integrate the other parameters, and their log masses (J, Q)."""
_DEPTH = 23.0  # a density this far below the peak's, in logs, is left out


def spread_grid(
    log_density: Function,
    low: float,
    high: float,
    points: int,
    step: float = 0.25,
    cheap: bool = False,
) -> tuple[Array, Array]:
    """At least `points` spreads that cover a density, and the log width of each.

    This is the midpoint rule in u, with spread = low·sinh²u: even steps in the prior's sd near
    zero and in its logarithm beyond, which converges exponentially for smooth densities. The
    grid closes in until the density's bulk is resolved, in fewer rounds if the points are `cheap`
    beside a call.
    """
    start, stop = 0.0, float(np.arcsinh(np.sqrt(high / low)))
    count = max(points, int(stop / step))
    while True:
        step = (stop - start) / count
        u = start + step * (np.arange(count) + 0.5)
        spread, log_width = low * np.sinh(u) ** 2, np.log(step * low * np.sinh(2 * u))
        mass = log_density(spread) + log_width
        first, last = np.flatnonzero(mass >= mass.max() - _DEPTH)[[0, -1]]
        if last - first + 1 >= points or step < 1e-12 * stop:
            return spread[first : last + 1], log_width[first : last + 1]
        start, stop = max(start, u[first] - step), min(stop, u[last] + step)
        count = 8 * points if cheap and last - first < 3 else points + points // 2


def integrate(
    nodes: Nodes, spread: Array, log_width: Array, floor: float | None = None, units: float = 1
) -> Priors:
    """The posterior of the hyperparameters on a grid from `spread_grid`.

    Given `floor`, the smallest spread at which any unit's shrinkage changes much, a narrow
    posterior is replaced by the few Gauss points that have the same moments. The intervals change
    at far smaller spreads, down to the error of the mean of all `units`, so that sets the points.
    """
    priors, log_mass = nodes(spread)
    weight = softmax(np.logaddexp.reduce(log_mass, axis=1) + log_width)

    def sd(values: Array) -> float:
        return float(np.sqrt(weight @ (values - weight @ values) ** 2))

    if floor is not None and 0 < sd(np.log1p(spread / floor)) < 0.25:
        width = sd(position := np.log1p(spread * units / floor))
        count = 2 if width < 0.005 else 4 if width < 0.08 else 7 if width < 0.25 else 14
        position, weight = gauss_points(position, weight, count)
        priors, log_mass = nodes(floor / units * np.expm1(position))
    return priors.weighted((weight[:, None] * softmax(log_mass, axis=1)).ravel(), 1e-13)
