"""spatial(area): effects that are alike in neighbouring areas (Besag 1974)."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ebayes.data.bars import Bar
from ebayes.data.neighbours import areas_of
from ebayes.data.rows import Rows
from ebayes.terms.placed import BaseTerm, Placed

if TYPE_CHECKING:
    from ebayes.numerics.fields import Field


class Space(BaseTerm):
    """Every area of the map has an effect, with or without rows."""

    calls, is_map = ("spatial",), True

    def __init__(self, bar: Bar, chart: Mapping[str, Any]) -> None:
        self.key, self.factors, self.chart, self.labels = (
            bar.key,
            bar.columns,
            chart,
            chart["labels"],
        )

    @classmethod
    def read(cls, bars: list[Bar], rows: Rows, options: Mapping[str, Any]) -> Placed:
        return cls(bars[0], options["neighbours"]).place(rows)

    def place(self, rows: Rows) -> Placed:
        return Placed(self, areas_of(rows, self.chart), np.ones((len(rows), 1)))

    @cached_property
    def field(self) -> "Field":
        from ebayes.numerics import fields  # which loads Numba

        return fields.on_graph(len(self.labels), self.chart["pairs"])

    def equation(self, effect: str) -> str:
        return (
            f"{effect}, {len(self.labels):,} effects with a τ of their own: each is normal about "
            "the mean of its neighbours, and they sum to zero"
        )
