"""`coefficients`: the fixed effects of a fit, as a table."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import check_choice
from ebayes.inference.linear import Linear, check_one_prior, linear_of
from ebayes.inference.sandwich import with_errors
from ebayes.inference.wald import table_of


def coefficients(
    fit: Fit, *, of: str = "mean", errors: str = "model", cluster: Any = None
) -> pd.DataFrame:
    """The coefficients of the mean, on the scale of the link.

    Parameters
    ----------
    of
        `zero` or `dispersion`, for the coefficients of that formula instead.
    errors, cluster
        For normal rows: `knapp-hartung`; or `robust` or `cr2`, with a column of clusters.

    Returns
    -------
    A row for each term, and with `by=` for each group: `estimate`, `se`, `df`, the limits `lower`
    and `upper` at the fit's level, and `p`. `df` is Satterthwaite's for normal rows. For others it
    is infinite, and `p` allows for the variances' error as the limits do. After full Bayes these
    are posterior summaries. `attrs["covariance"]` is that of the mean's coefficients.
    """
    check_fit(fit, "coefficients")
    sides = [name for name in fit.model.design.predictors if name != "spread"]
    check_choice("formula", of, ["mean", *sides], "`of=`")
    if errors != "model" or cluster is not None:
        check_one_prior(fit, "`errors=`")
        check_choice("formula", of, ["mean"], "With `errors=`, `of=`")
        return _of_mean(with_errors(fit, errors, cluster), {"coef": fit.prior["coef"]}, fit.level)
    if not fit.model.grouped:
        return _table(fit, None, of)
    tables = {group: _table(fit, group, of) for group in fit.prior}
    covariances = {group: table.attrs.pop("covariance", None) for group, table in tables.items()}
    table = pd.DataFrame(pd.concat(tables, names=["group"]))
    table.attrs["covariance"] = covariances
    return table


def _table(fit: Fit, group: Hashable, of: str) -> pd.DataFrame:
    prior = fit.prior[group] if fit.model.grouped else fit.prior
    if of == "mean":
        return _of_mean(linear_of(fit, group), prior, fit.level)
    ends = {"estimate": "", "se": "_se", "lower": "_lower", "upper": "_upper"}
    table = pd.DataFrame({name: dict(prior[of + end]) for name, end in ends.items()})
    table.insert(2, "df", np.inf)
    return table.assign(p=2 * ndtr(-(table["estimate"] / table["se"]).abs())).rename_axis("term")


def _of_mean(linear: Linear, prior: Mapping[str, Any], level: float) -> pd.DataFrame:
    """With the fit's own limits, if it has any."""
    names = list(prior["coef"])
    weights = np.eye(len(linear.estimate))[[linear.model.design.names.index(n) for n in names]]
    table = table_of(linear, weights, weights @ linear.estimate, level)
    table.index = pd.Index(names, name="term")
    for side in ("lower", "upper") if "coef_lower" in prior else ():
        table[side] = [prior[f"coef_{side}"][name] for name in names]
    # As plain lists, since pandas compares the attrs of tables that are joined.
    table.attrs["covariance"] = (weights @ linear.cov @ weights.T).tolist()
    return table
