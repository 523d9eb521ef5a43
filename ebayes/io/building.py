"""From a table and the keys of a model file, or the flags, to a model."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.core.reading import add_notes, new_rows
from ebayes.data import expressions
from ebayes.data.errors import InputError, check_switch, listing
from ebayes.data.formula import columns_of, is_formula, side_formulas, times_of
from ebayes.data.frames import names_columns
from ebayes.data.labels import positions
from ebayes.data.partitions import as_partitions, without_rows
from ebayes.data.rows import Rows
from ebayes.data.summary import is_summary
from ebayes.fitting.options import FORMULA
from ebayes.formulas import from_formula
from ebayes.io.sources import as_text as as_written
from ebayes.io.tables import Table
from ebayes.likelihoods.errors import check_correlated
from ebayes.models import FAMILIES, Described
from ebayes.numerics.arrays import Mask

KEY_OF = {"y": "estimate", "counts": "count"}
"""A constructor's argument as a model file or a flag calls it, where the two differ."""
_LOSSY = re.compile(r"(?m)^[0-9]+[eE][0-9]|^NA$|^\+|^0[0-9]|^-?[0-9]{16}|[0-9]{18}")
"""Cells that say more than the number in them."""
SHARED = ("unit", "by", "category", "mean", "prior", "neighbours")
WITH_FORMULA = ("unit", "by", "prior", "neighbours")


def keys(family: type[Described]) -> list[str]:
    kind = family.kind
    names = (*kind.arguments, *kind.alternatives, *kind.extras, *kind.layout)
    return [KEY_OF.get(name, name) for name in names]


def leading(family: type[Described]) -> set[str]:
    """The keys that hold the observations, and so choose the family."""
    return {keys(family)[0], *({"proportion", "rate"} & set(family.kind.alternatives))}


def mean_of(given: Mapping[str, Any]) -> str | None:
    """The formula of the mean, if it has one."""
    if is_formula(given.get("formula")):
        return "~" + str(given["formula"]).partition("~")[2]
    return given["mean"] if is_formula(given.get("mean")) else None


def without_covariates(given: Mapping[str, Any]) -> dict[str, Any]:
    plain = {k: v for k, v in given.items() if k not in ("spread", "dispersion", "neighbours")}
    if "formula" not in given:
        return plain | {"mean": "~ 1"}
    outcome = str(given["formula"]).partition("~")[0]
    return plain | {"formula": f"{outcome}~ 1"} | ({"zero": "~ 1"} if "zero" in given else {})


def outcome_role(given: Mapping[str, Any]) -> dict[str, str]:
    """A formula's outcome, under the key that would name it, if it must hold numbers."""
    outcome, family = (
        str(given.get("formula", "")).partition("~")[0].strip(" `"),
        given.get("family"),
    )
    if not outcome or family in ("binomial", "ordinal"):
        return {}
    return {"count" if family in ("poisson", "negative-binomial") else "estimate": outcome}


def is_vector(given: Mapping[str, Any]) -> bool:
    firsts = (given.get(key) for family in FAMILIES for key in leading(family))
    return "category" in given or any(isinstance(v, list) and names_columns(v) for v in firsts)


def number_or_text(text: str, columns: Any = ()) -> float | str:
    """Digits stay text if they name a column, or nearly do."""
    named = text in map(str, columns) or expressions.is_near_a_name(text, columns)
    return float(text) if expressions.is_number(text) and not named else text


def as_names(given: Mapping[str, Any]) -> dict[str, Any]:
    """In a model file, `estimate = 2024` can only name a column."""
    naming = {"unit", "by", "category"}.union(*map(leading, FAMILIES))
    return {
        k: str(v) if k in naming and isinstance(v, int | float) else v for k, v in given.items()
    }


