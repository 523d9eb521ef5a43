"""Model matrices from formulas such as "~ x + C(region)", through formulaic."""

import ast
import re
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import expansion, expressions, limits
from ebayes.data.bars import split_bars
from ebayes.data.errors import InputError, unknown
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array

FUNCTIONS = ("C", "I", "center", "scale", "poly", "bs", "cr", *expressions.FUNCTIONS)


@dataclass(frozen=True)
class Terms:
    """A formula with the levels and scalings that it learned from its first table."""

    names: tuple[str, ...]
    spec: Any = None  # None is the intercept alone, which needs no table
    columns: tuple[str, ...] = ()
    argument: str = "mean"

    def matrix(self, rows: Rows) -> Array:
        if self.spec is None:
            return np.broadcast_to(1.0, (len(rows), 1))
        for column in self.columns:
            if expressions.column_named(column, rows.frame) is None:
                raise rows.error(
                    f"`{self.argument}=` needs the column {column!r}. Pass it in `data=`."
                )
        return _materialize(self.spec, rows, self.columns, self.argument)[0]


def is_formula(value: object) -> bool:
    return isinstance(value, str) and "~" in value


def has_levels(mean: Any) -> bool:
    return is_formula(mean) and bool(split_bars(mean)[1])


def columns_of(
    formula: str | None, rows: Rows, labels: bool = True, argument: str = "mean"
) -> tuple[str, ...]:
    """The columns that a formula reads, with or without those that only label its groups."""
    if formula is None or formula.replace(" ", "") == "~1":
        return ()
    plain, bars = split_bars(formula)
    formulas = [plain, *(f"~ {bar.slopes}" for bar in bars)]
    found = [name for own in formulas for name in _parse(own, rows, argument)[1]]
    times = [bar.along for bar in bars if bar.kind not in ("", "spatial")]
    groups = [name for bar in bars for name in bar.factors or (bar.along,)]
    for name in (*groups, *times) if labels else ():
        if expressions.column_named(name, rows.frame) is None:
            raise unknown("column", name, rows.frame.columns, rows.about("mean"))
        found.append(name)
    return tuple(dict.fromkeys(found))


def build_terms(formula: str, rows: Rows, argument: str = "mean") -> tuple[Terms, Array]:
    if formula.replace(" ", "") == "~1":
        terms = Terms(("Intercept",))
        return terms, terms.matrix(rows)
    parsed, columns = _parse(formula, rows, argument)
    matrix, spec = _materialize(parsed, rows, columns, argument)
    return Terms(tuple(spec.column_names), spec, columns, argument), matrix


def _parse(formula: str, rows: Rows, argument: str) -> tuple[Any, tuple[str, ...]]:
    import formulaic

    place = rows.about(argument)
    left, _, right = formula.partition("~")
    if left.strip():
        raise InputError(f"{place}: a formula has no left side here. Write '~{right}'.")
    limits.check(place, len(right), limits.FORMULA_CHARACTERS, "characters", "Shorten it.")
    try:
        size = 1 + expansion.columns(right, partial(_width, rows, place))
        cure = "Use fewer terms, merge categories, or give `by=` instead."
        limits.check(place, size, limits.FORMULA_COLUMNS, "columns", cure)
        limits.check(place, size * len(rows), limits.FORMULA_CELLS, "cells", cure)
        parsed = formulaic.Formula(right)
        factors = [factor for term in parsed for factor in term.factors]
    except InputError:
        raise
    except (
        formulaic.errors.FormulaicError,
        AttributeError,
        SyntaxError,
        TypeError,
        ValueError,
        RecursionError,
        MemoryError,
    ):
        raise InputError(
            f"{place}: cannot read the formula {formula!r}. Write it as in '~ x + C(region)'."
        ) from None
    columns: dict[str, None] = {}
    for factor in factors:
        if factor.eval_method.value == "python":
            variables = expressions.parse(factor.expr, rows.frame.columns, place, FUNCTIONS)[1]
            columns.update(dict.fromkeys(variables.values()))
        elif factor.eval_method.value == "lookup":
            if rows.frame.columns.empty:
                raise InputError(f"{place} needs the column {factor.expr!r}. Pass it in `data=`.")
            if expressions.column_named(factor.expr, rows.frame) is None:
                raise unknown("column", factor.expr, rows.frame.columns, place)
            _refuse_stray_text(rows, factor.expr)
            columns[factor.expr] = None
    return parsed, tuple(columns)


