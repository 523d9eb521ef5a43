"""Where each observation falls among those predicted for it without it: its LOO-PIT.

As in ArviZ, replicates are drawn under many candidates for the prior, and weighted by one over the
unit's own likelihood. Ties are broken at random, so that counts too give uniform values.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, softmax

from ebayes.core.marginal import Marginal
from ebayes.core.model import subset
from ebayes.core.priors import Priors
from ebayes.evaluation.checks.parts import Part
from ebayes.numerics.arrays import Array, Positions, blocks

MOST_ROWS = 5000
"""More would only find faults that are too slight to matter."""
_KEPT = 40


@dataclass(frozen=True)
class LeftOut:
    """For the rows that were tested, which are at `at` in the fit."""

    at: Positions
    pit: Array
    noisiness: Array
    """The normal score of a row's error, or of its smallness, among those with the same prior."""
    reliability: Array
    """The share of its raw value's variance that is that of the true value."""
    pull: Array
    """The variance of its log-likelihood over the priors, which WAIC counts as parameters."""
    zeros: Array
    """For counts: how many are zero, how many should be, and the variance of that difference."""
    replicates: Array
    """A few sets of raw values, simulated from the fit."""


def left_out(parts: list[Part], rng: np.random.Generator) -> LeftOut | None:
    """Of many groups, some at random. A group of k is off by about 1/k, which must not add up."""
    tested: list[LeftOut] = []
    total, roughness = 0, 0.0
    rows = min(MOST_ROWS, sum(len(part.at) for part in parts))
    for i in rng.permutation(len(parts)):
        if total >= MOST_ROWS or roughness >= 3:
            break
        if (hyperposterior := parts[i].hyperposterior) is not None:
            tested.append(_of_part(parts[i].at, hyperposterior[0], hyperposterior[1], rows, rng))
            total, roughness = total + len(tested[-1].at), roughness + 1 / len(tested[-1].at)
    if not tested:
        return None
    joined = {
        k: np.concatenate([vars(piece)[k] for piece in tested], axis=-1) for k in vars(tested[0])
    }
    return LeftOut(**joined | {"zeros": joined["zeros"].reshape(-1, 3).sum(axis=0)})


def normal_scores(values: Array) -> Array:
    """Of their ranks, centred. Ties share one."""
    from scipy.stats import rankdata

    scores = ndtri(rankdata(values) / (len(values) + 1))
    return np.asarray(scores - scores.mean() if np.ptp(scores) else 0 * scores)


def _of_part(
    at: Positions, marginal: Marginal[Priors], priors: Priors, rows: int, rng: np.random.Generator
) -> LeftOut:
    model, width = marginal.model, marginal.model.rows.width
    units = np.flatnonzero(model.informative.reshape(-1, width).any(axis=1))
    units = np.sort(rng.permutation(units)[: MOST_ROWS // width])
    chosen = (units[:, None] * width + np.arange(width)).ravel()
    related = marginal.replicates_given_others or model.likelihood.options.get("cov") is not None
    if len(model) > MOST_ROWS and not related:
        marginal, at = marginal.on(model := subset(model, chosen)), at[chosen]
        chosen = np.arange(len(chosen))
    chosen, count = chosen[model.informative[chosen]], 1000 if rows <= 1000 else 400
    average = priors.average()
    if marginal.replicates_given_others:
        one, density = priors.summarized(), np.zeros((count, len(chosen)))
        copies = (
            one.take(np.zeros(count, int)[part]) for part in blocks(count, len(model), 1 << 18)
        )
        data = np.vstack([marginal.replicate(some, rng)[:, chosen] for some in copies])
        seen, drawn = model.likelihood.y[chosen], data
    else:
        few = priors.sample(count if rows <= 100 else count // 10, rng)
        picks = np.arange(count) % len(few)
        density = marginal.log_likelihood(few)[picks][:, np.cumsum(model.informative)[chosen] - 1]
        data = marginal.replicate(few.take(picks), rng)
        both = np.vstack([model.likelihood.y, data])
        both = marginal.standardize(both, average) if related or width > 1 else both
        seen, drawn, data = both[0, chosen], both[1:, chosen], data[:, chosen]

    # The weights are truncated as by Ionides (2008). The observation itself is one more draw.
    weight = np.minimum(count * softmax(-np.maximum(density, -1e300), axis=0), count**0.5)
    below, tied = (
        (weight * is_counted).sum(axis=0) for is_counted in (drawn < seen, drawn == seen)
    )
    own_weight = (weight**2).sum(axis=0) / weight.sum(axis=0)
    pit = (below + rng.random(len(chosen)) * (tied + own_weight)) / (
        weight.sum(axis=0) + own_weight
    )

    size = np.ones(len(chosen)) if model.size is None else model.size[chosen]
    noise, noisiness = model.se[chosen] if model.size is None else 1 / size, np.zeros(len(chosen))
    for category in np.unique(chosen % width) if not model.likelihood.noise else ():
        noisiness[chosen % width == category] = normal_scores(noise[chosen % width == category])
    zeros = _zeros(model.likelihood.y[chosen], data)
    pull = np.clip(density, -1e100, None).var(axis=0)
    truth = marginal.population(average)
    signal, noise = truth.var[0, chosen], model.likelihood.noise_sd(truth.mean[0])[chosen] ** 2
    reliability = signal / np.maximum(signal + noise, 1e-300)
    return LeftOut(at[chosen], pit, noisiness, reliability, pull, zeros, data[:_KEPT] / size)


def _zeros(observed: Array, replicates: Array) -> Array:
    """The fitted prior has already followed the zeros some way, which narrows the difference."""
    chance = (replicates == 0).mean(axis=0)
    within = chance @ (1 - chance)
    of_prior = max((replicates == 0).sum(axis=1).var() - within, 0)
    return np.array([np.sum(observed == 0), chance.sum(), max(within - of_prior, within / 3)])
