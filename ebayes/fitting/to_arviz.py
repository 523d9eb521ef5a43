"""`to_arviz`: draws and log-likelihoods of any fit, for ArviZ's comparisons and plots."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ebayes.bayes import compat
from ebayes.core.imported import ImportedModel
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.core.priors import Priors
from ebayes.core.progress import shows
from ebayes.core.result import Fit, check_fit
from ebayes.data import limits
from ebayes.data.errors import InputError, check_choice, check_count, generator
from ebayes.fitting import traces
from ebayes.fitting.twins import twin_on
from ebayes.numerics.arrays import Array, Positions, Seed
from ebayes.posteriors.grouped import posterior_of

ROW = "row"
_MOST_DRAWS = 20_000_000  # up to here a sampled fit keeps all its draws of the prior
_TIE_BREAK = 1e-10
_CHAINS = 2  # of independent draws, since ArviZ's diagnostics want more than one


@shows("Drawing for ArviZ")
def to_arviz(fit: Fit, held_out: str = ROW, *, draws: int = 2000, seed: Seed = 0) -> Any:
    """Any fit as ArviZ's container, with the log-likelihood that `az.loo` and `az.compare` need.

    That is the density of each held-out unit given the other units and the drawn hyperparameters.
    True values and effects are integrated out, so it does not matter how a model is spelled.

    Parameters
    ----------
    held_out
        `"row"`, to judge predictions of one more row; or a grouping term, or a column that the
        model uses, to judge those of a whole new group. A vector is held out whole.
    draws
        How many to make. A fit from `sample` keeps its own.
    """
    check_fit(fit)
    if isinstance(fit.model, ImportedModel):
        return _of_imported(fit, fit.model, held_out)
    model, rng = fit.model, generator(seed)
    codes, labels = _sets(model, held_out)
    if fit.idata is not None:
        groups = compat.groups(fit.idata)
        shape = groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]
    else:
        groups, shape = {}, (_CHAINS, -(-check_count("draws", draws, 10) // _CHAINS))
    count = shape[0] * shape[1]
    limits.check("", count * len(model), _MOST_DRAWS, "draws of units", "Lower `draws=`.")

    density, theta = np.zeros((count, len(labels))), np.empty((count, len(model)))
    replicated, parameters = np.empty(theta.shape), {}
    for name, at, marginal, posterior in _parts(fit):
        priors = posterior.hyperposterior() if groups else posterior.drawn_priors(count, rng)
        sets, local = np.unique(codes[at], return_inverse=True)
        replicated[:, at], of_sets = marginal.held_out(priors, local, rng)
        density[:, sets] += of_sets
        if not groups:
            theta[:, at], parameters[name] = (
                marginal.draw(priors, rng),
                _variables(marginal, priors),
            )

    if not groups:
        chained = [traces.chained(part, shape) for part in parameters.values()]
        groups["posterior"] = traces.by_group(model, parameters, chained)
        true_values = traces.true_values(model, None, theta.reshape(*shape, -1))
        groups["posterior"].update(true_values)
        groups["observed_data"] = traces.as_data(model, model.likelihood.y)
    groups["posterior_predictive"] = traces.as_data(model, replicated.reshape(*shape, -1))
    # A prior that is taken as known gives every draw one density, and ArviZ 1 refuses tied weights.
    density += _TIE_BREAK * rng.standard_normal(density.shape)
    has_data = np.bincount(codes, model.informative) > 0
    groups["log_likelihood"] = _labelled(model, held_out, labels, has_data, density, shape)
    return compat.container({k: traces.finished(model, k, group) for k, group in groups.items()})


def _sets(model: Model, held_out: str) -> tuple[Positions, pd.Index]:
    """The set that each row is held out with, and the sets' labels."""
    rows, known = model.rows, dict[str, Any]()
    known |= {str(name): column for name, column in rows.frame.items() if name in rows.kinds}
    for level in model.design.levels:
        if not level.mix:
            known[level.key] = level.labels[level.codes]
    if check_choice("unit to hold out", held_out, [ROW, *known], "`held_out=`") == ROW:
        return np.arange(len(model)) // rows.width, rows.labels[:: rows.width]
    if model.likelihood.options.get("cov") is not None:
        raise InputError("With `cov=`, rows are held out one by one. Leave out `held_out=`.")
    codes, labels = pd.factorize(pd.Index(known[held_out]), sort=True, use_na_sentinel=False)
    return codes, pd.Index(labels)


def _parts(fit: Fit) -> Iterator[tuple[Hashable, Positions, Marginal[Any], Hierarchical]]:
    """Each set of rows that shares a prior."""
    whole, groups = fit.internal.posterior, fit.model.rows.groups
    for at, marginal, _ in whole.plug_in():
        name = None if groups is None else groups[at[0]]
        yield name, at, marginal, posterior_of(whole, name)


def _variables(marginal: Marginal[Any], priors: Priors) -> xr.Dataset:
    """Under the names that `sample` gives them."""
    twin = twin_on(marginal, "default")
    draws: xr.Dataset = (twin.parameters if marginal.model.prior.is_mixture else twin.variables)(
        priors
    )
    return draws


def _labelled(
    model: Model, held_out: str, labels: pd.Index, has_data: Any, density: Array, shape: Any
) -> xr.Dataset:
    density = density.reshape(*shape, -1)
    if held_out != ROW:
        dims, coords = ("chain", "draw", "held_out"), {"held_out": labels[has_data].to_numpy()}
        return xr.DataArray(density[..., has_data], coords, dims).to_dataset(name="y")
    by_unit = traces.by_unit(model, density.repeat(model.rows.width, axis=2), has_data)
    return by_unit.isel(category=0, drop=True, missing_dims="ignore").to_dataset(name="y")


def _of_imported(fit: Fit, model: ImportedModel, held_out: str) -> Any:
    """Given the latent variables, since only the model's author knows which belong to a row."""
    if held_out != ROW:
        raise InputError("A model from PyMC is held out row by row. Leave out `held_out=`.")
    from ebayes.fitting.imported_draws import log_likelihood

    groups = compat.groups(fit.idata)
    if "log_likelihood" not in groups:
        model.graph("to_arviz")
        groups["log_likelihood"] = log_likelihood(model.source, groups["posterior"])
    return compat.container(groups)
