"""A model: rows, a likelihood and a prior."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ebayes.core.likelihood import Likelihood, for_new_rows, on_link
from ebayes.core.named import Named
from ebayes.core.priors import Prior, Priors
from ebayes.data.errors import InputError, counted
from ebayes.data.partitions import Partitions
from ebayes.data.rows import Rows
from ebayes.data.spread import SpreadDesign, spread_design
from ebayes.numerics.arrays import ALL, Array, Positions, Selection
from ebayes.terms.design import Design, fixed_design, formula_design, known_design


class Earlier(NamedTuple):
    """What is kept of a fit whose prior serves other units."""

    model: "Model"
    posterior: Any
    prior: Mapping[Any, Any]
    method: str


class Model:
    """Checked data, with the description of a hierarchical model for them.

    A "unit" here is one row; for vectors, that is one cell. `marginals.registry.join` gives the
    mathematics of the likelihood and the prior together.
    """

    imported = False
    """Whether it stands for a user's own PyMC model."""
    name_of_units: str | None = None
    """Set if the rows are also among the effects, under this name."""
    source: Any = None
    """If so, what is known of that."""
    earlier: Earlier | None = None
    """If its prior is not to be fitted, the fit that has it."""
    partitions: Partitions | None = None
    """If the data are not in memory, they are here, and the model has only `name` and `grouped`."""

    def __init__(
        self,
        likelihood: Likelihood,
        prior: Prior[Any],
        design: Design | None = None,
        formula: str | None = None,
        reusable: Mapping[str, Any] | None = None,
        spread: SpreadDesign | None = None,
    ) -> None:
        """`reusable` holds the arguments that carry over to new units, such as columns' names."""
        self.likelihood, self.prior, self.formula = likelihood, prior, formula
        self.name, self.reusable, self.support = likelihood.name, reusable or {}, likelihood.support
        self.observed, self.se, self.size = likelihood.observed, likelihood.se, likelihood.size
        self.informative, self.grouped = likelihood.informative, self.rows.groups is not None
        # Users may see ratios where the model holds logarithms, or rates per so many, not per one.
        self.log: bool = likelihood.options.get("log", False)
        self.per: float | None = likelihood.options.get("per")
        self.stretch = self.per or 1.0
        scalar = self.rows.categories is None
        self.variance_stretch = self.stretch**2 if prior.conjugate and scalar else 1.0
        if design is None and formula is not None:
            design = formula_design(formula, self.rows, self.informative, likelihood.options)
        known = partial(_known_mean, likelihood.link, self.stretch)
        self.design = design or known_design(known, self.rows)
        text = None if "spread" in self.design.predictors else likelihood.options.get("spread")
        if spread is None and isinstance(text, str):
            spread = spread_design(text, self.rows, self.informative)
        self.spread_design = spread

    @property
    def rows(self) -> Rows:
        return self.likelihood.rows

    def __len__(self) -> int:
        return len(self.rows)

    def with_rows(self, rows: Rows, design: Design | None = None) -> "Model":
        """The same description for other data, with a design of their own unless one is given."""
        return _changed(self, self.likelihood.on(rows), design)

    def with_data(self, data: Array, scale: float = 1.0) -> "Model":
        return _changed(self, self.likelihood.with_data(data, scale), self.design)

    def with_design(self, design: Design) -> "Model":
        return _changed(self, self.likelihood, design)

    def with_prior(self, prior: Prior[Any]) -> "Model":
        return _changed(self, self.likelihood, self.design, prior)

    def for_rows(self, rows: Rows) -> "Model":
        """New units, under the terms that these ones' design has learned."""
        return _changed(self, for_new_rows(self.likelihood, rows), self.design.for_rows(rows))

    def take(self, positions: Positions) -> "Model":
        return self.with_rows(self.rows.take(positions))

    def with_known_rows(self, rows: Rows) -> "Model":
        """Other data, for their raw values and errors alone."""
        return _changed(
            self, for_new_rows(self.likelihood, rows), fixed_design(np.zeros(len(rows)))
        )

    def with_known_mean(self, mean: Array, positions: Positions | None = None) -> "Model":
        """These units, or some of them, under a prior mean that is held fixed."""
        likelihood, offset = self.likelihood, on_link(self.likelihood, mean)
        if "spread" in self.design.predictors:  # which goes with the design
            likelihood = type(likelihood)(self.rows, {**likelihood.options, "spread": None})
        if positions is None or len(positions) == len(self):
            return _changed(self, likelihood, fixed_design(offset))
        rows = self.rows.take(positions)
        return _changed(self, likelihood.on(rows), fixed_design(offset[positions]))

    def to_reported(self, values: Array) -> Array:
        return np.exp(values) if self.log else values * self.per if self.per else values

    def from_reported(self, rows: Rows, argument: str, values: Array) -> Array:
        return rows.logarithms(argument, values) if self.log else values / self.stretch

    def parameters(self, priors: Priors) -> dict[str, Array]:
        """The prior's own, then the scale of the errors if that was fitted too."""
        parameters, inflation = self.prior.parameters(priors), self.likelihood.inflation
        if priors.scale is None:
            return parameters
        if (noise := self.likelihood.noise_parameter) is not None:
            return parameters | {noise.name: noise.of(priors.scale)}
        return parameters | {"error_scale": priors.scale * inflation}

    @property
    def row_parameter(self) -> Named:
        """The records' noise; or else the spread of the true values."""
        spread = Named(self.prior.spread_name, self.prior.spread_power)
        return self.likelihood.noise_parameter or spread

    def notes(self) -> tuple[str, ...]:
        """What users should know about the data, whatever the method."""
        notes = (*self.likelihood.notes(), *self.cautions())
        missing = ~self.informative
        if "faint" in self.rows.columns:
            missing &= self.rows.columns["faint"] == 0
        if not missing.any():
            return notes
        count, names = int(missing.sum()), self.rows.names(missing)
        return (
            *notes,
            f"No information on {counted(count, 'unit')} ({names}): such a unit keeps its row and "
            "gets the prior mean."
            if self.rows.categories is None
            else f"No data in {counted(count, 'cell')} ({names}): such a cell is predicted from "
            "the prior and the unit's other categories.",
        )

    def cautions(self) -> tuple[str, ...]:
        """The notes on rows that may not be what they seem."""
        notes = self.rows.notes
        if "faint" in self.rows.columns and (faint := self.rows.columns["faint"] > 0).any():
            notes += (
                f"The data in {counted(int(faint.sum()), 'row')} ({self.rows.names(faint)}) are so "
                "much less precise than the others that they say nothing, and are taken as "
                "missing.",
            )
        return (*notes, *self.likelihood.cautions())

    def spare_units(self) -> int:
        """How many more have data than the mean has coefficients, in the emptiest category."""
        seen = self.informative.reshape(-1, self.rows.width).T
        return int(min(map(np.count_nonzero, seen))) - self.design.size

    def need_units(self, method: str, spare: int, cure: str = "") -> None:
        """Refuse to go on without `spare` more informative units than coefficients."""
        rows, size = self.rows, self.design.size
        start = f"{method} needs at least {counted(size + spare, 'unit')} with data"
        if rows.categories is None:
            if (have := np.count_nonzero(self.informative)) < size + spare:
                raise rows.error(
                    f"{start} when the mean has {counted(size, 'fitted coefficient')}, but there "
                    f"{'is' if have == 1 else 'are'} {have}. Add units or simplify `mean=`{cure}."
                )
            return
        basis = self.design.basis[:: rows.width]
        by_category = self.informative.reshape(-1, rows.width)
        for name, seen in zip(rows.categories, by_category.T, strict=True):
            if seen.sum() < size + spare:
                raise rows.error(
                    f"{start} in each category, but in {name} there are {seen.sum()}. Add units, "
                    f"drop that category or simplify `mean=`{cure}."
                )
            if not seen.all() and np.linalg.matrix_rank(basis[seen]) < size:
                raise rows.error(
                    f"The terms of `mean=` are collinear among the units with data in {name}. "
                    "Drop a term, or that category."
                )

    def __repr__(self) -> str:
        if self.partitions is not None:
            return f"{self.name}({self.partitions.frame.npartitions:,} partitions)"
        mean = f"mean {self.formula}" if self.formula else "known mean"
        groups = self.rows.groups
        each = "" if self.rows.categories is None else f" × {self.rows.width}"
        by = "" if groups is None else f" in {counted(groups.nunique(), 'group')}"
        is_implied, options = self.prior.conjugate or self.likelihood.noise, self.likelihood.options
        prior = "" if is_implied else f", prior {self.prior.name}"
        for name in ("link", "spread", "dispersion", "zero"):
            prior += "" if options.get(name) is None else f", {name} {options[name]}"
        prior += ", truncated" * self.likelihood.response.truncated
        prior += ", on the log scale" * self.log + (f", per {self.per:,.10g}" if self.per else "")
        units = counted(len(self) // self.rows.width, "row" if self.design.levels else "unit")
        return f"{self.name}({units}{each}{by}, {mean}{prior})"


def _changed(
    model: Model, likelihood: Likelihood, design: Design | None, prior: Prior[Any] | None = None
) -> Model:
    other = copy.copy(model)  # which keeps its class
    spread = None if design is None else model.spread_design
    if spread is not None and likelihood.rows.frame is not model.rows.frame:
        spread = spread.for_rows(likelihood.rows)
    Model.__init__(
        other, likelihood, prior or model.prior, design, model.formula, model.reusable, spread
    )
    return other


def known_spread(model: Model) -> float | None:
    given = model.likelihood.options.get("spread")
    return None if given is None or isinstance(given, str) else float(given)


def spreads(model: Model, priors: Priors, units: Selection = ALL) -> Array:
    """The spread under each prior; broadcasts to (priors, units)."""
    if not priors.trends.size or (trend := model.spread_design) is None:
        return priors.spread[:, None]
    log_ratio = priors.trends / trend.scale @ (trend.matrix[units] - trend.center).T
    with np.errstate(divide="ignore"):
        return np.asarray(np.exp(np.minimum(np.log(priors.spread)[:, None] + log_ratio, 200)))


def _known_mean(link: Callable[[Array], Array], stretch: float, rows: Rows) -> Array:
    if "mean" not in rows.columns:
        raise rows.error("The model has a known mean for each unit. Give `mean=` for these too.")
    mean = rows.columns["mean"]
    with np.errstate(all="ignore"):
        offset = link(mean)
    rows.refuse(
        ~np.isfinite(offset),
        lambda i: f"the prior mean cannot be {mean[i] * stretch:g}",
        "Give `mean=` on the scale of the estimates, strictly inside their range.",
    )
    return offset


def without_units(model: Model, units: Positions) -> Model:
    """With these units' observations blanked out; refused if the others cannot fit the mean."""
    data = model.likelihood.y.reshape(-1, model.rows.width).copy()
    data[units] = np.nan
    return _changed(model, model.likelihood.with_data(data.ravel()), None)


def subset(model: Model, at: Positions) -> Model:
    """Some of the rows, under the design of all."""
    part = model.design.take(at)
    return _changed(model, for_new_rows(model.likelihood, model.rows.take(at)), part)


def refuse_imported(model: Model, use: str) -> None:
    if model.imported:
        raise InputError(
            f"{use} does not apply to a model from PyMC, since it needs a likelihood and a prior "
            "that ebayes knows. Describe the data with eb.Normal or another of its models."
        )


def refuse_earlier(model: Model, use: str) -> None:
    if model.earlier is not None:
        raise InputError(
            f"{use} needs a prior that is fitted to these units, but `prior=` is an earlier fit. "
            "Leave that out, or use the earlier fit itself."
        )


def check_model(model: object, use: str | None = None) -> None:
    """Name the `use` if it does not apply to a model from PyMC."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, got a {type(model).__name__}. Build one first, as in "
            "eb.Normal(y, se=se); a fit keeps its own in `fit.model`."
        )
    if model.partitions is not None:
        raise InputError("Only `fit` works on partitioned data. Load them, or a part, for this.")
    if use is not None:
        refuse_imported(model, use)
