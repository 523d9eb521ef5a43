"""From a constructor's arguments to a model, and from those of `predict` to its new rows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Model
from ebayes.core.priors import Prior
from ebayes.core.shared_errors import with_shared_errors
from ebayes.data import notices
from ebayes.data.alignment import square_in_order
from ebayes.data.arguments import read_rows
from ebayes.data.bars import split_bars
from ebayes.data.errors import InputError, check_choice
from ebayes.data.expressions import column_named, need_column, parse
from ebayes.data.formula import has_levels, has_offset, is_formula, side_formulas, with_kinds
from ebayes.data.frames import as_frame, names_columns
from ebayes.data.labels import factorized
from ebayes.data.neighbours import area_names, areas_of, as_map, links_of
from ebayes.data.partitions import is_partitioned
from ebayes.data.polygons import has_polygons, polygon_links
from ebayes.data.rows import Rows, labellings, refuse_duplicates
from ebayes.data.vectors import read_cells
from ebayes.numerics.arrays import Array

_OBSERVATIONS = ("proportion", "rate")
"""Alternatives to a likelihood's first argument."""
_ERRORS = {"se", "var", "cov", "lower", "upper", "sd", "n", "df"}


def read_model(
    kind: type[Likelihood],
    options: Mapping[str, Any],
    prior: Prior[Any],
    data: Any,
    given: Mapping[str, Any],
) -> Model:
    """`given` holds the likelihood's columns, and `unit`, `by` and `mean`."""
    values, firsts = dict(given), (kind.arguments[0], *_OBSERVATIONS)
    formula = values.pop("mean") or "~ 1" if _is_fitted(values["mean"]) else None
    # Column names carry over to new units, and so does one error, size or mean for all.
    columns = {
        name: value
        for name, value in values.items()
        if (isinstance(value, str) if name in kind.layout else names_columns(value))
        or (name not in firsts and np.isscalar(value))
    }
    rows = _read_rows(kind, options, data, values)
    for name in ("unit", "by", *firsts):
        # A list names columns only for the categories of vectors. Elsewhere it holds values.
        value, wide = given.get(name), rows.categories is not None and name in firsts
        listed = wide and not isinstance(value, str) and names_columns(value)
        for text in given[name] if listed else [value]:
            need_column(text, rows.frame, rows.about(name))
    if firsts[0] not in rows.columns:
        raise InputError(f"There are no observations. Give `{firsts[0]}=`.")
    refuse_duplicates(rows)
    options = kind.correction.learn(rows, options)
    rows = kind.correction.apply(rows, options)
    if options.get("cov") is not None:
        cov, notes = square_in_order(options["cov"], labellings(rows), "cov")
        options, rows = {**options, "cov": cov}, rows.with_notes(notes)
        if has_levels(formula) or has_offset(formula):
            options, rows = {**options, "cov": None}, with_shared_errors(rows, cov)
    rows = with_errors_as_columns(kind, options, formula, rows)
    rows = with_kinds(rows, formula, options)
    options, notes = _with_map(options, formula, rows, given.get("unit"))
    model = Model(kind(rows, options), prior, None, formula, columns)
    add_notes(model, [*notes, *formula_notes(model), *notices.on_codes(rows, given)])
    if not model.informative.any():
        raise rows.error("No unit has any information. Check the columns that you named.")
    clear = without_faint(model)
    return model if clear is model else clear.with_rows(clear.rows)


def new_rows(model: Model, data: Any, given: Mapping[str, Any]) -> Rows:
    """Rows for `Fit.predict`, from arguments as the constructor takes them."""
    if is_partitioned(data):
        raise InputError("predict takes a table in memory. Give it one partition at a time.")
    kind, values = type(model.likelihood), dict(given)
    for name in given:
        known = (*kind.arguments, *kind.alternatives, *kind.layout, "mean", "weights")
        check_choice("argument", name, known, "predict")
    frame, first = None if data is None else as_frame(data), kind.arguments[0]
    rivals = [
        n for names in (_ERRORS, {first, *_OBSERVATIONS}) if names & given.keys() for n in names
    ]
    for name, value in model.reusable.items():
        is_available = not names_columns(value) or (
            frame is not None and _can_compute(value, frame)
        )
        if is_available and name not in rivals:
            values.setdefault(name, value)
    if "n" not in given and not values.keys() & {"sd", "df"}:
        values.pop("n", None)
    if frame is None and "category" in kind.layout:
        values.setdefault("category", None)
    rows = _read_rows(kind, model.likelihood.options, frame, values, model.rows.categories)
    rows = rows.with_columns(**{first: rows.columns.get(first, np.full(len(rows), np.nan))})
    rows = kind.correction.apply(rows, model.likelihood.options)
    rows = with_errors_as_columns(kind, model.likelihood.options, model.formula, rows)
    rows = replace(rows, kinds=model.rows.kinds, earlier=model.rows.earlier)
    return rows.with_notes([*notices.on_codes(rows, values)])


