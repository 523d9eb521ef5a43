"""What Stein's rule shrinks towards.

Every target is offset + Xb with b = (Z′X)⁻¹Z′(x − offset), and costs one degree of freedom for
each column of X. Z is X times weights for least squares, and a column of ones for a ratio.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.basis import orthonormalizer
from ebayes.data.errors import InputError, check_choice, check_switch
from ebayes.data.formula import Terms, build_terms, is_formula
from ebayes.data.labels import positions
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask
from ebayes.terms.design import Design


@dataclass(frozen=True)
class Target:
    """A target for `fit(model, "james-stein", target=...)`; a list of them covers several groups.

    Parameters
    ----------
    mean
        A formula, fitted by least squares (`"~ 1"`, the default, is a mean); or given values on
        the scale of the estimates, as a number, an array or a column.
    ratio
        In place of `mean`: a column s, for the target s·Σx/Σs.
    weights
        For a formula: `"precision"`, `"equal"`, or a column or array of weights.
    where
        The rows that this target serves, as a condition such as `"axles >= 6"` or a Boolean
        array. In a list, one target may leave it out and serve the remaining rows.
    by
        A column whose groups are each fitted apart. They still share one shrinkage factor.
    standardized
        Fit the values divided by their standard errors, such as √(n + ½) times an angle.
    """

    mean: Any = None
    _: KW_ONLY
    ratio: Any = None
    weights: Any = "precision"
    where: Any = None
    by: Any = None
    standardized: bool = False

    def __post_init__(self) -> None:
        check_switch("standardized", self.standardized)
        if self.mean is not None and self.ratio is not None:
            raise InputError("A target has a mean or a ratio, not both. Leave one out.")
        fitted = self.ratio is None and (self.mean is None or is_formula(self.mean))
        if not fitted and not _is(self.weights, "precision"):
            raise InputError("A target's weights are for a formula. Leave them out, or give one.")


@dataclass(frozen=True)
class Scale:
    """How a model's rows look on the scale where the rule works."""

    se: Callable[[Rows], Array]
    given: Callable[[Rows, Array], Array]
    """Carries values there from the scale of the estimates."""


@dataclass(frozen=True)
class _Block:
    """One target in one of its groups."""

    index: int
    group: Hashable
    terms: Terms | None


def read_targets(value: Any) -> list[Target]:
    """Targets from a `Target`, a mapping of its arguments, a list of those, or a bare mean."""
    several = isinstance(value, list | tuple) and any(
        isinstance(item, Target | Mapping) for item in value
    )
    targets = []
    for item in value if several else [value]:
        if isinstance(item, Mapping):
            for key in item:
                check_choice("key", key, [field.name for field in fields(Target)], "`target=`")
            targets.append(Target(**item))
        else:
            targets.append(item if isinstance(item, Target) else Target(item))
    return targets


def build_target(
    targets: Sequence[Target],
    rows: Rows,
    informative: Mask,
    scale: Scale,
    weigh: Callable[[Array], Array],
) -> tuple[Design, Array]:
    """The design and its Z. `weigh` multiplies a matrix by the sampling precision."""
    owner, blocks, names = _owners(targets, rows), [], []
    for index, target in enumerate(targets):
        mine = np.flatnonzero(owner == index)
        keys = _keys(target, rows)[mine]
        for group in keys.unique():
            terms, term_names = None, ["ratio"] if target.ratio is not None else []
            if target.ratio is None and (target.mean is None or is_formula(target.mean)):
                part = rows.take(mine[keys == group])
                terms = build_terms(target.mean or "~ 1", part, "target")[0]
                term_names = list(terms.names)
            prefix = f"target {index + 1}: " * (len(targets) > 1)
            names += [prefix + f"{group}: " * (target.by is not None) + name for name in term_names]
            blocks.append(_Block(index, group, terms))

    recipe = partial(_matrices, targets, blocks, scale)
    offset, matrix = recipe(rows)
    to_coef = orthonormalizer(matrix[informative], tuple(names), rows, "target")
    instruments, start = np.zeros_like(matrix), 0
    for block, inside in zip(blocks, _members(targets, blocks, rows), strict=True):
        target = targets[block.index]
        width = len(block.terms.names) if block.terms else int(target.ratio is not None)
        columns = slice(start, start := start + width)
        used = inside & informative
        instruments[:, columns] = _instruments(target, matrix[:, columns], rows, used, scale, weigh)
    notes = tuple(note for block in blocks if block.terms for note in block.terms.notes)
    design = Design(offset, matrix @ to_coef, to_coef, tuple(names), recipe, notes=notes)
    return design, instruments


