"""Ranks with their uncertainty."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ebayes.core.progress import progress_bar, shows
from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.core.workers import seeds
from ebayes.data.errors import check_count, check_switch, generator
from ebayes.decisions import many_ranks, partitioned
from ebayes.decisions.many_ranks import Ranks
from ebayes.fitting.pieces import PartitionedFit
from ebayes.numerics.arrays import Array, Seed, blocks, threaded
from ebayes.posteriors.reconciled import at_level

_MANY = 20_000


@shows("Ranking")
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
        By default 20,000, and fewer with many units, down to 1,000. Past 20,000 units, a few
        draws place each unit's own posterior among the others, unless this is given.

    Returns
    -------
    The columns `expected_rank`; `rank_lower` and `rank_upper`, at the fit's level; and `p_top`,
    the probability of being among the first `top`. For partitioned data, the table has only the
    `top` units with the best estimates, in order.
    """
    sign = 1 if check_switch("lowest", lowest) else -1
    if isinstance(fit, PartitionedFit) and of is None:
        return partitioned.leaders(fit, top, sign, draws, generator(seed))
    fit = at_level(fit, of)
    cells, width, rng = len(fit.model), fit.model.rows.width, generator(seed)
    top = check_count("top", top, 1, cells // width)
    table = None
    if draws is None and width == 1 and cells > _MANY:
        table = _from_few_draws(fit, sign, top, rng, progress)
        source = f"From each unit's posterior, set against {many_ranks.DRAWS} draws of them all."
    if table is None:
        default = int(np.clip(20_000_000 // cells, 1000, 20_000))
        most = 2_000_000_000 // cells
        draws = min(default, most) if draws is None else check_count("draws", draws, 40, most)
        table = _simulated(fit, sign, top, draws, rng, progress)
        source = (
            f"From {draws:,} draws, so p_top has a Monte Carlo error of at most "
            f"{0.5 / draws**0.5:.3f}."
        )
    best = np.sort(table.p_top.reshape(-1, width), axis=0)[-top:].mean()
    summary = (
        f"The best list of {top:,} is expected to find {best:.0%} of the true "
        f"{'lowest' if lowest else 'top'} {top:,}. {source}"
    )
    return annotated(fit.to_frame().assign(**vars(table)), summary)


def _from_few_draws(
    fit: Fit, sign: int, top: int, rng: np.random.Generator, progress: bool | None
) -> Ranks | None:
    posterior, shape = fit.internal.posterior, (many_ranks.DRAWS, len(fit.model))
    draws, ranks = np.empty(shape), np.empty(shape, np.int32)
    with progress_bar(progress, many_ranks.STEPS) as step:

        def put_in_order(task: tuple[int, int]) -> None:
            step("Ranking")
            ranks[task[0]] = _ranks(draws[task[0], None], 1, generator(task[1]))

        for part in blocks(*shape, 1 << 23):
            draws[part] = sign * posterior.draw(part.stop - part.start, rng)
        threaded(put_in_order, enumerate(seeds(rng, len(draws))))
        limits = np.array([fit.internal["lower"], fit.internal["upper"]])
        ensemble = many_ranks.Ensemble(posterior, sign, draws, ranks, step)
        return ensemble.summary(limits, fit.level, top, rng)


def _simulated(
    fit: Fit, sign: int, top: int, draws: int, rng: np.random.Generator, progress: bool | None
) -> Ranks:
    cells, width = len(fit.model), fit.model.rows.width
    posterior, parts = fit.internal.posterior, list(blocks(draws, cells, 1 << 21))
    # Only each unit's most extreme ranks are kept, which is all that its interval needs.
    tail = max(1, int(np.ceil(round(draws * (1 - fit.level) / 2, 6))))
    room = tail + max(min(tail, 50_000_000 // cells), parts[0].stop)
    ends, filled = np.full((2, cells, room), cells + 1, np.int32), 0
    total, hits = np.zeros((2, cells))
    with progress_bar(progress if len(parts) > 5 else False, len(parts)) as step:
        for part in parts:
            step("Ranking")
            ranks = _ranks(sign * posterior.draw(part.stop - part.start, rng), width, rng)
            total, hits = total + ranks.sum(axis=0), hits + (ranks <= top).sum(axis=0)
            if filled + len(ranks) > room:
                ends.partition(tail - 1, axis=2)
                filled = tail
            ends[..., filled : filled + len(ranks)] = ranks.T, -ranks.T
            filled += len(ranks)
    lower, upper = np.partition(ends[..., :filled], tail - 1, axis=2)[..., tail - 1]
    return Ranks(total / draws, lower, -upper, hits / draws)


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
