"""The rows at which marginal means are taken."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.data.errors import InputError, check_choice
from ebayes.data.factor_kinds import Categories
from ebayes.data.factors import Factors
from ebayes.data.formula import columns_of, side_formulas
from ebayes.data.syntax import columns_in

_POINTS, _FEW, _MOST_ROWS = 41, 12, 200_000


def covariates(model: Model) -> list[str]:
    """Those of the population's mean: without the columns that only say which effect a row has."""
    curves = (
        name for level in model.design.levels if level.term.is_curve for name in level.term.factors
    )
    formulas = {"mean": model.formula, **side_formulas(model.likelihood.options)}
    named = (
        name for key, text in formulas.items() for name in columns_of(text, model.rows, False, key)
    )
    free = (name for name in model.design.names if name in model.rows.kinds)
    return list(dict.fromkeys([*named, *curves, *free]))


def reference_grid(model: Model, by: list[str], at: Mapping[str, Any]) -> pd.DataFrame:
    """Every combination of the categories, with each other covariate at its mean.

    The columns of `by` vary slowest. One that holds numbers runs over its range.
    """
    names, rows, terms = covariates(model), model.rows, model.design.terms
    for name in (*by, *at):
        check_choice("covariate of the mean", name, names, "`by=` or `at=`")
    reader = Factors(rows, "mean", terms.learned, new=True)
    nodes = (node for node in terms.factors.values() if type(reader.factor(node)) is Categories)
    as_categories = {name for node in nodes for name in columns_in(node)}
    curves = (level.key for level in model.design.levels if level.term.is_curve)
    as_categories |= {name for key in curves for name in names if f"by=factor({name})" in key}
    values = {}
    for name in dict.fromkeys([*by, *names]):
        column = rows.series("mean", name)[model.informative]
        is_category = name in as_categories or rows.kind(name).role == "category"
        if name in at:
            values[name] = at[name] if isinstance(at[name], list) else np.ravel(at[name]).tolist()
        elif is_category or column.dtype.kind == "b" or (name in by and column.nunique() <= _FEW):
            values[name] = pd.Categorical(column).remove_unused_categories().categories.tolist()
        else:
            values[name] = _of_numbers(column, rows.kind(name).role, name in by)
    if (count := np.prod([float(len(each)) for each in values.values()])) > _MOST_ROWS:
        raise InputError(
            f"The categories make {count:,.0f} combinations. Fix some with `at=`, or average "
            "`over=` a table."
        )
    return pd.DataFrame(list(product(*values.values())), columns=list(values))


def _of_numbers(column: "pd.Series[Any]", role: str, runs: bool) -> list[Any]:
    if column.dtype.kind not in "fiumM":
        column = pd.to_datetime(column) if role == "date" else pd.to_numeric(column)
    if not runs:
        return [column.mean()]
    return [
        column.min() + share * (column.max() - column.min()) for share in np.linspace(0, 1, _POINTS)
    ]
