"""What the PyMC twins share. Importing this loads PyMC.

Every number enters through `pm.Data`, so that one compiled graph serves all data of a kind.
The free hyperparameters, `coef_raw` and `sd_raw`, are standardised, so that NUTS does not care
about the data's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size

from ebayes.bayes import programs
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.marginal import Marginal
from ebayes.core.priors import Priors
from ebayes.numerics.arrays import Array, Positions

M = TypeVar("M", bound=Marginal[Any])


def named(dimension: str) -> str:
    """A dimension's name, prefixed like the variables inside a named model such as a group's."""
    return str(pm.modelcontext(None).name_for(dimension))


class Twin(ABC, Generic[M]):
    """A marginal in PyMC. The defaults are for one value a unit, and one spread."""

    def __init__(self, marginal: M, hyperprior: Hyperprior) -> None:
        self.marginal, self.model, self.hyperprior = marginal, marginal.model, hyperprior

    @abstractmethod
    def add_variables(self, form: str) -> None:
        """To the PyMC model that is open."""

    def build(self, form: str) -> Any:
        with pm.Model(model=None) as built:
            self.add_variables(form)
        return built

    def compiled(self, form: str) -> Any:
        """The program that nutpie runs."""
        reusable = isinstance(self.hyperprior.sd_kind, str)
        return programs.through_numba(self.build(form), self.structure() if reusable else None)

    def structure(self) -> Hashable:
        """All that shapes the graph, other than its variables' names, kinds and sizes."""
        return type(self), type(self.model.likelihood), type(self.model.prior)

    def priors(self, raw: Mapping[str, Array]) -> Priors:
        """Those that draws of the free variables stand for."""
        hyperprior, count = self.hyperprior, len(raw["sd_raw"])
        return Priors(
            np.full(count, 1 / count),
            hyperprior.coefficients(raw, count),
            hyperprior.floor + (hyperprior.sd_scale * raw["sd_raw"]) ** 2,
            scale=np.exp(raw["log_scale"]) if "log_scale" in raw else None,
        )

    def variables(self, priors: Any) -> xr.Dataset:
        """All the priors' parameters for ArviZ, along the dimension `sample`."""
        design, parameters = self.model.design, self.model.parameters(priors)
        found = xr.Dataset({name: ("sample", values) for name, values in parameters.items()})
        if design.size:
            coef = priors.coef @ design.to_coef.T
            found["coef"] = xr.DataArray(coef, {"term": list(design.names)}, ("sample", "term"))
        return found

    def monitored(self, priors: Any) -> dict[str, Array]:
        """The numbers whose chains are checked."""
        model = self.model
        coef = zip(model.design.names, model.design.to_coef @ priors.coef.T, strict=True)
        found = {f"coef[{term}]": values for term, values in coef} | model.parameters(priors)
        return found | {model.prior.spread_name: priors.spread}

    def latent(self, raw: Mapping[str, Array]) -> dict[str, Array]:
        """Draws of any true values or effects that were sampled, whose chains are checked too."""
        theta = raw["theta"].reshape(len(raw["theta"]), -1).T if "theta" in raw else ()
        return {f"theta[{self.model.rows.name(i)}]": values for i, values in enumerate(theta)}

    def add_coordinates(self) -> tuple[Positions, str]:
        """Gives the units that have data, and the name of their dimension."""
        model, units = self.model, np.flatnonzero(self.model.informative)
        dimension = named("unit" if model.informative.all() else "measured")
        labels = model.rows.labels.to_numpy()
        coords = {named("unit"): labels, dimension: labels[units]}
        if model.design.size:
            coords[named("term")] = np.array(model.design.names)
        pm.modelcontext(None).add_coords(coords)
        return units, dimension

    def on_measured(self, values: Any) -> Any:
        used = self.model.informative
        return values if used.all() else values[pm.Data("measured_units", np.flatnonzero(used))]

    def prior_sd(self, dims: str | None = None) -> Any:
        hyperprior, kind, twin = self.hyperprior, self.hyperprior.sd_kind, pm.modelcontext(None)
        if not isinstance(kind, str):
            own = kind.owner.clone().default_output()
            if dims is not None:
                own = change_dist_size(own, len(twin.coords[dims]))
            raw = twin.register_rv(own, "sd_raw", dims=dims and (dims,))
        elif kind == "half-t":
            raw = pm.HalfStudentT(
                "sd_raw", nu=pm.Data("sd_df", hyperprior.sd_df), sigma=1, dims=dims
            )
        elif kind == "flat":
            raw = pm.HalfFlat("sd_raw", dims=dims)
        else:
            family = {"half-normal": pm.HalfNormal, "exponential": pm.Exponential}[kind]
            raw = family("sd_raw", 1, dims=dims)
        sd = pm.Data("sd_scale", hyperprior.sd_scale) * raw
        return pm.math.sqrt(pm.Data("floor", hyperprior.floor) + sd**2) if hyperprior.floor else sd

    def predictor(self) -> Any:
        """Each unit's prior mean on the link scale; also records `coef`."""
        design, hyperprior = self.model.design, self.hyperprior
        shift, root = hyperprior.coef_shift, hyperprior.coef_root
        start = pm.Data("mean_start", design.offset + design.basis @ shift)
        if not design.size:
            return start
        raw = (pm.Flat if hyperprior.coef_flat else pm.Normal)("coef_raw", dims=named("term"))
        change = pm.Data("coef_step", design.to_coef @ root) * raw
        coef = pm.Data("coef_start", design.to_coef @ shift) + change.sum(axis=1)
        pm.Deterministic("coef", coef, dims=named("term"))
        return start + (pm.Data("mean_step", design.basis @ root) * raw).sum(axis=1)


def correlation_root(width: int, shape: float, prefix: str = "") -> Any:
    """The Cholesky factor of an LKJ correlation matrix, from its partial correlations.

    These are independent betas (Lewandowski, Kurowicka and Joe 2009), which sample well even when
    the matrix is nearly singular.
    """
    if width == 1:
        return np.ones((1, 1))
    row, column = np.tril_indices(width, -1)
    pm.modelcontext(None).add_coord(named(f"{prefix}pair"), range(len(row)))
    beta = pm.Data(f"{prefix}lkj_shape", shape + (width - 2 - column) / 2)
    share = pm.Beta(f"{prefix}partial_raw", beta, beta, dims=named(f"{prefix}pair"))
    # Sums with constant matrices put each pair in its place, and compile faster than indexing.
    place, later = np.zeros((2, len(row), width, width))
    place[np.arange(len(row)), row, column] = 1
    later[np.arange(len(row)), row] = np.arange(width) > column[:, None]
    partial = ((2 * share - 1)[:, None, None] * place).sum(axis=0) + np.eye(width)
    log_rest = (pt.log(share) + pt.log1p(-share) + np.log(4)) / 2
    return partial * pt.exp((log_rest[:, None, None] * later).sum(axis=0))
