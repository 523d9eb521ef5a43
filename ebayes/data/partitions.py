"""The description of a model whose data stay in partitions: a Dask DataFrame, or Parquet files."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ebayes.data.errors import InputError
from ebayes.data.frames import names_columns


def is_partitioned(data: Any) -> bool:
    is_folder = isinstance(data, str | PathLike) and Path(data).is_dir()
    return is_folder or hasattr(type(data), "npartitions")


def need_dask(what: str) -> Any:
    try:
        import dask.dataframe as dd
    except ImportError:
        raise InputError(f"{what} needs Dask. Install ebayes's extra dask.") from None
    return dd


def as_partitions(data: Any) -> Any:
    """A Dask DataFrame."""
    if hasattr(type(data), "npartitions"):
        return data
    dd = need_dask(f"{data}: a folder")
    try:
        frame = dd.read_parquet(data)
    except (ValueError, OSError) as error:
        reason = str(error).splitlines()[-1].removeprefix("Original Message: ").partition(". ")[0]
        raise InputError(f"{data} is not a folder of Parquet ({reason}). Check it.") from None
    if not len(frame.columns):
        raise InputError(f"{data} holds no Parquet files. Give a folder of them, or one table.")
    return frame


@dataclass(frozen=True)
class Partitions:
    """A Dask DataFrame, and the other arguments of the model that it was given to."""

    frame: Any
    arguments: Mapping[str, Any]
    vectors: bool

    def __post_init__(self) -> None:
        known = np.all(self.arguments.get("df", np.inf) == np.inf)
        if self.vectors or not known or self.arguments.keys() & {"cov", "spread", "null"}:
            raise InputError(
                "Partitioned data need one value a unit, with independent, known errors. "
                "For vectors, `cov=`, `df=`, `null=` or `spread=`, load the data."
            )
        for name, value in self.arguments.items():
            if not (names_columns(value) or np.isscalar(value) or name == "prior"):
                raise InputError(f"`{name}=` holds values. For partitioned data, name a column.")
        if "by" in self.arguments and self.arguments["by"] not in self.frame.columns:
            raise InputError("For partitioned data, `by=` is the exact name of one column.")


def without_rows(frame: Any) -> Any:
    """An empty table with the same columns."""
    from dask.dataframe.utils import make_meta

    return make_meta(frame)
