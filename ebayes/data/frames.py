"""Tables and arrays of other libraries, as those of pandas and NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError


def names_columns(value: Any) -> bool:
    """Whether an argument is a column's name, or a list of such."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(names_columns, value))
    return isinstance(value, str)


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, Mapping)


def as_frame(data: Any) -> pd.DataFrame:
    if hasattr(type(data), "data_vars"):  # an xarray Dataset
        return pd.DataFrame(data.to_dataframe().reset_index())
    if not is_table(data):
        raise InputError(
            f"`data=` is a {type(data).__name__}. Give a pandas or Polars DataFrame, "
            "or a dict of columns."
        )
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    else:
        columns = (
            data if isinstance(data, Mapping) else {c: data[c].to_numpy() for c in data.columns}
        )
        try:
            frame = pd.DataFrame(dict(columns))
        except ValueError as error:
            raise InputError(f"`data=`: {error}. Give columns of one length.") from None
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"`data=` has two columns called {twice!r}. Rename one of them.")
    return frame


def as_array(argument: str, value: Any) -> Any:
    try:
        values = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
        )
    except ValueError:
        values = None
    if values is None or values.ndim > 1:
        raise InputError(f"`{argument}=` is not one-dimensional. Give one value for each unit.")
    return values
