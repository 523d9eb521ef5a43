"""Draws in the form that ArviZ reads."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ebayes.bayes import compat
from ebayes.core.arrays import Array, blocks
from ebayes.core.priors import Priors
from ebayes.core.protocol import Model, Solution
from ebayes.families.grouped import split

MOST_UNIT_DRAWS = 25_000_000
_SAMPLES = ("chain", "draw")
_STATS = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Run(Solution):
    """A sampled solution, with its draws of the prior in chain order."""

    model: Model
    priors: Priors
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

    used, labels = model.informative, _labels(model)
    dimension = "unit" if used.all() else "measured"
    observed = model.rows.columns[model.arguments[0]][used]
    groups = {"observed_data": xr.Dataset({"y": (dimension, observed)}, {dimension: labels[used]})}
    notes: tuple[str, ...] = ()
    if len(model) * shape[0] * shape[1] <= MOST_UNIT_DRAWS:
        theta, replicated, density = _unit_draws(model, runs, rng).reshape(3, *shape, len(model))
        posterior["theta"] = xr.DataArray(theta, {"unit": labels}, (*_SAMPLES, "unit"))
        for name, values in (("posterior_predictive", replicated), ("log_likelihood", density)):
            kept = {"y": ((*_SAMPLES, dimension), values if used.all() else values[..., used])}
            groups[name] = xr.Dataset(kept, {dimension: labels[used], **stats.coords})
    else:
        notes = (
            f"idata leaves out the units' draws, which would number over {MOST_UNIT_DRAWS:,}. "
            "The estimates and intervals are complete. Lower `draws=` to keep them.",
        )
    groups = {"posterior": posterior.assign_coords(stats.coords), "sample_stats": stats, **groups}
    return compat.container(groups), notes


def _labels(model: Model) -> Any:
    """ArviZ selects by label, so one that comes back in several groups gains its group."""
    labels, groups = model.rows.labels, model.rows.groups
    if groups is None or labels.is_unique:
        return labels.to_numpy()
    return np.array([f"{group}: {label}" for group, label in zip(groups, labels, strict=True)])


def _hyperparameters(run: Run, shape: tuple[int, int]) -> xr.Dataset:
    parameters, design = run.model.parameters(run.priors), run.model.design
    found = xr.Dataset({name: (_SAMPLES, v.reshape(shape)) for name, v in parameters.items()})
    if design.size:
        coef = (run.priors.coef @ design.to_coef.T).reshape(*shape, -1)
        found["coef"] = xr.DataArray(coef, {"term": list(design.names)}, (*_SAMPLES, "term"))
    return found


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
    found = np.full((3, count, len(model)), np.nan)
    for name, at in split(model.rows).items():
        part, priors = runs[name].model, runs[name].priors
        if len(part) > len(at):  # the prior of all units together serves this group
            rows = model.rows.take(at)
            part = part.with_rows(rows, part.design.for_rows(rows))
        for draws in blocks(count, len(at), 1 << 18):
            chosen = priors.take(draws)
            theta = found[0, draws][:, at] = part.draw(chosen, rng)
            found[1, draws][:, at] = part.simulate(theta, chosen, rng)
            found[2, draws][:, at[part.informative]] = part.log_likelihood(chosen)
    return found
