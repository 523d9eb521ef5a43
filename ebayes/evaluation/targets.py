"""Candidate targets for Stein's rule, ranked by the improvement that each is estimated to give."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ebayes.core.model import Model, check_model
from ebayes.core.tables import annotated
from ebayes.data.errors import InputError
from ebayes.fitting.fit import fit

_SHOWN = ("factor", "residual_df", "improvement_percent")
CAUTION = (
    "Choosing a target by the same data flatters the winner: its improvement is overstated, and "
    "Stein's guarantee holds only for a target that was chosen beforehand."
)


def rank_targets(model: Model, targets: Mapping[str, Any], **options: Any) -> pd.DataFrame:
    """Named targets in order of their estimated improvement on the raw values, the best first.

    `options` are those of `james-stein`. Choosing by the same data flatters the winner; the
    table says so in `attrs["warnings"]`.
    """
    check_model(model, "rank_targets")
    if not isinstance(targets, Mapping) or not targets:
        raise InputError("Give the targets with their names, as in {'mean': '~ 1', 'line': '~ x'}.")
    if model.rows.groups is not None:
        raise InputError("Targets are ranked under one prior. Move `by=` into the targets.")
    rows = []
    for name, target in targets.items():
        try:
            by_rule = fit(model, "james-stein", interval="plug-in", target=target, **options)
        except InputError as error:
            raise InputError(f"The target {name!r}: {error}") from None
        rows.append({"target": name, **{key: by_rule.diagnostics[key] for key in _SHOWN}})
    table = pd.DataFrame(rows).sort_values("improvement_percent", ascending=False, kind="stable")
    return annotated(
        table.reset_index(drop=True), f"The best target is {table['target'].iloc[0]}.", [CAUTION]
    )
