"""A fitted hyperparameter, under the keys of `Fit.prior`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ebayes.core.named import Named


def entries(name: str, value: Any, se: Any, lower: Any, upper: Any) -> dict[str, Any]:
    figures = {name: value, f"{name}_se": se, f"{name}_lower": lower, f"{name}_upper": upper}
    return {
        key: x if isinstance(x, np.ndarray) and x.ndim else float(x) for key, x in figures.items()
    }


def spread_entries(
    named: Named, phi: float, relative_se: float, limits: Iterable[float]
) -> dict[str, Any]:
    """For a variance φ, as the power of it that users know. Its error is by the delta method."""
    value = named.of(np.float64(phi))
    se = np.inf if relative_se == np.inf else value * abs(named.power) * relative_se
    return entries(named.name, value, se, *sorted(named.of(np.float64(end)) for end in limits))
