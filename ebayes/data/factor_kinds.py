"""What a factor of a formula can be: numbers, several columns, or categories."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from ebayes.numerics.arrays import Array, Positions


class Form(NamedTuple):
    """All of a factor that decides which columns its terms have."""

    kind: str
    size: int = 1
    """Of its columns, or its categories."""
    spans_intercept: bool = False
    contrasts: tuple[tuple[float, ...], ...] | None = None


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

    def form(self, full_rank: bool) -> Form:
        return Form("numbers")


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

    def form(self, full_rank: bool) -> Form:
        return Form("basis", self.width, self.spans_intercept or (self.sums_to_one and full_rank))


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

    def form(self, full_rank: bool) -> Form:
        contrasts = None if self.contrasts is None else tuple(map(tuple, self.contrasts.tolist()))
        return Form("categories", len(self.levels), self.spans_intercept, contrasts)


Factor: TypeAlias = Numbers | Basis | Categories
