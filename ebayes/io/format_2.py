"""What formats 1 and 2 took for granted: how formulas read a table, and the order of `cov=`."""

import re
from typing import Any

import pandas as pd


def upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """A saved fit in format 3. `Rows.earlier` keeps the rules by which its formulas were read."""
    model = content["model"]
    if model["family"] == "PyMC":
        return content
    settings, labels = dict(model["settings"]), model["rows"]["labels"]
    if isinstance(cov := settings.get("cov"), pd.DataFrame):
        # Labels counted only if they were exactly the units'. Any others went by position.
        is_labelled = set(cov.index) == set(cov.columns) == set(labels)
        settings["cov"] = (cov.loc[labels, labels] if is_labelled else cov).to_numpy()
    model = model | {"rows": model["rows"] | {"earlier": True}, "kinds": {}, "settings": settings}
    posterior = content["posterior"]
    if _shares_a_scale(settings["formula"] or ""):
        posterior = _without_basis(posterior)
    return content | {"model": model, "posterior": posterior}


def _shares_a_scale(formula: str) -> bool:
    """Columns whose names differed only in their signs were all scaled as one of them was."""
    calls = set(re.findall(r"\b(?:scale|center|poly)\(\s*`[^`]*`", formula))
    return len({re.sub(r"\W", "_", call) for call in calls}) < len(calls)


def _without_basis(state: Any) -> Any:
    """The coefficients refer to orthonormal columns, which no such scaling changes."""
    if not isinstance(state, dict):
        return state
    return {key: _without_basis(part) for key, part in state.items() if key != "basis"}
