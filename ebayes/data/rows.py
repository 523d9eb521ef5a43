"""The user's input as checked, aligned columns that know where each row came from."""

import warnings
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import expressions
from ebayes.data.alignment import in_order, index_of, is_numbering, order_by_label
from ebayes.data.errors import InputError, counted, listing, unknown
from ebayes.data.frames import as_array
from ebayes.data.kinds import Kind, as_numbers, earlier_kind, kind_of
from ebayes.data.labels import factorized, label_text, near_misses, positions
from ebayes.data.missing import MISSING, cure_for_words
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
    kinds: Mapping[str, Kind] = field(default_factory=dict)
    """The types of the formulas' columns, as the fitted table decided them."""
    earlier: bool = False
    """Whether the fit was made in format 1 or 2, and so reads its formulas as it did then."""
    index: "pd.Index[Any] | None" = None
    """Without a table, that of the Series that the rows came from."""
    without_effects: bool = False
    """Whether these new rows stand for the population, with every group's effect at zero."""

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
            index=None,
            part_of=(len(self), positions)
            if self.part_of is None
            else (self.part_of[0], self.part_of[1][positions]),
        )

    def with_columns(self, **columns: Array) -> "Rows":
        return replace(self, columns={**self.columns, **columns})

    def with_notes(self, notes: Collection[str]) -> "Rows":
        return replace(self, notes=(*self.notes, *notes)) if notes else self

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

    def kind(self, column: str) -> Kind:
        if column in self.kinds:
            return self.kinds[column]
        return (earlier_kind if self.earlier else kind_of)(self.series("mean", column))

    def among(self, known: Any, labels: Any, what: str) -> Positions:
        """The position of each row's label among the `known`, or -1. A near miss is refused."""
        codes, distinct = pd.factorize(labels)
        at = positions(known, distinct)
        if (at >= 0).all():
            return at[codes]
        near = near_misses(known, distinct[at < 0])
        self.refuse(
            np.asarray(distinct.isin(list(near)))[codes],
            lambda i: (
                f"{label_text(distinct[codes[i]])!r} is no {what} in the fit, but "
                f"{label_text(near[distinct[codes[i]]])!r} is"
            ),
            "Spell it as the fit does; or if it is a new one, give it a label that is unlike that.",
        )
        return at[codes]

    def series(self, argument: str, value: Any, three_valued: bool = False) -> "pd.Series[Any]":
        """An argument's values: a column, an expression, an array, or one value for all rows."""
        if isinstance(value, str):
            if not len(self.frame.columns):
                raise InputError(
                    f"`{argument}=` names the column {value!r}, but there is no table. "
                    "Pass `data=`, or give the values themselves."
                )
            if value in self._covariates:
                return self._covariates[value]
            place = self.about(argument)
            return expressions.evaluate(value, self.frame, place, self.earlier, three_valued)
        values = as_array(argument, _matched(self, argument, value))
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

    @cached_property
    def _covariates(self) -> "dict[str, pd.Series[Any]]":
        """The formulas' own columns, which are read many times."""
        return {name: self.frame[name] for name in self.kinds if name in self.frame.columns}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_covariates"}

    def numbers(self, argument: str, value: Any, copy: bool = True) -> Array:
        """As `series`, in floats, with NaN for a missing value."""
        values = self.series(argument, value, three_valued=True)
        if values.dtype.kind == "m":
            return as_numbers(values, Kind("duration"))
        if values.dtype.kind not in "fiub":
            raw = values
            values = pd.to_numeric(raw.astype(object), errors="coerce")
            what = f"column {value!r}" if isinstance(value, str) else f"`{argument}=`"
            words = raw.astype(str)
            odd = values.isna() & raw.notna() & ~words.str.lower().isin(MISSING)
            self.refuse(
                odd.to_numpy(),
                lambda i: f"{what} holds {raw.iloc[i]!r}, which is not a number",
                cure_for_words(words[odd].unique()[:1000], in_file=bool(self.source)),
            )
        if isinstance(values.dtype, np.dtype):
            return np.array(values.to_numpy(), dtype=float, copy=copy or None)
        return values.to_numpy(dtype=float, na_value=np.nan)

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
        if values.dtype.kind != "b" and isinstance(value, str):
            # As a condition, a sum or product of truths is "or" or "and".
            with suppress(InputError):
                values = replace(self, earlier=True).series(argument, value)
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
        value = _matched(self, argument, value)
        text = isinstance(getattr(value, "dtype", None), pd.StringDtype) and len(value) == len(self)
        keys = pd.Index(value if text else self.series(argument, value).to_numpy(copy=True)).rename(
            None
        )
        if len(keys) and keys.dtype == object and not isinstance(keys[0], Hashable):
            raise self.error(f"`{argument}=` holds {keys[0]!r}, which is no label. Name a column.")
        self.refuse(
            np.asarray(keys.isna()), lambda _: f"`{argument}=` is empty", "Give every row a label."
        )
        if keys.dtype != object or keys.inferred_type == "string" or self.earlier:
            return keys
        codes, labels = factorized(keys)
        return keys if len(labels) == keys.nunique() else labels[codes]


def labellings(rows: Rows) -> "list[pd.Index[Any]]":
    """The labels by which a Series may know the rows."""
    table = rows.frame.index if rows.index is None else rows.index
    return [table, rows.labels] if rows.named else [table]


def _matched(rows: Rows, argument: str, value: Any) -> Any:
    """A Series in the order of the rows. One that only numbers them does as `to_frame` does."""
    if (index := index_of(value)) is None or len(index) != len(rows):
        return value
    known = labellings(rows)
    if not is_numbering(index):
        value, notes = in_order(value, [*known, pd.RangeIndex(len(rows))], argument)
    elif is_numbering(known[0]) or order_by_label(index, known[0]) is None:
        notes = []
    else:
        notes = [
            f"`{argument}=` is paired with the rows by position, although their index has its "
            "numbers in another order. To match by those, reindex it first."
        ]
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=5)
    return value.array if isinstance(value, pd.Series) else value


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
    if rows.labels.is_unique:
        return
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
