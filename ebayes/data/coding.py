"""Which products of the factors' columns make a model matrix of full rank.

formulaic decides that from stand-ins of one row, under the factors' aliases. It looks those up by
name, and so evaluates nothing.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.factor_kinds import Factor, Form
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
        first, *others = [factors[alias].column(field) for alias, field in self.parts] or [1.0]
        np.multiply(first, self.scale, out=column)
        for values in others:
            column *= values


def products_of(
    outline: Outline, factors: Mapping[str, Factor], full_rank: bool
) -> tuple[Product, ...]:
    forms = tuple((alias, factor.form(full_rank)) for alias, factor in factors.items())
    return tuple(_product(*column, outline, factors) for column in _columns(outline, forms))


@lru_cache(256)
def _columns(outline: Outline, forms: tuple[tuple[str, Form], ...]) -> list[tuple[str, float]]:
    """Each one's name and scale. They take milliseconds, and serve every table of these forms."""
    stand_ins = {alias: _stand_in(form) for alias, form in forms}
    spec = outline.terms.get_model_matrix(
        pd.DataFrame(index=[0]), stand_ins, na_action="ignore"
    ).model_spec
    return [(name, term.scoped_terms[0].scale) for term in spec.structure for name in term.columns]


def _stand_in(form: Form) -> Any:
    from formulaic import FactorValues
    from formulaic.transforms import C

    if form.kind == "numbers":
        return np.ones(1)
    if form.kind == "basis":
        columns, spans = dict.fromkeys(range(form.size), np.ones(1)), form.spans_intercept
        return FactorValues(columns, kind="numerical", spans_intercept=spans, drop_field=0)
    first = pd.Categorical([0], categories=range(form.size))
    contrasts = None if form.contrasts is None else np.array(form.contrasts)
    return C(first, contrasts, spans_intercept=form.spans_intercept)


def _product(column: str, scale: float, outline: Outline, factors: Mapping[str, Factor]) -> Product:
    """From formulaic's name for it, such as f0[T.2]:f1."""
    names, parts = [], []
    for part in _PART.finditer(column):
        alias, field = part["alias"], int(part["field"] or 0)
        name = name_of(outline.factors[alias])
        names.append(name + factors[alias].suffix(field, part["reduced"] or ""))
        parts.append((alias, field))
    return Product(":".join(names) or "Intercept", tuple(parts), scale)
