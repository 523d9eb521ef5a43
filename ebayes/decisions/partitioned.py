"""Flags and the top of the ranking, for a fit whose units stay in partitions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.core.workers import seeds
from ebayes.data.errors import check_count
from ebayes.fitting.pieces import PartitionedFit
from ebayes.numerics.arrays import Array, Positions, blocks

_BINS = 1 << 14
_LONGEST = 100_000


def chance_of_alarm(table: pd.DataFrame, side: str) -> Array:
    """That each unit, if it were flagged, would be a false one."""
    return np.asarray(table["lfsr"] if side == "both" else 1 - table[f"p_{side}"], float)


def flagged(
    fit: PartitionedFit, chances: Callable[[Fit], pd.DataFrame], side: str, rate: float
) -> tuple[Any, int, float, int]:
    """The table with its flags, their number, the share of them expected to be false, and how
    many of them have intervals that hold the threshold.

    A histogram of the chances of being wrong shows where the list ends. Only that bin is sorted.
    """

    def wrong(table: pd.DataFrame) -> tuple[Array, Positions]:
        chance = chance_of_alarm(table, side)
        return chance, np.minimum(chance * _BINS, _BINS - 1).astype(np.intp)

    def histogram(piece: Fit) -> Array:
        chance, bins = wrong(chances(piece))
        is_clear = chance <= (1 - piece.level) / 2
        return np.array([np.bincount(bins, weights, _BINS) for weights in (None, chance, is_clear)])

    histograms = fit.pieces.fits.map(histogram, "Counting the alarms")
    counts, totals, clear = np.cumsum(sum(histograms), axis=1)
    last = int(np.sum(totals <= rate * counts))
    count, total = (int(counts[last - 1]), totals[last - 1]) if last else (0, 0.0)

    def undecided(piece: Fit) -> Any:
        chance, bins = wrong(chances(piece))
        return pd.Series(chance, piece.model.rows.frame.index)[bins == last]

    close = pd.concat(fit.pieces.fits.map(undecided, "Ending the list"))
    close = close.sort_index().sort_values(kind="stable")
    close = close[total + close.cumsum() <= rate * (count + np.arange(1, len(close) + 1))]
    worst, row = (close.iloc[-1], close.index[-1]) if len(close) else (-1, -1)

    def with_flags(piece: Fit) -> pd.DataFrame:
        chance, bins = wrong(table := chances(piece))
        tied = (chance == worst) & (piece.model.rows.frame.index <= row)
        if side == "both":  # to the nearest bin
            table = table.assign(s_value=(totals / np.maximum(counts, 1))[bins])
        return table.assign(flagged=(bins < last) | (chance < worst) | tied)

    added = ["p_above", "p_below", "lfsr", *(["s_value"] if side == "both" else [])]
    table = fit.pieces.frame(with_flags, **dict.fromkeys(added, float), flagged=bool)
    count += len(close)
    return table, count, float(total + close.sum()) / max(count, 1), max(count - int(clear[-1]), 0)


def leaders(
    fit: PartitionedFit, top: int, sign: int, draws: int | None, rng: np.random.Generator
) -> pd.DataFrame:
    """The units with the best estimates. Each is drawn many times, and set among all the others."""
    fits, size = fit.pieces.fits, fit.pieces.divisions[-1] + 1
    top = check_count("top", top, 1, min(size, _LONGEST))
    most = 20_000_000 // top
    draws = min(2000, most) if draws is None else check_count("draws", draws, 40, most)
    # The more units there are, the less it matters that the others' draws are used again.
    fields, (seed, second) = min(draws, max(32, 20_000_000 // size)), seeds(rng, 2)
    table, values = pd.DataFrame(), np.empty((draws, 0))
    for part, drawn in fits.then(partial(_best, top, sign, draws, seed)).in_turn("Listing the top"):
        table = pd.concat([table, part]) if len(table) else part
        order = np.lexsort((table.index, sign * table["estimate"]))[:top]
        table, values = table.iloc[order], np.hstack([values, drawn])[:, order]
    counts = _before(np.sort(values), values)
    for part in fits.then(partial(_rivals, table.index, values, sign, fields, second)).in_turn(
        "Ranking"
    ):
        counts += part
    ranks = rng.integers(counts[0], counts[1]) + 1  # ties are broken at random
    tails = [(1 - fit.level) / 2, (1 + fit.level) / 2]
    lower, upper = np.quantile(ranks, tails, axis=0, method="inverted_cdf")
    chance = np.mean(ranks <= top, axis=0)
    table = table.assign(
        expected_rank=ranks.mean(axis=0), rank_lower=lower, rank_upper=upper, p_top=chance
    )
    summary = (
        f"The {top:,} best estimates of {size:,} are expected to find {chance.mean():.0%} of the "
        f"true {'lowest' if sign > 0 else 'top'} {top:,}. From {draws:,} draws of each, and "
        f"{fields:,} of all the others."
    )
    return annotated(table, summary)


def _generator(seed: int, piece: Fit) -> np.random.Generator:
    return np.random.default_rng([seed, piece.model.rows.frame.index[0]])


def _best(top: int, sign: int, draws: int, seed: int, piece: Fit) -> tuple[pd.DataFrame, Array]:
    at = np.sort(np.argsort(sign * piece.internal["estimate"], kind="stable")[:top])
    table = piece.to_frame().set_axis(piece.model.rows.frame.index).iloc[at]
    return table, sign * piece.internal.posterior.draw(draws, _generator(seed, piece), at)


def _rivals(listed: Any, values: Array, sign: int, fields: int, seed: int, piece: Fit) -> Positions:
    others, rng = ~piece.model.rows.frame.index.isin(listed), _generator(seed, piece)
    counts = np.zeros((2, *values.shape), np.intp)
    for part in blocks(fields, len(others), 1 << 22):
        drawn = sign * piece.internal.posterior.draw(part.stop - part.start, rng)[:, others]
        for number, field in enumerate(np.sort(drawn), part.start):
            of_field = values[number::fields]
            counts[:, number::fields] = _before(field[None], of_field.reshape(1, -1)).reshape(
                2, *of_field.shape
            )
    return counts


def _before(fields: Array, values: Array) -> Positions:
    """In each row, how many of the sorted field are under each value; and at or under it."""
    pairs = list(zip(fields, values, strict=True))
    return np.array([[f.searchsorted(v, side) for f, v in pairs] for side in ("left", "right")])
