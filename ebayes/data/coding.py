"""Which products of the factors' columns make a model matrix of full rank.

formulaic decides that from stand-ins of one row, under the factors' aliases. It looks those up by
name, and so evaluates nothing.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.factors import Basis, Categories, Factor, name_of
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
            column *= _column(factors[alias], field)


def _column(factor: Factor, field: int) -> Any:
    if isinstance(factor, Basis):
        return factor.matrix[:, field]
    if not isinstance(factor, Categories):
        return factor
    if factor.contrasts is None:
        return factor.codes == field
    return factor.contrasts[factor.codes, field - 1]  # numbered from one


def products_of(
    outline: Outline, factors: Mapping[str, Factor], full_rank: bool
) -> tuple[Product, ...]:
    stand_ins = {alias: _stand_in(factor, full_rank) for alias, factor in factors.items()}
    spec = outline.terms.get_model_matrix(
        pd.DataFrame(index=[0]), stand_ins, na_action="ignore"
    ).model_spec
    return tuple(
        _product(column, term.scoped_terms[0].scale, outline, factors)
        for term in spec.structure
        for column in term.columns
    )


def _stand_in(factor: Factor, full_rank: bool) -> Any:
    from formulaic import FactorValues
    from formulaic.transforms import C

    if isinstance(factor, Categories):
        first = pd.Categorical([0], categories=range(len(factor.levels)))
        return C(first, factor.contrasts, spans_intercept=factor.spans_intercept)
    if isinstance(factor, Basis):
        columns = dict.fromkeys(range(len(factor.fields)), np.ones(1))
        spans = factor.spans_intercept or (factor.sums_to_one and full_rank)
        return FactorValues(columns, kind="numerical", spans_intercept=spans, drop_field=0)
    return np.ones(1)


def _product(column: str, scale: float, outline: Outline, factors: Mapping[str, Factor]) -> Product:
    """From formulaic's name for it, such as f0[T.2]:f1."""
    names, parts = [], []
    for part in _PART.finditer(column):
        alias, field = part["alias"], int(part["field"] or 0)
        factor, name = factors[alias], name_of(outline.factors[alias])
        if isinstance(factor, Basis):
            name += f"[{factor.fields[field]}]"
        elif isinstance(factor, Categories):
            level = factor.levels[field] if factor.contrasts is None else field
            name += f"[{part['reduced'] or ''}{level}]"
        names.append(name)
        parts.append((alias, field))
    return Product(":".join(names) or "Intercept", tuple(parts), scale)
