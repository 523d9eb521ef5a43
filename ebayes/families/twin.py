"""The parts that the PyMC twins share. Importing this loads PyMC.

Every number enters through `pm.Data`, so that one compiled graph serves all data of a kind.
The free hyperparameters, `coef_raw` and `sd_raw`, are standardised, so that NUTS does not care
about the data's units.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from ebayes.core.arrays import Positions
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.model import Model


def named(dimension: str) -> str:
    """A dimension's name, prefixed like the variables inside a named model such as a group's."""
    return str(pm.modelcontext(None).name_for(dimension))


def measured(model: Model) -> tuple[Positions, str]:
    """The units that have data, and the name of their dimension."""
    dimension = "unit" if model.informative.all() else "measured"
    return np.flatnonzero(model.informative), named(dimension)


def on_measured(model: Model, values: Any) -> Any:
    if model.informative.all():
        return values
    return values[pm.Data("measured_units", measured(model)[0])]


def add_coordinates(model: Model) -> None:
    units, dimension = measured(model)
    labels = model.rows.labels.to_numpy()
    coords = {named("unit"): labels, dimension: labels[units]}
    if model.design.size:
        coords[named("term")] = np.array(model.design.names)
    pm.modelcontext(None).add_coords(coords)


def prior_sd(hyperprior: Hyperprior, dims: str | None = None) -> Any:
    kind, twin = hyperprior.sd_kind, pm.modelcontext(None)
    if not isinstance(kind, str):
        own = kind.owner.clone().default_output()
        if dims is not None:
            own = change_dist_size(own, len(twin.coords[dims]))
        raw = twin.register_rv(own, "sd_raw", dims=dims and (dims,))
    elif kind == "half-t":
        raw = pm.HalfStudentT("sd_raw", nu=pm.Data("sd_df", hyperprior.sd_df), sigma=1, dims=dims)
    elif kind == "flat":
        raw = pm.HalfFlat("sd_raw", dims=dims)
    else:
        law = {"half-normal": pm.HalfNormal, "exponential": pm.Exponential}[kind]
        raw = law("sd_raw", 1, dims=dims)
    sd = pm.Data("sd_scale", hyperprior.sd_scale) * raw
    return pm.math.sqrt(pm.Data("floor", hyperprior.floor) + sd**2) if hyperprior.floor else sd


def predictor(model: Model, hyperprior: Hyperprior) -> Any:
    """Each unit's prior mean on the link scale; also records `coef`."""
    design, shift, root = model.design, hyperprior.coef_shift, hyperprior.coef_root
    start = pm.Data("mean_start", design.offset + design.basis @ shift)
    if not design.size:
        return start
    raw = (pm.Flat if hyperprior.coef_flat else pm.Normal)("coef_raw", dims=named("term"))
    change = pm.Data("coef_step", design.to_coef @ root) * raw
    coef = pm.Data("coef_start", design.to_coef @ shift) + change.sum(axis=1)
    pm.Deterministic("coef", coef, dims=named("term"))
    return start + (pm.Data("mean_step", design.basis @ root) * raw).sum(axis=1)
