"""`from_formula`: a model from one formula and the name of a family."""

import re
from typing import Any

import pandas as pd

from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Model
from ebayes.data.errors import InputError, check_choice
from ebayes.data.formula import has_levels, is_formula
from ebayes.data.rows import label_rows
from ebayes.likelihoods.families import SHIPPED
from ebayes.models import Binomial, Described, Normal, Poisson, map_option

_CBIND = re.compile(r"cbind\(([^,]+),([^,]+)\)")


def from_formula(
    formula: str,
    data: Any,
    family: str | type[Likelihood] = "normal",
    *,
    unit: Any = None,
    by: Any = None,
    neighbours: Any = None,
    prior: str = "none",
) -> Model:
    """A mixed model, written as for lme4: `"y ~ x + s(age) + (1 | school)"`.

    Parameters
    ----------
    formula
        The outcome, and then what `mean=` takes. It needs at least one term with effects.
    family
        `normal`, `gamma`, `poisson`, or a subclass of `Likelihood`; or `binomial`, whose outcome is
        0 or 1, the later of two labels, or `cbind(successes, failures)`.
    prior
        For counts, a spread for each row, such as `beta` or `log-normal`. By default there is none.
    data, unit, by, neighbours
        As for `Normal`.
    """
    outcome, _, right = (part.strip() for part in str(formula).partition("~"))
    if not is_formula(formula) or not outcome:
        raise InputError(
            f"{formula!r} has no outcome. Write it first, as in 'y ~ x + (1 | group)'."
        )
    if not has_levels(mean := f"~ {right}"):
        raise InputError(f"{formula!r} has no effects to shrink. Add a term such as (1 | group).")
    if not (isinstance(family, type) and issubclass(family, Likelihood)):
        family = SHIPPED[check_choice("family", family, SHIPPED, "`family=`")]
    shared = {"data": data, "unit": unit, "by": by, "mean": mean, "prior": prior}
    if family is Binomial.kind:
        return Binomial(*_successes_and_trials(outcome, data), neighbours=neighbours, **shared)
    for model in (Normal, Poisson):
        if family is model.kind:
            return model(outcome, neighbours=neighbours, **shared)
    return _OfFamily(family, outcome, neighbours, shared)


class _OfFamily(Described):
    def __init__(self, kind: type[Likelihood], outcome: str, neighbours: Any, shared: Any) -> None:
        self.kind = kind
        super().__init__({kind.arguments[0]: outcome}, map_option(neighbours), **shared)


def _successes_and_trials(outcome: str, data: Any) -> tuple[str, Any]:
    """As expressions, so that `predict` can find them in a new table."""
    if both := _CBIND.fullmatch(outcome):
        return both[1].strip(), f"({both[1].strip()}) + ({both[2].strip()})"
    rows = label_rows(data, None, None, {})
    values = rows.series("formula", outcome).dropna().infer_objects()
    if values.dtype.kind in "fiub":
        return outcome, 1
    labels = pd.Categorical(values).remove_unused_categories().categories.tolist()
    if len(labels) != 2:
        raise rows.error(
            f"A binomial outcome needs two labels, and {outcome} has {len(labels):,}. Give 0 or 1, "
            "a comparison such as (grade == 'A'), or cbind(successes, failures)."
        )
    column = f"`{outcome}`" if outcome in rows.frame else outcome
    return f"{column} == {labels[1]!r}", 1
