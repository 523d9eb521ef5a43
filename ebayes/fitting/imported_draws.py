"""The draws of a user's own PyMC model, with its dims and coords, as ArviZ takes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ebayes.bayes import compat
from ebayes.core.imported import Source
from ebayes.posteriors.drawn import MOST_UNIT_DRAWS


def labelled(source: Source, arrays: Mapping[str, Any], leading: int) -> xr.Dataset:
    """After chain and draw, if there are two `leading` axes."""
    variables = {}
    for name, values in arrays.items():
        given = [*source.graph.named_vars_to_dims.get(name, ()), *[None] * np.ndim(values)]
        dims = [given[i] or f"{name}_dim_{i}" for i in range(np.ndim(values) - leading)]
        variables[name] = [*("chain", "draw")[:leading], *dims], values
    whole = xr.Dataset(variables)
    labels = {k: source.coords.get(str(k)) or range(size) for k, size in whole.sizes.items()}
    return whole.assign_coords(
        {k: pd.Index(list(v), tupleize_cols=False).to_numpy() for k, v in labels.items()}
    )


def by_chain(source: Source, draws: Mapping[str, Any], chains: int) -> xr.Dataset:
    return labelled(source, {k: v.reshape(chains, -1, *v.shape[1:]) for k, v in draws.items()}, 2)


def log_likelihood(source: Source, posterior: xr.Dataset) -> xr.Dataset:
    """Of each observation, given the latent variables."""
    from ebayes.marginals.imported.simulation import log_densities

    observed = list(dict.fromkeys(source.graph.observed_RVs))
    densities = log_densities(source.graph, observed, posterior)
    return by_chain(source, densities, posterior.sizes["chain"])


def inference_data(source: Source, groups: Mapping[str, xr.Dataset]) -> Any:
    """With the data added, and their log-likelihood unless that would take too much memory."""
    from pymc.backends.arviz import find_constants, find_observations

    groups, posterior = dict(groups), groups["posterior"]
    for name, find in (("observed_data", find_observations), ("constant_data", find_constants)):
        if variables := find(source.graph):
            groups[name] = labelled(source, variables, 0)
    count = sum(array.size for array in groups.get("observed_data", {}).values())
    if 0 < count * posterior.sizes["chain"] * posterior.sizes["draw"] <= 2 * MOST_UNIT_DRAWS:
        groups["log_likelihood"] = log_likelihood(source, posterior)
    return compat.container(groups)