def _width(rows: Rows, place: str, factor: str) -> float:
    """How many columns a factor brings: one, its categories, or the size of its spline."""
    if expressions.column_named(factor, rows.frame) is not None:
        _refuse_stray_text(rows, factor)
        values = rows.series("mean", factor)
        return max(1, values.nunique() - 1) if values.dtype.kind == "O" else 1
    if factor.isidentifier() or factor == ".":
        return 1
    tree, variables = expressions.parse(factor, rows.frame.columns, place, FUNCTIONS)
    width = 1.0
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        sizes = [
            *call.args[1:],
            *(k.value for k in call.keywords if not str(k.arg).endswith("bound")),
        ]
        if ast.unparse(call.func) in ("poly", "bs", "cr"):
            if not all(isinstance(size, ast.Constant | ast.List | ast.Tuple) for size in sizes):
                raise InputError(f"{place}: give the size of {factor} as a plain number.")
            numbers = (len(s.elts) if hasattr(s, "elts") else getattr(s, "value", 1) for s in sizes)
            width *= max([3, *(min(n, 1e18) for n in numbers if not isinstance(n, str))])
        elif ast.unparse(call.func) == "C" and call.args:
            inner = re.sub(
                r"_quoted_\d+", lambda m: f"`{variables[m[0]]}`", ast.unparse(call.args[0])
            )
            width *= max(1, rows.series("mean", inner).nunique() - 1)
    return width


def _refuse_stray_text(rows: Rows, column: str) -> None:
    """One mistyped number would otherwise turn a covariate into categories."""
    values = rows.series("mean", column)
    if values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        numeric = pd.to_numeric(pd.Series(distinct), errors="coerce").notna().to_numpy()[codes]
        if numeric.mean() > 0.5:
            rows.refuse(
                ~numeric & values.notna().to_numpy(),
                lambda i: f"column {column!r} holds {values.iloc[i]!r} among numbers",
                f"Correct it, or write C({column}) if the column holds categories.",
            )


def _materialize(
    spec: Any, rows: Rows, columns: tuple[str, ...], argument: str
) -> tuple[Array, Any]:
    import formulaic

    arrays = {column: rows.series(argument, column).array for column in columns}
    frame = pd.DataFrame(arrays, range(len(rows)), copy=False)
    missing = frame.isna().to_numpy(dtype=bool)
    rows.refuse(
        np.asarray(missing.any(axis=1)),
        lambda i: f"the covariate {columns[missing[i].argmax()]!r} is missing",
        f"Fill it in, or take it out of `{argument}=`.",
    )
    for column in columns:
        if isinstance(frame[column].dtype, pd.CategoricalDtype):
            frame[column] = frame[column].cat.remove_unused_categories()
        elif frame[column].dtype.kind in "OU":  # formulaic does not know pandas's nullable text
            frame[column] = frame[column].astype(object)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            matrix, spec = _evaluated(spec, frame)
    except (
        formulaic.errors.FormulaicError,
        formulaic.errors.DataMismatchWarning,
        TypeError,
        ValueError,
        ArithmeticError,
        LookupError,
    ) as error:
        place = rows.about(argument)
        for factor in (own for term in getattr(spec, "formula", spec) for own in term.factors):
            if factor.eval_method.value == "python":
                tree, names = expressions.parse(factor.expr, rows.frame.columns, place, FUNCTIONS)
                expressions.refuse_text(tree, names, rows.frame, place)
        raise InputError(
            f"{rows.about(argument)}: {str(error).partition('. They')[0].rstrip('.')}. Check the "
            "formula's columns; new units can only have categories that the fit has seen."
        ) from None
    terms, bad = spec.column_names, ~np.isfinite(matrix)
    rows.refuse(
        np.asarray(bad.any(axis=1)),
        lambda i: f"the term {terms[bad[i].argmax()]} is not finite",
        f"Correct the value, or change `{argument}=`.",
    )
    return matrix, spec


def _evaluated(spec: Any, frame: pd.DataFrame) -> tuple[Array, Any]:
    """A new matrix, and what the formula learned from the table."""
    run = partial(spec.get_model_matrix, context=expressions.NAMESPACE, na_action="ignore")
    terms = list(getattr(spec, "formula", spec))
    if not all(_is_plain(term, frame) for term in terms):
        result = run(frame)
        matrix = result.to_numpy(dtype=float, copy=True)
        return matrix.reshape(len(frame), len(result.columns)), result.model_spec
    # There is nothing to learn from the other rows, which formulaic would copy three times.
    matrix = np.empty((len(frame), len(terms)), order="F")
    for column, term in zip(matrix.T, terms, strict=True):
        column[:] = frame[term.factors[0].expr] if term.degree else 1
    return matrix, run(frame.iloc[:1]).model_spec


def _is_plain(term: Any, frame: pd.DataFrame) -> bool:
    """Whether a term is the intercept, or a column of numbers as it stands."""
    factor, *others = term.factors
    if factor.eval_method.value == "lookup":
        return not others and frame[factor.expr].dtype.kind in "fiu"
    return not others and factor.expr == "1"