def with_defaults(given: Mapping[str, Any], frame: pd.DataFrame) -> dict[str, Any]:
    """A table like those of `summarize` needs no keys."""
    defaults = {
        key: key for key in ("estimate", "se", "unit") if expressions.column_named(key, frame)
    }
    if (
        "formula" in given
        or any(leading(f) & given.keys() for f in FAMILIES)
        or not {"estimate", "se"} <= defaults.keys()
    ):
        return dict(given)
    shared = "df" in frame and frame["df"].nunique() == 1 and not is_summary(frame)
    df = {"df": frame["df"].max()} if shared else {}
    return defaults | df | dict(given)


def family_of(given: Mapping[str, Any], place: str, columns: Any) -> Callable[..., Model]:
    if "formula" in given:
        for key in given.keys() - {*FORMULA, *WITH_FORMULA}:
            raise InputError(f"{place}: `{key}=` does not go with `formula=`. Leave it out.")
        return from_formula
    for key in (key for key in FORMULA if key in given):
        raise InputError(f"{place}: `{key}=` needs `formula=`, such as 'y ~ x + (1 | g)'. Give it.")
    families = [family for family in FAMILIES if leading(family) & given.keys()]
    vector = is_vector(given)
    if vector and families and not any("category" in family.kind.layout for family in families):
        raise InputError(f"{place}: counts have no vector model. Use `by=` for the categories.")
    families = [family for family in families if ("category" in family.kind.layout) == vector]
    if len(families) != 1:
        raise InputError(
            f"{place}: say which columns hold the data, in one of four ways: `y=` with `se=` "
            "or `var=`; `successes=` with `trials=`; `counts=`, with `exposure=` if there "
            f"is one; or `formula=`. The columns are: {listing(columns, 30)}."
        )
    if vector and "neighbours" in given:
        raise InputError(f"{place}: vectors take no map. Leave out `neighbours=`.")
    for key in given:
        if key not in keys(families[0]) and key not in SHARED:
            first = min(leading(families[0]) & given.keys())
            raise InputError(f"{place}: `{key}=` does not go with `{first}=`. Leave it out.")
    return families[0]


def as_arguments(given: Mapping[str, Any], columns: Any) -> dict[str, Any]:
    """The keys under the constructor's names, with text that stands for something else replaced."""
    argument_of = {key: argument for argument, key in KEY_OF.items()}
    arguments = {argument_of.get(key, key): value for key, value in as_names(given).items()}
    for key in ("mean", "spread", "df"):
        if isinstance(text := arguments.get(key), str) and not is_formula(text):
            arguments[key] = np.inf if text == "inf" else number_or_text(text, columns)
    if is_vector(given) and isinstance(arguments.get("cov"), Path):
        arguments["cov"] = [name.strip() for name in str(arguments["cov"]).split(",")]
    return arguments


def build(
    given: Mapping[str, Any], table: Table, covariance: Callable[[], tuple[Table, float]]
) -> Model:
    asked, given = given, with_defaults(given, table.frame)
    frame, notes = _on_one_scale(given, table, given.get("per"))
    if "df" in given and "df" not in asked:
        notes.append(
            f"The errors share a scale that was estimated on {given['df']:g} degrees of freedom, "
            "as column 'df' says. Give `df=` to say so, or as inf for known errors."
        )
    family: Any = family_of(given, frame.attrs["source"], frame.columns)
    arguments = as_arguments(given, frame.columns)
    named = {key: arguments[key] for key in ("unit", "by") if isinstance(arguments.get(key), str)}
    arguments |= {key: table.labels(column) for key, column in named.items()}
    if "neighbours" in arguments and table.find(named.get("unit", "")) in frame:  # for messages
        arguments["unit"] = pd.Series(arguments["unit"], name=named["unit"])
    if isinstance(category := arguments.get("category"), str) and table.find(category) in frame:
        frame = frame.assign(**{table.find(category): table.labels(category)})
    frame = frame.assign(
        **{table.find(name): table.labels(name) for name in _labels_only(given, frame)}
    )
    if "cov" in arguments and not is_vector(given):
        check_correlated(len(frame), f"{frame.attrs['source']}, `cov=`")  # before it is read
        arguments["cov"] = square(*covariance(), "unit" in arguments)
    model: Model = family(**arguments, data=frame)
    model.reusable = {**model.reusable, **named}
    add_notes(model, notes)
    return model


