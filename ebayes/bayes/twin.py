"""What the PyMC twins share. Importing this loads PyMC."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import gammaln

from ebayes.bayes import compat, programs
from ebayes.bayes.styles import Reusable, Style, Textbook, all_named, named
from ebayes.bayes.transforms import Standardized
from ebayes.core.hyperprior import TREND_SD, Hyperprior
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model, known_spread
from ebayes.core.priors import Priors, TrendPriors
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal

M = TypeVar("M", bound=Marginal[Any])


class Twin(ABC, Generic[M]):
    """A marginal in PyMC. The defaults are for one value a unit, and one spread.

    Datasets of draws have the variables and dimensions of the twin, after the dimension `sample`.
    """

    def __init__(self, marginal: M, hyperprior: Hyperprior) -> None:
        self.marginal, self.model, self.hyperprior = marginal, marginal.model, hyperprior
        self.measured = "unit" if self.model.informative.all() else "measured"
        """The dimension of the units that have data."""

    @abstractmethod
    def add_variables(self, form: str, style: Style) -> None:
        """To the PyMC model that is open."""

    def build(self, form: str, for_sampler: bool = False) -> Any:
        with compat.in_double_precision(), pm.Model(model=None) as built:
            self.add_variables(
                form, (Reusable if for_sampler else Textbook)(self.model, self.hyperprior)
            )
        return built

    def compiled(self, form: str) -> Any:
        """The program that nutpie runs."""
        structure = self.structure() if isinstance(self.hyperprior.sd_kind, str) else None
        parts = self.model.likelihood, self.model.prior
        ours = all(type(part).__module__.startswith("ebayes.") for part in parts)
        twin = self.build(form, for_sampler=True)
        return programs.through_numba(twin, structure, ours and structure is not None)

    def structure(self) -> Hashable:
        """All that shapes the graph, other than its variables' names, kinds and sizes."""
        return type(self), type(self.marginal), type(self.model.likelihood), type(self.model.prior)

    def data(self) -> xr.Dataset:
        """What `pm.set_data` can replace."""
        model, used = self.model, self.model.informative
        labels, likelihood = model.rows.labels.to_numpy(), model.likelihood
        data = mean_data(model).assign_coords({self.measured: labels[used]})
        name = "se" if model.size is None else likelihood.arguments[1]
        if (sizes := model.size) is None:
            sizes = model.se if likelihood.noise else likelihood.noise_sd(likelihood.y)
        data[name] = self.measured, sizes[used]
        if (trend := model.spread_design) is not None:
            data = data.assign_coords(spread_term=list(trend.names))
            data["Z"] = ("unit", "spread_term"), trend.matrix
        data["observed"] = self.measured, likelihood.y[used]
        positions = np.flatnonzero(used).astype(np.int32)  # as `pm.Data` would have them
        return data if used.all() else data.assign(position=("measured", positions))

    def priors(self, raw: Mapping[str, Array]) -> Priors:
        """Those that draws of the sampler's variables stand for."""
        hyperprior, count = self.hyperprior, len(raw["tau"] if "tau" in raw else raw["coef_raw"])
        known, fields = (
            known_spread(self.model),
            [np.full(count, 1 / count), hyperprior.coefficients(raw, count)],
        )
        fields.append(
            hyperprior.floor + raw["tau"] ** 2 if known is None else np.full(count, known)
        )
        if (trend := self.model.spread_design) is not None:
            return TrendPriors(*fields, trend=raw["trend"] * trend.scale)
        scale = (
            raw["error_scale"] / self.model.likelihood.inflation if "error_scale" in raw else None
        )
        return replace(Priors(*fields), scale=scale)

    def draw_priors(self, count: int, rng: np.random.Generator) -> Priors:
        """From the hyperprior."""
        raw, likelihood = self.hyperprior.draw(count, rng), self.model.likelihood
        if (df := likelihood.scale_df) is not None:
            raw["error_scale"] = likelihood.inflation * df / rng.chisquare(df, count)
        if (trend := self.model.spread_design) is not None:
            raw["trend"] = rng.normal(0, TREND_SD / trend.scale, (count, len(trend.scale)))
        return self.priors(raw)

    def draw_true_values(self, marginal: M, priors: Any, rng: np.random.Generator) -> Array:
        """For these units or others, given what `draw_priors` gave."""
        return marginal.draw_population(priors, rng)

    def variables(self, priors: Any) -> xr.Dataset:
        """All the priors' parameters, among them each free one of the twin."""
        variables = self.parameters(priors)
        if (trend := self.model.spread_design) is not None:
            coords = {"spread_term": list(trend.names)}
            variables["trend"] = xr.DataArray(
                priors.trend / trend.scale, coords, ("sample", "spread_term")
            )
        if known_spread(self.model) is not None:
            return variables.drop_vars(self.model.prior.spread_name)
        return variables.assign(tau=("sample", self.hyperprior.sds(priors)[:, 0]))

    def parameters(self, priors: Any) -> xr.Dataset:
        """Those that `Fit.prior` has."""
        design, parameters = self.model.design, self.model.parameters(priors)
        draws = xr.Dataset({name: ("sample", values) for name, values in parameters.items()})
        if design.size:
            coef = priors.coef @ design.to_coef.T
            draws["coef"] = xr.DataArray(coef, {"term": list(design.names)}, ("sample", "term"))
        return draws

    def log_prior(self, priors: Any) -> dict[str, Array]:
        """The log density of each free variable of the twin that is not a true value."""
        hyperprior, likelihood = self.hyperprior, self.model.likelihood
        densities = {}
        if known_spread(self.model) is None:
            densities["tau"] = hyperprior.log_density_of_sds(hyperprior.sds(priors)).sum(axis=1)
        if (trend := self.model.spread_design) is not None:
            densities["trend"] = log_normal(
                (priors.trend / TREND_SD) ** 2, 2 * np.log(TREND_SD / trend.scale)
            ).sum(axis=1)
        if (df := likelihood.scale_df) is not None:
            rate = df / 2 / priors.scale
            densities["error_scale"] = df / 2 * np.log(rate) - rate - gammaln(df / 2)
            densities["error_scale"] -= np.log(priors.scale * likelihood.inflation)
        return densities | hyperprior.log_density_of_coef(priors.coef, self.model.design.to_coef)

    def true_values(self, theta: xr.DataArray) -> dict[str, xr.DataArray]:
        """Draws of them, on each scale on which some form of the twin has them."""
        return {"theta": theta}

    def monitored(self, priors: Any) -> dict[str, Array]:
        """The numbers whose chains are checked."""
        model = self.model
        coef = zip(model.design.names, model.design.to_coef @ priors.coef.T, strict=True)
        watched = {f"coef[{term}]": values for term, values in coef} | model.parameters(priors)
        watched[model.prior.spread_name] = priors.spread
        if known_spread(model) is not None:
            del watched[model.prior.spread_name]
        if (trend := model.spread_design) is not None:
            watched |= {f"trend[{k}]": v for k, v in zip(trend.names, priors.trend.T, strict=True)}
        return watched

    def latent(self, raw: Mapping[str, Array]) -> dict[str, Array]:
        """Draws of any true values or effects that were sampled, whose chains are checked too."""
        theta = raw["theta"].reshape(len(raw["theta"]), -1).T if "theta" in raw else ()
        return {f"theta[{self.model.rows.name(i)}]": values for i, values in enumerate(theta)}


