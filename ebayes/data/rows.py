"""The user's input as checked, aligned columns that know where each row came from."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import expressions
from ebayes.data.errors import InputError, counted, listing, unknown
from ebayes.numerics.arrays import Array, Mask, Positions


@dataclass(frozen=True)
class Rows:
    """One row a unit; with `categories`, one row a cell, and each unit's cells together.

    The index of `frame` numbers the rows in messages.
    """

    frame: pd.DataFrame
    labels: "pd.Index[Any]"
    columns: Mapping[str, Array]
    groups: "pd.Index[Any] | None" = None
    source: str = ""
    named: bool = False
    part_of: tuple[int, Positions] | None = None
    """The size of the table that these rows were taken from, and their positions in it."""
    categories: "pd.Index[Any] | None" = None
    notes: tuple[str, ...] = ()
    """What was noticed in reading them."""

    @property
    def width(self) -> int:
        """How many rows each unit has."""
        return 1 if self.categories is None else len(self.categories)

    def category_names(self) -> list[Any]:
        return [] if self.categories is None else self.categories.tolist()

    def category(self, name: Any) -> int:
        """The position of a category within each unit's rows."""
        if name not in (known := self.category_names()):
            raise unknown("category", name, known)
        return known.index(name)

    def name(self, position: int) -> str:
        if self.categories is None:
            return str(self.labels[position])
        return f"{self.labels[position]}, {self.categories[position % self.width]}"

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, positions: Positions) -> "Rows":
        """Some of the rows, as a table without groups."""
        return replace(
            self,
            frame=self.frame.iloc[positions],
            labels=self.labels[positions],
            columns={name: values[positions] for name, values in self.columns.items()},
            groups=None,
            part_of=(len(self), positions)
            if self.part_of is None
            else (self.part_of[0], self.part_of[1][positions]),
        )

    def with_columns(self, **columns: Array) -> "Rows":
        return replace(self, columns={**self.columns, **columns})

    def logarithms(self, argument: str, ratios: Array) -> Array:
        self.refuse(
            ratios <= 0,
            lambda i: f"`{argument}=` is {ratios[i]:g}, which is not a ratio",
            "With `log=`, give the ratios themselves, above zero.",
        )
        return np.log(ratios)

    def place(self, position: int) -> str:
        label = f" ({self.name(position)})" if self.named or self.categories is not None else ""
        row = f"row {self.frame.index[position]}{label}"
        return f"{self.source}, {row}" if self.source else row

    def about(self, argument: str) -> str:
        return f"{self.source}, `{argument}=`" if self.source else f"`{argument}=`"

    def error(self, message: str) -> InputError:
        """An error about the table as a whole."""
        return InputError(f"{self.source}: {message}" if self.source else message)

    def refuse(self, bad: Mask, problem: Callable[[int], str], cure: str) -> None:
        """Raise for the first bad row, if there is one."""
        if bad.any():
            first, others = int(bad.argmax()), int(bad.sum()) - 1
            also = f" (and so on in {counted(others, 'more row')})" if others else ""
            raise InputError(f"{self.place(first)}: {problem(first)}{also}. {cure}")

    def names(self, chosen: Mask) -> str:
        labels = self.labels[chosen]
        return listing(labels if self.categories is None else labels.unique(), most=5)

    def series(self, argument: str, value: Any) -> "pd.Series[Any]":
        """An argument's values: a column, an expression, an array, or one value for all rows."""
        if isinstance(value, str):
            if self.frame.columns.empty:
                raise InputError(
                    f"`{argument}=` names the column {value!r}, but there is no table. "
                    "Pass `data=`, or give the values themselves."
                )
            return expressions.evaluate(value, self.frame, self.about(argument))
        values = _as_array(argument, value)
        if values.ndim == 0:
            values = np.broadcast_to(values, len(self))
        elif self.part_of is not None and len(values) == self.part_of[0]:
            values = values[self.part_of[1]]
        if len(values) != len(self):
            raise self.error(
                f"`{argument}=` has {counted(len(values), 'value')} for "
                f"{counted(len(self), 'unit')}. Give one value for each unit."
            )
        return pd.Series(values, copy=False)

    def numbers(self, argument: str, value: Any, copy: bool = True) -> Array:
        """As `series`, in floats, with NaN for a missing value."""
        values = self.series(argument, value)
        if values.dtype.kind not in "fiub":
            raw = values
            values = pd.to_numeric(raw.astype(object), errors="coerce")
            what = f"column {value!r}" if isinstance(value, str) else f"`{argument}=`"
            words = raw.astype(str)
            odd = values.isna() & raw.notna() & ~words.str.lower().isin(expressions.MISSING)
            self.refuse(
                odd.to_numpy(),
                lambda i: f"{what} holds {raw.iloc[i]!r}, which is not a number",
                self._cure(words[odd].unique()[:1000]),
            )
        if isinstance(values.dtype, np.dtype):
            return np.array(values.to_numpy(), dtype=float, copy=copy or None)
        return values.to_numpy(dtype=float, na_value=np.nan)

    def _cure(self, words: Any) -> str:
        bounds = [word for word in words if re.match(expressions.CENSORED, word)]
        marks = [word for word in words if word not in bounds]
        cure = "Write numbers as in 1234.5, and leave a missing value empty."
        if self.source and marks:
            cure += f" If values are withheld, list the marks in `missing=`: {listing(marks, 8)}."
        if bounds:
            cure += (
                f" {bounds[0]!r} is censored, not missing: it says that the value is beyond a "
                "bound, and leaving such units out biases the prior. Put in a plausible value"
                + (", or list it in `missing=` if you accept that bias." if self.source else ".")
            )
        return cure

    def finite(self, argument: str, value: Any) -> Array:
        values = self.numbers(argument, value)
        self.refuse(
            ~np.isfinite(values),
            lambda i: f"`{argument}=` is {values[i]:g}",
            "Give a finite number for every unit.",
        )
        return values

    def condition(self, argument: str, value: Any) -> Mask:
        values = self.series(argument, value)
        if values.dtype.kind != "b":
            raise InputError(
                f"{self.about(argument)} must be true or false for each row. Write a comparison, "
                "such as 'year >= 2020'."
            )
        return values.to_numpy(dtype=bool)

    def keys(self, argument: str, value: Any) -> "pd.Index[Any]":
        """As `series`, for labels, which may not be missing."""
        if isinstance(value, list | tuple):
            value = pd.Index(value, tupleize_cols=False).to_numpy()
        text = isinstance(getattr(value, "dtype", None), pd.StringDtype) and len(value) == len(self)
        keys = pd.Index(value if text else self.series(argument, value).to_numpy(copy=True)).rename(
            None
        )
        if len(keys) and keys.dtype == object and not isinstance(keys[0], Hashable):
            raise self.error(f"`{argument}=` holds {keys[0]!r}, which is no label. Name a column.")
        self.refuse(
            np.asarray(keys.isna()), lambda _: f"`{argument}=` is empty", "Give every row a label."
        )
        return keys


