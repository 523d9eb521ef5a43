"""Results as strict JSON and as CSV."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.expressions import is_number
from ebayes.core.result import Fit
from ebayes.evaluation.comparison import Comparison

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def fit_content(fit: Fit) -> dict[str, Any]:
    names = ("method", "prior", "log_marginal", "boundary", "converged", "warnings", "diagnostics")
    return {name: getattr(fit, name) for name in names} | {"units": fit.to_frame()}


def comparison_content(comparison: Comparison) -> dict[str, Any]:
    fits = {name: fit_content(fit) for name, fit in comparison.fits.items()}
    names = ("agreement", "risk", "verdict", "warnings", "shape")
    return {"fits": fits} | {name: getattr(comparison, name) for name in names}


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain(content), indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no infinity and no NaN: they become "inf" and null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(float(value))
    if isinstance(value, pd.DataFrame):
        columns = [_plain(value[name].tolist()) for name in value.columns]
        return [dict(zip(value.columns, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return _plain(value.tolist()) if isinstance(value, np.generic | np.ndarray) else value


def as_csv(frame: pd.DataFrame) -> str:
    """At full precision. A label that a spreadsheet would run gains a leading apostrophe."""
    text = {name: frame[name].map(_inert) for name in frame if frame[name].dtype.kind == "O"}
    return frame.assign(**{str(k): v for k, v in text.items()}).to_csv(
        index=False, lineterminator="\n"
    )


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not is_number(value)
    return "'" + value if risky else value
