"""`variance_components`: how much the true values vary at each level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError
from ebayes.data.grouping import Grouping
from ebayes.data.rows import split


def variance_components(fit: Fit) -> pd.DataFrame:
    """A row for each term of each grouping, and last one for the rows' own spread or noise.

    Returns
    -------
    `level`, `term` and `groups`; `sd` with its limits `lower` and `upper`, on the scale of the
    link; and `share`, the whole level's part of the variance in an average row. For a beta or gamma
    prior, the rows' `sd` is 1/√concentration or 1/√shape, and has no share.
    """
    check_fit(fit, "variance_components")
    if not (levels := fit.model.design.levels):
        raise InputError("This fit has one level. Add a term such as (1 | group) to `mean=`.")
    if not fit.model.grouped:
        return _table(fit.prior, levels)
    parts = {
        g: _table(fit.prior[g], fit.model.take(at).design.levels)
        for g, at in split(fit.model.rows).items()
    }
    return pd.concat(parts, names=["group", None]).reset_index("group").reset_index(drop=True)


def _table(prior: Mapping[str, Any], levels: tuple[Grouping, ...]) -> pd.DataFrame:
    rows, sides, total = [], ("", "_lower", "_upper"), 0.0
    for level in levels:
        own = prior["levels"][level.key]
        values = level.values * [own["sd"].get(name, 0) for name in level.names]
        related = own.get("correlation", np.eye(len(level.names)))
        total += (part := float(np.sum(values @ related * values)) / len(values))
        ends = ([own[f"sd{side}"][term] for side in sides] for term in own["sd"])
        rows += [
            [level.key, t, own["groups"], *e, part] for t, e in zip(own["sd"], ends, strict=True)
        ]
    for name, power in (
        ("noise_sd", 1),
        ("variance", 0.5),
        ("concentration", -0.5),
        ("shape", -0.5),
    ):
        if name in prior:
            with np.errstate(divide="ignore"):
                sd, *limits = np.array([prior[name + side] for side in sides]) ** power
            total += (part := sd**2 if power > 0 else 0.0)
            term = "noise" if power == 1 else "own"
            rows.append(
                [
                    "rows",
                    term,
                    len(levels[0].codes),
                    sd,
                    *sorted(limits),
                    part if power > 0 else np.nan,
                ]
            )
    table = pd.DataFrame(rows, columns=["level", "term", "groups", "sd", "lower", "upper", "share"])
    return table.assign(share=table["share"] / (total or 1))
