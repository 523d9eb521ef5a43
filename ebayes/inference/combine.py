"""`combine`: totals and other weighted sums of the true values."""

from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError, generator
from ebayes.inference.sums import Units, by_group, in_order, summed, with_limits
from ebayes.numerics.arrays import Seed


def combine(
    fit: Fit, weights: Any = 1, *, by: Any = None, total: float | None = None, seed: Seed = 0
) -> pd.DataFrame:
    """Weighted sums of the true values, from their joint posterior.

    Parameters
    ----------
    weights
        A column, an array or one number. By default the sums are plain totals.
    by
        A column that says which sum each row goes into. By default there is one.
    total
        The known total of all the sums, to which they are benchmarked: each takes up the gap in
        proportion to its covariance with that total.
    seed
        For mixtures, vectors and others whose sums are simulated.

    Returns
    -------
    A row for each sum: `estimate`, `sd`, `lower` and `upper`.
    """
    check_fit(fit)
    model, rows = fit.model, fit.model.rows
    values = rows.finite("weights", weights)
    codes, labels = np.zeros(len(rows), np.intp), pd.Index(["all"])
    if by is not None:
        codes, labels = in_order(rows.keys("by", by))
    units = Units(model, fit.internal.posterior, fit.internal["estimate"], fit.internal["sd"])
    estimate, variance, with_total = summed(
        units, by_group(codes, values, len(labels)), generator(seed)
    )
    if total is not None:
        if not isinstance(total, int | float | np.number) or not np.isfinite(total):
            raise InputError(f"`total=` is {total!r}. Give the known total as a number.")
        if not with_total.sum() > 0:
            raise InputError("These sums have no error, so they cannot move. Leave out `total=`.")
        share = with_total / with_total.sum()
        estimate = estimate + share * (total - estimate.sum())
        variance = variance - share * with_total
    is_positive = (model.support[0] >= 0 or model.log) and values.min() >= 0
    table = with_limits(estimate, variance, fit.level, bool(is_positive))
    return table.set_axis(labels.rename(by if isinstance(by, str) else "sum"))
