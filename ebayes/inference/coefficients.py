"""`coefficients`: the fixed effects of a fit, as a table."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError, check_choice
from ebayes.posteriors.grouped import posterior_of


def coefficients(fit: Fit, *, of: str = "mean") -> pd.DataFrame:
    """The coefficients of the mean, on the scale of the link.

    Parameters
    ----------
    of
        `zero` or `dispersion`, for the coefficients of that formula instead.

    Returns
    -------
    A row for each term, and with `by=` for each group: `estimate`, `se`, `df`, and the limits
    `lower` and `upper` at the fit's level. With grouping terms, the limits allow for the variances'
    error. `df` is Satterthwaite's for the mean of a linear mixed model, and otherwise infinite.
    """
    check_fit(fit, "coefficients")
    if fit.model.rows.categories is not None:
        raise InputError("Vectors have coefficients for each category. Read `fit.prior['coef']`.")
    sides = [name for name in fit.model.design.predictors if name != "spread"]
    key = "coef" if check_choice("formula", of, ["mean", *sides], "`of=`") == "mean" else of
    if not fit.model.grouped:
        return _table(fit, None, key)
    tables = {group: _table(fit, group, key) for group in fit.prior}
    return pd.DataFrame(pd.concat(tables, names=["group"]))


def _table(fit: Fit, group: Hashable, key: str) -> pd.DataFrame:
    prior = fit.prior[group] if fit.model.grouped else fit.prior
    if prior[key] and f"{key}_se" not in prior:
        raise InputError(
            f"The method {fit.method} gives its coefficients no errors. Use ml or reml."
        )
    estimate, se = (pd.Series(dict(prior.get(key + end, {})), dtype=float) for end in ("", "_se"))
    df = _degrees_of_freedom(fit, group) if key == "coef" else np.inf
    table = pd.DataFrame({"estimate": estimate, "se": se, "df": df})
    reach = ndtri((1 + fit.level) / 2) * se
    for side, normal in (("lower", estimate - reach), ("upper", estimate + reach)):
        table[side] = (
            pd.Series(dict(prior[f"{key}_{side}"])) if f"{key}_{side}" in prior else normal
        )
    return table.rename_axis("term")


def _degrees_of_freedom(fit: Fit, group: Hashable) -> Any:
    model = fit.model
    is_mixed = model.likelihood.is_normal and (model.design.is_latent or model.likelihood.noise)
    if not is_mixed or fit.method not in ("reml", "ml", "adm"):
        return np.inf
    from ebayes.marginals.latent_gaussian.satterthwaite import degrees_of_freedom  # loads Numba

    fitted: Any = posterior_of(fit.internal.posterior, group).plug_in()[0]
    return degrees_of_freedom(fitted[1], fitted[2], fit.method)
