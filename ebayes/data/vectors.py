"""Matrices, wide tables and long tables, all as rows of cells: N units × K categories."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.alignment import (
    Indexes,
    all_in_order,
    in_order,
    is_numbering,
    is_xarray,
    order_by_label,
    order_of,
    square_in_order,
)
from ebayes.data.arguments import aligned_rows, label_rows
from ebayes.data.errors import InputError, counted, listing
from ebayes.data.expressions import column_named
from ebayes.data.frames import as_frame, names_columns
from ebayes.data.labels import positions
from ebayes.data.rows import Rows, labellings
from ebayes.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


def read_cells(
    data: Any,
    unit: Any,
    by: Any,
    category: Any,
    values: Mapping[str, Any],
    known: "pd.Index[Any] | None",
) -> Rows:
    """`values` starts with the observations. New units must have the `known` categories."""
    given = {name: value for name, value in values.items() if value is not None}
    first = next(iter(given.values()), None)
    if hasattr(type(data), "data_vars") and isinstance(first, str):
        given = {k: data.get(v, v) if isinstance(v, str) else v for k, v in given.items()}
        first = next(iter(given.values()))
        dimension = _dimensions(first, unit, category)[0]
        per_unit = [name for name, v in data.variables.items() if v.dims == (dimension,)]
        data = {name: data[name].to_numpy() for name in per_unit}
    axes: tuple[Any, Any] = (None, None)
    if first is not None and is_xarray(first):
        dims = _dimensions(first, unit, category)
        given = {name: _aligned(name, value, first, dims) for name, value in given.items()}
        axes = first.indexes.get(dims[0]), first.indexes.get(dims[1])
        unit = first[dims[0]].to_numpy() if unit is None or isinstance(unit, str) else unit
        category = (
            first[dims[1]].to_numpy() if category is None or np.isscalar(category) else category
        )
    elif isinstance(first, pd.DataFrame):
        axes = first.index, first.columns
        category = first.columns if category is None else category
        unit = first.index if unit is None and first.index.is_unique else unit
    elif isinstance(category, str) and (
        data is None or column_named(category, as_frame(data)) is not None
    ):
        return _long(data, unit, by, category, given, known)
    elif isinstance(first, str) and isinstance(category, str):
        label_rows(data, None, None, {}).keys("category", category)  # names the missing column
    elif isinstance(first, str):
        raise InputError(
            f"{first!r} is one column. Say which category each row is in with `category=`, "
            "or name one column for each category."
        )
    elif category is None and names_columns(first) and known is None:
        category = list(first or ())
    return _wide(
        data, unit, by, None if isinstance(category, str) else category, given, known, axes
    )


def _dimensions(array: "xr.DataArray", unit: Any, category: Any) -> tuple[Any, Any]:
    if array.ndim != 2:
        raise InputError(f"The array has {counted(array.ndim, 'dimension')}. Give unit × category.")
    names = [
        v if isinstance(v, str) else given for v, given in ((unit, "unit"), (category, "category"))
    ]
    first, second = array.dims
    return (second, first) if second == names[0] or first == names[1] else (first, second)


def _aligned(name: str, value: Any, first: "xr.DataArray", dims: tuple[Any, Any]) -> Any:
    """An xarray argument in the order of the observations, matched by its labels."""
    if not is_xarray(value):
        return value
    others = [dimension for dimension in value.dims if dimension not in dims]
    wanted = {d: first[d].to_numpy() for d in dims if d in value.indexes and d in first.indexes}
    wanted |= {d: first[dims[1]].to_numpy() for d in others if d in value.indexes}
    try:
        places = {d: positions(value.indexes[d], labels) for d, labels in wanted.items()}
        if any(at.min() < 0 or not value.indexes[d].is_unique for d, at in places.items()):
            raise KeyError
        return (
            value.isel(places)
            .assign_coords(wanted)
            .broadcast_like(first)
            .transpose(*dims, *others)
            .to_numpy()
        )
    except (KeyError, ValueError, pd.errors.InvalidIndexError):
        raise InputError(
            f"The labels of `{name}=` do not match the observations'. Give each unit and each "
            "category once, under the same labels."
        ) from None


def _data_in_order(data: Any, index: Any, unit: Any) -> tuple[Any, list[str]]:
    """The table of covariates, in the order of the observations' `index`."""
    if data is None or index is None:
        return data, []
    frame = as_frame(data)
    for name in (name for name in (index.name, unit) if isinstance(name, str) and name in frame):
        if (at := order_by_label(pd.Index(frame[name]), index)) is not None:
            return frame.iloc[at], []
    if not isinstance(data, pd.DataFrame):
        return data, []
    order, notes = order_of(frame.index, [index], "The index of `data=`")
    return frame.iloc[order], notes


