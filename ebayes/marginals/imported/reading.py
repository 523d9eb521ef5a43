"""`from_pymc`: which variable is what, and whether the model can be integrated."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.imported import ImportedModel, Source
from ebayes.core.progress import shows
from ebayes.data.errors import InputError, check_choice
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
) -> ImportedModel:
    """Your own `pymc.Model`, for `fit`, `sample` and `compare`. It is copied, and never changed.

    Parameters
    ----------
    hyper
        The free variables that `fit` estimates. It integrates out all the others. By default,
        those with no random parents that other unobserved variables depend on.
    units
        The variable whose entries the tables list. It may be a deterministic, and its dims give
        the labels. By default, the only unobserved array.
    observed, se
        Each unit's raw value and its standard error, for the risks: arrays, or names of `pm.Data`.
    """
    from ebayes.bayes import compat

    compat.load()
    import cloudpickle
    import pymc as pm

    from ebayes.marginals.imported import roles

    if not isinstance(model, pm.Model):
        raise InputError(f"Expected a pymc.Model, got a {type(model).__name__}.")
    graph = cloudpickle.loads(cloudpickle.dumps(model))
    if not graph.observed_RVs:
        raise InputError("The model has no observed data. Give some variable `observed=`.")
    roles.refuse_discrete(graph)
    with compat.compiling():
        shapes, notes = roles.shapes(graph), []
    if units is not None:
        check_choice("unobserved variable", units, shapes, "`units=`")
    if hyper is None:
        hyper = roles.find_hyper(graph, shapes, units)
        notes.append(f"Taken as hyperparameters: {', '.join(hyper)}. Give `hyper=` to change that.")
    hyper = tuple(dict.fromkeys([hyper] if isinstance(hyper, str) else hyper))
    roles.check_hyper(graph, hyper)
    roles.refuse_kinks(graph, hyper)
    units = units or roles.find_units(graph, shapes, hyper)
    rows = _rows(graph, units, shapes[units])
    if (observed is None) != (se is None):
        raise InputError("`observed=` and `se=` go together. Give both.")
    given = {"y": ("observed", observed), "se": ("se", se)}
    columns = {k: _raw(graph, rows, shapes[units], *values) for k, values in given.items()}
    source = Source(hyper, units, roles.equations(graph), tuple(notes), graph)
    return imported(replace(rows, columns=columns), source)


def imported(rows: Rows, source: Source) -> ImportedModel:
    if rows.categories is None:
        return ImportedModel(NormalLikelihood(rows, {}), NormalPrior(), source)
    return ImportedModel(MultiNormalLikelihood(rows, {}), VectorPrior(), source)


def _rows(graph: Any, name: str, shape: tuple[int, ...]) -> Rows:
    """The first axis runs over the units, and any others over their categories."""
    dims = [*graph.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
    given = (
        (graph.coords.get(dimension), size) for dimension, size in zip(dims, shape, strict=False)
    )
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
