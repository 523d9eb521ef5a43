"""`coefficients`: the fixed effects of a fit, as a table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy.special import ndtri

from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError


def coefficients(fit: Fit) -> pd.DataFrame:
    """The coefficients of the mean, on the scale of the link.

    Returns
    -------
    A row for each term, and with `by=` for each group: `estimate`, `se`, and the limits `lower` and
    `upper` at the fit's level. With grouping terms, the limits allow for the variances' error.
    """
    check_fit(fit, "coefficients")
    if fit.model.rows.categories is not None:
        raise InputError("Vectors have coefficients for each category. Read `fit.prior['coef']`.")
    if not fit.model.grouped:
        return _table(fit.prior, fit)
    tables = {group: _table(prior, fit) for group, prior in fit.prior.items()}
    return pd.DataFrame(pd.concat(tables, names=["group"]))


def _table(prior: Mapping[str, Any], fit: Fit) -> pd.DataFrame:
    if prior["coef"] and "coef_se" not in prior:
        raise InputError(
            f"The method {fit.method} gives its coefficients no errors. Use ml or reml."
        )
    estimate, se = (pd.Series(dict(prior.get(key, {})), dtype=float) for key in ("coef", "coef_se"))
    table = pd.DataFrame({"estimate": estimate, "se": se})
    reach = ndtri((1 + fit.level) / 2) * se
    for side, normal in (("lower", estimate - reach), ("upper", estimate + reach)):
        table[side] = pd.Series(dict(prior[f"coef_{side}"])) if f"coef_{side}" in prior else normal
    return table.rename_axis("term")