def read_rows(data: Any, unit: Any, by: Any, arguments: Mapping[str, Any]) -> Rows:
    """Check and align a model's arguments; those that are None are left out."""
    given = {name: value for name, value in arguments.items() if value is not None}
    rows = label_rows(data, unit, by, given)
    ours = isinstance(data, Mapping)  # `as_frame` has already copied its columns
    columns = {
        name: rows.numbers(name, value, copy=not (ours and isinstance(value, str)))
        for name, value in given.items()
    }
    return replace(rows, columns=columns)


def label_rows(data: Any, unit: Any, by: Any, arguments: Mapping[str, Any]) -> Rows:
    if data is None:
        arrays = (_as_array(n, v) for n, v in {**arguments, "unit": unit, "by": by}.items())
        frame = pd.DataFrame(index=range(next((len(a) for a in arrays if a.ndim), 1)))
        first = next(iter(arguments.values()), None)
        index = first.index if isinstance(first, pd.Series) else frame.index
    else:
        frame = as_frame(data)
        index = frame.index
    source = str(frame.attrs.get("source", ""))
    if source:  # a file's index holds its line numbers
        index = pd.RangeIndex(1, len(frame) + 1)
    elif not index.is_unique or index.nlevels > 1:
        index = pd.RangeIndex(len(frame))
    rows = Rows(frame, index, {}, source=source, named=not index.equals(frame.index) and not source)
    if not len(rows):
        raise rows.error("There are no units. Give at least one row of data.")
    if unit is not None:
        rows = replace(rows, labels=rows.keys("unit", unit), named=True)
    return rows if by is None else replace(rows, groups=rows.keys("by", by))


def split(rows: Rows) -> dict[Hashable, Positions]:
    """Each group's positions, in order of first appearance; without groups, all under None."""
    if rows.groups is None:
        return {None: np.arange(len(rows))}
    codes, names = rows.groups.factorize()
    order = np.argsort(codes.astype(np.min_scalar_type(len(names))), kind="stable")
    parts = (order[start:stop] for start, stop in pairwise([0, *np.bincount(codes).cumsum()]))
    return dict(zip(names.tolist(), parts, strict=True))


def refuse_duplicates(rows: Rows) -> None:
    """A label may come back in another group, but not in its own."""
    keys, width = rows.labels[:: rows.width], rows.width
    if keys.is_unique:
        return
    if rows.groups is not None:
        keys = pd.MultiIndex.from_arrays([rows.groups[::width], keys])
    codes = keys.factorize()[0].repeat(width)
    rows.refuse(
        keys.duplicated().repeat(width),
        lambda i: f"this label is also that of row {rows.frame.index[list(codes).index(codes[i])]}",
        "Give each unit one row and its own label, or leave out `unit=`.",
    )


def names_columns(value: Any) -> bool:
    """Whether an argument is a column's name, or a list of such."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(names_columns, value))
    return isinstance(value, str)


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") or isinstance(data, Mapping)


def as_frame(data: Any) -> pd.DataFrame:
    if hasattr(data, "data_vars"):  # an xarray Dataset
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


def _as_array(argument: str, value: Any) -> Any:
    try:
        values = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
        )
    except ValueError:
        values = None
    if values is None or values.ndim > 1:
        raise InputError(f"`{argument}=` is not one-dimensional. Give one value for each unit.")
    return values


def is_summary(data: Any) -> bool:
    """Whether a table is one of `summarize`, in which each error has its own degrees of freedom."""
    if not isinstance(data, pd.DataFrame) or not {"se", "n", "flagged", "df"} <= set(data.columns):
        return False
    df, n = (pd.to_numeric(data[name], errors="coerce") for name in ("df", "n"))
    return not (df >= n).any()  # a pooled error has more
