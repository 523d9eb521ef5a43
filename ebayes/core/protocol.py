"""What a family provides, and what its estimators return.

Code outside a family's folder knows it through `Model` alone. A new family subclasses `Model`
and is listed in `ebayes.families.FAMILIES`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ebayes.core.arrays import ALL, Array, Mask, Positions, Selection, blocks
from ebayes.core.design import Design, fixed_design, formula_design, known_design
from ebayes.core.errors import InputError, check_choice, counted
from ebayes.core.expressions import parse
from ebayes.core.formula import is_formula
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.laws import Law
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows, as_frame, read_rows, refuse_duplicates


@dataclass(frozen=True)
class Settings:
    """The choices that every estimator takes."""

    level: float = 0.95
    adjusted: bool = True
    hyperprior: Any = "default"


class Posterior(ABC):
    """What a fit believes about the true values, on the scale of its estimates."""

    @abstractmethod
    def summary(self, level: float) -> dict[str, Array]:
        """`estimate`, `sd`, `lower`, `upper` and `shrinkage`, then any columns of the method."""

    @abstractmethod
    def plug_in(self) -> list[tuple[Positions, "Model", Priors]]:
        """Each set of units that shares a prior: their positions, their model, and that prior."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """Joint draws of the true values, one draw a row."""

    @abstractmethod
    def for_rows(self, rows: Rows) -> "Posterior":
        """The same fitted prior, applied to other units."""

    def center(self) -> Array:
        """The value that each unit is pulled towards."""
        parts = self.plug_in()
        center = np.empty(sum(len(at) for at, _, _ in parts))
        for at, model, prior in parts:
            center[at] = model.population(prior).mean[0]
        return center


@dataclass(frozen=True)
class Solution:
    """An estimator's answer, before labels are attached."""

    posterior: Posterior
    prior: Mapping[Any, Any]
    log_marginal: float
    boundary: bool = False
    converged: bool = True
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


