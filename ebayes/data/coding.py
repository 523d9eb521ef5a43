"""Which products of the factors' columns make a model matrix of full rank.

formulaic decides that from stand-ins of one row, under the factors' aliases. It looks those up by
name, and so evaluates nothing.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from ebayes.data.factor_kinds import Factor
from ebayes.data.factors import name_of
from ebayes.data.wilkinson import Outline
from ebayes.numerics.arrays import Array

_PART = re.compile(r"(?P<alias>f\d+)(?:\[(?P<reduced>T\.)?(?P<field>\d+)\])?")


@dataclass(frozen=True)
class Product:
    """One column of a model matrix."""

    name: str
    parts: tuple[tuple[str, int], ...]
    """Each a factor's alias, and the position of a column among the factor's own."""
    scale: float = 1.0

    def fill(self, column: Array, factors: Mapping[str, Factor]) -> None:
        column[:] = self.scale
        for alias, field in self.parts:
            column *= factors[alias].column(field)


def products_of(
    outline: Outline, factors: Mapping[str, Factor], full_rank: bool
) -> tuple[Product, ...]:
    stand_ins = {alias: factor.stand_in(full_rank) for alias, factor in factors.items()}
    spec = outline.terms.get_model_matrix(
        pd.DataFrame(index=[0]), stand_ins, na_action="ignore"
    ).model_spec
    return tuple(
        _product(column, term.scoped_terms[0].scale, outline, factors)
        for term in spec.structure
        for column in term.columns
    )


def _product(column: str, scale: float, outline: Outline, factors: Mapping[str, Factor]) -> Product:
    """From formulaic's name for it, such as f0[T.2]:f1."""
    names, parts = [], []
    for part in _PART.finditer(column):
        alias, field = part["alias"], int(part["field"] or 0)
        name = name_of(outline.factors[alias])
        names.append(name + factors[alias].suffix(field, part["reduced"] or ""))
        parts.append((alias, field))
    return Product(":".join(names) or "Intercept", tuple(parts), scale)
