"""Formulas that the fits and their PyMC twins share. `xp` is `NUMPY` or `pytensor.tensor`."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import erfc, expit, gammaln

NUMPY = SimpleNamespace(
    **vars(np),
    eq=lambda first, second: 1.0 * np.equal(first, second),
    erfc=lambda x: erfc(np.clip(x, -12, 12)),  # which keeps its logarithm finite
    gammaln=gammaln,
    sigmoid=expit,
    softplus=partial(np.logaddexp, 0),
)
"""NumPy, with some functions that PyTensor has."""
_LOG_TWO_PI = float(np.log(2 * np.pi))


def log_normal(distance: Any, log_det: Any, count: Any = 1) -> Any:
    """log N(r; 0, V) for `count` values, from r′V⁻¹r and log|V|."""
    return -0.5 * (distance + (log_det + count * _LOG_TWO_PI))
