"""`summarize`: a row for each unit, ready for `Normal`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.progress import progress_bar, shows
from ebayes.core.tables import annotated
from ebayes.data.arguments import label_rows
from ebayes.data.errors import (
    InputError,
    check_choice,
    check_count,
    check_positive,
    counted,
    generator,
    listing,
    read_amounts,
)
from ebayes.data.expressions import need_column
from ebayes.data.labels import spelled_alike
from ebayes.data.rows import Rows
from ebayes.data.summary import is_summary
from ebayes.numerics.arrays import Array, Seed
from ebayes.records.catalogue import SELF_CONSISTENT, STATISTICS, Entry, Records, of_function
from ebayes.records.errors import RESAMPLING

_FEW_RECORDS = 10
_FITTED = {"mean": 1, "median": 1, "huber": 1, "slope": 2, "robust-slope": 2, "difference": 2}
"""The statistics whose errors rest on the records' scatter, and the numbers fitted to find that."""
_PERMUTATIONS = 19_999


@shows("Summarising")
def summarize(
    data: Any,
    unit: Any,
    value: Any,
    statistic: str | Callable[..., float] = "mean",
    error: str | None = None,
    *,
    x: Any = None,
    arm: Any = None,
    event: Any = None,
    until: Any = None,
    at: Any = None,
    clip: float | None = None,
    alternative: str | None = None,
    resamples: int = 1000,
    seed: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Each unit's statistic and its standard error, from a table with a row for each record.

    Parameters
    ----------
    unit, value
        Columns of `data`. With `unit=None`, all records form one unit.
    statistic
        `mean`, `pooled-mean`, `median`, `huber`, `correlation`, `fisher-z`, `slope`,
        `robust-slope`, `difference`, `survival`, `cox`; or a function of the values (and `x`).
    error
        `analytic` (the default where there is one), `bootstrap` (otherwise), `bootstrap-68`,
        `smoothed-bootstrap`, `jackknife` or `infinitesimal-jackknife`.
    x
        The second column of a correlation, or the covariate of a slope or of `cox`.
    arm
        A column with two labels. `difference` and `cox` set the later in sort order against the
        earlier. A difference has a permutation `p_value`, whose `alternative` is `two-sided`,
        `greater` or `less`.
    event, until, at
        For times in `value`: 1 for an event and 0 if censored; or instead the time by which it
        had happened, empty if it had not. `survival` is taken `at` one time or several.
    clip
        Huber's bound on a residual, in the values' units; by default 1.345 robust sds.

    Returns
    -------
    `unit`, `estimate`, `se`, `n` and `flagged`, in order of first appearance. A flagged unit has no
    error. Errors that rest on the records' scatter have `df`, and a fit then shrinks them, and
    lends flagged units the others'. For `pooled-mean`, `df` is that of the one shared variance.
    """
    given = {
        "x": x,
        "arm": arm,
        "event": event,
        "until": until,
        "at": at,
        "clip": clip,
        "alternative": alternative,
    }
    given = {name: option for name, option in given.items() if option is not None}
    entry, name = _entry(statistic, given)
    error = (
        entry.errors[0]
        if error is None
        else check_choice("error", error, ["analytic", *RESAMPLING])
    )
    if error not in entry.errors:
        raise InputError(f"The {error} error is not valid for {name}. Use {listing(entry.errors)}.")
    count, rng = check_count("resamples", resamples, 10, 10_000_000), generator(seed)
    rows = label_rows(data, unit, None, {"value": value})
    need_column(value, rows.frame, rows.about("value"))
    codes, labels = (
        (np.zeros(len(rows), np.intp), pd.Index(["all"]))
        if unit is None
        else rows.labels.factorize()
    )
    columns, about = _columns(rows, value, given)
    complete = ~np.isnan(sum(columns.values()))
    notes = list(spelled_alike(rows.labels, "units"))
    if not complete.all():
        notes.append(
            f"Left out for a missing value: {counted(int((~complete).sum()), 'record')}, "
            f"the first in {rows.place(int(complete.argmin()))}."
        )
        codes, columns = codes[complete], {key: values[complete] for key, values in columns.items()}
    sizes = np.bincount(codes, minlength=len(labels))

    if name == "pooled-mean" or (name == "mean" and error in ("analytic", "jackknife")):
        table = _means(columns["value"], codes, sizes, name == "pooled-mean").assign(
            unit=labels, n=sizes
        )
    else:
        options = {"clip": None if clip is None else check_positive("clip", clip)}
        options["alternative"] = check_choice(
            "alternative", alternative or "two-sided", ["two-sided", "greater", "less"]
        )  # type: ignore[assignment]
        times, summaries = [None] if at is None else read_amounts("at", at, 1e300).tolist(), []
        with progress_bar(progress, len(labels)) as step, np.errstate(all="ignore"):
            parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])
            for label, part in zip(labels, parts, strict=True):
                step("Summarising")
                for time in times:
                    records = {key: v[part] for key, v in columns.items()} | options | {"at": time}
                    row = _one(entry, records, error, count, rng) if len(part) else {}
                    summaries.append(
                        {
                            "unit": label,
                            "time": time,
                            "n": len(part),
                            "estimate": np.nan,
                            "se": np.nan,
                        }
                        | row
                    )
        table = pd.DataFrame(summaries).drop(columns=["time"] * (len(times) == 1))
    # An error of zero would claim an exact measurement.
    flagged = ~(np.isfinite(table["se"]) & (table["se"] > 1e-13 * table["estimate"].abs()))
    table = table.assign(se=table["se"].where(~flagged), flagged=flagged)
    if (fitted := _FITTED.get(name, 1 if callable(statistic) else None)) is not None:
        table["df"] = (table["n"] - fitted).where(~flagged & (table["n"] > fitted))
    first = [key for key in ("unit", "time", "estimate", "se", "n", "flagged") if key in table]
    table = table[first + [key for key in table if key not in first]]
    summary = f"The {name} of each unit{about}, with its {error} error."
    return annotated(table, summary, notes + _notes(table))


def _entry(statistic: Any, given: Records) -> tuple[Entry, str]:
    if callable(statistic):
        entry, name = of_function(statistic), getattr(statistic, "__name__", "statistic")
        name = f"function {name}"
    else:
        name = check_choice("statistic", statistic, STATISTICS)
        entry = SELF_CONSISTENT if name == "survival" and "until" in given else STATISTICS[name]
    if absent := [key for key in entry.needs if key not in given]:
        raise InputError(f"The statistic {name} needs `{absent[0]}=`. Give it.")
    if unused := [key for key in given if key not in entry.needs + entry.takes]:
        raise InputError(f"`{unused[0]}=` does not go with the statistic {name}. Leave it out.")
    if name == "cox" and ("x" in given) == ("arm" in given):
        raise InputError("The statistic cox needs one covariate. Give either `x=` or `arm=`.")
    return entry, name


def _columns(rows: Rows, value: Any, given: Records) -> tuple[dict[str, Array], str]:
    """The records as numbers, and how the arms are compared."""
    named = {"value": value} | {key: given[key] for key in ("x", "event", "until") if key in given}
    columns, about = {key: rows.numbers(key, column) for key, column in named.items()}, ""
    for key in columns.keys() - {"until"}:
        rows.refuse(np.isinf(columns[key]), lambda _, k=key: f"`{k}=` is infinite", "Correct it.")  # type: ignore[misc]
    time = columns["value"]
    if "at" in given or "event" in given:
        rows.refuse(time < 0, lambda i: f"the time is {time[i]:g}", "Give times of zero or more.")
    if "event" in columns:
        event = columns["event"]
        rows.refuse(
            ~np.isin(event, (0, 1)) & ~np.isnan(event),
            lambda i: f"`event=` is {event[i]:g}",
            "Give 1 for an event, and 0 for a censored time.",
        )
    if "until" in columns:
        until = columns["until"]
        rows.refuse(until < time, lambda _: "`until=` is before `value=`", "Swap the two times.")
        known = ~(np.isnan(time) & np.isnan(until))
        columns["value"] = np.where(np.isnan(time) & known, 0, time)
        columns["until"] = np.where(np.isnan(until), np.inf, until)
    if "arm" in given:
        codes, arms = pd.factorize(rows.series("arm", given["arm"]), sort=True)
        if len(arms) != 2:
            raise rows.error(f"`arm=` has the labels {listing(arms)}. Keep exactly two arms.")
        columns["arm"] = np.where(codes < 0, np.nan, codes)
        about = f" ({arms[1]} against {arms[0]})"
    return columns, about


def _means(y: Array, codes: Any, sizes: Any, pooled: bool) -> pd.DataFrame:
    """The jackknife error of a mean is exactly s/√n, so no record need be left out."""
    df = int(np.maximum(sizes - 1, 0).sum())
    with np.errstate(all="ignore"):
        mean = np.bincount(codes, y, len(sizes)) / sizes
        squares = np.bincount(codes, (y - mean[codes]) ** 2, len(sizes))
        variance = squares.sum() / df if pooled else squares / (sizes - 1)
        table = pd.DataFrame({"estimate": mean, "se": np.sqrt(variance / sizes)})
    return table.assign(df=df) if pooled else table


def _one(
    entry: Entry, records: Records, error: str, count: int, rng: np.random.Generator
) -> dict[str, float]:
    sample, size = entry.sample(records), len(records["value"])
    row = {"estimate": sample.estimate, "se": np.nan}
    if records["at"] is not None:
        ends = records.get("until", records["value"])
        last = max(records["value"].max(), ends[np.isfinite(ends)].max(initial=0))
        if records["at"] > last and row["estimate"] > 1e-6:  # nobody was followed for so long
            return {"estimate": np.nan, "se": np.nan}
    smallest = min(len(stratum) for stratum in sample.strata)
    if size >= entry.least and smallest >= 2 and np.isfinite(row["estimate"]):
        if error != "analytic":
            row["se"] = RESAMPLING[error](sample, count, rng)
        elif entry.analytic is not None:
            row["se"] = entry.analytic(records)
        if records["at"] is not None and abs(row["estimate"] - 0.5) > 0.5 - 1e-6:
            # None or all: the error of half an event, as for any proportion.
            known = size if row["estimate"] < 0.5 else max(1, np.sum(ends >= records["at"]))
            row["se"] = np.sqrt(0.5 * (known - 0.5) / known**3)
    if sample.arms:
        row["p_value"] = _permutation_p(records, rng) if smallest else np.nan
    return row


def _permutation_p(records: Records, rng: np.random.Generator) -> float:
    """Exact where there are few enough partitions."""
    from scipy.stats import permutation_test

    y, second = records["value"], records["arm"] == 1

    def gap(a: Array, b: Array, axis: int = -1) -> Array:
        return np.asarray(a.mean(axis) - b.mean(axis))

    if min(second.sum(), (~second).sum()) < 2:
        return np.nan
    options: dict[str, Any] = {
        "n_resamples": _PERMUTATIONS,
        "batch": 1 + (1 << 20) // len(y),
        "rng": rng,
    }
    return float(
        permutation_test(
            (y[second], y[~second]), gap, alternative=records["alternative"], **options
        ).pvalue
    )


def _notes(table: pd.DataFrame) -> list[str]:
    notes, flagged = [], table.loc[table["flagged"], "unit"].unique()
    if len(flagged):
        notes.append(
            f"No error for {counted(len(flagged), 'unit')} ({listing(flagged, 5)}): too few "
            "records, no variation or too short a follow-up. Such a unit keeps its row, flagged, "
            + (
                "and a fit lends it the others' errors."
                if is_summary(table)
                else "and a fit gives it the prior mean."
            )
        )
    few = table.loc[~table["flagged"] & (table["n"] < _FEW_RECORDS), "unit"].unique()
    if len(few) and (is_summary(table) or "df" not in table):
        then = "so a fit shrinks them too" if "df" in table else "but a fit treats them as known"
        notes.append(
            f"With under {_FEW_RECORDS} records in {counted(len(few), 'unit')} "
            f"({listing(few, 5)}), the errors are rough, {then}."
        )
    return notes
