"""What a factor of a formula can be: numbers, several columns, or categories."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ebayes.numerics.arrays import Array, Positions


@dataclass(frozen=True)
class Numbers:
    values: Array
    width = 1
    """How many columns it brings beside an intercept."""
    categories = None

    def column(self, field: int) -> Any:
        return self.values

    def suffix(self, field: int, reduced: str) -> str:
        """What follows the factor's name in that of a coefficient."""
        return ""

    def stand_in(self, full_rank: bool) -> Any:
        """One row of the same kind, for formulaic."""
        return np.ones(1)


@dataclass(frozen=True)
class Basis:
    """Several columns, such as a spline's."""

    matrix: Array
    fields: tuple[Any, ...]
    spans_intercept: bool = False
    sums_to_one: bool = False
    """As an unconstrained natural spline does, which therefore spans the intercept too."""
    categories = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.matrix

    @property
    def width(self) -> int:
        return len(self.fields)

    def column(self, field: int) -> Any:
        return self.matrix[:, field]

    def suffix(self, field: int, reduced: str) -> str:
        return f"[{self.fields[field]}]"

    def stand_in(self, full_rank: bool) -> Any:
        from formulaic import FactorValues

        columns = dict.fromkeys(range(self.width), np.ones(1))
        spans = self.spans_intercept or (self.sums_to_one and full_rank)
        return FactorValues(columns, kind="numerical", spans_intercept=spans, drop_field=0)


@dataclass(frozen=True)
class Categories:
    codes: Positions
    levels: "pd.Index[Any]"
    contrasts: Array | None = None
    """The user's own: a row for each level."""
    spans_intercept: bool = True

    @property
    def categories(self) -> "Categories":
        return self

    @property
    def width(self) -> int:
        return max(1, len(self.levels) - 1) if self.contrasts is None else len(self.contrasts.T)

    def column(self, field: int) -> Any:
        if self.contrasts is None:
            return self.codes == field
        return self.contrasts[self.codes, field - 1]  # numbered from one

    def suffix(self, field: int, reduced: str) -> str:
        return f"[{reduced}{self.levels[field] if self.contrasts is None else field}]"

    def stand_in(self, full_rank: bool) -> Any:
        from formulaic.transforms import C

        first = pd.Categorical([0], categories=range(len(self.levels)))
        return C(first, self.contrasts, spans_intercept=self.spans_intercept)


Factor: TypeAlias = Numbers | Basis | Categories