def _for_formulas(frame: pd.DataFrame) -> Rows:
    """With a place held for each column that a model adds to its table."""
    added = (k for k in ("se", "trials", "exposure") if expressions.column_named(k, frame) is None)
    whole = frame.assign(**dict.fromkeys(added, 1.0))
    return Rows(whole, frame.index, {}, source=frame.attrs["source"])


def _labels_only(given: Mapping[str, Any], frame: pd.DataFrame) -> set[str]:
    """The columns that only name a formula's groups, and so stay as they were typed."""
    rows, formula = _for_formulas(frame), mean_of(given)
    times = set(times_of(formula))
    return set(columns_of(formula, rows)) - set(columns_of(formula, rows, labels=False)) - times


def _on_one_scale(
    given: Mapping[str, Any], table: Table, per: Any
) -> tuple[pd.DataFrame, list[str]]:
    """A percent sign makes a share. That must hold for the errors as for the estimates."""
    frame, notes = table.frame, []
    columns = {
        k: table.find(v) for k, v in given.items() if isinstance(v, str) and table.find(v) in frame
    }
    if isinstance(per, int | float):
        shares = {columns.get(key) for key in ("proportion", "rate", "mean")} & table.percent
        frame = frame.assign(**{str(name): frame[name] * per for name in shares})
    estimate = columns.get("estimate")
    for key in [
        key for key in ("se", "sd", "var", "lower", "upper") if key in columns and estimate
    ]:
        pair = sorted(
            [columns["estimate"], columns[key]], key=lambda name: name not in table.percent
        )
        if (pair[0] in table.percent) == (pair[1] in table.percent):
            continue
        y, error = (
            pd.to_numeric(frame[columns[name]], errors="coerce") for name in ("estimate", key)
        )
        size = {"var": error.abs() ** 0.5, "se": error, "sd": error / 3}.get(key, error - y)
        scales = f"column {pair[0]!r} is in percent, but column {pair[1]!r} has no percent sign"
        hundred = 10_000 if pair[1] == columns.get("var") else 100
        cure = f"give it the sign, or give it as '{pair[1]} / {hundred}'"
        if pair[0] != estimate or size.abs().median() > 3 * y.std():
            raise InputError(
                f"{frame.attrs['source']}: {scales}, so they are on two scales, 100 times apart. "
                f"If it is in percentage points, {cure}; if in shares, as '{pair[1]} * 1'."
            )
        notes.append(f"The {scales}, and is taken as shares. If it is in points, {cure}.")
    return frame, notes


def _in_side_formulas(options: Mapping[str, Any], rows: Rows) -> tuple[str, ...]:
    formulas = side_formulas(options).items()
    return tuple(name for key, text in formulas for name in columns_of(text, rows, argument=key))


def incomplete_rows(given: Mapping[str, Any], table: Table, skip: Any) -> Mask:
    """The rows of units that lack a covariate; refused unless they are to be skipped."""
    frame, rows = table.frame, _for_formulas(table.frame)
    names = columns_of(mean_of(given), rows, labels=bool(skip)) + _in_side_formulas(given, rows)
    names = tuple(name for name in names if table.find(name) in frame)
    empty = frame[[table.find(name) for name in names]].isna().to_numpy(dtype=bool)
    lacking = np.asarray(empty.any(axis=1))
    if skip is None or not check_switch("skip_incomplete", skip):
        rows.refuse(
            lacking,
            lambda i: f"the covariate {names[empty[i].argmax()]!r} is missing",
            "Fill it in, or take it out of `mean=`; or give `skip_incomplete=`, which leaves such "
            "rows out of the fit and keeps them in the output.",
        )
    if lacking.any() and isinstance(unit := given.get("unit"), str) and "category" in given:
        labels = pd.Index(table.labels(unit))
        lacking = labels.isin(labels[lacking])
    return lacking


