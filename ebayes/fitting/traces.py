"""Draws in the form that ArviZ reads."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ebayes.bayes import compat
from ebayes.core.marginal import Marginal
from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.workers import seeds
from ebayes.data.rows import split
from ebayes.numerics.arrays import ALL, Array, Mask, Selection, blocks, threaded
from ebayes.posteriors.drawn import MOST_UNIT_DRAWS, DrawnPosterior

_SAMPLES = ("chain", "draw")
_STATS = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Run(Solution):
    """A sampled solution, with its draws of the prior in chain order."""

    marginal: Marginal[Any]
    priors: Priors
    variables: xr.Dataset
    stats: xr.Dataset

    __hash__ = object.__hash__
    __eq__ = object.__eq__


def inference_data(
    model: Model, runs: Mapping[Hashable, Run], rng: np.random.Generator
) -> tuple[Any, tuple[str, ...]]:
    """ArviZ's container, and a note if the units' draws had to be left out of it."""
    stats = _sample_stats(list(dict.fromkeys(runs.values())))
    shape = (stats.sizes["chain"], stats.sizes["draw"])
    parts = [_hyperparameters(run, shape) for run in runs.values()]
    posterior = parts[0]
    if model.rows.groups is not None:
        posterior = xr.concat(parts, pd.Index(list(runs), name="group"), join="outer")
        posterior = posterior.transpose(*_SAMPLES, ...)

    used = np.asarray(model.informative.reshape(-1, model.rows.width).any(axis=1))
    observed = np.where(model.informative, model.likelihood.y, np.nan)
    groups = {"observed_data": _by_unit(model, observed, used).to_dataset(name="y")}
    notes: tuple[str, ...] = ()
    if len(model) * shape[0] * shape[1] <= MOST_UNIT_DRAWS:
        theta, replicated, density = _unit_draws(model, runs, rng).reshape(3, *shape, len(model))
        posterior["theta"] = _by_unit(
            model, theta * model.per if model.per else theta, np.ones_like(used)
        )
        found = {"posterior_predictive": _by_unit(model, replicated, used)}
        if not np.isnan(density).all():
            cells = _by_unit(model, density, used)
            found["log_likelihood"] = cells.sum("category") if "category" in cells.dims else cells
        groups |= {k: v.to_dataset(name="y").assign_coords(stats.coords) for k, v in found.items()}
    else:
        notes = (
            f"idata leaves out the units' draws, which would number over {MOST_UNIT_DRAWS:,}. "
            "The estimates and intervals are complete. Lower `draws=` to keep them.",
        )
    groups = {"posterior": posterior.assign_coords(stats.coords), "sample_stats": stats, **groups}
    return compat.container(groups), notes


def _by_unit(model: Model, values: Array, used: Mask) -> xr.DataArray:
    """Values for some of the units, along the last axis."""
    rows, dimension = model.rows, "unit" if used.all() else "measured"
    labels = rows.labels[:: rows.width]
    if rows.groups is not None and not labels.is_unique:  # ArviZ selects by label
        pairs = zip(rows.groups[:: rows.width], labels, strict=True)
        labels = pd.Index([f"{group}: {label}" for group, label in pairs])
    dims = (*_SAMPLES[: values.ndim - 1], dimension, "category")
    values = values.reshape(*values.shape[:-1], -1, rows.width)
    found = xr.DataArray(
        values if used.all() else values[..., used, :], {dimension: labels[used].to_numpy()}, dims
    )
    if rows.categories is None:
        return found.squeeze("category")
    return found.assign_coords(category=rows.categories.to_numpy())


def _hyperparameters(run: Run, shape: tuple[int, int]) -> xr.Dataset:
    found = run.variables
    chained = {
        name: ((*_SAMPLES, *v.dims[1:]), v.to_numpy().reshape(*shape, *v.shape[1:]))
        for name, v in found.items()
    }
    return xr.Dataset(chained, found.coords)


def _sample_stats(runs: list[Run]) -> xr.Dataset:
    """Under PyMC's names. Groups are independent, so their energies and densities add."""
    if len(runs) == 1:
        names = ["diverging", "energy", "step_size", "n_steps", *_STATS]
        return runs[0].stats[names].rename(_STATS).drop_attrs()
    stats = xr.concat([run.stats[["diverging", "energy", "logp"]] for run in runs], "run")
    total = stats.sum("run").rename(logp="lp").drop_attrs()
    return total.assign(diverging=total["diverging"] > 0)


def _unit_draws(model: Model, runs: Mapping[Hashable, Run], rng: np.random.Generator) -> Array:
    """True values, data replicated from them, and marginal log-likelihoods, for each draw."""
    count = len(next(iter(runs.values())).priors)
    found = np.empty((3, count, len(model)))
    for name, at in split(model.rows).items():
        part, priors = runs[name].marginal, runs[name].priors
        posterior = runs[name].posterior
        drawn = posterior.theta if isinstance(posterior, DrawnPosterior) else None
        if len(part.model) > len(at):  # the prior of all units together serves this group
            part, drawn = part.for_rows(model.rows.take(at)), None
        fill = partial(_fill, found, ALL if len(at) == len(model) else at, part, priors, drawn)
        batches = list(blocks(count, len(at), 1 << 17))
        threaded(fill, zip(batches, seeds(rng, len(batches)), strict=True))
    return found


def _fill(
    found: Array,
    at: Selection,
    marginal: Marginal[Any],
    priors: Priors,
    drawn: Array | None,
    batch: tuple[slice, int],
) -> None:
    """Each batch of draws has its own seed, so that threads cannot change them."""
    draws, rng = batch[0], np.random.default_rng(batch[1])
    model, chosen = marginal.model, priors.take(draws)
    theta = marginal.draw(chosen, rng) if drawn is None else drawn[draws]
    density = np.full(theta.shape, np.nan)
    if drawn is None or model.size is None:  # otherwise the marginal likelihood has no closed form
        used = ALL if model.informative.all() else model.informative
        density[:, used] = marginal.log_likelihood(chosen)
    replicated = model.likelihood.simulate(theta, rng, chosen.scale)
    for whole, values in zip(found, (theta, replicated, density), strict=True):
        whole[draws, at] = values
