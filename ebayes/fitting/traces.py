"""Draws in the form that ArviZ reads, and that PyMC matches with the twin."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ebayes.bayes import compat
from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.progress import shows
from ebayes.core.workers import seeds
from ebayes.data.rows import split
from ebayes.fitting import unit_draws
from ebayes.fitting.twins import prefix_of
from ebayes.numerics.arrays import Array, Mask
from ebayes.posteriors.drawn import MOST_UNIT_DRAWS, DrawnPosterior

_SAMPLES = ("chain", "draw")
_STATS = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
_PRIOR_DRAWS = 500


@dataclass(frozen=True, kw_only=True, eq=False)
class Run(Solution):
    """A sampled solution, with its `Twin` and its draws of the prior in chain order."""

    twin: Any
    priors: Priors
    stats: xr.Dataset

    __hash__ = object.__hash__
    __eq__ = object.__eq__


def inference_data(
    model: Model, runs: Mapping[Hashable, Run], rng: np.random.Generator
) -> tuple[Any, tuple[str, ...]]:
    """What will make ArviZ's container, and a note if the units' draws must be left out of it.

    Those draws take longer than the sampling, and a fit's own table has no need of them.
    """
    with_units = len(model) * len(next(iter(runs.values())).priors) <= MOST_UNIT_DRAWS
    note = (
        f"idata leaves out the units' draws, which would number over {MOST_UNIT_DRAWS:,}. "
        "The estimates and intervals are complete. Lower `draws=` to keep them."
    )
    return partial(_container, model, runs, with_units, *seeds(rng, 1)), (note,) * (not with_units)


@shows("Drawing the units")
def _container(model: Model, runs: Mapping[Hashable, Run], with_units: bool, seed: int) -> Any:
    distinct, rng = list(dict.fromkeys(runs.values())), np.random.default_rng(seed)
    stats, first = sample_stats([run.stats for run in distinct]), distinct[0]
    shape = (stats.sizes["chain"], stats.sizes["draw"])
    priors = {name: run.priors for name, run in runs.items()}
    groups = {"posterior": _parameters(model, runs, priors, shape), "sample_stats": stats}
    groups["observed_data"] = as_data(model, model.likelihood.y)
    if with_units:
        sources = {
            name: (run.twin, run.priors, drawn.theta if isinstance(drawn, DrawnPosterior) else None)
            for name, run in runs.items()
            for drawn in [run.posterior]
        }
        theta, replicated, density = unit_draws.after(model, sources, rng).reshape(3, *shape, -1)
        groups["posterior"].update(true_values(model, first.twin, theta))
        groups["posterior_predictive"] = as_data(model, replicated)
        groups["log_likelihood"] = as_data(model, density)

    densities = {run: run.twin.log_prior(run.priors) for run in distinct}
    parts = [
        {k: (_SAMPLES, v.reshape(shape)) for k, v in densities[r].items()} for r in runs.values()
    ]
    groups["log_prior"] = by_group(model, runs, [xr.Dataset(piece) for piece in parts])
    if not (first.twin.hyperprior.sd_flat or first.twin.hyperprior.coef_flat):
        count = min(_PRIOR_DRAWS, len(first.priors))
        drawn = {run: run.twin.draw_priors(count, rng) for run in distinct}
        priors = {name: drawn[run] for name, run in runs.items()}
        groups["prior"] = _parameters(model, runs, priors, (1, count))
        if with_units:
            sources = {name: (run.twin, priors[name], None) for name, run in runs.items()}
            theta, replicated = unit_draws.before(model, sources, rng)[:, None]
            groups["prior"].update(true_values(model, first.twin, theta))
            groups["prior_predictive"] = as_data(model, replicated)

    if model.grouped:
        groups["posterior"], groups["constant_data"] = _as_in_twin(model, runs, groups["posterior"])
    else:
        groups["constant_data"] = first.twin.data().drop_vars("observed")
    return compat.container({name: finished(model, name, group) for name, group in groups.items()})


def finished(model: Model, group: str, draws: xr.Dataset) -> xr.Dataset:
    """With its chains and draws numbered, and with any logarithms called so."""
    draws = draws.assign_coords({k: np.arange(draws.sizes[k]) for k in _SAMPLES if k in draws.dims})
    if model.log and not group.startswith("log_"):
        for name in {"theta", "y", "coef"} & draws.keys():
            draws[name].attrs = {"scale": "log", "long_name": f"{name}, on the log scale"}
    return draws


def true_values(model: Model, twin: Any, theta: Array) -> dict[str, xr.DataArray]:
    labelled = by_unit(model, theta, np.ones(len(model) // model.rows.width, bool))
    reported = {}
    if model.log or model.per:
        with np.errstate(over="ignore"):  # in the far tail of the hyperprior
            reported["theta_reported"] = labelled.copy(data=model.to_reported(labelled.to_numpy()))
    return dict(({"theta": labelled} if twin is None else twin.true_values(labelled)) | reported)


def as_data(model: Model, values: Array) -> xr.Dataset:
    """ArviZ takes no gaps, so vectors that lack some of their cells are listed cell by cell."""
    seen = model.informative.reshape(-1, model.rows.width)
    labelled = by_unit(model, values, used := np.asarray(seen.any(axis=1)))
    if not seen[used].all():
        labels = (labelled[name].to_numpy() for name in labelled.dims[-2:])
        names = pd.MultiIndex.from_product(list(labels))[seen[used].ravel()]
        cells = {"cell": [f"{unit}, {category}" for unit, category in names]}
        labelled = xr.DataArray(
            values[..., model.informative], cells, (*labelled.dims[:-2], "cell")
        )
    return labelled.to_dataset(name="y")


def by_unit(model: Model, values: Array, used: Mask) -> xr.DataArray:
    """Values for some of the units, along the last axis."""
    rows, dimension = model.rows, "unit" if used.all() else "measured"
    labels = rows.labels[:: rows.width]
    if rows.groups is not None and not labels.is_unique:  # ArviZ selects by label
        pairs = zip(rows.groups[:: rows.width], labels, strict=True)
        labels = pd.Index([f"{group}: {label}" for group, label in pairs])
    dims = (*_SAMPLES[: values.ndim - 1], dimension, "category")
    values = values.reshape(*values.shape[:-1], -1, rows.width)
    array = xr.DataArray(
        values if used.all() else values[..., used, :], {dimension: labels[used].to_numpy()}, dims
    )
    if rows.categories is None:
        return array.squeeze("category")
    return array.assign_coords(category=rows.categories.to_numpy())


def _parameters(
    model: Model, runs: Mapping[Hashable, Run], priors: Mapping[Hashable, Priors], shape: Any
) -> xr.Dataset:
    parts = [chained(run.twin.variables(priors[name]), shape) for name, run in runs.items()]
    return by_group(model, runs, parts)


def chained(draws: xr.Dataset, shape: tuple[int, int]) -> xr.Dataset:
    reshaped = {
        name: ((*_SAMPLES, *v.dims[1:]), v.to_numpy().reshape(*shape, *v.shape[1:]))
        for name, v in draws.items()
    }
    return xr.Dataset(reshaped, draws.coords)


def by_group(model: Model, runs: Mapping[Hashable, Any], parts: list[xr.Dataset]) -> xr.Dataset:
    if not model.grouped:
        return parts[0]
    whole = xr.concat(parts, pd.Index(list(runs), name="group"), join="outer")
    return whole.transpose(*_SAMPLES, ...)


def _as_in_twin(
    model: Model, runs: Mapping[Hashable, Run], posterior: xr.Dataset
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior, with each group's free variables under the twin's names too; and its data."""
    draws, data, width = [posterior], list[xr.Dataset](), model.rows.width
    for name, at in split(model.rows).items():
        twin, priors = runs[name].twin, runs[name].priors
        if len(twin.model) > len(at):  # such a group has no twin of its own
            continue
        variables = chained(
            twin.variables(priors), (posterior.sizes["chain"], posterior.sizes["draw"])
        )
        free = twin.log_prior(priors.take(slice(1)))
        variables = variables[
            [key for key in variables if key in free or str(key).endswith("_effect")]
        ]
        constant = twin.data().drop_vars("observed")
        if "theta" in posterior:
            theta = posterior["theta"].isel(unit=at[::width] // width)
            variables.update(twin.true_values(theta.assign_coords(unit=constant["unit"])))
        for part, collected in ((variables, draws), (constant, data)):
            names = {key: f"{prefix_of(name)}::{key}" for key in part.variables}
            collected.append(part.rename(names))
    return _side_by_side(draws), _side_by_side(data)


def _side_by_side(parts: list[xr.Dataset]) -> xr.Dataset:
    variables = {name: array.variable for part in parts for name, array in part.items()}
    return xr.Dataset(variables, {k: v.variable for part in parts for k, v in part.coords.items()})


def sample_stats(runs: list[xr.Dataset]) -> xr.Dataset:
    """Under PyMC's names. Groups are independent, so their energies and densities add."""
    if len(runs) == 1:
        names = ["diverging", "energy", "step_size", "n_steps", *_STATS]
        return runs[0][names].rename(_STATS).drop_attrs()
    stats = xr.concat([run[["diverging", "energy", "logp"]] for run in runs], "run")
    total = stats.sum("run").rename(logp="lp").drop_attrs()
    return total.assign(diverging=total["diverging"] > 0)