def build_in_parts(given: Mapping[str, Any], folder: Path) -> Any:
    data = as_partitions(folder)
    given = with_defaults(given, without_rows(data))
    family: Any = family_of(given, str(folder), data.columns)
    return family(**as_arguments(given, data.columns), data=data)


def square(table: Table, samples: float, by_label: bool) -> Any:
    """A covariance, perhaps with labels in its first column, over its number of samples."""
    cells = table.cells
    rows = Rows(table.frame, cells.index, {}, source=table.frame.attrs["source"])
    labelled = cells.shape[1] == len(cells) + 1
    columns = cells.columns[labelled:]
    matrix = np.column_stack([rows.numbers("cov", name) for name in columns]) / samples
    if not by_label or matrix.shape[0] != matrix.shape[1]:
        return matrix
    return pd.DataFrame(matrix, table.labels(cells.columns[0]) if labelled else columns, columns)


def keys_of(model: Model) -> dict[str, Any]:
    """The columns that a model was built from, as a model file would name them."""
    return {KEY_OF.get(key, key): value for key, value in model.reusable.items()}


def new_units(model: Model, given: Mapping[str, Any], table: Table) -> Rows:
    """A table's rows, read as the model's own were. Labels are matched to the fit's as text."""
    arguments = as_arguments(given, table.frame.columns)
    frame = _on_one_scale(keys_of(model) | dict(given), table, model.per)[0]
    of_sides = _in_side_formulas(model.likelihood.options, model.rows)
    for name in columns_of(model.formula, model.rows) + of_sides:  # what were categories stay so
        kind = model.rows.kinds.get(name)
        is_text = model.rows.series("mean", name).dtype.kind == "O"
        if is_text and (kind is None or kind.role == "category") and table.find(name) in frame:
            frame = frame.assign(**{table.find(name): table.labels(name)})
    known = {"unit": None, "by": model.rows.groups, "category": model.rows.categories}
    reusable = {**model.reusable, "category": model.likelihood.options.get("category")}
    for key, role_column in known.items():
        column = arguments.get(key, reusable.get(key))
        if isinstance(column, str) and table.find(column) in table.cells:
            labels = list(table.labels(column))
            if role_column is not None:
                fitted = role_column.unique().tolist()
                at = positions(fitted, labels).tolist()
                labels = [fitted[j] if j >= 0 else text for j, text in zip(at, labels, strict=True)]
            if key == "category":
                frame = frame.assign(**{table.find(column): labels})
            else:
                arguments[key] = labels
    return new_rows(model, frame, arguments)


def other_columns(model: Model, rows: Rows, table: Table, shown: Any, as_text: bool) -> Any:
    """The input's columns that the model does not read, a row for each of `rows`.

    Unless they are wanted `as_text`, plain numbers stay numbers.
    """
    read = [*model.reusable.values(), model.likelihood.options.get("category")]
    names = (name for value in read for name in np.ravel(np.array(value, object)))
    used, others = {table.find(name) for name in names if isinstance(name, str)}, {}
    positions, typed = (
        part.index.get_indexer(rows.frame.index) for part in (table.frame, table.cells)
    )
    for name in table.cells.columns.difference(list(used), sort=False):
        values, cells = table.frame[name].array.take(positions), table.cells[name].array.take(typed)
        if cells.dtype.kind == "O" and (as_text or values.dtype.kind in "fiu"):
            text = np.array([as_written(cell) or None for cell in cells.tolist()], object)
            if as_text or _LOSSY.search("\n".join(filter(None, text))):
                values = pd.Series(text, dtype=object).array
        elif as_text and cells.dtype.kind == "f":
            values = pd.Series([*map(as_written, cells.tolist())], dtype=object).array
        others[f"{name}_input" if name in shown else name] = values
    return pd.DataFrame(others, range(len(rows)))
