"""A user's PyMC model run forwards, from draws of its variables. Importing this loads PyMC."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.moments.means import mean
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ebayes.bayes import compat, staged
from ebayes.core.imported import Source
from ebayes.data.errors import InputError, listing
from ebayes.marginals.imported import graphs, roles
from ebayes.numerics.arrays import Array, Positions


def _each_draw(draws: xr.Dataset, names: Sequence[str]) -> Callable[[int], list[Array]]:
    arrays = [draws[name].to_numpy().reshape(-1, *draws[name].shape[2:]) for name in names]
    return lambda number: [values[number] for values in arrays]


def _drawing(inputs: Sequence[Any], outputs: Any, seed: int) -> Any:
    options = {"on_unused_input": "ignore", "allow_input_downcast": True, "mode": "FAST_COMPILE"}
    with compat.without_compiler():
        return pm.compile(list(inputs), outputs, random_seed=seed, **options)


def centers(source: Source, values: Mapping[str, Array], names: Sequence[str]) -> list[Array]:
    """What these would be without their data, with the shared variables at the given values."""
    graph, known = source.graph, dict[Any, Any]()
    shared = roles.shared(graph, source.hyper, [*names, *source.scaled])
    for variable in graph.free_RVs:
        value = values[variable.name]
        if variable.name not in shared:
            with suppress(NotImplementedError):
                value = graphs.evaluated(clone_replace(support_point(variable), known))
        known[variable] = pt.constant(value, dtype=variable.dtype)
    return [np.ravel(graphs.evaluated(clone_replace(graph[k] + 0.0, known))) for k in names]


def replicates(
    source: Source, draws: xr.Dataset, count: int, at: Positions, rng: np.random.Generator
) -> Array:
    """Some new observations, a row for each of so many draws of the shared variables."""
    graph = source.graph
    shared = roles.shared(graph, source.hyper, [source.units, *source.effects])
    inputs = {graph[name]: graph[name].type() for name in shared}
    outputs = clone_replace(list(dict.fromkeys(graph.observed_RVs)), inputs)
    function = _drawing(list(inputs.values()), outputs, int(rng.integers(1 << 31)))
    draw, picks = _each_draw(draws, shared), rng.integers(_count(draws), size=count)
    rows = (function(*draw(number)) for number in picks)
    return np.array([np.concatenate([np.ravel(value) for value in row])[at] for row in rows], float)


def _count(draws: xr.Dataset) -> int:
    return draws.sizes["chain"] * draws.sizes["draw"]


def log_densities(graph: Any, variables: Sequence[Any], draws: xr.Dataset) -> dict[str, Array]:
    """Of free or observed variables or of potentials, entry by entry, with a row for each draw."""
    plain = remove_value_transforms(graph)  # the draws are on the variables' own scales
    outputs = plain.logp([plain[variable.name] for variable in variables], sum=False)
    inputs = [plain.rvs_to_values[variable] for variable in plain.free_RVs]
    function = staged.function(inputs, outputs)
    draw = _each_draw(draws, [variable.name for variable in plain.free_RVs])
    densities: dict[str, Array] = {}
    for number in range(_count(draws)):
        for variable, values in zip(variables, function(*draw(number)), strict=True):
            if variable.name not in densities:
                densities[variable.name] = np.empty((_count(draws), *values.shape))
            densities[variable.name][number] = values
    return densities


def predictions(
    graph: Any, name: str, data: Mapping[str, Array], draws: xr.Dataset, observation: bool
) -> Array:
    """Draws of a variable with new values of some `pm.Data`; of an observed one, of its mean.

    Latent variables whose prior or size depends on the new data are new units, drawn afresh.
    """
    swapped = {graph[key]: _constant(graph[key], values) for key, values in data.items()}
    for key, values in data.items():
        for dim, length in zip(graph.named_vars_to_dims.get(key, ()), values.shape, strict=False):
            if dim is not None:
                swapped[graph.dim_lengths[dim]] = _constant(graph.dim_lengths[dim], length)
    kept = [k for k in graph.free_RVs if not set(ancestors([k])) & set(swapped)]
    output = _without_size(graph, name, observation)
    _check_used(graph, output, data, kept)
    inputs = {variable: variable.type() for variable in kept}
    output = clone_replace(output * 1.0, inputs | swapped, rebuild_strict=False)
    function = _drawing(list(inputs.values()), output, 0)
    draw = _each_draw(draws, [variable.name for variable in kept])
    return np.array([function(*draw(number)) for number in range(_count(draws))], float)


def _constant(like: Any, values: Any) -> Any:
    return like.type.filter_variable(pt.constant(np.asarray(values, like.dtype)))


def _without_size(graph: Any, name: str, observation: bool) -> Any:
    """An observed variable takes its size from its old data. Here its parameters give it."""
    if (variable := graph[name]) not in graph.observed_RVs:
        return variable
    variable = _unsized(variable)
    if observation:
        return variable
    try:
        return mean(variable)
    except NotImplementedError:
        raise InputError(
            f"PyMC has no formula for the mean of {name}. Give `observation=True`, or name a "
            "deterministic in `of=`."
        ) from None


def _unsized(variable: Any) -> Any:
    """So too any nameless distribution inside it, such as the one that pm.Censored takes."""
    op, kinds = variable.owner.op, (RandomVariable, SymbolicRandomVariable)
    if isinstance(op, SymbolicRandomVariable) and op.extended_signature is None:
        return variable
    parameters = [
        _unsized(k) if k.name is None and k.owner and isinstance(k.owner.op, kinds) else k
        for k in op.dist_params(variable.owner)
    ]
    return (op if isinstance(op, RandomVariable) else op.rebuild_rv)(*parameters, size=None)


def _check_used(graph: Any, output: Any, data: Collection[str], kept: Sequence[Any]) -> None:
    reached = set(ancestors([output], kept))
    if not any(graph[key] in reached for key in data):
        others = [variable.name for variable in graph.data_vars if variable in reached]
        cure = f"Give {listing(others)}." if others else "Wrap its covariates in pm.Data."
        raise InputError(f"The prediction does not depend on {listing(data)}. {cure}")
