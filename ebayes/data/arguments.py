"""From a user's table and arguments to labelled rows, with every argument in their order."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ebayes.data.alignment import all_in_order, in_order, index_of
from ebayes.data.frames import as_array, as_frame
from ebayes.data.rows import Rows, labellings


def read_rows(data: Any, unit: Any, by: Any, arguments: Mapping[str, Any]) -> Rows:
    """Check and align a model's arguments; those that are None are left out."""
    given = {name: value for name, value in arguments.items() if value is not None}
    rows, given = aligned_rows(data, unit, by, given)
    ours = isinstance(data, Mapping)  # `as_frame` has already copied its columns
    columns = {
        name: rows.numbers(name, value, copy=not (ours and isinstance(value, str)))
        for name, value in given.items()
    }
    return replace(rows, columns=columns)


def aligned_rows(
    data: Any, unit: Any, by: Any, given: Mapping[str, Any]
) -> tuple[Rows, dict[str, Any]]:
    """Labelled rows, and the `given` values in their order."""
    rows = label_rows(data, None, None, {**given, "unit": unit, "by": by})
    known = [] if data is None and rows.index is None else labellings(rows)[:1]
    for index in (
        labelled
        for value in (unit, by, *given.values())
        if (labelled := index_of(value)) is not None
    ):
        if index.name is not None and index.name in rows.frame:  # as an xarray's coordinate is
            known.append(pd.Index(rows.frame[index.name]))
    notes: list[str] = []
    if unit is not None:
        if not known and (of_units := index_of(unit)) is not None:
            known = [of_units]
        unit, notes = in_order(unit, known, "unit")
        rows = replace(rows, labels=rows.keys("unit", unit), named=True)
        known.append(rows.labels)
    values, more = all_in_order({**given, "by": by}, known)
    by = values.pop("by")
    if by is not None:
        rows = replace(rows, groups=rows.keys("by", by))
    return rows.with_notes([*notes, *more]), values


def label_rows(data: Any, unit: Any, by: Any, arguments: Mapping[str, Any]) -> Rows:
    if data is None:
        arrays = (as_array(n, v) for n, v in (*arguments.items(), ("unit", unit), ("by", by)))
        frame = pd.DataFrame(index=range(next((len(a) for a in arrays if a.ndim), 1)))
        first = next(iter(arguments.values()), None)
        index = first.index if isinstance(first, pd.Series) else frame.index
        given = index_of(first)
    else:
        frame, given = as_frame(data), None
        index = frame.index
    source = str(frame.attrs.get("source", ""))
    if source:  # a file's index holds its line numbers
        index = pd.RangeIndex(1, len(frame) + 1)
    elif not index.is_unique or index.nlevels > 1:
        index = pd.RangeIndex(len(frame))
    named = not index.equals(frame.index) and not source
    rows = Rows(frame, index, {}, source=source, named=named, index=given)
    if not len(rows):
        raise rows.error("There are no units. Give at least one row of data.")
    if unit is not None:
        rows = replace(rows, labels=rows.keys("unit", unit), named=True)
    return rows if by is None else replace(rows, groups=rows.keys("by", by))
