"""A family's mathematics, joined to the user's checked data."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
from scipy.special import ndtri

from ebayes.core.arrays import Array, Mask, Positions
from ebayes.core.design import Design, fixed_design, formula_design, known_design
from ebayes.core.errors import InputError, check_choice, counted
from ebayes.core.expressions import column_named, need_column, parse
from ebayes.core.formula import columns_of, is_formula
from ebayes.core.labels import spelled_alike
from ebayes.core.partitions import Partitioned, is_partitioned
from ebayes.core.protocol import Family
from ebayes.core.rows import Rows, as_frame, names_columns, read_rows, refuse_duplicates

_OBSERVATIONS = ("y", "successes", "proportion", "counts", "rate")


class Model(Family):
    """Checked data, with the description of a hierarchical model for them."""

    layout: ClassVar[tuple[str, ...]] = ("unit", "by")
    """The arguments that say which row is which."""

    alternatives: ClassVar[tuple[str, ...]] = ()
    """Columns that `_translate` turns into the data arguments."""
    log = False
    """Whether users see ratios, whose logarithms the model holds."""
    per: float | None = None
    """For counts: users see rates per so many, where the model holds rates per one."""
    other_priors: ClassVar[tuple[str, ...]] = ()
    prior_name: str

    def __new__(cls, *values: Any, **arguments: Any) -> Self:
        if is_partitioned(arguments.get("data")):
            return cast(Self, Partitioned(cls, values, arguments))
        return cast(Self, object.__new__(cls._under(arguments.get("prior"))))

    @classmethod
    def _under(cls, prior: str | None) -> type[Any]:
        """The class that serves a prior."""
        return cls

    @property
    def family_name(self) -> str:
        return type(self).__name__.removeprefix("Mixed")

    @property
    def is_grouped(self) -> bool:
        return self.rows.groups is not None

    def with_prior(self, name: str) -> "Model":
        """The same data under another of the family's priors."""
        return self

    def for_method(self, name: str) -> "Model":
        """The model that a method fits; a rule pays no heed to the prior's shape."""
        return self

    def notes(self) -> tuple[str, ...]:
        """What users should know about the data, whatever the method."""
        missing = ~(self.informative | self.set_aside)
        return (*self.cautions(), *([self._missing_note(missing)] if missing.any() else []))

    def _missing_note(self, missing: Mask) -> str:
        return (
            f"No information on {counted(int(missing.sum()), 'unit')} "
            f"({self.rows.names(missing)}): such a unit keeps its row and gets the prior mean."
        )

    def cautions(self) -> tuple[str, ...]:
        """The notes on data that may not be what they seem."""
        faint = self.set_aside
        if not faint.any():
            return self.rows.notes
        return (
            *self.rows.notes,
            f"The data in {counted(int(faint.sum()), 'row')} ({self.rows.names(faint)}) are so "
            "much less precise than the others that they say nothing, and are taken as missing.",
        )

    @property
    def set_aside(self) -> Mask:
        """The units whose data are taken as missing; see `families.faint`."""
        marks = self.rows.columns.get("faint")
        return np.zeros(len(self), bool) if marks is None else marks > 0

    def _faint(self) -> Mask:
        return np.zeros(len(self), bool)

    def without_faint(self) -> Self:
        """With faint units set aside, unless the mean could not be fitted without them."""
        if not (faint := self._faint()).any():
            return self
        other = self.with_columns(faint=faint.astype(float))
        basis = self.design.basis[other.informative]
        enough = not basis.size or np.linalg.matrix_rank(basis) == self.design.size
        return other if enough and other.spare_units() >= 3 else self

    def _read(self, data: Any, unit: Any, by: Any, mean: Any, prior: Any, **values: Any) -> None:
        names, self.prior_name = [self.conjugate, *self.other_priors], prior or self.conjugate
        check_choice(f"prior for {self.family_name}", self.prior_name, names)
        self.formula: str | None = mean if is_formula(mean) else None
        if mean is None:
            self.formula = "~ 1"
        elif self.formula is None:
            values["mean"] = mean
        # Column names carry over to new units, and so does one error, size or mean for all.
        self._reusable = {
            name: value
            for name, value in {**values, "unit": unit, "by": by}.items()
            if (isinstance(value, str) if name in self.layout else names_columns(value))
            or (name not in (self.arguments[0], "proportion", "rate") and np.isscalar(value))
        }
        rows = self._translate(self._rows(data, unit, by, values))
        own: dict[str, Any] = {"unit": unit, "by": by} | {k: values.get(k) for k in _OBSERVATIONS}
        for name, value in own.items():
            # A list names columns only for the categories of vectors. Elsewhere it holds values.
            wide = rows.categories is not None and name in _OBSERVATIONS
            listed = wide and not isinstance(value, str) and names_columns(value)
            for text in value if listed else [value]:
                need_column(text, rows.frame, rows.about(name))
        if self.arguments[0] not in rows.columns:
            raise InputError(f"There are no observations. Give `{self.arguments[0]}=`.")
        refuse_duplicates(rows)
        self._load(rows)
        self.rows = replace(rows, notes=(*rows.notes, *self._spelling_notes()))
        if not self.informative.any():
            raise rows.error("No unit has any information. Check the columns that you named.")
        if (clear := self.without_faint()) is not self:
            self._load(clear.rows)

    def _spelling_notes(self) -> Iterator[str]:
        rows = self.rows
        for values, what in ((rows.labels, "units"), (rows.groups, "groups")):
            yield from spelled_alike(values, what)
        yield from spelled_alike(rows.categories, "categories")
        for column in columns_of(self.formula, rows):
            yield from spelled_alike(rows.series("mean", column), f"categories of {column}")

    def _rows(self, data: Any, unit: Any, by: Any, values: dict[str, Any]) -> Rows:
        return read_rows(data, unit, by, values)

    def _translate(self, rows: Rows) -> Rows:
        return rows

    @property
    def stretch(self) -> float:
        """What errors and distances are multiplied by, for users."""
        return self.per or 1.0

    @property
    def variance_stretch(self) -> float:
        """Likewise for the prior's variance, where that is on the scale of the estimates."""
        own = self.prior_name == self.conjugate and self.rows.categories is None
        return self.stretch**2 if own else 1.0

    def to_reported(self, values: Array) -> Array:
        return np.exp(values) if self.log else values * self.per if self.per else values

    def from_reported(self, rows: Rows, argument: str, values: Array) -> Array:
        if not self.log:
            return values / self.stretch
        rows.refuse(
            values <= 0,
            lambda i: f"`{argument}=` is {values[i]:g}, which is not a ratio",
            "With `log=`, give the ratios themselves, above zero.",
        )
        return np.log(values)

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
            lambda i: f"the prior mean cannot be {mean[i] * self.stretch:g}",
            "Give `mean=` on the scale of the estimates, strictly inside their range.",
        )
        return offset

    def with_rows(self, rows: Rows, design: Design | None = None) -> Self:
        """The same description for other data, with a design of their own unless one is given."""
        other = self._copy()
        other._load(rows, design)
        return other

    def with_columns(self, **columns: Array) -> Self:
        """The same units and description, with other values of some data arguments."""
        rows = replace(self.rows, columns={**self.rows.columns, **columns})
        return self.with_rows(rows, self.design)

    def with_data(self, data: Array, scale: float = 1.0) -> Self:
        """With other values of the first data argument; see `simulate_scale` for `scale`."""
        return self.with_columns(**{self.arguments[0]: data})

    def without(self, units: Positions) -> Self:
        """With these units' observations blanked out; refused if the others cannot fit the mean."""
        data = self.rows.columns[self.arguments[0]].reshape(-1, self.rows.width).copy()
        data[units] = np.nan
        other = self.with_data(data.ravel())
        return other.with_rows(other.rows)

    def with_size(self, size: Array) -> Self:
        """The units with other values of the second data argument, and placeholder data."""
        columns = dict(zip(self.arguments, (np.zeros(len(self)), size), strict=False))
        return self.with_known_rows(
            replace(self.rows, labels=self.rows.labels.copy(), columns=columns)
        )

    def with_known_rows(self, rows: Rows) -> Self:
        """Other data, for their raw values and errors alone."""
        return self.with_rows(rows, fixed_design(np.zeros(len(rows))))

    def marginals(self, positions: Positions) -> Self:
        """Some of the units, for drawing each one's data on its own."""
        return self.with_known_rows(self.rows.take(positions))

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
            check_choice(
                "argument",
                name,
                (*self.arguments, *self.alternatives, *self.layout, "mean"),
                "predict",
            )
        frame = None if data is None else as_frame(data)
        values = dict(given)
        errors = {"se", "var", "cov", "lower", "upper", "sd", "n"}
        firsts = {self.arguments[0], "proportion", "rate"}
        rivals = [name for own in (errors, firsts) if own & given.keys() for name in own]
        for name, value in self._reusable.items():
            if name in rivals:
                continue
            if not names_columns(value) or (frame is not None and _can_compute(value, frame)):
                values.setdefault(name, value)
        rows = self._rows(frame, values.pop("unit", None), values.pop("by", None), values)
        rows = self._translate(rows)
        if self.arguments[0] in rows.columns:
            return rows
        unobserved = {self.arguments[0]: np.full(len(rows), np.nan)}
        return replace(rows, columns={**rows.columns, **unobserved})

    def spare_units(self) -> int:
        """How many more have data than the mean has coefficients, in the emptiest category."""
        seen = self.informative.reshape(-1, self.rows.width).T
        return int(min(map(np.count_nonzero, seen))) - self.design.size

    def raw_width(self, level: float) -> Array:
        """That of each unit's interval without any shrinking; NaN or infinite if it has none."""
        usable, low, high = self.informative, *self.support
        if self.size is not None:  # with under ten events, the estimate ± z·se is no fair interval
            usable = usable & (
                np.minimum(self.observed - low, high - self.observed) * self.size >= 10
            )
        return np.asarray(2 * ndtri((1 + level) / 2) * np.where(usable, self.se, np.inf))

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

    def named_values(self, prior: Mapping[str, Any]) -> dict[str, float]:
        """The estimated numbers of a `Fit.prior`, with the spread last."""
        return {**prior["coef"], self.spread_name: prior[self.spread_name]}

    def __repr__(self) -> str:
        mean = f"mean {self.formula}" if self.formula else "known mean"
        groups = self.rows.groups
        each = "" if self.rows.categories is None else f" × {self.rows.width}"
        by = "" if groups is None else f" in {counted(groups.nunique(), 'group')}"
        prior = f", prior {self.prior_name}" * (self.prior_name != self.conjugate)
        prior += ", on the log scale" * self.log + (f", per {self.per:,.10g}" if self.per else "")
        units = counted(len(self) // self.rows.width, "unit")
        return f"{self.family_name}({units}{each}{by}, {mean}{prior})"


def check_model(model: object) -> None:
    if isinstance(model, Partitioned):
        raise InputError("Only `fit` works on partitioned data. Load them, or a part, for this.")
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, got a {type(model).__name__}. Build one first, as in "
            "eb.Normal(y, se=se); a fit keeps its own in `fit.model`."
        )


def _can_compute(text: Any, frame: Any) -> bool:
    if not isinstance(text, str):
        return all(_can_compute(part, frame) for part in text)
    try:
        return column_named(text, frame) is not None or bool(parse(text, frame.columns, ""))
    except InputError:
        return False
