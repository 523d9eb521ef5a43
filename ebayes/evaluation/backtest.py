"""`backtest`: each method's estimates against what happened later."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.model import Model, check_model
from ebayes.core.progress import shows
from ebayes.core.reading import new_rows
from ebayes.core.result import Fit, fit_and_model
from ebayes.core.tables import Scores
from ebayes.core.unit_tables import label_columns
from ebayes.data.arguments import label_rows
from ebayes.data.errors import InputError, check_choice, counted, generator, listing
from ebayes.data.frames import is_table
from ebayes.data.labels import joint_codes, label_text, near_misses
from ebayes.evaluation.forecasts import carried_forward, forecast, has_time
from ebayes.fitting.by_name import read_methods, run
from ebayes.numerics.arrays import Array, Seed


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Scores):
    """`methods` scores each method, and `policy` holds Carter and Rolph's test."""

    policy: pd.DataFrame
    """Units are taken from the lowest estimate up until their later trials reach `goal`, the
    last one in part. Each method's column counts the later successes among them."""
    unmatched: pd.DataFrame
    """The units with data in one period only, and which `period` that is."""


@shows("Backtesting")
def backtest(
    source: Fit | Model,
    later: Any,
    methods: Any = None,
    *,
    size: Any = None,
    scale: str | None = None,
    seed: Seed = None,
) -> Backtest:
    """Score estimates by how well they predicted a later period.

    Parameters
    ----------
    source
        The earlier period's model; or a fit, to score that too.
    later
        A model or a table with the same columns, or a Series of later values; their units are
        matched by label. Or a column of the earlier table, or an array in its order.
        If the mean has a term in time, a table's rows are forecast instead, and each one's raw
        value is the last of its series.
    methods
        As for `simulate`.
    size
        With later values, their trials or exposure, for the policy test. One by default.
    scale
        For counts, a transform such as `"arcsine"`. Errors are then measured on that scale, in
        the earlier period's standard errors.

    Returns
    -------
    For each method: the summed squared error `loss`; `efficiency`, the raw values' loss over that;
    and `units_closer`, the number of units that it predicts better than the raw values do.
    """
    (given, model), rng = fit_and_model(source), generator(seed)
    check_model(model, "backtest")
    ahead = has_time(model) and (is_table(later) or isinstance(later, Model))
    if is_table(later):
        rows = new_rows(model, later, {})
        if model.rows.named and not (rows.named or ahead):
            raise rows.error("The later table has no labels. Give it the same column of units.")
        later = model.with_known_rows(rows)
    if ahead:
        scored = later
        raw, outcome = carried_forward(model, scored), scored.observed
        weight = np.ones(len(raw)) if scored.size is None else scored.size
        unmatched = label_columns(scored.rows)[scored.informative & np.isnan(raw)]
        unmatched = unmatched.assign(period="later")
    else:
        scored, raw = model, model.observed
        outcome, weight, unmatched = _matched(model, _later(model, later, size))
    fits = {} if given is None else {given.method: given}
    if methods is not None or not fits:
        fits |= {
            name: run(model, method_options, rng)
            for name, method_options in read_methods(model, methods).items()
        }
    used = scored.informative & ~np.isnan(outcome + raw)
    if not used.any():
        raise InputError(
            " ".join(
                [
                    "No unit has data in both periods. Check that their labels are the same.",
                    *_near_misses(unmatched),
                ]
            )
        )
    estimates = {"raw": raw} | {
        name: forecast(result, scored) if ahead else result.internal["estimate"]
        for name, result in fits.items()
    }
    target = _on_scale(scored, scale, outcome, used)
    losses = {k: (_on_scale(scored, scale, v, used) - target) ** 2 for k, v in estimates.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        table = pd.DataFrame(
            {
                "method": list(losses),
                "loss": [loss.sum() for loss in losses.values()],
                "efficiency": [losses["raw"].sum() / loss.sum() for loss in losses.values()],
                "units_closer": [int((loss < losses["raw"]).sum()) for loss in losses.values()],
            }
        )
    goal = np.linspace(0, weight[used].sum(), 21)[1:]
    curves = {k: _policy(v[used], outcome[used], weight[used], goal) for k, v in estimates.items()}
    notes = [f"{name} did not converge." for name, result in fits.items() if not result.converged]
    notes += later.rows.notes if isinstance(later, Model) else ()
    for period, part in unmatched.groupby("period"):
        notes.append(
            f"Left out, with data in the {period} period only: {counted(len(part), 'unit')} "
            f"({listing(part['unit'].unique(), 5)})."
        )
    notes += _near_misses(unmatched)
    where = "" if scale is None else f", on the {scale} scale"
    summary = f"Squared errors of {counted(int(used.sum()), 'unit')} in the later period{where}."
    summary += " They are forecast, and raw is the last value carried forward." * ahead
    return Backtest(table, summary, tuple(notes), pd.DataFrame({"goal": goal, **curves}), unmatched)


def _near_misses(unmatched: pd.DataFrame) -> list[str]:
    units = (unmatched["unit"][unmatched["period"] == period] for period in ("earlier", "later"))
    near = near_misses(*units).items()
    pairs = [f"{old!r} and {new!r}" for new, old in near if label_text(new) != label_text(old)]
    note = f"{listing(pairs, 3)} are taken as different units. If they are one, spell them alike."
    return [note] if pairs else []


def _later(model: Model, later: Any, size: Any) -> pd.DataFrame:
    """Labels, later values and their sizes."""
    if isinstance(later, Model):
        values = np.where(later.informative, later.observed, np.nan)
        return label_columns(later.rows).assign(
            value=values, size=later.size if later.size is not None else 1.0
        )
    rows = (
        label_rows(None, later.index, None, {"later": later})
        if isinstance(later, pd.Series)
        else model.rows
    )
    values, sizes = rows.numbers("later", later), rows.numbers("size", 1 if size is None else size)
    low, high = model.stretch * np.array(model.support)
    rows.refuse(
        np.isinf(values) | (values < low) | (values > high) | (~np.isnan(values) & ~(sizes > 0)),
        lambda i: f"the later value is {values[i]:g}, of size {sizes[i]:g}",
        "Give values on the scale of the estimates, and sizes above zero.",
    )
    return label_columns(rows).assign(value=model.from_reported(rows, "later", values), size=sizes)


def _matched(model: Model, later: pd.DataFrame) -> tuple[Array, Array, pd.DataFrame]:
    earlier = label_columns(model.rows)
    keys = [key for key in ("unit", "category") if key in earlier and key in later]
    if "group" in earlier and "group" in later and earlier.duplicated(keys).any():
        keys.append("group")
    earlier_keys, other = map(pd.Index, joint_codes(earlier[keys], later[keys]))
    for codes, table in ((earlier_keys, earlier), (other, later)):
        if not codes.is_unique:
            twice = table["unit"][codes.duplicated()].iloc[0]
            raise InputError(f"Two units are called {twice}. Give each its own label.")
    values = later[["value", "size"]].set_axis(other).reindex(earlier_keys).to_numpy(dtype=float)
    lost = earlier[model.informative & np.isnan(values[:, 0])].assign(period="earlier")
    new = later[later["value"].notna() & ~other.isin(earlier_keys[model.informative])].assign(
        period="later"
    )
    return values[:, 0], values[:, 1], pd.concat([lost, new], ignore_index=True)[[*keys, "period"]]


def _on_scale(model: Model, scale: str | None, values: Array, used: Any) -> Array:
    if scale is None:
        return np.asarray(values[used] * model.stretch)
    known = model.likelihood.transforms
    transform = known[check_choice("scale for these data", scale, known)]
    assert model.size is not None
    size = model.size[used]
    sd = np.sqrt(transform.variance(size, np.average(model.observed[used], weights=size)))
    return np.asarray(transform.forward(values[used] * size, size) / sd)


def _policy(estimate: Array, outcome: Array, size: Array, goal: Array) -> Array:
    """Units with equal estimates are taken together, in proportion."""
    rank = np.unique(estimate, return_inverse=True)[1]
    trials, successes = (np.r_[0, np.bincount(rank, w).cumsum()] for w in (size, size * outcome))
    return np.asarray(np.interp(goal, trials, successes))
