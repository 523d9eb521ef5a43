"""Partitioned data whose groups all lie within those of one factor: one fit, as if in memory."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.data.errors import InputError, listing
from ebayes.fitting.passes import Passes, carrier
from ebayes.fitting.pieces import in_order, model_of
from ebayes.fitting.plan import Plan
from ebayes.posteriors.reconciled import reconciled

_CURE = "Load the data, or give `by=`."


def outer_columns(sample: Model, plan: Plan) -> list[str]:
    """Those of the grouping with the fewest groups. What cannot be summed over it is refused."""
    levels = sample.design.levels
    if not all(level.is_plain for level in levels):
        raise InputError(f"Maps, time and curves in `mean=` need all the rows at once. {_CURE}")
    methods = ["reml", "ml", "adm"] if sample.likelihood.is_normal else ["ml"]
    if plan.name not in methods or plan.plain is None:
        raise InputError(
            "With grouping terms, partitioned data take adjusted or plug-in intervals, and the "
            f"methods {listing(methods)}. Choose among those, or load the data."
        )
    columns = list(min(levels, key=lambda level: len(level.labels)).term.factors)
    if absent := [name for name in columns if name not in sample.rows.frame]:
        raise InputError(
            f"For partitioned data, {absent[0]} in `mean=` must be a column's exact name."
        )
    return columns


def nested_fit(
    sample: Model, plan: Plan, shuffled: Passes
) -> tuple[Solution, int, tuple[str, ...]]:
    """With the number of rows that have data, and the notes on them."""
    from ebayes.marginals.latent_gaussian.summed import summed_fit

    light = carrier(sample)
    with shuffled.then(partial(_part, light)).held("Reading the partitions") as models:

        def each(task: Any) -> list[Any]:
            results = models.map(partial(_if_it_has_data, task), "Summing over the partitions")
            return [result for result in results if result is not None]

        labels, used, notes = zip(*each(_survey), strict=True)
        _check_nested(sample, labels)
        solution = summed_fit(sample, each, plan.settings, plan.name, plan.given.get("nodes"))
    levels = {
        level.key: solution.prior["levels"][level.key] | {"groups": sum(map(len, hashes))}
        for level, hashes in zip(sample.design.levels, zip(*labels, strict=True), strict=True)
    }
    inner: Any = solution.posterior
    solution = replace(
        solution,
        posterior=replace(inner, marginal=inner.marginal.on(light)),
        prior={**solution.prior, "levels": levels},
    )
    return reconciled(solution, light, plan.settings.level), sum(used), max(notes, key=len)


def _part(light: Model, frame: pd.DataFrame) -> Model | None:
    return model_of(light, in_order(frame)) if len(frame) else None


def _if_it_has_data(task: Any, part: Model | None) -> Any:
    return task(part) if part is not None and part.informative.any() else None


def _survey(part: Model) -> tuple[list[Any], int, tuple[str, ...]]:
    """Hashes of each grouping's labels in this part."""
    labels = (level.labels[np.unique(level.codes)].astype(str) for level in part.design.levels)
    hashes = [pd.util.hash_array(names.to_numpy(object)) for names in labels]
    return hashes, int(part.informative.sum()), part.cautions()


def _check_nested(sample: Model, labels: Any) -> None:
    outer = min(sample.design.levels, key=lambda level: len(level.labels)).key
    for level, hashes in zip(sample.design.levels, zip(*labels, strict=True), strict=True):
        if len(np.unique(np.concatenate(hashes))) < sum(map(len, hashes)):
            raise InputError(
                f"The groups of {level.key} do not lie within those of {outer}, and crossed "
                f"groupings need all the rows at once. {_CURE} If its labels are reused within "
                f"each {outer}, write (1 | {outer}/{level.key})."
            )
