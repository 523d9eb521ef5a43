"""The units' labels and results as columns, on the scale on which they are reported."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.core.posterior import FOR_ROWS
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array


def reported_columns(model: Model, summary: Mapping[str, Array]) -> dict[str, Array]:
    raw = model.informative.any() or not model.imported
    columns = {"observed": model.observed, "se": model.se} if raw else {}
    columns |= {name: values for name, values in summary.items() if not name.startswith(FOR_ROWS)}
    columns |= {
        k: model.to_reported(columns[k])
        for k in ("observed", "estimate", "lower", "upper")
        if k in columns
    }
    if model.per:
        columns |= {k: columns[k] * model.per for k in ("se", "sd") if k in columns}
    for values in columns.values():
        values.flags.writeable = False
    return columns


def label_columns(rows: Rows) -> pd.DataFrame:
    """The columns that a fit's table starts with."""
    labels = {"unit": rows.labels}
    if rows.categories is not None:
        labels["category"] = rows.categories[np.arange(len(rows)) % rows.width]
    return pd.DataFrame(labels if rows.groups is None else labels | {"group": rows.groups})


def as_table(model: Model, summary: Mapping[str, Array]) -> pd.DataFrame:
    """A flat table with the labels first."""
    return pd.DataFrame({**label_columns(model.rows), **reported_columns(model, summary)})
