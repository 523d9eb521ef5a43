"""The prior mean of each unit, on the link scale: offset + basis · b."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from ebayes.data.bars import CALLS, Bar, split_bars
from ebayes.data.basis import orthonormalizer
from ebayes.data.formula import INTERCEPT, Terms, build_terms, has_offset, side_formulas
from ebayes.data.rows import Rows
from ebayes.data.spread import SpreadDesign, spread_design
from ebayes.numerics.arrays import ALL, PRODUCT_ROWS, Array, Mask, Positions, Selection, blocks
from ebayes.numerics.grams import WIDE
from ebayes.terms.placed import BaseTerm, Placed

Recipe: TypeAlias = Callable[[Rows], tuple[Array, Array]]
"""Gives the offset and the model matrix of any rows. A 0-d offset serves every unit."""


@dataclass(frozen=True)
class Design:
    """Kernels work on `basis`, whose columns are orthogonal with a mean square of one.

    That keeps them accurate whatever the covariates' units. The user's coefficients are
    `to_coef @ b`.
    """

    offset: Array
    basis: Array
    to_coef: Array
    names: tuple[str, ...]
    recipe: Recipe | None
    constant: bool = False  # the basis is one column of ones
    levels: tuple[Placed, ...] = ()
    """The grouping terms, whose effects are added to that mean."""
    notes: tuple[str, ...] = ()
    predictors: Mapping[str, SpreadDesign] = field(default_factory=dict)
    """Those of `zero=` and `dispersion=`; and of `spread=`, if the design `is_latent`."""
    terms: Terms = INTERCEPT
    """Those of its formula."""
    has_offset: bool = False
    """Whether its formula has an offset() beside any coefficients."""
    kept: dict[str, Any] = field(default_factory=dict, init=False, compare=False, repr=False)
    """What a fit has worked out from the design alone, for refits to other data."""

    @property
    def is_latent(self) -> bool:
        """Whether only the engine for levels can fit it."""
        return bool(self.levels) or self.has_offset

    @property
    def size(self) -> int:
        return len(self.names)

    def predictor(self, coef: Array, units: Selection = ALL) -> Array:
        """The means under each row of `coef`; broadcasts to (rows of coef, units)."""
        offset = self.offset[units] if self.offset.ndim else self.offset
        return offset + (coef if self.constant else coef @ self.basis[units].T)

    def leverage(self, coef_cov: Array, units: Selection = ALL) -> Array:
        """The variance of `predictor` under each of a stack of covariances."""
        if self.constant:
            return coef_cov[:, 0]
        columns = self.basis[units].T
        return np.asarray(np.einsum("jpi,pi->ji", coef_cov @ columns, columns))

    def coefficients(self, coef: Array) -> dict[str, float]:
        return dict(zip(self.names, self.to_coef.dot(coef).tolist(), strict=True))

    def coef_se(self, cov: Array) -> Array:
        return np.asarray(np.sqrt(self.to_coef.dot(cov).dot(self.to_coef.T).diagonal()))

    def described(self, coef: Array, cov: Array) -> dict[str, Any]:
        """The coefficients and their errors, as `Fit.prior` has them."""
        se = self.coef_se(cov).tolist()
        return {"coef": self.coefficients(coef), "coef_se": dict(zip(self.names, se, strict=True))}

    def in_basis(self, to_coef: Array) -> "Design":
        """The same means, with coefficients that another `to_coef` turns into the user's."""
        change = np.linalg.solve(self.to_coef, to_coef)
        return replace(self, basis=self.basis @ change, to_coef=to_coef, constant=False)

    def for_rows(self, rows: Rows) -> "Design":
        assert self.recipe is not None
        offset, matrix = self.recipe(rows)
        levels = tuple(level.for_rows(rows) for level in self.levels)
        predictors = {name: side.for_rows(rows) for name, side in self.predictors.items()}
        basis = matrix @ self.to_coef
        return replace(self, offset=offset, basis=basis, levels=levels, predictors=predictors)

    def take(self, at: Positions) -> "Design":
        return replace(
            self,
            offset=self.offset[at] if self.offset.ndim else self.offset,
            basis=self.basis[at],
            levels=tuple(level.take(at) for level in self.levels),
            predictors={k: replace(v, matrix=v.matrix[at]) for k, v in self.predictors.items()},
        )

    def followed_by(self, other: "Design") -> "Design":
        """With the rows of another, which has all its groups."""
        pairs = zip(self.levels, other.levels, strict=True)
        return replace(
            self,
            offset=np.r_[self.offset, other.offset] if self.offset.ndim else self.offset,
            basis=np.vstack([self.basis, other.basis]),
            levels=tuple(second.after(first) for first, second in pairs),
            predictors={
                name: replace(side, matrix=np.vstack([side.matrix, other.predictors[name].matrix]))
                for name, side in self.predictors.items()
            },
        )


