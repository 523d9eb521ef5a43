"""`Term`: a new kind of effect, from its columns Z and the root R of its penalty."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from ebayes.data import limits
from ebayes.data.bars import CALLS, Bar
from ebayes.data.errors import InputError, unknown
from ebayes.data.expressions import column_named
from ebayes.data.kinds import as_numbers
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array
from ebayes.terms.placed import BaseTerm, Mix, Placed, padded

if TYPE_CHECKING:
    from ebayes.numerics.fields import Field


class Term(BaseTerm):
    """Adds Zb to the linear predictor, where Rb ~ Normal(0, τ²I) and τ is fitted.

    A subclass sets `name`, under which formulas call it on one or more columns. Its methods get a
    table of those columns, in which numbers, dates and durations are floats. What R leaves free is
    held at zero, and the effects are then scaled to a typical variance of τ².
    """

    name: ClassVar[str]
    words: ClassVar[str] = "they are jointly normal"
    """What the report says of the effects' prior."""

    by = ""
    """Its last column as that was written, if it was given as by=."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            CALLS[cls.name] = cls

    @abstractmethod
    def learn(self, table: pd.DataFrame) -> Any:
        """Keeps what it needs of the fitted table, and returns a label for each effect."""

    @abstractmethod
    def columns(self, table: pd.DataFrame) -> Any:
        """Z for these rows, which may be new ones: an array, best a sparse one."""

    def penalty(self) -> Any:
        """R. By default the effects are independent."""
        return eye_array(len(self.labels))

    def covariates(self, table: pd.DataFrame) -> Mapping[str, Any]:
        """Columns that get coefficients, unless the formula has them already."""
        return {}

    @classmethod
    def read(cls, bars: list[Bar], rows: Rows, options: Mapping[str, Any]) -> Placed:
        term, bar = cls(), bars[0]
        if bar.factors:
            raise InputError(f"`mean=`: {bar.kind} takes columns alone, and no group after a bar.")
        term.key, term.factors, term.by = bar.key, bar.columns, bar.by
        try:
            term.labels = pd.Index(term.learn(_table(rows, term.factors)))
        except InputError as error:
            raise rows.error(f"The term {term.key}: {error}") from None
        what, cure = f"effects in {term.key}", "Give it fewer."
        limits.check(rows.about("mean"), len(term.labels), limits.PENALISED_EFFECTS, what, cure)
        return term.place(rows)

    def place(self, rows: Rows) -> Placed:
        from ebayes.numerics.fields import by_rows

        matrix = csr_array(self.columns(_table(rows, self.factors)), dtype=float)
        if matrix.shape != (len(rows), len(self.labels)) or not np.isfinite(matrix.data).all():
            raise rows.error(
                f"The term {self.key} needs a finite matrix of {len(rows):,} rows and "
                f"{len(self.labels):,} columns. Check its method `columns`."
            )
        index, weights = by_rows(matrix)
        codes = index[np.arange(len(rows)), np.abs(weights).argmax(axis=1)].astype(np.intp)
        covariance = self._covariance[index[:, :, None], index[:, None]]
        variance = np.einsum("ia,iab,ib->i", weights, covariance, weights)
        values = np.sqrt(np.maximum(variance, 0) / self._covariance[codes, codes])
        mix = padded(Mix(index.astype(np.intp), weights), index.shape[1])
        return Placed(self, codes, values[:, None], mix=mix)

    @cached_property
    def field(self) -> "Field":
        from ebayes.numerics.fields import penalised  # which loads Numba

        return penalised(csr_array(self.penalty(), dtype=float))

    @cached_property
    def _covariance(self) -> Array:
        return self.field.at(0).solve(np.eye(self.field.size))

    def free_columns(self, rows: Rows) -> dict[str, Array]:
        given = self.covariates(_table(rows, self.factors))
        return {name: np.asarray(values, float) for name, values in given.items()}

    def equation(self, effect: str) -> str:
        return f"{effect}, {len(self.labels):,} effects with a τ of their own: {self.words}"


def _table(rows: Rows, names: tuple[str, ...]) -> pd.DataFrame:
    table = {}
    for name in names:
        if column_named(name, rows.frame) is None:
            raise unknown("column", name, rows.frame.columns, rows.about("mean"))
        values, kind = rows.series("mean", name), rows.kind(name)
        is_number = kind.role != "category"
        values = pd.Series(as_numbers(values, kind)) if is_number else values
        rows.refuse(
            ~np.isfinite(values.to_numpy()) if is_number else values.isna().to_numpy(),
            lambda _, name=name: f"column {name!r} is missing or not finite",  # type: ignore[misc]
            "Fill it in, or leave the row out.",
        )
        table[name] = values
    return pd.DataFrame(table)
