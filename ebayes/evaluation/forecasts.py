"""What `backtest` scores if the mean has a term in time: forecasts of the later rows."""

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.core.result import Fit
from ebayes.data.codes import crossed
from ebayes.data.labels import joint_codes
from ebayes.numerics.arrays import Array


def has_time(model: Model) -> bool:
    return any(level.term.clock for level in model.design.levels)


def forecast(fit: Fit, later: Model) -> Array:
    """Without a look at the later observations."""
    rows = later.rows.with_columns(**{later.likelihood.arguments[0]: np.full(len(later), np.nan)})
    return fit.internal.posterior.for_rows(rows).summary(fit.level)["estimate"]


def carried_forward(model: Model, later: Model) -> Array:
    """For each later row, the last raw value of the rows in all the same groups; or NaN."""
    keys = [np.zeros(len(model) + len(later), np.intp)]
    if model.rows.groups is not None and later.rows.groups is not None:
        tables = (pd.DataFrame({"group": period.rows.groups}) for period in (model, later))
        keys.append(np.concatenate(joint_codes(*tables)))
    clocks = [level.term.clock for level in model.design.levels if level.term.clock]
    for level in model.design.levels:
        groups = level.series or level
        if not groups.mix and not {clock.column for clock in clocks} & set(groups.term.factors):
            keys.append(np.r_[groups.codes, groups.for_rows(later.rows).codes])
    before, after = np.split(crossed(keys), [len(model)])
    size = np.ones(len(model)) if model.size is None else model.size
    table = pd.DataFrame(
        {"key": before, "time": clocks[0].steps(model.rows), "size": size}
        | {"total": size * model.observed}
    )[model.informative]
    sums = (
        table[table["time"] == table.groupby("key")["time"].transform("max")].groupby("key").sum()
    )
    return (sums["total"] / sums["size"]).reindex(after).to_numpy(dtype=float)
