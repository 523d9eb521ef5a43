"""Notes on columns that may not mean what the model takes them to mean."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pandas.api.types import infer_dtype

from ebayes.data import calendars
from ebayes.data.errors import listing
from ebayes.data.expressions import column_named
from ebayes.data.factors import bare
from ebayes.data.formula import columns_of, factors_of, times_of
from ebayes.data.kinds import as_numbers
from ebayes.data.labels import label_text, spelled_alike
from ebayes.data.missing import CODE, MISSING, codes_among
from ebayes.data.rows import Rows
from ebayes.data.syntax import walk

_MARKS = MISSING - {"none", "missing"}  # as labels, those two are meant
_AMOUNT = re.compile(r" *-?[0-9.,]+( days?)? *")


def on_codes(rows: Rows, given: Mapping[str, Any]) -> Iterator[str]:
    """Numbers such as -999, in the `given` arguments and in the formulas' covariates."""
    columns = {
        f"Column {name!r}": as_numbers(rows.series("mean", name), kind)
        for name, kind in rows.kinds.items()
        if kind.role == "number" and column_named(name, rows.frame) is not None
    }
    for argument, values in rows.columns.items():
        named = isinstance(value := given.get(argument), str)
        columns[f"Column {value!r}" if named else f"`{argument}=`"] = values
    for what, values in columns.items():
        if values.ndim == 1 and (codes := codes_among(values)):
            where = rows.frame.index[np.isin(values, codes)].unique()
            yield (
                f"{what} holds {listing(map(label_text, codes), 4)} (row {listing(where, 4)}), "
                "which looks like a code for a missing value, but is used as a number. If it is a "
                "code, leave those cells empty, or list it in `missing=` when the file is read."
            )


def on_types(rows: Rows, mean: str | None, others: Mapping[str, str]) -> Iterator[str]:
    """Covariates and times whose type had to be inferred from how they are written."""
    factors = factors_of(mean, rows)
    factors += [node for name, text in others.items() for node in factors_of(text, rows, name)]
    for name in dict.fromkeys(filter(None, (bare(node).column for node in factors))):
        kind, values = rows.kind(name), rows.series("mean", name)
        is_text = values.dtype.kind == "O" and infer_dtype(values.iloc[:100]) == "string"
        if kind.role == "date" and is_text:
            yield (
                f"Column {name!r} holds dates, and is taken as a trend in days. For a coefficient "
                f"on each date, write C({name})."
            )
        elif kind.role == "number" and kind.calendar:
            yield (
                f"Column {name!r} looks like {kind.calendar}, but is used as a plain number, which "
                "jumps at each new year. For a trend, give dates as in 2024-03-31."
            )
        elif is_text and _are_amounts(values.unique()):
            yield (
                f"Column {name!r} holds numbers as text, so each gets a coefficient of its own. "
                f"Write C({name}) if that is meant, or convert the column for a slope."
            )
    for name in dict.fromkeys(times_of(mean)):
        if (calendar := rows.kind(name).calendar) in calendars.IN_DIGITS:
            yield (
                f"The times in {name!r} are read as {calendar}. If they are plain numbers, "
                "subtract the first from them all."
            )


def _are_amounts(texts: Any) -> bool:
    """More than two, since two categories are the same model as a slope."""
    return len(texts) > 2 and all(_AMOUNT.fullmatch(str(text)) for text in texts)


def on_labels(
    rows: Rows, mean: str | None, areas: str | None, known: Mapping[str, Any]
) -> Iterator[str]:
    """`areas` is the column of a map, whose labels have notes of their own.

    The distinct labels of some columns are `known` already.
    """
    yield from spelled_alike(rows.labels, "units")
    labels = {"groups": rows.groups, "categories": rows.categories}
    distinct = {what: values.unique() for what, values in labels.items() if values is not None}
    as_categories = _as_categories(mean, rows)
    for name in (name for name in columns_of(mean, rows) if name != areas):
        is_number = name in rows.kinds and rows.kinds[name].role != "category"
        if not is_number or name in as_categories:
            values = known[name] if name in known else rows.series("mean", name).unique()
            distinct[f"categories of {name}"] = values
    for what, values in distinct.items():
        plain = np.asarray(values)
        yield from spelled_alike(plain, what)
        yield from _marks(plain, what)


def _as_categories(mean: str | None, rows: Rows) -> set[str]:
    nodes = (node for factor in factors_of(mean, rows) for node in walk(factor))
    inside = (node.argument_of("C", "factor", "as.factor") for node in nodes)
    return {node.column for node in inside if node and node.column}


def _marks(labels: Any, what: str) -> Iterator[str]:
    if labels.dtype.kind in "fiu":
        marks = [label_text(code) for code in codes_among(labels.astype(float)) if code < 0]
    elif labels.dtype.kind == "O":
        texts = [*map(str, labels)]
        signed = [text for text in texts if text.startswith("-")]
        marks = [t for t in signed if len(signed) < 4 and t[2:].isdigit() and CODE.fullmatch(t)]
        marks += [text for text in texts if text.strip().lower() in _MARKS]
    else:
        return
    if marks:
        yield (
            f"{listing(map(repr, marks), 4)} is taken as one of the {what}. If it marks a missing "
            "label, those rows do not belong together: label them, or leave them out."
        )