class Model(ABC):
    """Checked data, with the description of a hierarchical model for them."""

    arguments: ClassVar[tuple[str, ...]]
    """The constructor's data arguments; the first holds the observations."""
    extras: ClassVar[tuple[str, ...]] = ()
    """Its other arguments that describe the data."""
    conjugate: ClassVar[str]
    default_method: ClassVar[str]
    spread_name: ClassVar[str]
    """The key of `Fit.prior` that says how far units differ."""

    rows: Rows
    design: Design
    observed: Array
    se: Array
    informative: Mask

    # The family's part.

    @classmethod
    @abstractmethod
    def methods(cls) -> Mapping[str, Callable[..., Solution]]:
        """Estimators by name. Each takes the model, `Settings` and its own keyword options."""

    @abstractmethod
    def _check(self, rows: Rows) -> None:
        """Refuse bad data; set `observed`, `se` and `informative`."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """From the scale of the estimates to that of the design."""

    @abstractmethod
    def population(self, priors: Priors) -> Law:
        """The distribution of each unit's true value before its data, one row for each prior."""

    @abstractmethod
    def log_likelihood(self, priors: Priors) -> Array:
        """The log marginal density of each informative unit given the others, for each prior."""

    @abstractmethod
    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Law, Array]:
        """The units' posteriors and shrinkage factors, one row for each prior."""

    @abstractmethod
    def simulate(self, truth: Array, priors: Priors, rng: np.random.Generator) -> Array:
        """The first data argument, drawn afresh for each row of true values."""

    @abstractmethod
    def standardize(self, data: Array, prior: Priors) -> Array:
        """Values of the first data argument, less their marginal mean, over their marginal sd."""

    @abstractmethod
    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The posterior P(w·θ > bound) for each row w of `weights`, and its error."""

    @abstractmethod
    def parameters(self, priors: Priors) -> dict[str, Array]:
        """The priors' parameters, other than the coefficients, as users know them."""

    @abstractmethod
    def spread_of(self, variance: Array) -> Array:
        """The spread at which true values have this mean variance about a known mean."""

    @abstractmethod
    def variance_of(self, spread: Array) -> Array:
        """The inverse of `spread_of`."""

    @abstractmethod
    def hyperprior(self, choice: Any) -> Hyperprior:
        """The user's choice, scaled to the data; refused if the posterior would be improper."""

    @abstractmethod
    def twin(self, hyperprior: Hyperprior, form: str) -> None:
        """Add the equivalent variables to the PyMC model that is open."""

    # Defaults, for units that are independent given the prior.

    def log_marginal(self, priors: Priors) -> Array:
        parts = blocks(len(priors), len(self), 1 << 18)
        return np.concatenate([self.log_likelihood(priors.take(j)).sum(axis=1) for j in parts])

    def draw(self, priors: Priors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """One joint draw of the true values for each prior."""
        return self.conditional(priors, units)[0].draw(rng)

    def hyperprior_notes(self, hyperprior: Hyperprior) -> tuple[str, ...]:
        return ()

    def notes(self) -> tuple[str, ...]:
        """What users should know about the data, whatever the method."""
        if self.informative.all():
            return ()
        missing = ~self.informative
        return (
            f"No information on {counted(int(missing.sum()), 'unit')} "
            f"({self.rows.names(missing)}): such a unit keeps its row and gets the prior mean.",
        )

    # Shared by all families.

    def _read(self, data: Any, unit: Any, by: Any, mean: Any, prior: Any, **values: Any) -> None:
        if prior is not None:
            check_choice(f"prior for {type(self).__name__}", prior, [self.conjugate])
        self.formula: str | None = mean if is_formula(mean) else None
        if mean is None:
            self.formula = "~ 1"
        elif self.formula is None:
            values["mean"] = mean
        # Column names carry over to new units, and so does one error, size or mean for all.
        self._reusable = {
            name: value
            for name, value in {**values, "unit": unit, "by": by}.items()
            if isinstance(value, str) or (name != self.arguments[0] and np.isscalar(value))
        }
        rows = read_rows(data, unit, by, values)
        refuse_duplicates(rows)
        self._load(rows)
        if not self.informative.any():
            raise rows.error("No unit has any information. Check the columns that you named.")

    def _load(self, rows: Rows, design: Design | None = None) -> None:
        self.rows = rows
        self._check(rows)
        if design is not None:
            self.design = design
        elif self.formula is not None:
            self.design = formula_design(self.formula, rows, self.informative)
        else:
            self.design = known_design(self._known_mean, rows)

    def _known_mean(self, rows: Rows) -> Array:
        if "mean" not in rows.columns:
            raise rows.error(
                "The model has a known mean for each unit. Give `mean=` for these too."
            )
        mean = rows.columns["mean"]
        with np.errstate(all="ignore"):
            offset = self.link(mean)
        rows.refuse(
            ~np.isfinite(offset),
            lambda i: f"the prior mean cannot be {mean[i]:g}",
            "Give `mean=` on the scale of the estimates, strictly inside their range.",
        )
        return offset

    def with_rows(self, rows: Rows, design: Design | None = None) -> Self:
        """The same description for other data, with a design of their own unless one is given."""
        other = self._copy()
        other._load(rows, design)
        return other

    def take(self, positions: Positions) -> Self:
        return self.with_rows(self.rows.take(positions))

    def with_design(self, design: Design) -> Self:
        other = self._copy()
        other.design = design
        return other

    def _copy(self) -> Self:
        """A copy without the cached properties, which depend on the data and the design."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del other.__dict__[name]
        return other

    def with_known_mean(self, mean: Array, positions: Positions | None = None) -> Self:
        """These units, or some of them, under a prior mean that is held fixed."""
        if positions is None or len(positions) == len(self):
            return self.with_design(fixed_design(self.link(mean)))
        return self.with_rows(self.rows.take(positions), fixed_design(self.link(mean[positions])))

    def new_rows(self, data: Any, given: Mapping[str, Any]) -> Rows:
        """Rows for `Fit.predict`, from arguments as the constructor takes them."""
        for name in given:
            check_choice("argument", name, (*self.arguments, "mean", "unit", "by"), "predict")
        frame = None if data is None else as_frame(data)
        values = dict(given)
        rivals = self.arguments[1:] if given.keys() & self.arguments[1:] else ()
        for name, value in self._reusable.items():
            if name in rivals:
                continue
            if not isinstance(value, str) or (frame is not None and _can_compute(value, frame)):
                values.setdefault(name, value)
        rows = read_rows(frame, values.pop("unit", None), values.pop("by", None), values)
        if self.arguments[0] in rows.columns:
            return rows
        unobserved = {self.arguments[0]: np.full(len(rows), np.nan)}
        return replace(rows, columns={**rows.columns, **unobserved})

    def need_units(self, method: str, spare: int, cure: str = "") -> None:
        """Refuse to go on without `spare` more informative units than coefficients."""
        have, need = int(self.informative.sum()), self.design.size + spare
        if have < need:
            raise self.rows.error(
                f"{method} needs at least {counted(need, 'unit')} with data when the mean has "
                f"{counted(self.design.size, 'fitted coefficient')}, but there "
                f"{'is' if have == 1 else 'are'} {have}. Add units or simplify `mean=`{cure}."
            )

    def coefficients(self, coef: Array) -> dict[str, float]:
        return dict(zip(self.design.names, (self.design.to_coef @ coef).tolist(), strict=True))

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        mean = f"mean {self.formula}" if self.formula else "known mean"
        groups = self.rows.groups
        by = "" if groups is None else f" in {counted(groups.nunique(), 'group')}"
        return f"{type(self).__name__}({counted(len(self), 'unit')}{by}, {mean})"


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, got a {type(model).__name__}. Build one first, as in "
            "eb.Normal(y, se=se); a fit keeps its own in `fit.model`."
        )


def _can_compute(text: str, frame: Any) -> bool:
    try:
        return text in frame.columns or bool(parse(text, frame.columns, ""))
    except InputError:
        return False