def known_design(offset_of: Callable[[Rows], Array], rows: Rows) -> Design:
    return replace(fixed_design(offset_of(rows)), recipe=partial(_offset_alone, offset_of))


def fixed_design(offset: Array) -> Design:
    """A known mean for these units only."""
    return Design(offset, np.empty((len(offset), 0)), np.empty((0, 0)), (), None)


def _offset_alone(offset_of: Callable[[Rows], Array], rows: Rows) -> tuple[Array, Array]:
    return offset_of(rows), np.empty((len(rows), 0))


def formula_design(
    formula: str, rows: Rows, informative: Mask, options: Mapping[str, Any]
) -> Design:
    """Terms find what else they need, such as a map, among the model's `options`."""
    design = _of_mean(formula, rows, informative, options)
    predictors = {
        name: spread_design(text, rows, informative, name)
        for name, text in side_formulas(options).items()
        if name != "spread" or design.is_latent
    }
    return replace(design, predictors=predictors) if predictors else design


def _of_mean(formula: str, rows: Rows, informative: Mask, options: Mapping[str, Any]) -> Design:
    formula, bars = split_bars(formula)
    terms, matrix = build_terms(formula, rows, takes_offsets=True)
    levels = _read_terms(bars, rows, options)
    offset, names, recipe = np.zeros(()), terms.names, partial(terms_alone, terms)
    if has_offset(formula):
        is_offset = np.array([name.startswith("offset(") for name in names])
        names, recipe = tuple(compress(names, ~is_offset)), partial(_with_offsets, terms, is_offset)
        offset, matrix = recipe(rows)
    for level in levels:
        for name, values in level.term.free_columns(rows).items():
            if not _is_spanned(values[informative], matrix[informative]):
                recipe = partial(_with_column, recipe, level.term, name)
                names, matrix = (*names, name), np.column_stack([matrix, values])
    if terms.is_intercept and len(names) == 1:
        return Design(offset, matrix, np.ones((1, 1)), terms.names, recipe, True, levels)
    used = matrix if informative.all() else matrix[informative]
    to_coef = orthonormalizer(used, names, rows, "mean")
    if len(names) >= WIDE and not rows.earlier:
        to_coef = _keeping_zeros(used, names, rows)
    # The matrix is a copy, and may be overwritten. The kernels read it by columns.
    basis = np.array(matrix, order="F", copy=None if matrix.flags.writeable else True)
    for at in blocks(len(basis), budget=PRODUCT_ROWS):
        basis[at] = to_coef.T.dot(basis[at].T).T
    return Design(
        offset,
        basis,
        to_coef,
        names,
        recipe,
        levels=levels,
        notes=terms.notes,
        terms=terms,
        has_offset=bool(offset.ndim),
    )


def _with_offsets(terms: Terms, is_offset: Mask, rows: Rows) -> tuple[Array, Array]:
    matrix = terms.matrix(rows)
    return matrix[:, is_offset].sum(axis=1), matrix[:, ~is_offset]


def _keeping_zeros(matrix: Array, names: tuple[str, ...], rows: Rows) -> Array:
    """The indicators of categories are orthogonal already. Put first, they keep their zeros."""
    order = np.argsort(np.count_nonzero(matrix, axis=0), kind="stable")
    to_coef = np.empty((len(names),) * 2)
    to_coef[order] = orthonormalizer(matrix[:, order], tuple(names[j] for j in order), rows, "mean")
    return to_coef


def _is_spanned(values: Array, matrix: Array) -> bool:
    gaps, values = matrix - matrix.mean(axis=0), values - values.mean()
    gaps /= np.maximum(np.linalg.norm(gaps, axis=0), 1e-300)
    left = values - gaps @ np.linalg.lstsq(gaps, values)[0]
    return bool(np.linalg.norm(left) < 1e-7 * np.linalg.norm(values))


def _with_column(recipe: Recipe, term: BaseTerm, name: str, rows: Rows) -> tuple[Array, Array]:
    offset, matrix = recipe(rows)
    if rows.without_effects and not term.is_curve and not set(term.factors) <= set(rows.frame):
        raise rows.error(f"The trend of {term.key} needs its column {name!r}. Pass it in `data=`.")
    return offset, np.column_stack([matrix, term.free_columns(rows)[name]])


def _read_terms(bars: list[Bar], rows: Rows, options: Mapping[str, Any]) -> tuple[Placed, ...]:
    """Plain ones first, and of those the largest, which is the order of their elimination."""
    by_key: dict[str, list[Bar]] = {}
    for bar in sorted(bars, key=lambda bar: bool(bar.kind)):
        by_key.setdefault(bar.key, []).append(bar)
    levels = [CALLS[same[0].kind].read(same, rows, options) for same in by_key.values()]
    return tuple(
        sorted(levels, key=lambda level: -level.is_plain * len(level.labels) * len(level.names))
    )


def terms_alone(terms: Terms, rows: Rows) -> tuple[Array, Array]:
    return np.zeros(()), terms.matrix(rows)
