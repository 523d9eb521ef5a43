"""The one kind of result that every method returns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebayes.core import display
from ebayes.core.display import describe, printable
from ebayes.core.frozen import Deferred, FrozenDict, frozen
from ebayes.core.method import MadeWhenRead, Settings, Solution
from ebayes.core.model import Model, refuse_imported
from ebayes.core.posterior import FOR_ROWS, Hierarchical, Level, settled
from ebayes.core.predictions import of_observations, summary_for
from ebayes.core.progress import shows
from ebayes.core.quiet import warn_unconverged
from ebayes.core.reading import new_rows
from ebayes.core.unit_tables import as_table, label_columns, reported_columns
from ebayes.data import limits
from ebayes.data.errors import InputError, check_choice, check_count, check_switch, generator
from ebayes.data.frames import is_table
from ebayes.data.partitions import is_partitioned
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Seed

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Internal:
    """What the rest of the package needs of a fit. It is no part of the public interface."""

    posterior: Hierarchical
    summary: Mapping[str, Array]
    options: Mapping[str, Any]
    """The arguments that would fit this again."""

    def __getitem__(self, column: str) -> Array:
        """One of the units' columns, on the model's own scale."""
        return self.summary[column]

    @cached_property
    def levels(self) -> dict[str, Level]:
        return self.posterior.levels()


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Estimates for every unit, the prior behind them, and how far to trust both."""

    model: Model
    method: str
    prior: Mapping[Any, Any]
    log_marginal: float
    """The log density of the data under `prior`, all constants included."""
    boundary: bool
    """Whether the fitted prior has no spread, so that units are pooled completely."""
    converged: bool
    warnings: tuple[str, ...]
    diagnostics: Mapping[str, Any]
    level: float
    interval: str
    idata: Any
    """ArviZ's container after `sample`, and for a model from PyMC; otherwise None."""
    internal: Internal

    if not TYPE_CHECKING:  # which would take this for a default
        prior, idata = Deferred(), Deferred()

    @cached_property
    def units(self) -> "xr.Dataset":
        """`observed`, `se`, `estimate`, `sd`, `lower`, `upper` and `shrinkage`, in input order."""
        import xarray as xr

        rows, columns = self.model.rows, reported_columns(self.model, self.internal.summary)
        coords: dict[str, Any] = {"unit": rows.labels[:: rows.width].rename("unit")}
        if rows.groups is not None:
            coords["group"] = ("unit", np.asarray(rows.groups[:: rows.width]))
        if rows.categories is None:
            return xr.Dataset({name: ("unit", values) for name, values in columns.items()}, coords)
        coords["category"] = rows.categories.rename("category")
        shaped = {name: values.reshape(-1, rows.width) for name, values in columns.items()}
        return xr.Dataset({k: (("unit", "category"), v) for k, v in shaped.items()}, coords)

    @cached_property
    def effects(self) -> Mapping[str, pd.DataFrame]:
        """For each grouping term of the mean, its groups' effects, on the scale of the link."""
        return FrozenDict({key: _effects(self, key) for key in self.internal.levels})

    def to_frame(self) -> pd.DataFrame:
        """`units` as a table with one row a unit; for vectors, one row a cell."""
        return as_table(self.model, self.internal.summary)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, its data and any draws to a NetCDF file, which `load` opens."""
        from ebayes.io.saved import save

        save(self, Path(path))

    def predict(
        self,
        *values: Any,
        data: Any = None,
        effects: bool | str = True,
        observation: bool = False,
        **arguments: Any,
    ) -> pd.DataFrame:
        """Estimates for new units under the fitted prior, which they do not change.

        Takes the data arguments of the model's constructor, and `unit=`, `by=` and `mean=`.
        In a table, the columns that the model was built from are found by name. A unit without
        an observation gets the prior's prediction; so does the one unit of `predict()`.
        With `effects=False` those of groups, areas and periods are zero, and their columns may be
        absent. Smooth curves stay. `effects="average"` gives the mean over all groups instead,
        which differs under a link. With `observation=True`, `sd` and the limits are those of a
        further raw value, noise and all.

        For a model from PyMC, give new values of its `pm.Data` by name, or a table of them. The
        result is the mean of each new observation; or with `of=`, that variable.
        """
        if self.model.imported:
            from ebayes.fitting.imported_predictions import predict_imported

            return predict_imported(self, values, data, effects, observation, arguments)
        if values and data is None and (is_table(values[0]) or is_partitioned(values[0])):
            data, values = values[0], values[1:]
        if len(values) > 2:
            raise InputError("predict takes at most two values by position. Name the others.")
        given = {**dict(zip(self.model.likelihood.arguments, values, strict=False)), **arguments}
        rows = new_rows(self.model, data, given)
        if isinstance(effects, str):
            check_choice("choice", effects, ["average"], "`effects=` is true, false or average")
        elif check_switch("effects", effects):
            effects = True
        check_switch("observation", observation)
        rows = replace(rows, without_effects=effects is not True)
        for note in rows.notes:
            warnings.warn(note, UserWarning, stacklevel=2)
        return predicted(self, rows, effects, observation)

    def draws(self, n: int = 1000, *, of: str | None = None, seed: Seed = None) -> "xr.DataArray":
        """Joint draws of the true values, with the prior's uncertainty in them.

        With `of`, they are of that grouping term's effects.
        """
        import xarray as xr

        check_fit(self)
        model, posterior = self.model, self.internal.posterior
        if of is not None:
            level = self.internal.levels[
                check_choice("grouping term", of, self.internal.levels, "`of=`")
            ]
            model, posterior = level.model, level.posterior
        limits.check(
            "`n=`", check_count("n", n, 1) * len(model), limits.FORMULA_CELLS, "values", "Lower it."
        )
        rows, values = model.rows, model.to_reported(posterior.draw(n, generator(seed)))
        coords = {
            "draw": np.arange(n),
            "unit" if of is None else "level": rows.labels[:: rows.width].to_numpy(),
        }
        if rows.categories is not None:
            coords["category" if of is None else "term"] = rows.categories.to_numpy()
        return xr.DataArray(values.reshape(*map(len, coords.values())), coords, list(coords))

    def __repr__(self) -> str:
        return f"{above_table(self, True)}\n\n{display.table_text(self.to_frame(), display.SHOWN)}"

    def _repr_html_(self) -> str:
        tables = _prior_tables(self)
        return display.notebook_html(heading(self, True, not tables), self.to_frame(), (), tables)


def _prior_tables(fit: Fit) -> list[pd.DataFrame]:
    from ebayes.inference.printing import prior_tables

    return prior_tables(fit)


def above_table(fit: Fit, warned: bool) -> str:
    """What a person is shown of a fit before its units."""
    tables = _prior_tables(fit)
    first, *others = (display.paragraph(line, "  ") for line in heading(fit, warned, not tables))
    if not tables:
        return "\n".join([first, *others])
    texts = (display.table_text(table, 3 * display.SHOWN, alike=False) for table in tables)
    return "\n\n".join([first, *texts, *["\n".join(others)] * bool(others)])


def assemble(
    model: Model,
    method: str,
    solution: Solution,
    settings: Settings,
    options: Mapping[str, Any],
    idata: Any = None,
) -> Fit:
    if not solution.converged:
        warn_unconverged(f"{method} did not converge. " + " ".join(solution.warnings))
    summarize = partial(solution.posterior.summary, settings.level)
    summary: Mapping[str, Array] = MadeWhenRead(summarize)
    if (known := solution.noise_columns) is None:
        known = summary = summarize()
    of_noise = [name for name in known if name == "se" or name.startswith(FOR_ROWS)]
    if of_noise:  # the rows' noise has been fitted
        columns = {name.removeprefix(FOR_ROWS): known[name] for name in of_noise}
        model = model.with_rows(model.rows.with_columns(**columns), model.design)
    prior: Any = partial(frozen, solution.prior)
    return Fit(
        model=model,
        method=method,
        prior=prior if settings.is_refit else prior(),
        log_marginal=solution.log_marginal,
        boundary=solution.boundary,
        converged=solution.converged,
        warnings=(*solution.warnings, *model.notes()),
        diagnostics=frozen(solution.diagnostics),
        level=settings.level,
        interval=options.get("interval", "adjusted"),
        idata=idata,
        internal=Internal(solution.posterior, summary, {"method": method, **options}),
    )


def _effects(fit: Fit, key: str) -> pd.DataFrame:
    level = fit.internal.levels[key]
    rows, summary = level.model.rows, level.posterior.summary(fit.level)
    lower, upper = settled(
        summary["estimate"], summary["lower"], summary["upper"], None, level.model.support
    )
    table = label_columns(rows).rename(columns={"unit": "level", "category": "term"})
    if "term" not in table:
        names = (grouping.names[0] for grouping in fit.model.design.levels if grouping.key == key)
        table.insert(1, "term", next(names, key))
    table = table.assign(estimate=summary["estimate"], sd=summary["sd"], lower=lower, upper=upper)
    return table.assign(rows=level.sizes.repeat(rows.width)) if len(level.sizes) else table


@shows("Predicting")
def predicted(fit: Fit, rows: Rows, effects: Any = True, observation: bool = False) -> pd.DataFrame:
    posterior, summary = summary_for(fit, rows, effects)
    if observation and effects == "average":
        raise InputError("For an observation in a new group, give that group a new label.")
    if observation:
        summary = of_observations(fit.model, rows, posterior, summary, fit.level)
    return as_table(fit.model.with_known_rows(rows), summary)


def new_unit(fit: Fit) -> dict[str, float] | None:
    """What `predict()` gives, for estimates whose units all have one fitted prior."""
    model = fit.model
    alike = model.design.names == ("Intercept",) and not (model.design.is_latent or model.grouped)
    alike &= model.prior.has_spread
    if not alike or model.size is not None or model.rows.width > 1 or model.spread_design:
        return None
    if fit.internal.options.keys() & {"target", "along", "prior_variance"}:
        return None
    prediction = fit.predict(se=np.nan)
    return {name: float(prediction[name].iloc[0]) for name in ("estimate", "lower", "upper")}


def heading(fit: Fit, warned: bool = False, with_prior: bool = True) -> list[str]:
    kind = "posterior" if fit.method in ("quadrature", "pymc") else fit.interval
    lines = [f"{printable(fit.model)} by {fit.method}, with {100 * fit.level:g}% {kind} intervals"]
    if fit.model.imported:
        lines.append(f"Prior: {display.describe_variables(fit.prior)}")
    elif not fit.model.grouped:
        lines += [f"Prior: {describe(fit.prior)}"] * with_prior
    else:
        groups = list(fit.prior)
        lines += [
            f"Prior of {printable(g)}: {describe(fit.prior[g])}" for g in groups[: display.SHOWN]
        ]
        if len(groups) > display.SHOWN:
            lines.append(f"... and {len(groups) - display.SHOWN:,} more groups")
    flat = {name: v for name, v in fit.diagnostics.items() if not isinstance(v, Mapping)}
    if flat:
        lines.append(f"Diagnostics: {describe(flat)}")
    return lines + [f"Warning: {text}" for text in fit.warnings if warned]


def fit_and_model(source: Any) -> tuple[Fit | None, Any]:
    """For the functions that take either."""
    return (source, source.model) if isinstance(source, Fit) else (None, source)


def check_fit(fit: object, use: str | None = None) -> None:
    """Name the `use` if it does not apply to a model from PyMC."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a fit, got a {type(fit).__name__}. Call eb.fit or eb.sample on the model."
        )
    if fit.model.partitions is not None:
        raise InputError("This needs all units in memory. Fit the loaded data, or a part of them.")
    if use is not None:
        refuse_imported(fit.model, use)
