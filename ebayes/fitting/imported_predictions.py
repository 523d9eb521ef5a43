"""`predict` for a user's own PyMC model, with new values in the place of its `pm.Data`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ebayes.bayes import compat
from ebayes.core.imported import as_imported
from ebayes.core.result import Fit
from ebayes.data.errors import InputError, check_choice, check_switch, listing
from ebayes.data.frames import is_table
from ebayes.marginals.imported.posterior import sd_and_limits
from ebayes.numerics.arrays import Array


def predict_imported(
    fit: Fit,
    values: Sequence[Any],
    data: Any,
    effects: Any,
    observation: bool,
    arguments: Mapping[str, Any],
) -> pd.DataFrame:
    model = as_imported(fit.model)
    graph, given = model.graph("predict"), dict(arguments)
    from ebayes.marginals.imported import simulation

    if (
        len(values) == 1
        and data is None
        and (is_table(values[0]) or isinstance(values[0], Mapping))
    ):
        data, values = values[0], ()
    if values or effects is not True:
        raise InputError(
            "predict does not apply to a model from PyMC in that form. Give new values of its "
            "pm.Data by name, or a table of them."
        )
    check_switch("observation", observation)
    name = _predicted(graph, given.pop("of", None))
    new = _new_data(graph, data, given)
    posterior = compat.group(fit.idata, "posterior")
    try:
        draws = simulation.predictions(graph, name, new, posterior, observation)
    except InputError:
        raise
    except (IndexError, ValueError, AssertionError) as error:
        others = [variable.name for variable in graph.data_vars if variable.name not in new]
        cure = f"Give {listing(others)} too, if they have a value for each row. " if others else ""
        raise InputError(
            f"The new {listing(new)} do not suit the model. {cure}An index must be that of a "
            f"fitted group. PyTensor says: {str(error).splitlines()[0]}"
        ) from None
    flat = draws.reshape(len(draws), -1)
    if not np.isfinite(flat).all():
        raise InputError(f"{name} is not finite for some of the new {listing(new)}. Check them.")
    estimate = flat.mean(axis=0)
    sd, lower, upper = sd_and_limits(flat, estimate, fit.level)
    unit, category = np.divmod(np.arange(len(estimate)), np.prod(draws.shape[2:], dtype=int))
    labels = {"unit": unit, "category": category} if draws.ndim > 2 else {"unit": unit}
    return pd.DataFrame({**labels, "estimate": estimate, "sd": sd, "lower": lower, "upper": upper})


def _predicted(graph: Any, of: str | None) -> str:
    observed = list(dict.fromkeys(variable.name for variable in graph.observed_RVs))
    if of is None and len(observed) == 1:
        return str(observed[0])
    names = [*observed, *(k.name for k in (*graph.deterministics, *graph.free_RVs))]
    if of is None:
        raise InputError(f"Name the variable to predict in `of=`, from {listing(names)}.")
    return check_choice("variable", of, names, "`of=`")


def _new_data(graph: Any, data: Any, given: dict[str, Any]) -> dict[str, Array]:
    """A table may have other columns too."""
    known = {variable.name: variable for variable in graph.data_vars}
    if not known:
        raise InputError("predict swaps a model's pm.Data, and this has none. Wrap its covariates.")
    if isinstance(data, Mapping):
        given = {**data, **given}
    elif is_table(data):
        given = {name: data[name] for name in known if name in data.columns} | given
    if not given:
        raise InputError(f"Give new values of some pm.Data, from {listing(known)}.")
    new = {}
    for name, values in given.items():
        variable = known[check_choice("pm.Data", name, known)]
        try:
            numbers = np.array(values, float, ndmin=min(variable.ndim, 1))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be numbers, coded as they were for the model.") from None
        if numbers.ndim != variable.ndim or not np.isfinite(numbers).all():
            raise InputError(f"{name} must be finite numbers, on {variable.ndim} axes as before.")
        if np.dtype(variable.dtype).kind != "f" and np.any(numbers % 1):
            raise InputError(f"{name} holds whole numbers in the model. Give it such, or refit.")
        new[name] = numbers
    observed = {graph.rvs_to_values[variable] for variable in graph.observed_RVs}
    from pytensor.graph.traversal import ancestors

    if outcomes := [name for name in new if known[name] in set(ancestors(observed))]:
        note = f"The values of {listing(outcomes)} are not used. To learn from them, fit again."
        warnings.warn(note, UserWarning, stacklevel=4)
    return new