def with_errors_as_columns(
    kind: type[Likelihood], options: Mapping[str, Any], formula: str | None, rows: Rows
) -> Rows:
    """Formulas may name `se`, `trials` or `exposure`, whatever the table calls that column."""
    name, text = kind.arguments[1], f"{formula} {options.get('spread')}"
    if not re.search(rf"\b{name}\b", text) or column_named(name, rows.frame) is not None:
        return rows
    if not rows.columns.keys() & set(kind.arguments[1:]) and options.get("cov") is None:
        return rows
    likelihood = kind(rows, options)
    values = likelihood.se if likelihood.size is None else likelihood.size
    if likelihood.informative.any():  # a unit without data is given a typical one
        values = np.where(
            np.isfinite(values) & (likelihood.informative | (values > 0)),
            values,
            np.median(values[likelihood.informative]),
        )
    return replace(rows, frame=rows.frame.assign(**{name: values}))


def without_faint(model: Model) -> Model:
    """With faint units set aside, unless the mean could not be fitted without them."""
    if not (faint := model.likelihood.faint()).any():
        return model
    other = model.with_rows(model.rows.with_columns(faint=faint.astype(float)), model.design)
    basis = model.design.basis[other.informative]
    enough = not basis.size or np.linalg.matrix_rank(basis) == model.design.size
    return other if enough and other.spare_units() >= 3 else model


def add_notes(model: Model, notes: Iterable[str]) -> None:
    """For a model that is still being read."""
    model.likelihood.rows = model.rows.with_notes([*notes])


def _with_map(
    options: Mapping[str, Any], formula: str | None, rows: Rows, unit: Any
) -> tuple[Mapping[str, Any], list[str]]:
    """With `neighbours` as plain values. Without a spatial term, its areas are the units."""
    given, bars = options.get("neighbours"), split_bars(formula or "")[1]
    columns = [*{bar.along for bar in bars if bar.kind == "spatial"}]
    if given is None and not columns:
        return options, []
    plain = [bar.factors[0] for bar in bars if len(bar.factors) == 1]
    if len(columns) > 1 or given is None or not (columns or rows.named or plain):
        raise InputError(
            "A map needs both `neighbours=` and one term in `mean=` that names the column of its "
            "areas, as in '~ spatial(county)'. Give both, or neither."
        )
    units = not columns and rows.named
    named = unit if isinstance(unit, str) else getattr(unit, "name", None) or "area"
    column = str(named) if units else (columns or plain)[0]
    values = area_names(rows, column, units)
    areas = factorized(values)[1]
    if has_polygons(given):
        links = polygon_links(given, column, areas)
    else:
        ordered = isinstance(values.dtype, pd.CategoricalDtype)
        links = links_of(given, values.cat.categories if ordered else areas)
    chart, notes = as_map(links, areas)
    areas_of(rows, chart := chart | {"column": column, "units": units})  # or it refuses them
    if not columns:
        notes = [
            "`neighbours=` serves only the checks and the plots. For areas to borrow from their "
            f"neighbours, add spatial({column}) to `mean=`."
        ]
    return {**options, "neighbours": chart}, notes


def _is_fitted(mean: Any) -> bool:
    return mean is None or is_formula(mean)


def _read_rows(
    kind: type[Likelihood],
    options: Mapping[str, Any],
    data: Any,
    values: dict[str, Any],
    categories: "pd.Index[Any] | None" = None,
) -> Rows:
    unit, by = values.pop("unit", None), values.pop("by", None)
    if "category" not in kind.layout:
        rows = read_rows(data, unit, by, values)
        if "weights" in rows.columns:
            _check_weights(rows, rows.columns["weights"])
        return kind.translate(rows, options)
    category = values.pop("category", options["category"])
    cells = read_cells(data, unit, by, category, {kind.arguments[0]: None} | values, categories)
    return kind.translate(cells, options)


def _check_weights(rows: Rows, weights: Array) -> None:
    rows.refuse(
        ~(weights > 0) | np.isinf(weights),
        lambda i: f"the weight is {'missing' if np.isnan(weights[i]) else f'{weights[i]:g}'}",
        "Give finite `weights=` above zero. To leave a row out, leave its outcome empty.",
    )


def formula_notes(model: Model) -> list[str]:
    options, rows = model.likelihood.options, model.rows
    areas = options["neighbours"]["column"] if "neighbours" in options else None
    terms = (level.term for level in model.design.levels)
    known = {
        n: labels for term in terms for n, labels in zip(term.factors, term.parts, strict=False)
    }
    return [
        *model.design.notes,
        *(() if model.spread_design is None else model.spread_design.terms.notes),
        *(note for side in model.design.predictors.values() for note in side.terms.notes),
        *notices.on_types(rows, model.formula, side_formulas(options)),
        *notices.on_labels(rows, model.formula, areas, known),
    ]


def _can_compute(text: Any, frame: Any) -> bool:
    if not isinstance(text, str):
        return all(_can_compute(part, frame) for part in text)
    try:
        return column_named(text, frame) is not None or bool(parse(text, frame.columns, ""))
    except InputError:
        return False
