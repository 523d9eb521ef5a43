"""Which units are past a threshold, and how high next period's values may go by chance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebayes.core.progress import shows
from ebayes.core.result import Fit, check_fit
from ebayes.core.tables import annotated
from ebayes.data.errors import (
    InputError,
    check_choice,
    check_share,
    check_switch,
    counted,
    generator,
)
from ebayes.decisions import partitioned
from ebayes.fitting.pieces import PartitionedFit
from ebayes.fitting.spikes import spike_at
from ebayes.numerics.arrays import Array, Seed, blocks
from ebayes.posteriors.reconciled import at_level

_SIDES = {"above": "above", "below": "below", "both": "above or below"}


@shows("Flagging")
def threshold(
    fit: Fit,
    value: Any,
    *,
    of: str | None = None,
    below: bool = False,
    side: str | None = None,
    false_alarms: float = 0.05,
) -> pd.DataFrame:
    """The fit's table, with each unit's chance of being past a threshold.

    Parameters
    ----------
    value
        The threshold: a number, a column or an array, on the scale of the estimates.
    of
        A grouping term of the mean, whose groups then take the place of the rows.
        The threshold is then one for their effects.
    below
        Flag units that are below it, not above.
    side
        `above`, `below` or `both`. With `both`, a unit is flagged for its likelier side, and is a
        false alarm if it is not truly on that side.
    false_alarms
        The largest expected share of flagged units that are not past it. That is a share of the
        whole list, so sure units make room for doubtful ones: a unit can be flagged although its
        own interval holds the threshold.

    Returns
    -------
    The columns `p_above` and `p_below`; `lfsr`, the local false sign rate, which is the chance
    that the likelier side is wrong; and `flagged`, the longest list that keeps to that share.
    With `both`, `s_value` is the expected share of false signs in the shortest list that has the
    unit. For partitioned data, the table is a Dask DataFrame.
    """
    rate = check_share("false_alarms", false_alarms, 0.05)
    if check_switch("below", below) and side not in (None, "below"):
        raise InputError(f"`below=` does not go with `side=` {side}. Leave one of them out.")
    side = check_choice("side", side or ("below" if below else "above"), _SIDES, "`side=`")
    if isinstance(fit, PartitionedFit) and of is None:
        if not np.isscalar(value):
            raise InputError("`value=` holds values. For partitioned data, name a column.")
        chances = partial(_chances, value)
        table, count, expected, doubtful = partitioned.flagged(fit, chances, side, rate)
        return _described(table, side, count, expected, doubtful=doubtful)
    level = at_level(fit, of)
    table = _chances(value, level)
    wrong = partitioned.chance_of_alarm(table, side)
    order = np.argsort(wrong, kind="stable")
    share = np.cumsum(wrong[order]) / np.arange(1, len(order) + 1)
    count = int(np.sum(share <= rate))
    flagged = np.zeros(len(order), bool)
    flagged[order[:count]] = True
    expected = float(share[count - 1]) if count else 0.0
    if side == "both":  # units that tie are listed together
        table["s_value"] = share[np.searchsorted(wrong[order], wrong, "right") - 1]
    notes = _spike_notes(level, value, table) if count else []
    doubtful = int(np.sum(flagged & (wrong > (1 - fit.level) / 2)))
    return _described(table.assign(flagged=flagged), side, count, expected, notes, doubtful)


def _spike_notes(fit: Fit, value: Any, table: pd.DataFrame) -> list[str]:
    """A unit that is exactly at the threshold is a false alarm, which the prior may rule out."""
    if (1 - table["p_above"] - table["p_below"]).max() > 1e-3:
        return []
    model = fit.model
    point = model.from_reported(model.rows, "value", model.rows.finite("value", value))
    if model.imported or (spike := spike_at(model, point)) is None:
        return []
    return [
        f"About {spike.share:.0%} of the true values may be exactly at the threshold, where this "
        "prior has no mass, so the false alarms may be several times as many as stated. For "
        f"estimates without grouping terms, give `prior=` {spike.prior}, with the threshold as "
        "`mean=`."
    ]


def sides(fit: Fit, at: Array) -> Array:
    """The chances of lying above these values, and below them.

    A fitted spike lands a hair to one side of its true place. Its units are on neither side.
    """
    posterior = fit.internal.posterior
    chances = posterior.about_spike(at)
    if chances is None or np.isnan(chances).any():
        plain = np.array([1 - posterior.cdf(at), posterior.cdf(np.nextafter(at, -np.inf))])
        chances = plain if chances is None else np.where(np.isnan(chances), plain, chances)
    return np.clip(chances, 0, 1)


def _chances(value: Any, fit: Fit) -> pd.DataFrame:
    rows = fit.model.rows
    above, under = sides(fit, fit.model.from_reported(rows, "value", rows.finite("value", value)))
    return fit.to_frame().assign(p_above=above, p_below=under, lfsr=1 - np.maximum(above, under))


def _described(
    table: pd.DataFrame,
    side: str,
    count: int,
    expected: float,
    notes: Sequence[str] = (),
    doubtful: int = 0,
) -> pd.DataFrame:
    summary = (
        f"Flagged as {_SIDES[side]} the threshold: {counted(count, 'unit')}, of "
        f"which {expected:.1%} are expected to be false alarms."
    )
    if doubtful:
        summary += (
            f" That share is of the whole list, which takes in {counted(doubtful, 'unit')} whose "
            "own interval holds the threshold."
        )
    return annotated(table, summary, notes, false_alarm_share=expected)


@shows("Setting the limits")
def control_limits(
    fit: Fit, size: Any = None, *, level: float = 0.95, seed: Seed = 0
) -> pd.DataFrame:
    """One-sided upper limits for each unit's next raw value, if the unit does not change.

    Parameters
    ----------
    size
        Next period's trials, exposure or standard error; by default, this period's.

    Returns
    -------
    The fit's table with `formula_limit`, Kuo's estimate + z·se, which takes the estimate as
    true; and `predictive_limit`, the simulated quantile of the next value, which does not. For
    counts, `formula_count` and `predictive_count` are the same as numbers of events.
    """
    check_fit(fit, "control_limits")
    level, rng, model = check_share("level", level, 0.95), generator(seed), fit.model
    future = model.likelihood
    if size is not None:  # the observations here only hold a place
        values = np.zeros(len(model)), model.rows.finite("size", size)
        columns = dict(zip(future.arguments, values, strict=False))
        future = future.on(replace(model.rows, labels=model.rows.labels.copy(), columns=columns))
    estimate, used = fit.internal["estimate"], future.informative
    formula = np.minimum(estimate + ndtri(level) * future.noise_sd(estimate), model.support[1])
    draws, width = int(np.clip(20_000_000 // len(model), 2000, 20_000)), model.rows.width
    predictive = np.full(len(model), np.nan)
    for part in blocks(len(model) // width, draws * width, 1 << 21):
        at = np.arange(part.start * width, part.stop * width)
        data = future.apart(at).simulate(fit.internal.posterior.draw(draws, rng, at), rng)
        predictive[at] = np.quantile(data, level, axis=0, method="inverted_cdf")
    table = fit.to_frame().assign(
        formula_limit=model.to_reported(np.where(used, formula, np.nan)),
        predictive_limit=model.to_reported(predictive),
    )
    if future.size is not None:
        sizes = np.where(used, future.size, np.nan)
        table = table.assign(
            predictive_limit=model.to_reported(predictive / sizes),
            formula_count=formula * sizes,
            predictive_count=predictive,
        )
    notes = []
    if not used.all():
        notes.append(f"No limits for {future.rows.names(~used)}. Give next period's `size=`.")
    summary = (
        f"An unchanged unit stays at or under its predictive limit in {100 * level:g}% of periods."
    )
    return annotated(table, summary, notes)
