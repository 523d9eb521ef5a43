"""Ranks with their uncertainty."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.core.workers import progress_bar
from ebayes.data.errors import check_count, check_switch, generator
from ebayes.numerics.arrays import Array, Seed, blocks
from ebayes.posteriors.reconciled import at_level


def rank(
    fit: Fit,
    top: int = 1,
    *,
    of: str | None = None,
    lowest: bool = False,
    draws: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The fit's table, with each unit's rank over joint draws of the true values.

    Rank 1 is the largest, or with `lowest` the smallest. The draws allow for the fitted prior's
    error unless the fit has plug-in intervals. Vectors are ranked within each category.

    Parameters
    ----------
    of
        A grouping term of the mean, whose groups then take the place of the rows.
    draws
        By default 20,000, and fewer with many units, down to 1,000.

    Returns
    -------
    The columns `expected_rank`; `rank_lower` and `rank_upper`, at the fit's level; and `p_top`,
    the probability of being among the first `top`.
    """
    fit = at_level(fit, of)
    cells, width, rng = len(fit.model), fit.model.rows.width, generator(seed)
    top = check_count("top", top, 1, cells // width)
    sign = 1 if check_switch("lowest", lowest) else -1
    default = int(np.clip(20_000_000 // cells, 1000, 20_000))
    draws = default if draws is None else check_count("draws", draws, 40, 2_000_000_000 // cells)
    # Only each unit's most extreme ranks are kept, which is all that its interval needs.
    tail = max(1, int(np.ceil(round(draws * (1 - fit.level) / 2, 6))))
    ends = np.full((2, cells, tail), cells + 1, np.int32)
    total, hits = np.zeros((2, cells))
    posterior, parts = fit.internal.posterior, list(blocks(draws, cells, 1 << 21))
    with progress_bar(progress if len(parts) > 20 else False, len(parts)) as step:
        for part in parts:
            step("Ranking")
            ranks = _ranks(sign * posterior.draw(part.stop - part.start, rng), width, rng)
            total, hits = total + ranks.sum(axis=0), hits + (ranks <= top).sum(axis=0)
            ends = np.concatenate([ends, np.array([ranks.T, -ranks.T])], axis=2)
            ends = np.partition(ends, tail - 1, axis=2)[..., :tail]
    table = fit.to_frame().assign(
        expected_rank=total / draws,
        rank_lower=ends[0].max(axis=1),
        rank_upper=-ends[1].max(axis=1),
        p_top=hits / draws,
    )
    best = np.sort(hits.reshape(-1, width), axis=0)[-top:].mean() / draws
    summary = (
        f"The best list of {top:,} is expected to find {best:.0%} of the true "
        f"{'lowest' if lowest else 'top'} {top:,}. From {draws:,} draws, so p_top has a Monte "
        f"Carlo error of at most {0.5 / draws**0.5:.3f}."
    )
    return annotated(table, summary)


def _ranks(values: Array, width: int, rng: np.random.Generator) -> NDArray[np.int32]:
    values = np.ascontiguousarray(values.reshape(len(values), -1, width).swapaxes(1, 2))
    order = np.argsort(values)
    ordered = np.take_along_axis(values, order, axis=2)
    tied = np.diff(ordered, prepend=-np.inf) <= 1e-14 * np.abs(ordered)  # to rounding error
    if tied.any():
        shuffle = np.argsort(np.cumsum(~tied, axis=2) + rng.random(values.shape))
        order = np.take_along_axis(order, shuffle, axis=2)
    ranks = np.empty(values.shape, np.int32)
    np.put_along_axis(ranks, order, np.arange(1, values.shape[2] + 1, dtype=np.int32), axis=2)
    return ranks.swapaxes(1, 2).reshape(len(values), -1)
