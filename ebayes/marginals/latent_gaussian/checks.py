"""Grouping terms that the data cannot fit, and labels that may not mean what the formula says."""

from collections.abc import Callable
from itertools import permutations

import numpy as np

from ebayes.core.model import Model
from ebayes.data.basis import orthonormalizer
from ebayes.data.codes import crossed, first_rows
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.numerics.arrays import Positions


def check_levels(model: Model) -> None:
    rows, used = model.rows, model.informative
    single = model.size is not None and model.support[1] == 1 and model.size.max() <= 1
    if single and model.prior.has_spread:
        raise rows.error(
            f"Rows of one trial cannot show the spread of a {model.prior.name} prior. Leave out "
            "`prior=`, and group them with a term such as (1 | group) in `mean=`."
        )
    own_spread = model.likelihood.noise or single or model.prior.has_spread
    for number, level in enumerate(levels := model.design.levels):
        codes, names = level.codes[used], level.names
        sizes, term = np.bincount(codes), f"The term for {level.key} in `mean=`"
        if (groups := np.count_nonzero(sizes)) < 2:
            raise rows.error(f"{term} has one group with data, and so no spread. Drop the term.")
        if not level.is_plain:  # its ties tell it from other terms, and from the rows
            _check_apart(model, codes, term)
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
        values = level.values if used.all() else level.values[used]
        orthonormalizer(values, tuple(f"{name} | {level.key}" for name in names), rows, "mean")
        steady = (values == values[first_rows(codes)[codes]]).all(axis=0)
        for name in np.array(names)[steady & ("Intercept" in names)]:
            if name != "Intercept":
                raise rows.error(
                    f"{term} has a slope on {name}, which never varies within a group. Keep it "
                    f"among the covariates only, as in '~ {name} + (1 | {level.key})'."
                )
        if "Intercept" in names:
            _check_apart(model, codes, term)
        for other in levels[:number]:
            alike = len(other.labels) == len(level.labels) and set(names) & set(other.names)
            if alike and np.array_equal(other.codes, level.codes):
                raise rows.error(f"{term} has the same groups as that for {other.key}. Drop one.")


def check_finite_variances(model: Model) -> None:
    """If no group has both outcomes, the likelihood rises for ever with their variance."""
    if model.size is None or model.support[1] != 1:
        return
    used = model.informative
    successes, trials = model.likelihood.y[used], model.size[used]
    for level in model.design.levels:
        if not level.is_plain or "Intercept" not in level.names:
            continue
        events, total = (np.bincount(level.codes[used], part) for part in (successes, trials))
        if total.max() > 1 and np.all((events == 0) | (events == total)):
            raise model.rows.error(
                f"Each group of {level.key} has only successes or only failures, so their variance "
                "has no finite estimate. The outcome belongs to the whole group: give each group "
                "one row, and drop the term."
            )


def _check_apart(model: Model, codes: Positions, term: str) -> None:
    sizes, design = np.bincount(codes), model.design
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
        if len(inner.labels) > 50 or len(inner.term.factors + outer.term.factors) > 2:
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
        _, score, weight, _ = fitted()
        squares = np.bincount(cell, score) ** 2 / np.maximum(np.bincount(cell, weight), 1e-300)
        spare = count - len(outer.labels) - len(inner.labels) + 1
        clustered = squares.sum() > count + 2 * np.sqrt(2 * count) - len(outer.labels) / 2
        if serial.all() and spare > 0 and clustered and len(inner.labels) <= len(outer.labels):
            return (
                f"The labels of {inner.key} come back in each {outer.key}, and are taken as the "
                f"same groups there, but the data differ by both together. If they are numbered "
                f"within {outer.key}, write (1 | {outer.key}/{inner.key}).",
            )
    return ()
