"""What the engine for levels asks of any term, and a term as it falls on the rows of a table."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ebayes.data.bars import CALLS, Bar
from ebayes.data.clock import Clock
from ebayes.data.codes import first_rows
from ebayes.data.formula import INTERCEPT, Terms
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask, Positions

if TYPE_CHECKING:
    from ebayes.numerics.fields import Field


class BaseTerm(ABC):
    """A set of labelled effects, and what it learned of them from the fitted table."""

    calls: ClassVar[tuple[str, ...]] = ()
    """Its names in a formula."""
    is_plain: ClassVar[bool] = False
    """Whether its groups are independent, so that it has no `field`."""
    is_curve: ClassVar[bool] = False
    """Whether it belongs to the population, and so stays when the effects are set to zero."""
    is_map: ClassVar[bool] = False
    takes_by: ClassVar[bool] = False
    """Whether its last column may be written as by=."""

    key: str
    """Its name in results."""
    factors: tuple[str, ...]
    """The columns that say which effect a row has."""
    labels: "pd.Index[Any]"
    parts: "tuple[pd.Index[Any], ...]" = ()
    """The fitted labels of each of the `factors`, if it keeps them."""
    slopes: tuple[Terms, ...] = (INTERCEPT,)
    blocks: tuple[range, ...] = (range(1),)
    """The slopes whose effects may be correlated."""
    clock: Clock | None = None
    """If it runs in time. Each effect then has a time in `steps`, and a number in `series`."""
    steps: Array
    series: Positions

    def __init_subclass__(cls) -> None:
        CALLS.update(dict.fromkeys(vars(cls).get("calls", ()), cls))

    @classmethod
    @abstractmethod
    def read(cls, bars: list[Bar], rows: Rows, options: Mapping[str, Any]) -> "Placed":
        """From the parts of the formula that share a key, and the model's options."""

    @abstractmethod
    def place(self, rows: Rows) -> "Placed":
        """On other rows. Known effects keep their positions and their prior; new ones follow."""

    @abstractmethod
    def equation(self, effect: str) -> str:
        """The prior of the effects, for the report."""

    @property
    def field(self) -> "Field":
        """The prior of the effects, at an sd of one."""
        raise AssertionError("independent groups have no field")

    @property
    def shown(self) -> Mask:
        """The effects that users see, with or without rows."""
        return np.full(len(self.labels), not self.is_plain)

    def free_columns(self, rows: Rows) -> dict[str, Array]:
        """What its prior leaves out, such as a trend. Those get coefficients."""
        return {}

    def autocorrelation(self, values: Array) -> dict[str, float]:
        """The entries of `Fit.prior` for any ρ, given it and its limits."""
        return dict(zip(("rho", "rho_lower", "rho_upper"), values.tolist(), strict=True))


class Mix(NamedTuple):
    """For rows that have several effects each: rows × those effects' positions, and weights."""

    effects: Positions
    weights: Array


@dataclass(frozen=True)
class Placed:
    term: BaseTerm
    codes: Positions
    """Each row's position in the labels; with a `mix`, that of its weightiest effect."""
    values: Array
    """Rows × slopes; with a `mix`, the row's prior sd over that of this effect."""
    series: "Placed | None" = None
    """For periods within groups, those groups."""
    mix: Mix | None = None

    @property
    def key(self) -> str:
        return self.term.key

    @property
    def labels(self) -> "pd.Index[Any]":
        return self.term.labels

    @property
    def blocks(self) -> tuple[range, ...]:
        return self.term.blocks

    @cached_property
    def names(self) -> list[str]:
        return [name for terms in self.term.slopes for name in terms.names]

    @property
    def is_plain(self) -> bool:
        return self.term.is_plain

    @cached_property
    def sizes(self) -> Positions:
        """Each label's number of rows."""
        return np.bincount(self.codes, minlength=len(self.labels))

    def for_rows(self, rows: Rows) -> "Placed":
        if not rows.without_effects or self.term.is_curve:
            return self.term.place(rows)
        zeros = self.take(np.zeros(len(rows), np.intp))
        mix = zeros.mix and Mix(zeros.mix.effects, 0 * zeros.mix.weights)
        return replace(zeros, values=0 * zeros.values, mix=mix)

    def take(self, at: Positions) -> Self:
        mix = self.mix and Mix(self.mix.effects[at], self.mix.weights[at])
        series = self.series and self.series.take(at)
        return replace(self, codes=self.codes[at], values=self.values[at], mix=mix, series=series)

    def after(self, earlier: "Placed") -> Self:
        """With other rows put first, whose effects are all among these."""
        mix = None
        if earlier.mix and self.mix:
            width = max(earlier.mix.effects.shape[1], self.mix.effects.shape[1])
            parts = (padded(earlier.mix, width), padded(self.mix, width))
            mix = Mix(*(np.vstack(arrays) for arrays in zip(*parts, strict=True)))
        codes, values = np.r_[earlier.codes, self.codes], np.vstack([earlier.values, self.values])
        series = self.series and earlier.series and self.series.after(earlier.series)
        return replace(self, codes=codes, values=values, mix=mix, series=series)

    def entries(self) -> Mix:
        """The rows of Z, over the effects laid out group by group."""
        width = len(self.names)
        return self.mix or Mix(self.codes[:, None] * width + np.arange(width), self.values)

    def is_within(self, outer: "Placed") -> bool:
        """Whether all the rows of each of its groups are in one outer group."""
        first = first_rows(self.codes, len(self.labels))[self.codes]
        return bool(np.array_equal(outer.codes[first], outer.codes))


def padded(mix: Mix, width: int) -> Mix:
    """With so many entries in each row.

    The kernels need a row's effects to differ, so entries of no weight get the first unused ones.
    """
    more = ((0, 0), (0, width - mix.effects.shape[1]))
    index, weights = np.pad(mix.effects, more), np.pad(mix.weights, more)
    is_spare = weights == 0
    is_free = ~(np.where(is_spare, -1, index)[:, :, None] == np.arange(width)).any(axis=1)
    is_free &= is_free.cumsum(axis=1) <= is_spare.sum(axis=1)[:, None]
    index[is_spare] = np.nonzero(is_free)[1]
    return Mix(index, weights)
