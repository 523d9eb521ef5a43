"""From a table and the keys of a model file, or the flags, to a model."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core import expressions
from ebayes.core.errors import InputError, listing
from ebayes.core.formula import is_formula
from ebayes.core.model import Model
from ebayes.core.partitions import as_partitions
from ebayes.core.rows import Rows, names_columns
from ebayes.families import FAMILIES
from ebayes.io.tables import Table

KEY_OF = {"y": "estimate", "counts": "count"}
"""A constructor's argument as a model file or a flag calls it, where the two differ."""
SHARED = ("unit", "by", "category", "mean", "prior")


def keys(family: type[Model]) -> list[str]:
    names = (*family.arguments, *family.alternatives, *family.extras, *family.layout)
    return [KEY_OF.get(name, name) for name in names]


def leading(family: type[Model]) -> set[str]:
    """The keys that hold the observations, and so choose the family."""
    return {keys(family)[0], *({"proportion", "rate"} & set(family.alternatives))}


def is_vector(given: Mapping[str, Any]) -> bool:
    firsts = (given.get(key) for family in FAMILIES for key in leading(family))
    return "category" in given or any(isinstance(v, list) and names_columns(v) for v in firsts)


def number_or_text(text: str) -> float | str:
    return float(text) if expressions.is_number(text) else text


def with_defaults(given: Mapping[str, Any], frame: pd.DataFrame) -> dict[str, Any]:
    """A table like those of `summarize` needs no keys."""
    found = {key: key for key in ("estimate", "se", "unit") if expressions.column_named(key, frame)}
    if any(leading(f) & given.keys() for f in FAMILIES) or not {"estimate", "se"} <= found.keys():
        return dict(given)
    df = {"df": frame["df"].max()} if "df" in frame and frame["df"].nunique() == 1 else {}
    return found | df | dict(given)


def family_of(given: Mapping[str, Any], place: str, columns: Any) -> type[Model]:
    found, vector = (
        [family for family in FAMILIES if leading(family) & given.keys()],
        is_vector(given),
    )
    if vector and found and not any("category" in family.layout for family in found):
        raise InputError(f"{place}: counts have no vector model. Use `by=` for the categories.")
    found = [family for family in found if ("category" in family.layout) == vector]
    if len(found) != 1:
        raise InputError(
            f"{place}: say which columns hold the data, in one of three ways: `y=` with `se=` "
            "or `var=`; `successes=` with `trials=`; or `counts=`, with `exposure=` if there "
            f"is one. The columns are: {listing(columns, 30)}."
        )
    for key in given:
        if key not in keys(found[0]) and key not in SHARED:
            first = min(leading(found[0]) & given.keys())
            raise InputError(f"{place}: `{key}=` does not go with `{first}=`. Leave it out.")
    return found[0]


def as_arguments(given: Mapping[str, Any], columns: Any) -> dict[str, Any]:
    """The keys under the constructor's names, with text that stands for something else replaced."""
    argument_of = {key: argument for argument, key in KEY_OF.items()}
    arguments = {argument_of.get(key, key): value for key, value in given.items()}
    mean = arguments.get("mean")
    if isinstance(mean, str) and not is_formula(mean) and mean not in columns:
        arguments["mean"] = number_or_text(mean)
    if is_vector(given) and isinstance(arguments.get("cov"), Path):
        arguments["cov"] = [name.strip() for name in str(arguments["cov"]).split(",")]
    return arguments


def build(
    given: Mapping[str, Any], table: Table, covariance: Callable[[], tuple[Table, float]]
) -> Model:
    frame = table.frame
    given = with_defaults(given, frame)
    family: Any = family_of(given, frame.attrs["source"], frame.columns)
    arguments = as_arguments(given, frame.columns)
    named = {key: arguments[key] for key in ("unit", "by") if isinstance(arguments.get(key), str)}
    arguments |= {key: table.labels(column) for key, column in named.items()}
    if isinstance(category := arguments.get("category"), str) and table.find(category) in frame:
        frame = frame.assign(**{table.find(category): table.labels(category)})
    if "cov" in arguments and not is_vector(given):
        arguments["cov"] = _square(*covariance(), "unit" in arguments)
    model: Model = family(**arguments, data=frame)
    model._reusable |= named
    return model


def build_in_parts(given: Mapping[str, Any], folder: Path) -> Any:
    data = as_partitions(folder)
    given = with_defaults(given, data._meta)
    family: Any = family_of(given, str(folder), data.columns)
    return family(**as_arguments(given, data.columns), data=data)


def _square(table: Table, samples: float, by_label: bool) -> Any:
    """A covariance, perhaps with labels in its first column, over its number of samples."""
    cells = table.cells
    rows = Rows(table.frame, cells.index, {}, source=table.frame.attrs["source"])
    labelled = cells.shape[1] == len(cells) + 1
    columns = cells.columns[labelled:]
    matrix = np.column_stack([rows.numbers("cov", name) for name in columns]) / samples
    if not by_label or matrix.shape[0] != matrix.shape[1]:
        return matrix
    return pd.DataFrame(matrix, table.labels(cells.columns[0]) if labelled else columns, columns)


def new_units(model: Model, given: Mapping[str, Any], table: Table) -> Rows:
    """A table's rows, read as the model's own were. Labels are matched to the fit's as text."""
    arguments, frame = as_arguments(given, table.frame.columns), table.frame
    known = {"unit": None, "by": model.rows.groups, "category": model.rows.categories}
    reusable = {**model._reusable, "category": getattr(model, "_category", None)}
    for key, own in known.items():
        column = arguments.get(key, reusable.get(key))
        if isinstance(column, str) and table.find(column) in table.cells:
            same = {} if own is None else {str(label): label for label in own.unique().tolist()}
            labels = [same.get(text, text) for text in table.labels(column)]
            if key == "category":
                frame = frame.assign(**{table.find(column): labels})
            else:
                arguments[key] = labels
    return model.new_rows(frame, arguments)


def other_columns(model: Model, rows: Rows, table: Table, shown: Any) -> pd.DataFrame:
    """The input's columns that the model does not read, a row for each of `rows`."""
    read = [*model._reusable.values(), getattr(model, "_category", None)]
    names = (name for value in read for name in np.ravel(np.array(value, object)))
    used, found = {table.find(name) for name in names if isinstance(name, str)}, {}
    for name in table.cells.columns.difference(list(used), sort=False):
        column = table.frame[name]
        if (
            column.dtype.kind == "f"
            and pd.Series(table.labels(name)).str.contains("^[0-9]+[eE][0-9]|^NA$").any()
        ):
            column = pd.Series(table.labels(name), column.index)  # these may be codes
        found[f"{name}_input" if name in shown else name] = column.loc[rows.frame.index].array
    return pd.DataFrame(found, range(len(rows)))
