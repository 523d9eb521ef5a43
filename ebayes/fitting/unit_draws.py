"""From draws of the prior's parameters to draws of the units and their data."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.workers import seeds
from ebayes.data.rows import split
from ebayes.numerics.arrays import ALL, Array, Selection, blocks, threaded

Sources: TypeAlias = Mapping[Hashable, tuple[Any, Priors, Array | None]]
"""For each group: the twin that serves it, draws of its prior, and any of its true values."""


def after(model: Model, sources: Sources, rng: np.random.Generator) -> Array:
    """True values, replicated data and log-likelihoods, each with a row for each draw.

    The last two both have the unit's own true value integrated out, as leaving it out requires.
    """
    return _for_all(model, sources, _after, 3, rng)


def before(model: Model, sources: Sources, rng: np.random.Generator) -> Array:
    """True values that have not seen the data, and data from them."""
    return _for_all(model, sources, _before, 2, rng)


def _after(_: Any, marginal: Marginal[Any], priors: Priors, theta: Any, rng: Any) -> list[Array]:
    theta, model = marginal.draw(priors, rng) if theta is None else theta, marginal.model
    density = np.full(theta.shape, np.nan)
    density[:, ALL if model.informative.all() else model.informative] = marginal.log_likelihood(
        priors
    )
    return [theta, marginal.replicate(priors, rng), density]


def _before(twin: Any, marginal: Marginal[Any], priors: Priors, _: Any, rng: Any) -> list[Array]:
    theta = twin.draw_true_values(marginal, priors, rng)
    return [theta, marginal.observe(theta, priors, rng)]


def _for_all(
    model: Model, sources: Sources, draw: Callable[..., list[Array]], kinds: int, rng: Any
) -> Array:
    count = len(next(iter(sources.values()))[1])
    draws = np.empty((kinds, count, len(model)))
    for name, at in split(model.rows).items():
        twin, priors, theta = sources[name]
        part = twin.marginal
        if len(part.model) > len(at):  # the prior of all units together serves this group
            part, theta = part.for_rows(model.rows.take(at)), None
        place = ALL if len(at) == len(model) else at
        fill = partial(_fill, draws, place, partial(draw, twin, part), priors, theta)
        batches = list(blocks(count, len(at), 1 << 17))
        threaded(fill, zip(batches, seeds(rng, len(batches)), strict=True))
    return draws


def _fill(
    filled: Array,
    at: Selection,
    draw: Callable[..., list[Array]],
    priors: Priors,
    theta: Array | None,
    batch: tuple[slice, int],
) -> None:
    """Each batch of draws has its own seed, so that threads cannot change them."""
    draws, rng = batch[0], np.random.default_rng(batch[1])
    parts = draw(priors.take(draws), None if theta is None else theta[draws], rng)
    for whole, values in zip(filled, parts, strict=True):
        whole[draws, at] = values