def _matrix_in_order(
    name: str, value: Any, units: Indexes, categories: Indexes
) -> tuple[Any, list[str]]:
    """A table by unit and category; a covariance for all units; or a value for each category."""
    if name == "cov":
        return square_in_order(value, categories, name)
    if is_xarray(value) and value.ndim == 2:
        value = value.to_pandas()
        if any(order_by_label(value.index, category) is not None for category in categories):
            fits = any(
                order_by_label(value.columns, category) is not None for category in categories
            )
            value = value if fits else value.T
    if not isinstance(value, pd.DataFrame):
        return in_order(value, categories, name)
    down, notes = order_of(value.index, units, f"The index of `{name}=`")
    if is_numbering(value.columns):
        return value.iloc[down], notes
    across, more = order_of(value.columns, categories, f"The header of `{name}=`", "the categories")
    return value.iloc[down, across], notes + more


def _wide(
    data: Any,
    unit: Any,
    by: Any,
    category: Any,
    given: Mapping[str, Any],
    known: "pd.Index[Any] | None",
    axes: tuple[Any, Any],
) -> Rows:
    """`axes` are the labels that the observations have for their units and categories, or None."""
    data, notes = _data_in_order(data, axes[0], unit)
    arrays = {name: _matrix(name, v) for name, v in given.items() if not names_columns(v)}
    first = next(iter(arrays.values()), np.zeros(()))
    if axes[0] is not None:
        layout, more = all_in_order({"unit": unit, "by": by}, axes[:1])
        (unit, by), notes = layout.values(), notes + more
    units = aligned_rows(data, unit, by, {"y": np.empty(len(first))} if first.ndim > 1 else {})[0]
    notes += units.notes
    down = labellings(units) if axes[0] is None else [axes[0], *labellings(units)]
    across = [pd.Index(labels) for labels in (axes[1], category, known) if labels is not None]
    for name in arrays:
        value, more = _matrix_in_order(name, given[name], down, across)
        arrays[name], notes = _matrix(name, value), notes + more
    arrays = {k: arrays[k] if k in arrays else _columns(units, k, v) for k, v in given.items()}
    first = next(iter(arrays.values()), np.zeros(()))
    if known is None and first.ndim != 2:
        raise InputError(
            f"`{next(iter(arrays))}=` has the shape {first.shape}. Give a row for each unit and a "
            "column for each category, or long-form rows with `category=`."
        )
    if category is None:
        category = range(first.shape[1]) if known is None else known
    categories = _checked(pd.Index(category), units)
    size, width, columns = len(units), len(categories), {}
    order = np.arange(width) if known is None else _positions(known, categories)
    for name, values in arrays.items():
        shape = (size, width, width) if name == "cov" else (size, width)
        try:
            if name == "cov" and values.shape[-2:] != shape[1:]:
                raise ValueError
            values = np.broadcast_to(values, shape)[:, order]
        except ValueError:
            raise units.error(
                f"`{name}=` has the shape {values.shape}, but there are {size:,} units in {width} "
                f"categories. Give it the shape {shape}."
            ) from None
        columns[name] = values[..., order].reshape(-1, width) if name == "cov" else values.ravel()
    cells = replace(units.take(np.arange(size).repeat(width)), notes=tuple(notes))
    groups = None if units.groups is None else units.groups.repeat(width)
    return replace(
        cells, columns=columns, groups=groups, part_of=None, categories=categories[order]
    )


