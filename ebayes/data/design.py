"""The prior mean of each unit, on the link scale: offset + basis · b."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ebayes.data.aliasing import DEPENDENT
from ebayes.data.bars import split_bars
from ebayes.data.clock import Clock
from ebayes.data.errors import counted
from ebayes.data.formula import Terms, build_terms
from ebayes.data.grouping import Grouping, read_groupings
from ebayes.data.rows import Rows
from ebayes.data.structures import Periods
from ebayes.numerics.arrays import ALL, PRODUCT_ROWS, Array, Mask, Selection, blocks
from ebayes.numerics.grams import WIDE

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
    levels: tuple[Grouping, ...] = ()
    """The grouping terms, whose effects are added to that mean."""
    notes: tuple[str, ...] = ()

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
        return dict(zip(self.names, (self.to_coef @ coef).tolist(), strict=True))

    def described(self, coef: Array, cov: Array) -> dict[str, Any]:
        """The coefficients and their errors, as `Fit.prior` has them."""
        se = np.sqrt(np.diag(self.to_coef @ cov @ self.to_coef.T)).tolist()
        return {"coef": self.coefficients(coef), "coef_se": dict(zip(self.names, se, strict=True))}

    def in_basis(self, to_coef: Array) -> "Design":
        """The same means, with coefficients that another `to_coef` turns into the user's."""
        change = np.linalg.solve(self.to_coef, to_coef)
        return replace(self, basis=self.basis @ change, to_coef=to_coef, constant=False)

    def for_rows(self, rows: Rows) -> "Design":
        assert self.recipe is not None
        offset, matrix = self.recipe(rows)
        levels = tuple(level.for_rows(rows) for level in self.levels)
        return replace(self, offset=offset, basis=matrix @ self.to_coef, levels=levels)


def known_design(offset_of: Callable[[Rows], Array], rows: Rows) -> Design:
    return replace(fixed_design(offset_of(rows)), recipe=partial(_offset_alone, offset_of))


def fixed_design(offset: Array) -> Design:
    """A known mean for these units only."""
    return Design(offset, np.empty((len(offset), 0)), np.empty((0, 0)), (), None)


def _offset_alone(offset_of: Callable[[Rows], Array], rows: Rows) -> tuple[Array, Array]:
    return offset_of(rows), np.empty((len(rows), 0))


def formula_design(
    formula: str, rows: Rows, informative: Mask, neighbours: Mapping[str, Any] | None = None
) -> Design:
    formula, bars = split_bars(formula)
    (terms, matrix), levels = build_terms(formula, rows), read_groupings(bars, rows, neighbours)
    zero, names, recipe = np.zeros(()), terms.names, partial(terms_alone, terms)
    for own in (level.structure for level in levels if level.series is None):
        # A walk of the second order leaves its trend free, so that is fitted as a covariate.
        if isinstance(own, Periods) and own.kind == "rw2":
            wider = partial(_with_trend, recipe, own.clock)
            if not _is_spanned(own.clock.steps(rows)[informative], matrix[informative]):
                names, recipe, matrix = (*names, own.clock.column), wider, wider(rows)[1]
    if terms.is_intercept and len(names) == 1:
        return Design(zero, matrix, np.ones((1, 1)), terms.names, recipe, True, levels)
    used = matrix if informative.all() else matrix[informative]
    to_coef = orthonormalizer(used, names, rows, "mean")
    if len(names) >= WIDE and not rows.earlier:
        to_coef = _keeping_zeros(used, names, rows)
    # The matrix is a copy, and may be overwritten. The kernels read it by columns.
    basis = np.require(matrix, requirements=["F", "W"])
    for at in blocks(len(basis), budget=PRODUCT_ROWS):
        basis[at] = (to_coef.T @ basis[at].T).T
    return Design(zero, basis, to_coef, names, recipe, levels=levels, notes=terms.notes)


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


def _with_trend(recipe: Recipe, clock: Clock, rows: Rows) -> tuple[Array, Array]:
    """The time itself; for dates, the periods since the first."""
    (offset, matrix), steps = recipe(rows), clock.steps(rows)
    return offset, np.column_stack([matrix, steps if clock.unit else clock.times(steps)])


def terms_alone(terms: Terms, rows: Rows) -> tuple[Array, Array]:
    return np.zeros(()), terms.matrix(rows)


def orthonormalizer(matrix: Array, names: tuple[str, ...], rows: Rows, argument: str) -> Array:
    """The T that makes `matrix @ T` a basis; refuses columns that depend on each other."""
    count, size = matrix.shape
    if count < size:
        raise rows.error(
            f"`{argument}=` has {counted(size, 'coefficient')}, but there are only "
            f"{counted(count, 'unit')} with data. Use fewer terms, or add units."
        )
    if not size:
        return np.empty((0, 0))
    gram = np.zeros((size, size))
    for at in blocks(count, budget=PRODUCT_ROWS):
        gram += matrix[at].T @ matrix[at] / count
    length = np.sqrt(np.diag(gram))
    if length.all() and np.linalg.eigvalsh(gram / np.outer(length, length))[0] > 1e-3:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(gram).T), dtype=float)
    triangle = np.linalg.qr(matrix, mode="r") / np.sqrt(count)  # slower, but keeps every digit
    length = np.linalg.norm(triangle, axis=0)
    dependent = np.abs(np.diag(triangle)) <= DEPENDENT * length
    if dependent.any():
        j = int(dependent.argmax())
        if length[j] == 0:
            raise rows.error(
                f"The term {names[j]} of `{argument}=` is zero for every unit with data. "
                "Drop the term, or merge that category with another."
            )
        share = np.linalg.solve(triangle[:j, :j], triangle[:j, j]) * length[:j] / length[j]
        partners = ", ".join(names[i] for i in np.flatnonzero(np.abs(share) > 1e-6))
        raise rows.error(
            f"The term {names[j]} of `{argument}=` is collinear with {partners}. Drop one of them."
        )
    return np.asarray(np.linalg.inv(triangle) * np.sign(np.diag(triangle)), dtype=float)
