"""What a likelihood provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtri

from ebayes.core.auxiliary import Auxiliary
from ebayes.core.correction import Correction
from ebayes.core.links import LINKS
from ebayes.core.named import NOISES
from ebayes.core.response import Response
from ebayes.core.tails import tail_chance
from ebayes.data.errors import InputError, listing
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask, Positions, ones


class Likelihood(ABC):
    """Checked data, and how they arise from the true values θ.

    For raw records with a noise that is to be fitted, a subclass gives `name`, `support`,
    `link_name` and `noise`, and the functions `log_density`, `random` and `sampling_variance`.
    Derivatives and the PyMC twin follow from those.

    Other kinds of data have a `size`, and then a row's raw value is y/size; or a known sampling
    variance, which stands in for the size. They also give `check`, `noise_sd` and `on_link_scale`.
    """

    name: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]] = ("y", "se")
    """The columns that it reads; first the observation y."""
    link_name: ClassVar[str] = ""
    """`identity`, `log` or `logit`. For another link, give `link` and `inverse_link` instead."""
    links: ClassVar[tuple[str, ...]] = ()
    """Those that `link=` may name, the usual one first."""
    noise: str | None = None
    """What records' noise is measured by: `sd`, `variance`, `shape` or `precision`; or `fixed`."""
    shapes: tuple[Auxiliary, ...] = ()
    """Its further parameters, whose values follow the other arguments of the three functions."""
    moments: Any = None
    """A function of `xp`, the noise and θ, for a variance that is no multiple of the dispersion."""
    is_discrete: ClassVar[bool] = False
    is_concave: ClassVar[bool] = True
    """Whether the log density is, in η."""
    is_latent: ClassVar[bool] = False
    """Whether η is the mean of a hidden variable. It then takes θ's place in those functions."""
    equation: str = ""
    """For the report."""
    is_normal: ClassVar[bool] = False
    alternatives: ClassVar[tuple[str, ...]] = ()
    """Columns that `translate` turns into those."""
    extras: ClassVar[tuple[str, ...]] = ()
    """The model's other arguments that describe the data."""
    layout: ClassVar[tuple[str, ...]] = ("unit", "by")
    """The arguments that say which row is which."""
    support: tuple[float, float] = (-np.inf, np.inf)
    transforms: ClassVar[Mapping[str, Any]] = {}
    """For the closed-form rules; the first is the default."""
    correction: ClassVar[Correction] = Correction()

    observed: Array
    se: Array
    informative: Mask
    size: Any = None
    scale_df: float | None = None
    """The degrees of freedom, if the sampling variances share a scale that was estimated."""
    inflation = 1.0
    """What the variances that were given are multiplied by, before that scale."""

    variance_prior: Mapping[str, float] | None = None
    """If each error was estimated on its own, the prior that their variances share."""

    def __init__(self, rows: Rows, options: Mapping[str, Any]) -> None:
        self.rows, self.options, self.y = rows, options, rows.columns[self.arguments[0]]
        self.dispersion = rows.columns.get("dispersion", ones(len(rows)))
        """For records, φ once it has been fitted."""
        self.response = Response(self)
        self.check(rows)
        self.noise_parameter = NOISES.get(self.noise or "")

    def check(self, rows: Rows) -> None:
        """Refuse bad data; set `observed`, `se`, `informative` and any `size`."""
        if self.noise not in NOISES:
            raise InputError(
                f"The likelihood {self.name} needs its own `check`, or a `noise` that is one of: "
                f"{listing(NOISES)}."
            )
        (low, high), y = self.support, self.y
        ends = [
            f"{word} {end:g}" for word, end in (("above", low), ("below", high)) if np.isfinite(end)
        ]
        is_impossible = (y <= low) | (y >= high)
        cure = f"Give values that are {' and '.join(ends) or 'finite'}, or choose another family."
        if self.is_discrete:
            is_impossible = (y < low) | np.isinf(y) | (y > np.floor(y))
            cure = "Give whole numbers that are not negative; an exposure goes in offset(log(t))."
        elif self.response.has_zeros:
            is_impossible &= y != 0
        elif np.any(y[is_impossible] == 0):
            cure += " If the zeros are real, give them a chance of their own with `zero=`."
        rows.refuse(
            is_impossible,
            lambda i: f"the value {y[i]:g} is impossible under the {self.name} likelihood",
            cure,
        )
        self.observed, self.informative = y, ~np.isnan(y)
        self.se = rows.columns.get("se", np.ones(len(y)))  # which are not known until the fit

    @classmethod
    def link(cls, theta: Array, /) -> Array:
        """To the scale η on which the prior mean is linear."""
        return LINKS[cls.link_name].forward(theta)

    @classmethod
    def inverse_link(cls, eta: Array, /) -> Array:
        return LINKS[cls.link_name].inverse(eta)

    @staticmethod
    @abstractmethod
    def log_density(xp: Any, y: Any, size: Any, eta: Any, /) -> Any:
        """With all its constants. `xp` is NumPy or PyTensor, so that the twin shares this.

        For records, `size` is the parameter that `noise` names.
        """

    @staticmethod
    @abstractmethod
    def random(rng: np.random.Generator, size: Array, theta: Array, /) -> Array:
        """One y for each θ."""

    @staticmethod
    def sampling_variance(theta: Array, /) -> Array:
        """That of a raw value at a size of one; for records, at a `noise` of one."""
        return np.ones(np.shape(theta))

    def noise_sd(self, theta: Array, /) -> Array:
        """The standard error of each raw value, given its true value."""
        size, response = self.filled()[1], self.response
        eta = response.predictor(size, theta, response.known)
        return np.asarray(np.sqrt(response.variance(size, eta, response.known)))

    def on_link_scale(self) -> tuple[Array, Array]:
        """Each raw value and its error, roughly, on the scale of η. Grids are laid out by these."""
        return self.response.rough(self.filled()[1])

    def filled(self) -> tuple[Array, Array]:
        """The y and the size of `log_density`. A row without data gets harmless ones."""
        if (noise := self.noise_parameter) is not None:
            size = noise.of(self.dispersion)
            return np.where(self.informative, self.y, self.inverse_link(np.zeros(1))), size
        size = np.where(self.informative, self.se**2 if self.size is None else self.size, 1)
        return np.where(self.informative, self.y, self.inverse_link(np.zeros(1))), size

    def observe(self, pm: Any, xp: Any, size: Any, eta: Any, **data: Any) -> None:
        """Adds `y` to the open model, given PyMC and PyTensor."""
        self.response.observe(pm, xp, size, eta, (), **data)

    def tail(self, row: int, theta: Array, upper: bool) -> Array | None:
        """The chance of a value at least so far out as a row's, at each θ; None if unknown."""
        if not self.noise and not self.response.is_changed:
            return None
        return tail_chance(self.apart(np.array([row])), theta, upper)

    @classmethod
    def translate(cls, rows: Rows, options: Mapping[str, Any]) -> Rows:
        """From the columns that users have to `arguments`."""
        return rows

    def simulate(self, truth: Array, rng: np.random.Generator, scale: Array | None = None) -> Array:
        """New observations for each row of true values, and of the variances' `scale`."""
        size, response = self.filled()[1], self.response
        if scale is not None and (noise := self.noise_parameter) is not None:
            size = noise.of(scale)[:, None]
        if not (response.is_bent or self.shapes):
            return np.where(self.informative, self.random(rng, size, truth), np.nan)
        eta = response.predictor(size, truth, response.known)
        return np.where(self.informative, response.random(rng, size, eta, response.known), np.nan)

    @cached_property
    def fractional(self) -> Mask:
        """For counts, the rows that are not whole numbers."""
        return np.zeros(len(self.rows), bool)

    def halved(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The observations and the sizes of a random half of the data."""
        raise InputError(
            "Only counts can be split in half. Give successes and trials, counts, or a row for "
            "each item."
        )

    def faint(self) -> Mask:
        """The rows that say nothing beside the others; see `data.faint`."""
        return np.zeros(len(self.rows), bool)

    def cautions(self) -> tuple[str, ...]:
        """Notes on rows that may not be what they seem."""
        return ()

    def notes(self) -> tuple[str, ...]:
        """Notes on the table as a whole."""
        return ()

    def raw_width(self, level: float) -> Array:
        """That of each unit's interval without any shrinking; NaN or infinite if it has none."""
        usable, low, high = self.informative, *self.support
        if self.size is not None:  # with under ten events, the estimate ± z·se is no fair interval
            events = np.minimum(self.observed - low, high - self.observed) * self.size
            usable = usable & (events >= 10)
        return np.asarray(2 * ndtri((1 + level) / 2) * np.where(usable, self.se, np.inf))

    def on(self, rows: Rows) -> Self:
        return type(self)(rows, self.options)

    def with_data(self, data: Array, scale: float = 1.0) -> Self:
        """With other observations, and with any variances multiplied by `scale`."""
        return self.on(self.rows.with_columns(**{self.arguments[0]: data}))

    def apart(self, positions: Positions) -> Self:
        """Some of the rows, for drawing each one's data on its own."""
        return self.on(self.rows.take(positions))


def random_scales(likelihood: Likelihood, count: int, rng: np.random.Generator) -> Array:
    """Ratios of reported to true sampling variances, where those were estimated."""
    df = likelihood.scale_df
    return np.ones(count) if df is None else rng.chisquare(df, count) / df


def for_new_rows(likelihood: Likelihood, rows: Rows) -> Likelihood:
    """Under whatever its own rows have shown of the errors."""
    if (prior := likelihood.variance_prior) is not None:
        return type(likelihood)(rows, {**likelihood.options, "variance_prior": prior})
    return likelihood.on(
        replace(rows, columns={k: v for k, v in rows.columns.items() if k != "df"})
    )


def on_link(likelihood: Likelihood, theta: Array) -> Array:
    """The η at which each row has this true value."""
    if not (response := likelihood.response).is_changed:
        return likelihood.link(theta)
    return response.predictor(likelihood.filled()[1], theta, response.known)
