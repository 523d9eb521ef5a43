"""The left side of a formula, as expressions that `predict` can also find in a new table."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.errors import listing
from ebayes.data.rows import Rows

_CBIND = re.compile(r"cbind\(([^,]+),([^,]+)\)")
_TEXT = r"""'[^']*'|"[^"]*\""""
_ORDERED = re.compile(rf"ordered\(([^,]+)((?:,\s*(?:{_TEXT})\s*)+)\)")


def successes_and_trials(outcome: str, rows: Rows) -> tuple[str, Any]:
    if both := _CBIND.fullmatch(outcome):
        return both[1].strip(), f"({both[1].strip()}) + ({both[2].strip()})"
    values = rows.series("formula", outcome).dropna().infer_objects()
    if values.dtype.kind in "fiub":
        return outcome, 1
    labels = pd.Categorical(values).remove_unused_categories().categories.tolist()
    if len(labels) != 2:
        raise rows.error(
            f"A binomial outcome needs two labels, and {outcome} has {len(labels):,}. Give 0 or 1, "
            "a comparison such as (grade == 'A'), or cbind(successes, failures)."
        )
    return _is(outcome, labels[1], rows), 1


def ratings(outcome: str, rows: Rows) -> tuple[str, dict[str, Any]]:
    """With the option `scores`: the numbers themselves, or 1, 2, … for any `labels`."""
    labels = None
    if listed := _ORDERED.fullmatch(outcome):
        outcome, labels = listed[1].strip(), [text[1:-1] for text in re.findall(_TEXT, listed[2])]
    values = rows.series("formula", outcome).dropna().infer_objects()
    if labels is None and isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        labels = values.cat.categories.tolist()
    seen = values.unique().tolist()
    if labels is None and values.dtype.kind not in "fiu":
        raise rows.error(
            f"The ratings in {outcome} have no order: {listing(seen)}. Give numbers or an ordered "
            f"Categorical, or list them from the lowest, as in ordered({outcome}, 'poor', 'good')."
        )
    categories = labels or _numbers(seen)
    cure = "Merge some, or choose a family for numbers."
    what = f"categories of {outcome}"
    limits.check(rows.about("formula"), len(categories), limits.RATINGS, what, cure)
    if len(set(categories)) < max(len(categories), 3):
        raise rows.error(
            f"An ordinal outcome needs three or more different categories, and {outcome} has: "
            f"{listing(categories)}. For two, give `family=` binomial."
        )
    if unused := [category for category in categories if category not in seen]:
        raise rows.error(
            f"Nobody chose {listing(unused)} in {outcome}, so the cuts on either side cannot be "
            "told apart. Take it out of the categories, or number the others 1, 2, 3 and so on."
        )
    if labels is None:
        return outcome, {"scores": [float(number) for number in categories]}
    parts = (f"{k} * ({_is(outcome, label, rows)})" for k, label in enumerate(labels, 1))
    return " + ".join(parts), {"scores": list(range(1, len(labels) + 1)), "labels": labels}


def _numbers(seen: list[Any]) -> list[Any]:
    """Whole numbers that go up in ones have every one between as a category too."""
    numbers = np.sort(seen)
    counts_up = np.all(numbers % 1 == 0) and 1 in np.diff(numbers) and np.ptp(numbers) < 1000
    return list(range(int(numbers[0]), int(numbers[-1]) + 1)) if counts_up else numbers.tolist()


def _is(outcome: str, label: Any, rows: Rows) -> str:
    return f"{f'`{outcome}`' if outcome in rows.frame else outcome} == {label!r}"
