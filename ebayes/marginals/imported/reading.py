"""`from_pymc`: which variable is what, and whether the model can be integrated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.imported import ImportedModel, Source
from ebayes.core.progress import shows
from ebayes.data.errors import InputError, check_choice, listing
from ebayes.data.rows import Rows
from ebayes.likelihoods.normal import NormalLikelihood
from ebayes.likelihoods.vectors import MultiNormalLikelihood
from ebayes.priors.conjugate import NormalPrior, VectorPrior


@shows("Reading the model")
def from_pymc(
    model: Any,
    hyper: str | Sequence[str] | None = None,
    units: str | None = None,
    *,
    observed: Any = None,
    se: Any = None,
    priors: str | Sequence[str] | None = None,
) -> ImportedModel:
    """Your own `pymc.Model`, for `fit`, `sample` and `compare`. It is copied, and never changed.

    Parameters
    ----------
    hyper
        The free variables that `fit` estimates. It integrates out all the others. By default,
        the scales, shapes, correlations and coefficients.
    units
        The variable whose entries the tables list. It may be a deterministic, and its dims give
        the labels. By default the largest that could be, and then all such are in `fit.effects`.
    observed, se
        Each unit's raw value and its standard error, for the risks: arrays, or names of `pm.Data`.
    priors
        The potentials that are hyperpriors, which the method `ml` leaves out.
    """
    from ebayes.bayes import compat

    compat.load()
    import cloudpickle
    import pymc as pm

    from ebayes.marginals.imported import graphs, kinks, roles

    if not isinstance(model, pm.Model):
        raise InputError(f"Expected a pymc.Model, got a {type(model).__name__}.")
    graph = cloudpickle.loads(cloudpickle.dumps(model))
    if not graph.observed_RVs and not graph.potentials:
        raise InputError("The model has no observed data. Give some variable `observed=`.")
    roles.refuse_discrete(graph)
    shapes, coords = graphs.shapes(graph), _take_coords(graph)
    if units is not None:
        check_choice("unobserved variable", units, shapes, "`units=`")
    chooser, chosen, reserved = roles.Roles(graph, shapes), [], []
    if hyper is None:
        hyper = chooser.hyper(units)
        reserved = chooser.of_data_alone(hyper)
        chosen.append(
            f"Taken as hyperparameters: {', '.join(hyper)}. Give `hyper=` to change that."
        )
    roles.check_hyper(graph, hyper := _names(hyper))
    if priors is not None:
        roles.check_priors(graph, priors := _names(priors), hyper)
    kinks.refuse_kinks(graph, hyper)
    candidates = [] if units else chooser.candidates(hyper)
    units = units or candidates[0]
    if len(candidates) > 1:
        chosen.append(
            f"The table lists {units}, and `effects` also has {listing(candidates[1:])}. Give "
            "`units=` to choose one."
        )
    rows = _rows(graph, coords, units, shapes[units])
    if (observed is None) != (se is None):
        raise InputError("`observed=` and `se=` go together. Give both.")
    given = {"y": ("observed", observed), "se": ("se", se)}
    columns = {k: _raw(graph, rows, shapes[units], *values) for k, values in given.items()}
    source = Source(
        hyper,
        units,
        graphs.equations(graph),
        (" ".join(chosen),) if chosen else (),
        graph,
        effects={name: _rows(graph, coords, name, shapes[name]) for name in candidates},
        priors=priors,
        reserved=tuple(reserved),
        scaled=tuple(chooser.scales),
        locations=tuple(chooser.locations(hyper)),
        coords=coords,
    )
    return imported(replace(rows, columns=columns), source)


def imported(rows: Rows, source: Source) -> ImportedModel:
    if rows.categories is None:
        return ImportedModel(NormalLikelihood(rows, {}), NormalPrior(), source)
    return ImportedModel(MultiNormalLikelihood(rows, {}), VectorPrior(), source)


def of_effects(source: Source, name: str) -> ImportedModel:
    """The same model, with another of its variables as the units, and no raw values."""
    rows = source.effects[name]
    missing = {column: np.full(len(rows), np.nan) for column in ("y", "se")}
    return imported(replace(rows, columns=missing), replace(source, units=name, effects={}))


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([given] if isinstance(given, str) else given))


def _take_coords(graph: Any) -> dict[str, Any]:
    """Our copy keeps only positions for labels of several parts, on which nutpie fails."""
    coords = dict(graph.coords)
    for name, labels in coords.items():
        if labels is not None and len(labels) and isinstance(labels[0], tuple):
            graph.set_dim(name, len(labels), np.arange(len(labels)))
    return coords


def _rows(graph: Any, coords: Mapping[Any, Any], name: str, shape: tuple[int, ...]) -> Rows:
    """The first axis runs over the units, and any others over their categories."""
    dims = [*graph.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
    given = ((coords.get(dimension), size) for dimension, size in zip(dims, shape, strict=False))
    first, *rest = [range(size) if name is None else name for name, size in given] or [[name]]
    names = rest[0] if len(rest) == 1 else [", ".join(map(str, cell)) for cell in product(*rest)]
    labels = pd.Index(list(first), tupleize_cols=False).repeat(len(names))
    categories = pd.Index(list(names), tupleize_cols=False) if rest else None
    return Rows(
        pd.DataFrame(index=range(len(labels))), labels, {}, named=True, categories=categories
    )


def _raw(graph: Any, rows: Rows, shape: tuple[int, ...], argument: str, value: Any) -> Any:
    if isinstance(value, str):
        data = {variable.name: variable for variable in graph.data_vars}
        value = data[check_choice("pm.Data", value, data, f"`{argument}=`")].get_value()
    if np.ndim(value) and np.shape(value) != shape:
        raise InputError(
            f"`{argument}=` has the shape {np.shape(value)}, but the units have {shape}. "
            "Give one value for each unit, in their order."
        )
    return rows.numbers(
        argument, np.ravel(np.broadcast_to(np.nan if value is None else value, shape))
    )