def _positions(known: "pd.Index[Any]", categories: "pd.Index[Any]") -> Any:
    order = positions(categories, known)
    if len(categories) != len(known) or order.min() < 0:
        raise InputError(f"New units need the fit's categories. Give: {listing(known)}.")
    return order


def _matrix(name: str, value: Any) -> Array:
    try:
        if isinstance(value, pd.DataFrame):
            return value.to_numpy(dtype=float, na_value=np.nan)
        return np.array(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise InputError(
            f"`{name}=` is not a matrix of numbers. Give rows of one length, with NaN for a "
            "missing cell."
        ) from None


def _columns(rows: Rows, name: str, value: Any) -> Array:
    """Named columns side by side; one name serves every category."""
    if isinstance(value, str):
        return rows.numbers(name, value)[:, None]
    parts = [_columns(rows, name, part) for part in value]
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"`{name}=` has lists of different lengths. Name a square of columns.")
    return np.hstack(parts) if isinstance(value[0], str) else np.stack(parts, axis=1)


def _long(
    data: Any,
    unit: Any,
    by: Any,
    category: str,
    given: Mapping[str, Any],
    known: "pd.Index[Any] | None",
) -> Rows:
    if unit is None:
        raise InputError("Long-form rows need `unit=`, to say which rows belong together.")
    per_row = {name: value for name, value in given.items() if name != "cov"}
    rows, per_row = aligned_rows(data, unit, by, per_row)
    given = {**given, **per_row}
    keys = rows.keys("category", category)
    categories = _checked(keys.unique(), rows) if known is None else known
    column, width = rows.among(categories, keys, "category"), len(categories)
    rows.refuse(
        column < 0,
        lambda i: f"the fit has no category {keys[i]}",
        f"Use one of: {listing(categories)}.",
    )
    owners = rows.labels
    if rows.groups is not None:
        owners = pd.MultiIndex.from_arrays([rows.groups, owners])
    owner = owners.factorize()[0]
    cell = owner * width + column
    rows.refuse(
        pd.Index(cell).duplicated(),
        lambda i: f"row {rows.frame.index[(cell == cell[i]).argmax()]} also has category {keys[i]}",
        "Give each unit one row for each category.",
    )
    # A cell without a row borrows its unit's first, for the covariates and for messages.
    source = np.unique(owner, return_index=True)[1].repeat(width)
    source[cell] = np.arange(len(rows))
    columns = {}
    for name, value in given.items():
        if name == "cov":
            values = _columns(rows, name, value) if names_columns(value) else _matrix(name, value)
            if values.shape != (len(rows), width):
                raise rows.error(
                    f"In long form each row holds its own row of `cov=`. Name {width} columns, in "
                    f"the order {listing(categories)}."
                )
        else:
            values = rows.numbers(name, value)
        columns[name] = np.full((len(source), *values.shape[1:]), np.nan)
        columns[name][cell] = values
        if name == "mean" and np.isscalar(value) and not isinstance(value, str):
            columns[name][:] = value
    groups = None if rows.groups is None else rows.groups[source]
    cells = rows.take(source)
    return replace(cells, columns=columns, groups=groups, part_of=None, categories=categories)


def _checked(categories: "pd.Index[Any]", rows: Rows) -> "pd.Index[Any]":
    if not categories.is_unique:
        twice = categories[categories.duplicated()][0]
        raise rows.error(f"Two categories are called {twice!r}. Rename one of them.")
    if not len(categories):
        raise rows.error("There are no categories. Give at least one.")
    cure = "Check that units and categories are not swapped, or merge some categories."
    limits.check(rows.source, len(categories), limits.CATEGORIES, "categories", cure)
    return categories
