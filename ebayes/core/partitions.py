"""The description of a model whose data stay in partitions: a Dask DataFrame, or Parquet files."""

import inspect
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ebayes.core.errors import InputError
from ebayes.core.rows import names_columns


def is_partitioned(data: Any) -> bool:
    is_folder = isinstance(data, str | PathLike) and Path(data).is_dir()
    return is_folder or hasattr(data, "npartitions")


def as_partitions(data: Any) -> Any:
    """A Dask DataFrame."""
    if hasattr(data, "npartitions"):
        return data
    try:
        import dask.dataframe as dd
    except ImportError:
        raise InputError(f"{data}: a folder needs Dask. Install ebayes's extra dask.") from None
    try:
        frame = dd.read_parquet(data)
    except (ValueError, OSError) as error:
        reason = str(error).splitlines()[-1].removeprefix("Original Message: ").partition(". ")[0]
        raise InputError(f"{data} is not a folder of Parquet ({reason}). Check it.") from None
    if not len(frame.columns):
        raise InputError(f"{data} holds no Parquet files. Give a folder of them, or one table.")
    return frame


class Partitioned:
    """What a family's constructor returns for such data. Only `fit` takes it."""

    def __init__(self, family: Any, values: tuple[Any, ...], named: dict[str, Any]) -> None:
        arguments = inspect.signature(family.__init__).bind(None, *values, **named).arguments
        del arguments["self"]
        self.family, self.data = family, as_partitions(arguments.pop("data"))
        self.arguments = {name: value for name, value in arguments.items() if value is not None}
        if not hasattr(family, "standing_for") or self.arguments.keys() & {"cov", "df"}:
            raise InputError(
                "Partitioned data need one value a unit, with independent, known errors. "
                "For vectors, `cov=` or `df=`, load the data."
            )
        for name, value in self.arguments.items():
            if not (names_columns(value) or np.isscalar(value)):
                raise InputError(f"`{name}=` holds values. For partitioned data, name a column.")
        if self.is_grouped and self.arguments["by"] not in self.data.columns:
            raise InputError("For partitioned data, `by=` is the exact name of one column.")

    @property
    def is_grouped(self) -> bool:
        return "by" in self.arguments

    def __repr__(self) -> str:
        return f"{self.family.__name__}({self.data.npartitions:,} partitions)"