def _matrices(
    targets: Sequence[Target], blocks: list[_Block], scale: Scale, rows: Rows
) -> tuple[Array, Array]:
    offset, columns = np.zeros(len(rows)), [np.empty((len(rows), 0))]
    members = _members(targets, blocks, rows)
    rows.refuse(
        ~np.any(members, axis=0),
        lambda _: "the fitted target has no group for this unit",
        "Use a group that the fit has seen.",
    )
    for block, inside in zip(blocks, members, strict=True):
        target, part = targets[block.index], rows.take(np.flatnonzero(inside))
        if block.terms is None and target.ratio is None:
            offset[inside] = scale.given(part, part.finite("target", target.mean))
            continue
        matrix = np.zeros((len(rows), len(block.terms.names) if block.terms else 1))
        if len(part) and block.terms:
            matrix[inside] = block.terms.matrix(part)
        elif len(part):
            matrix[inside, 0] = part.finite("ratio", target.ratio)
        if target.standardized:
            matrix[inside] *= _finite_se(rows, inside, scale)[:, None]
        columns.append(matrix)
    return offset, np.hstack(columns)


def _instruments(
    target: Target,
    matrix: Array,
    rows: Rows,
    used: Mask,
    scale: Scale,
    weigh: Callable[[Array], Array],
) -> Array:
    by_precision = _is(target.weights, "precision")
    if target.ratio is None and by_precision:
        return weigh(matrix)
    weight = used.astype(float)
    if not by_precision and not _is(target.weights, "equal"):
        part = rows.take(np.flatnonzero(used))
        given = weight[used] = part.finite("weights", target.weights)
        part.refuse(given < 0, lambda _: "the weight is negative", "Check the target's weights.")
    if target.standardized:
        weight[used] /= _finite_se(rows, used, scale) ** (1 if target.ratio is not None else 2)
    return weight[:, None] if target.ratio is not None else weight[:, None] * matrix


def _finite_se(rows: Rows, inside: Mask, scale: Scale) -> Array:
    se = scale.se(rows)
    rows.refuse(
        inside & ~(np.isfinite(se) & (se > 0)),
        lambda _: "a standardized target needs this unit's error, finite and above zero",
        "Give it, or use a target that is not standardized.",
    )
    return se[inside]


def _members(targets: Sequence[Target], blocks: list[_Block], rows: Rows) -> list[Mask]:
    owner, members = _owners(targets, rows), []
    for index, target in enumerate(targets):
        groups = [block.group for block in blocks if block.index == index]
        at = positions(groups, _keys(target, rows))
        members += [(owner == index) & (at == number) for number in range(len(groups))]
    return members


def _keys(target: Target, rows: Rows) -> "pd.Index[Any]":
    return pd.Index(np.zeros(len(rows))) if target.by is None else rows.keys("target", target.by)


def _owners(targets: Sequence[Target], rows: Rows) -> Any:
    """Which target serves each row."""
    rest = [index for index, target in enumerate(targets) if target.where is None]
    if len(rest) > 1:
        raise InputError("`target=`: give every target a where, except one for the remaining rows.")
    owner = np.full(len(rows), -1)
    for index, target in enumerate(targets):
        if target.where is not None:
            chosen = rows.condition("where", target.where)
            rows.refuse(
                chosen & (owner >= 0),
                lambda _: "two targets claim this unit",
                "Make their conditions exclude each other.",
            )
            owner[chosen] = index
    if rest:
        return np.where(owner < 0, rest[0], owner)
    rows.refuse(owner < 0, lambda _: "no target serves this unit", "Add a target without a where.")
    return owner


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word
