"""What a likelihood provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtri

from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask, Positions


class Likelihood(ABC):
    """Checked data, and how they arise from the true values θ.

    Each row has an observation y, the first of `arguments`. If it has a `size` too, its raw value
    is y/size. If not, its raw value is y, and its sampling variance stands in for the size.
    """

    name: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]]
    """The columns that it reads."""
    alternatives: ClassVar[tuple[str, ...]] = ()
    """Columns that `translate` turns into those."""
    extras: ClassVar[tuple[str, ...]] = ()
    """The model's other arguments that describe the data."""
    layout: ClassVar[tuple[str, ...]] = ("unit", "by")
    """The arguments that say which row is which."""
    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    transforms: ClassVar[Mapping[str, Any]] = {}
    """For the closed-form rules; the first is the default."""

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
        self.check(rows)

    @abstractmethod
    def check(self, rows: Rows) -> None:
        """Refuse bad data; set `observed`, `se`, `informative` and any `size`."""

    @staticmethod
    @abstractmethod
    def link(theta: Array, /) -> Array:
        """To the scale η on which the prior mean is linear."""

    @staticmethod
    @abstractmethod
    def inverse_link(eta: Array, /) -> Array: ...

    @staticmethod
    @abstractmethod
    def log_density(xp: Any, y: Any, size: Any, eta: Any, /) -> Any:
        """With all its constants. `xp` is NumPy or PyTensor, so that the twin shares this."""

    @staticmethod
    @abstractmethod
    def random(rng: np.random.Generator, size: Array, theta: Array, /) -> Array:
        """One y for each θ."""

    @abstractmethod
    def noise_sd(self, theta: Array, /) -> Array:
        """The standard error of each raw value, given its true value."""

    @abstractmethod
    def on_link_scale(self) -> tuple[Array, Array]:
        """Each raw value and its error, roughly, on the scale of η. Grids are laid out by these."""

    @classmethod
    def translate(cls, rows: Rows, options: Mapping[str, Any]) -> Rows:
        """From the columns that users have to `arguments`."""
        return rows

    def simulate(self, truth: Array, rng: np.random.Generator, scale: Array | None = None) -> Array:
        """New observations for each row of true values, and of the variances' `scale`."""
        size = np.where(self.informative, self.se**2 if self.size is None else self.size, 1)
        return np.where(self.informative, self.random(rng, size, truth), np.nan)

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
