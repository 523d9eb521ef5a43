"""Grouping terms that the data cannot fit, and labels that may not mean what the formula says."""

from collections.abc import Callable
from itertools import permutations

import numpy as np

from ebayes.core.model import Model
from ebayes.data.basis import orthonormalizer
from ebayes.data.codes import crossed, first_rows
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.numerics.arrays import ALL, Array, Positions


def check_levels(model: Model) -> None:
    """A design that has passed is not checked again for other outcomes in the same rows."""
    single = model.size is not None and model.support[1] == 1 and bool(model.size.max() <= 1)
    kind = single, model.prior.has_spread, model.likelihood.noise, model.informative.tobytes()
    if model.design.kept.get("checked") != kind:
        _check_levels(model, single)
        model.design.kept["checked"] = kind


def _check_levels(model: Model, single: bool) -> None:
    """Whether the rows are `single` trials."""
    rows, used = model.rows, ALL if model.informative.all() else model.informative
    if single and model.prior.has_spread:
        raise rows.error(
            f"Rows of one trial cannot show the spread of a {model.prior.name} prior. Leave out "
            "`prior=`, and group them with a term such as (1 | group) in `mean=`."
        )
    own_spread = model.likelihood.noise or single or model.prior.has_spread
    for number, level in enumerate(levels := model.design.levels):
        codes, names = level.codes[used], level.names
        sizes = level.sizes if used is ALL else np.bincount(codes)
        term = f"The term for {level.key} in `mean=`"
        if (groups := np.count_nonzero(sizes)) < 2:
            raise rows.error(f"{term} has one group with data, and so no spread. Drop the term.")
        if not level.is_plain:  # its ties tell it from other terms, and from the rows
            _check_apart(model, codes, sizes, term)
            continue
        if own_spread and sizes.max() == 1:
            raise rows.error(
                f"{term} has one row in each group, so its effects cannot be told from the rows' "
                "own variation. Drop the term, or name a column that several rows share."
            )
        if model.likelihood.noise_parameter and groups * len(names) >= len(codes):
            raise rows.error(
                f"{term} has {groups * len(names):,} effects for {len(codes):,} records, which "
                "leaves nothing to show the noise. Drop a slope."
            )
        values = level.values[used]
        if names != ["Intercept"]:
            orthonormalizer(values, tuple(f"{name} | {level.key}" for name in names), rows, "mean")
        for name, column in zip(names, values.T, strict=True):
            if name != "Intercept" and "Intercept" in names and _is_steady(column, codes):
                raise rows.error(
                    f"{term} has a slope on {name}, which never varies within a group. Keep it "
                    f"among the covariates only, as in '~ {name} + (1 | {level.key})'."
                )
        if "Intercept" in names:
            _check_apart(model, codes, sizes, term)
        for other in levels[:number]:
            alike = len(other.labels) == len(level.labels) and set(names) & set(other.names)
            if alike and np.array_equal(other.codes, level.codes):
                raise rows.error(f"{term} has the same groups as that for {other.key}. Drop one.")


def check_finite_variances(model: Model) -> None:
    """If no group has both outcomes, the likelihood rises for ever with their variance."""
    if model.size is None or model.support[1] != 1:
        return
    used = ALL if model.informative.all() else model.informative
    successes, trials = model.likelihood.y[used], model.size[used]
    for level in model.design.levels:
        if not level.is_plain or "Intercept" not in level.names:
            continue
        codes = level.codes[used]
        events, total = np.bincount(codes, successes), np.bincount(codes, trials)
        if total.max() > 1 and np.all((events == 0) | (events == total)):
            raise model.rows.error(
                f"Each group of {level.key} has only successes or only failures, so their variance "
                "has no finite estimate. The outcome belongs to the whole group: give each group "
                "one row, and drop the term."
            )


def _is_steady(values: Array, codes: Positions) -> bool:
    """Whether they are the same throughout each group."""
    if len(codes) > 2000 and not _is_steady(values[:1000], codes[:1000]):
        return False
    last = np.empty(codes.max() + 1)
    last[codes] = values
    return np.array_equal(last[codes], values)


def _check_apart(model: Model, codes: Positions, sizes: Positions, term: str) -> None:
    design = model.design
    if (groups := np.count_nonzero(sizes)) <= design.size:
        sums = np.array(
            [np.bincount(codes, column) for column in design.basis[model.informative].T]
        )
        if (sums**2 / np.maximum(sizes, 1)).sum() > (groups - 1e-6) * len(codes):
            raise model.rows.error(
                f"{term} repeats covariates that already give each group its own mean. "
                "Drop one or the other."
            )


def reuse_notes(model: Model, fitted: Callable[[], Derivatives]) -> tuple[str, ...]:
    """Labels such as 1, 2, 3 in every school, where the residuals cluster by school and label."""
    for inner, outer in permutations((level for level in model.design.levels if level.is_plain), 2):
        is_few = len(inner.labels) <= min(50, len(outer.labels))
        if not is_few or len(inner.term.factors + outer.term.factors) > 2:
            continue
        cell = crossed([outer.codes, inner.codes])
        count, first = cell.max() + 1, first_rows(cell)
        covered = any(len(level.labels) == count for level in model.design.levels)
        if covered or 2 * count > len(cell):
            continue
        # Numbered afresh, each parent has the first few labels and no gaps.
        parent, place = outer.codes[first], np.argsort(np.argsort(inner.labels.astype(str)))
        each = np.bincount(parent)
        serial = np.bincount(parent, place[inner.codes[first]]) == each * (each - 1) / 2
        spare = count - len(outer.labels) - len(inner.labels) + 1
        if spare <= 0 or not serial.all():
            continue
        _, score, weight, _ = fitted()
        squares = np.bincount(cell, score) ** 2 / np.maximum(np.bincount(cell, weight), 1e-300)
        if squares.sum() > count + 2 * np.sqrt(2 * count) - len(outer.labels) / 2:
            return (
                f"The labels of {inner.key} come back in each {outer.key}, and are taken as the "
                f"same groups there, but the data differ by both together. If they are numbered "
                f"within {outer.key}, write (1 | {outer.key}/{inner.key}).",
            )
    return ()
