"""`contrast`: from two arms to an effect and its standard error."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from ebayes.core.progress import shows
from ebayes.core.tables import annotated
from ebayes.data.arguments import read_rows
from ebayes.data.errors import InputError, check_choice, counted
from ebayes.data.expressions import column_named
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask

ARMS = {
    "successes": ("successes", "trials"),
    "count": ("count", "exposure"),
    "estimate": ("estimate", "sd", "n"),
}
"""The arguments that describe the first arm, by the first of them."""


class Measure(NamedTuple):
    """`of_arm` gives an arm's value on the measure's scale, and that value's variance."""

    data: str
    of_arm: Callable[..., tuple[Array, Array]]


MEASURES: Mapping[str, Measure] = {
    "log-odds-ratio": Measure("successes", lambda y, n: (np.log(y / (n - y)), 1 / y + 1 / (n - y))),
    "log-risk-ratio": Measure("successes", lambda y, n: (np.log(y / n), 1 / y - 1 / n)),
    "risk-difference": Measure("successes", lambda y, n: (y / n, y * (n - y) / n**3)),
    "log-rate-ratio": Measure("count", lambda y, time: (np.log(y / time), 1 / y)),
    "difference": Measure("estimate", lambda mean, sd, n: (mean, sd**2 / n)),
    "standardized-difference": Measure("estimate", lambda mean, sd, n: (mean, 1 / n)),
    "log-ratio": Measure("estimate", lambda mean, sd, n: (np.log(mean), (sd / mean) ** 2 / n)),
}
"""For each kind of data, the first is the default."""


@shows("Summarising")
def contrast(
    data: Any = None,
    measure: str | None = None,
    *,
    successes: Any = None,
    trials: Any = None,
    control_successes: Any = None,
    control_trials: Any = None,
    count: Any = None,
    exposure: Any = None,
    control_count: Any = None,
    control_exposure: Any = None,
    estimate: Any = None,
    sd: Any = None,
    n: Any = None,
    control_estimate: Any = None,
    control_sd: Any = None,
    control_n: Any = None,
    unit: Any = None,
) -> pd.DataFrame:
    """Each study's first arm against its control, ready for `Normal("estimate", "se", data=...)`.

    Where an arm has no events, or nothing else, one half is added to the events and to the
    non-events of both arms of that study.

    Parameters
    ----------
    measure
        For successes out of trials, `log-odds-ratio` (the default), `log-risk-ratio` or
        `risk-difference`. For counts with exposure, `log-rate-ratio`. For means with their sd and
        n, `difference` (the default), `standardized-difference` (Hedges's g) or `log-ratio`.

    Returns
    -------
    `unit`, `estimate`, `se`, and whether the study was `corrected` for a zero; then the table's
    other columns, for use as covariates. A study with an empty arm keeps its row, without values.
    """
    arms = {
        k: v for k, v in locals().items() if k not in ("data", "measure", "unit") and v is not None
    }
    measure = _measure(measure, arms)
    names = ARMS[MEASURES[measure].data]
    rows = read_rows(
        data, unit, None, {k: arms[k] for name in names for k in (name, f"control_{name}")}
    )
    both = [_arm(rows, [prefix + name for name in names], measure) for prefix in ("", "control_")]
    corrected = _with_half_added(both, names[0])
    with np.errstate(all="ignore"):
        (first, of_first), (second, other) = (MEASURES[measure].of_arm(*arm) for arm in both)
        effect, variance = first - second, of_first + other
        if measure == "standardized-difference":
            effect = effect * _per_pooled_sd(rows, *both)
            variance = variance + effect**2 / (2 * (both[0][2] + both[1][2]))
    table = pd.DataFrame(
        {"unit": rows.labels, "estimate": effect, "se": np.sqrt(variance), "corrected": corrected}
    )
    used = {column_named(v, rows.frame) for v in (*arms.values(), unit) if isinstance(v, str)}
    others = rows.frame[[name for name in rows.frame if name not in used]].reset_index(drop=True)
    table = table.join(others.rename(columns={name: f"{name}_input" for name in table}))
    empty, notes = np.isnan(effect + variance), []
    if corrected.any():
        notes.append(
            f"One half was added to each cell in {counted(int(corrected.sum()), 'row')} "
            f"with a zero ({rows.names(corrected)})."
        )
    if empty.any():
        notes.append(
            f"No contrast for {rows.names(empty)}: an arm is empty or has a missing value."
        )
    return annotated(table, f"The {measure} of the first arm against the control.", notes)


def _measure(measure: str | None, arms: Mapping[str, Any]) -> str:
    if len(kinds := [kind for kind in ARMS if kind in arms]) != 1:
        raise InputError(
            "Describe the first arm in one of three ways: `successes=` with `trials=`; `count=` "
            "with `exposure=`; or `estimate=` with `sd=` and `n=`."
        )
    wanted = [prefix + name for prefix in ("", "control_") for name in ARMS[kinds[0]]]
    if absent := [name for name in wanted if name not in arms]:
        raise InputError(f"`{kinds[0]}=` needs `{absent[0]}=` too. Give it.")
    if unused := [name for name in arms if name not in wanted]:
        raise InputError(f"`{unused[0]}=` does not go with `{kinds[0]}=`. Leave it out.")
    known = [name for name, candidate in MEASURES.items() if candidate.data == kinds[0]]
    return check_choice(f"measure for `{kinds[0]}=`", measure or known[0], known)


def _arm(rows: Rows, names: list[str], measure: str) -> list[Array]:
    """Checked, and blank where it is empty."""
    values, kind = [rows.columns[name] for name in names], MEASURES[measure].data
    for name, column in zip(names, values, strict=True):
        signed = name.endswith("estimate")
        bad = np.isinf(column) | (
            (column <= 0) & (measure == "log-ratio") if signed else column < 0
        )
        cure = "A log-ratio needs means above zero." if signed else "Give zero or more."
        rows.refuse(bad, lambda i, k=name, v=column: f"`{k}=` is {v[i]:g}", cure)  # type: ignore[misc]
    y, size = values[0], values[-1]
    if kind != "estimate":
        rows.refuse(
            y > size if kind == "successes" else (y > 0) & (size == 0),
            lambda i: f"{y[i]:.12g} events in {size[i]:.12g} {ARMS[kind][1]}",
            f"Check `{names[0]}=` and `{names[1]}=`.",
        )
    return [np.where(size > 0, series, np.nan) for series in values]


def _with_half_added(arms: list[list[Array]], kind: str) -> Mask:
    """In place; gives the studies that needed it."""
    binary, zero = kind == "successes", np.zeros(len(arms[0][0]), bool)
    if kind != "estimate":
        for y, size in arms:
            zero |= (y == 0) | ((y == size) & binary)
        zero &= ~np.isnan(np.sum(arms, axis=(0, 1)))
        for y, size in arms:
            y += zero / 2
            size += zero * binary
    return zero


def _per_pooled_sd(rows: Rows, first: list[Array], second: list[Array]) -> Array:
    """With Hedges's exact correction for its bias."""
    df = first[2] + second[2] - 2
    pooled = np.sqrt(sum((n - 1) * sd**2 for _, sd, n in (first, second)) / df)
    rows.refuse(
        (df < 2) | (pooled == 0),
        lambda _: "the arms have too few records, or no variation, for a pooled sd",
        "Check `sd=` and `n=`, or use the measure difference.",
    )
    return np.asarray(np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2) / pooled)
