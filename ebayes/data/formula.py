"""Model matrices from formulas such as "~ x + C(region)"."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import expressions
from ebayes.data.aliasing import Aliased, find_aliased
from ebayes.data.arithmetic import check_calls
from ebayes.data.bars import CALLS, split_bars
from ebayes.data.coding import Product, products_of
from ebayes.data.errors import InputError, unknown
from ebayes.data.factor_kinds import Factor
from ebayes.data.factors import FUNCTIONS, Factors, Learned, bare, name_of
from ebayes.data.rows import Rows
from ebayes.data.syntax import Node, columns_in
from ebayes.data.wilkinson import Outline, check_size, outline_of
from ebayes.numerics.arrays import Array, ones


@dataclass(frozen=True)
class Terms:
    """A formula with the levels and scalings that it learned from its first table."""

    products: tuple[Product, ...] = (Product("Intercept", ()),)
    factors: Mapping[str, Node] = field(default_factory=dict)
    learned: Learned = field(default_factory=Learned)
    argument: str = "mean"
    aliased: Aliased | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(product.name for product in self.products)

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_in(*self.factors.values())

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.aliased is None else (self.aliased.note(self.argument),)

    @property
    def is_intercept(self) -> bool:
        """Whether it is that alone, which needs no table."""
        return self.products == INTERCEPT.products

    def matrix(self, rows: Rows) -> Array:
        if self.is_intercept:
            return ones(len(rows))[:, None]
        for column in self.columns:
            if expressions.column_named(column, rows.frame) is None:
                raise rows.error(
                    f"`{self.argument}=` needs the column {column!r}. Pass it in `data=`."
                )
        reader = Factors(rows, self.argument, self.learned, new=True)
        factors = {alias: reader.factor(node) for alias, node in self.factors.items()}
        matrix = _matrix(self.products, factors, rows, self.argument)
        if self.aliased is not None:
            others = _matrix(self.aliased.products, factors, rows, self.argument)
            self.aliased.refuse_empty_cells(matrix, others, rows)
        return matrix


INTERCEPT = Terms()


def is_formula(value: object) -> bool:
    return isinstance(value, str) and "~" in value


def has_offset(mean: Any) -> bool:
    return is_formula(mean) and bool(re.search(r"(?<![\w.`])offset\s*\(", mean))


def has_levels(mean: Any) -> bool:
    return is_formula(mean) and bool(split_bars(mean)[1])


def factors_of(formula: str | None, rows: Rows, argument: str = "mean") -> list[Node]:
    """Those of a formula and of its slopes."""
    if formula is None:
        return []
    plain, bars = split_bars(formula)
    parts = (plain, *(f"~ {bar.slopes}" for bar in bars))
    outlines = (_checked(part, rows, argument) for part in parts if part.replace(" ", "") != "~1")
    return [node for outline in outlines for node in outline.factors.values()]


def times_of(formula: str | None) -> list[str]:
    """The columns that terms are called on, other than those of areas."""
    bars = split_bars(formula or "")[1]
    return [name for bar in bars if not CALLS[bar.kind].is_map for name in bar.columns]


def columns_of(
    formula: str | None, rows: Rows, labels: bool = True, argument: str = "mean"
) -> tuple[str, ...]:
    """The columns that a formula reads, with or without those that only label its groups."""
    names = [*columns_in(*factors_of(formula, rows, argument))]
    groups = [name for bar in split_bars(formula or "")[1] for name in bar.factors or bar.columns]
    for name in (*groups, *times_of(formula)) if labels else ():
        if expressions.column_named(name, rows.frame) is None:
            raise unknown("column", name, rows.frame.columns, rows.about("mean"))
        names.append(name)
    return tuple(dict.fromkeys(names))


def side_formulas(options: Mapping[str, Any]) -> dict[str, str]:
    """Those of a model beside its mean."""
    given = {name: options.get(name) for name in ("zero", "dispersion", "spread")}
    return {name: str(formula) for name, formula in given.items() if is_formula(formula)}


def with_kinds(rows: Rows, mean: str | None, options: Mapping[str, Any]) -> Rows:
    """With the types of the formulas' columns decided, for every part of the table alike."""
    names = [*columns_of(mean, rows, labels=False)]
    names += [name for name in times_of(mean) if expressions.column_named(name, rows.frame)]
    for argument, formula in side_formulas(options).items():
        names += columns_of(formula, rows, False, argument)
    return replace(rows, kinds={name: rows.kind(name) for name in names})


