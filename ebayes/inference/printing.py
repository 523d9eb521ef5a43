"""The tables that stand for a fit's prior when it is shown to a person."""

from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.result import Fit
from ebayes.data.errors import InputError
from ebayes.inference.coefficients import coefficients

_SIDES = {"estimate": "", "lower": "_lower", "upper": "_upper"}


def prior_tables(fit: Fit) -> list[pd.DataFrame]:
    """The coefficients, and then the variances and the like. None if a fit has no such tables."""
    model = fit.model
    if model.earlier is not None:
        return []
    if model.grouped or model.imported or model.partitions is not None or model.prior.is_mixture:
        return []
    try:
        sides = ["mean", *(name for name in model.design.predictors if name != "spread")]
        tables = {side: coefficients(fit, of=side) for side in sides}
    except InputError:  # as for vectors, and for a rule's target
        return []
    named = [
        table.reset_index(names="coefficient" if side == "mean" else f"coefficient of {side}")
        for side, table in tables.items()
    ]
    named = [table.drop(columns="df") if np.isinf(table["df"]).all() else table for table in named]
    others = pd.DataFrame(_others(fit.prior), columns=["parameter", *_SIDES])
    return [table for table in (*named, others.astype(dict.fromkeys(_SIDES, float))) if len(table)]


def _others(prior: Any) -> list[list[Any]]:
    def row(name: str, entries: Any, key: str, place: Any = ()) -> list[Any]:
        values = (entries.get(key + end) for end in _SIDES.values())
        return [name, *(v if v is None or place == () else v[place] for v in values)]

    rows = []
    for key, level in prior.get("levels", {}).items():
        terms = list(level["sd"])
        for term in terms:
            what = key if terms == ["Intercept"] else f"{term} by {key}"
            rows.append(row(f"sd of {what} ({level['groups']:,})", level, "sd", term))
        for a, b in zip(*np.triu_indices(len(level.get("correlation", ())), 1), strict=True):
            rows.append(
                row(f"correlation of {terms[a]} and {terms[b]}", level, "correlation", (a, b))
            )
        rows += [row(f"rho of {key}", level, "rho")] if "rho" in level else []
    rows += [row(f"cut {k + 1}", prior, "cuts", k) for k in range(len(prior.get("cuts", ())))]
    rows += [row(f"log spread: {term}", prior, "spread", term) for term in prior.get("spread", ())]
    numbers = (key for key, value in prior.items() if isinstance(value, float))
    return rows + [
        row(key, prior, key)
        for key in numbers
        if not key.endswith(("_se", *[*_SIDES.values()][1:]))
    ]
