"""Model matrices from formulas such as "~ x + C(region)"."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import expressions
from ebayes.data.bars import split_bars
from ebayes.data.coding import Product, products_of
from ebayes.data.errors import InputError, unknown
from ebayes.data.factors import FUNCTIONS, Factor, Factors, Learned, width_of
from ebayes.data.rows import Rows
from ebayes.data.syntax import Column, Node, columns_in
from ebayes.data.wilkinson import Outline, check_size, outline_of
from ebayes.numerics.arrays import Array


@dataclass(frozen=True)
class Terms:
    """A formula with the levels and scalings that it learned from its first table."""

    products: tuple[Product, ...] = (Product("Intercept", ()),)
    factors: Mapping[str, Node] = field(default_factory=dict)
    learned: Learned = field(default_factory=dict)
    argument: str = "mean"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(product.name for product in self.products)

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_in(*self.factors.values())

    @property
    def is_intercept(self) -> bool:
        """Whether it is that alone, which needs no table."""
        return self.products == INTERCEPT.products

    def matrix(self, rows: Rows) -> Array:
        if self.is_intercept:
            return np.broadcast_to(1.0, (len(rows), 1))
        for column in self.columns:
            if expressions.column_named(column, rows.frame) is None:
                raise rows.error(
                    f"`{self.argument}=` needs the column {column!r}. Pass it in `data=`."
                )
        reader = Factors(rows, self.argument, self.learned, new=True)
        factors = {alias: reader.factor(node) for alias, node in self.factors.items()}
        return _matrix(self, factors, rows)


INTERCEPT = Terms()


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
    outlines = (_checked(own, rows, argument) for own in formulas)
    found = [name for outline in outlines for name in columns_in(*outline.factors.values())]
    times = [bar.along for bar in bars if bar.kind not in ("", "spatial")]
    groups = [name for bar in bars for name in bar.factors or (bar.along,)]
    for name in (*groups, *times) if labels else ():
        if expressions.column_named(name, rows.frame) is None:
            raise unknown("column", name, rows.frame.columns, rows.about("mean"))
        found.append(name)
    return tuple(dict.fromkeys(found))


def build_terms(formula: str, rows: Rows, argument: str = "mean") -> tuple[Terms, Array]:
    if formula.replace(" ", "") == "~1":
        return INTERCEPT, INTERCEPT.matrix(rows)
    outline, place = _checked(formula, rows, argument), rows.about(argument)
    reader, factors, widths = Factors(rows, argument, {}, new=False), {}, {}
    for alias, node in outline.factors.items():
        factors[alias] = reader.factor(node)
        widths[alias] = width_of(factors[alias])
        check_size(place, outline.size(widths), len(rows))
    terms = Terms(products_of(outline, factors), outline.factors, reader.learned, argument)
    return terms, _matrix(terms, factors, rows)


def _checked(formula: str, rows: Rows, argument: str) -> Outline:
    place = rows.about(argument)
    outline = outline_of(formula, place)
    for node in outline.factors.values():
        if isinstance(node, Column) and rows.frame.columns.empty:
            raise InputError(f"{place} needs the column {node.name!r}. Pass it in `data=`.")
        expressions.check(node, rows.frame.columns, place, FUNCTIONS)
        if isinstance(node, Column):
            _refuse_stray_text(rows, node.name)
    return outline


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


def _matrix(terms: Terms, factors: Mapping[str, Factor], rows: Rows) -> Array:
    matrix = np.empty((len(rows), len(terms.products)), order="F")
    with np.errstate(all="ignore"):
        for column, product in zip(matrix.T, terms.products, strict=True):
            product.fill(column, factors)
    bad = ~np.isfinite(matrix)
    rows.refuse(
        np.asarray(bad.any(axis=1)),
        lambda i: f"the term {terms.names[bad[i].argmax()]} is not finite",
        f"Correct the value, or change `{terms.argument}=`.",
    )
    return matrix