def build_terms(
    formula: str,
    rows: Rows,
    argument: str = "mean",
    full_rank: bool = True,
    takes_offsets: bool = False,
) -> tuple[Terms, Array]:
    """The slopes of a grouping term have a prior, and so need not be of `full_rank`."""
    if formula.replace(" ", "") == "~1":
        return INTERCEPT, INTERCEPT.matrix(rows)
    outline, learned = _checked(formula, rows, argument), Learned(rows.earlier)
    offsets = {alias for alias, node in outline.factors.items() if node.argument_of("offset")}
    is_crossed = (
        len(t.factors) > 1 and offsets & {f.expr for f in t.factors} for t in outline.terms
    )
    if offsets and (not takes_offsets or any(is_crossed)):
        raise InputError(
            f"{rows.about(argument)}: offset() is added to a model's mean as a term of its own, "
            "as in '~ x + offset(log(t))'. Move it there."
        )
    reader, factors, widths = Factors(rows, argument, learned, new=False), {}, {}
    for alias, node in outline.factors.items():
        if (column := bare(node).column) is not None:
            _refuse_stray_text(rows, column)
        factors[alias] = reader.factor(node)
        widths[alias] = factors[alias].width
        check_size(f"{rows.about(argument)}, {name_of(node)}", outline.size(widths), len(rows))
    products = products_of(outline, factors, full_rank)
    matrix, aliased = _matrix(products, factors, rows, argument), None
    if full_rank and (aliased := find_aliased(products, factors, matrix)):
        kept = [product not in aliased.products for product in products]
        products, matrix = tuple(compress(products, kept)), np.asfortranarray(matrix[:, kept])
    return Terms(products, outline.factors, learned, argument, aliased), matrix


def _checked(formula: str, rows: Rows, argument: str) -> Outline:
    place, known = rows.about(argument), rows.frame.columns
    outline = outline_of(formula, place, rows.earlier)
    for name in _columns_in(outline, place):
        if not len(known):
            raise InputError(f"{place} needs the column {name!r}. Pass it in `data=`.")
        if expressions.column_named(name, known) is None:
            raise unknown("column", name, known, place)
    return outline


@lru_cache(256)
def _columns_in(outline: Outline, place: str) -> tuple[str, ...]:
    """Refuses any function that is not listed."""
    for node in outline.factors.values():
        check_calls(node, place, FUNCTIONS)
    return columns_in(*outline.factors.values())


def _refuse_stray_text(rows: Rows, column: str) -> None:
    """One mistyped number would otherwise turn a covariate into categories."""
    if rows.earlier or rows.kind(column).role != "category":
        return
    values = rows.series("mean", column)
    if values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        numeric = pd.notna(pd.to_numeric(np.asarray(distinct, object), errors="coerce"))[codes]
        if numeric.mean() > 0.5:
            rows.refuse(
                ~numeric & values.notna().to_numpy(),
                lambda i: f"column {column!r} holds {values.iloc[i]!r} among numbers",
                f"Correct it, or write C({column}) if the column holds categories.",
            )


def _matrix(
    products: tuple[Product, ...], factors: Mapping[str, Factor], rows: Rows, argument: str
) -> Array:
    matrix = np.empty((len(rows), len(products)), order="F")
    with np.errstate(all="ignore"):
        for column, product in zip(matrix.T, products, strict=True):
            product.fill(column, factors)
    if (is_finite := np.isfinite(matrix)).all():
        return matrix
    bad = ~is_finite
    rows.refuse(
        np.asarray(bad.any(axis=1)),
        lambda i: f"the term {products[bad[i].argmax()].name} is not finite",
        f"Correct the value, or change `{argument}=`.",
    )
    return matrix