def mean_data(model: Model) -> xr.Dataset:
    """The model matrix `X`, unless it is a column of ones; or a known mean, as the `offset`."""
    design, rows = model.design, model.rows
    data = xr.Dataset(coords={"unit": rows.labels[:: rows.width].to_numpy()})
    if rows.categories is not None:
        data = data.assign_coords(category=rows.category_names())
    if not design.size:
        offset = design.offset + np.zeros(len(rows))
        return data.assign(offset=(tuple(data.sizes), offset.reshape(*data.sizes.values())))
    data = data.assign_coords(term=list(design.names))
    if design.names == ("Intercept",):
        return data
    assert design.recipe is not None
    return data.assign(X=(("unit", "term"), design.recipe(rows)[1][:: rows.width]))


def add_data(data: xr.Dataset) -> Any:
    """To the PyMC model that is open, which it gives."""
    twin = pm.modelcontext(None)
    twin.add_coords({named(str(name)): coord.to_numpy() for name, coord in data.coords.items()})
    for name, array in data.items():
        pm.Data(name, np.array(array, order="C"), dims=all_named(array.dims))
    return twin


def on_measured(values: Any) -> Any:
    """From all units to those that have data."""
    twin = pm.modelcontext(None)
    some = named("position") in twin.named_vars and np.ndim(values)
    return values[twin["position"]] if some else values


def prior_variance(style: Style, name: str = "tau") -> Any:
    """The square of a new sd, above any floor that the hyperprior has."""
    floor, sd = style.hyperprior.floor, style.sd(name, style.hyperprior.sd_scale)
    return style.number("floor", floor) + sd**2 if floor else sd**2


def unit_spreads(model: Model, style: Style) -> Any:
    """The spread, or each unit's; also records it under the name that users know."""
    if (known := known_spread(model)) is not None:
        return style.number("known_spread", max(known, 1e-300))
    spread, name = prior_variance(style), model.prior.spread_name
    pm.Deterministic(name, spread if name == "variance" else 1 / spread)
    if (covariates := model.spread_design) is None:
        return spread
    sd, dims = style.number("trend_sd", TREND_SD / covariates.scale), named("spread_term")
    trend = pm.Normal("trend", 0, sd, dims=dims, default_transform=Standardized())
    centred = pm.modelcontext(None)["Z"] - style.number("spread_center", covariates.center)
    return spread * pm.math.exp((centred * trend).sum(axis=1))
