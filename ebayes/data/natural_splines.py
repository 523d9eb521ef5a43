"""ns(x, df): cubic B-splines that are straight beyond the data, in the basis that R gives."""

from typing import Any

import numpy as np

from ebayes.numerics.arrays import Array


def natural_spline(
    x: Array, df: int = 1, knots: Any = None, *, _state: dict[str, Any]
) -> dict[int, Array]:
    """Called as formulaic's own transforms are. `_state` keeps the knots for new rows."""
    from scipy.interpolate import BSpline

    if "knots" not in _state:
        inner = np.quantile(x, np.arange(1, df) / df) if knots is None else np.sort(np.ravel(knots))
        if df < 1 or np.any(np.diff(np.r_[x.min(), inner, x.max()]) <= 0):
            raise ValueError("its knots must differ, and lie inside the data")
        _state["knots"] = np.r_[[x.min()] * 4, inner, [x.max()] * 4]
    ends = _state["knots"][[0, -1]]
    splines = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1:], 3)
    inside = np.clip(x, *ends)
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    # Only the combinations that have no curvature at either end are kept.
    straight = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ straight).T, 1))
