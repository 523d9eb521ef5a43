"""The mean squared error of Prasad and Rao (1990): g₁ + g₂ + 2g₃.

g₁ is the error with everything known, g₂ that of the coefficients, and g₃ that of the variances.
g₃ counts twice, since g₁ at the fitted variances is too small by as much. The variances' own errors
are as for reml (Datta and Lahiri 2000).
"""

import numpy as np
import pandas as pd

from ebayes.core.result import Fit
from ebayes.data.errors import InputError
from ebayes.inference.linear import fitted_part
from ebayes.numerics.arrays import Array, Positions


def of_estimates(fit: Fit) -> pd.DataFrame:
    """The fit's table with `mse`, for Fay and Herriot's (1979) model."""
    model, options = fit.model, fit.model.likelihood.options
    is_plain = all(options.get(key) is None for key in ("cov", "df", "spread")) and not model.log
    is_plain &= model.likelihood.is_normal and model.prior.conjugate and model.rows.width == 1
    if not is_plain or model.design.is_latent or fit.method != "reml":
        raise InputError(
            "Without a `population=`, area_means is for one estimate with a known error in each "
            "area, fitted by reml with no grouping term. For records, give their population."
        )
    a, basis, used = fitted_part(fit)[1].spread[0], model.design.basis, model.informative
    weight = np.where(used, 1 / np.maximum(a + model.se**2, 1e-300), 0)
    shrinkage = 1 - a * weight
    leverage = np.einsum("ip,pi->i", basis, np.linalg.solve(basis.T * weight @ basis, basis.T))
    third = shrinkage**2 * weight * 2 / (weight @ weight)
    table = fit.to_frame().set_index("unit")
    return table.assign(mse=a * shrinkage + shrinkage**2 * leverage + 2 * third)


def is_nested_error(fit: Fit) -> bool:
    """Whether it is the model of normal records with one intercept for each area."""
    model, levels = fit.model, fit.model.design.levels
    is_simple = len(levels) == 1 and levels[0].is_plain and levels[0].names == ["Intercept"]
    is_even = "weights" not in model.rows.columns and not model.design.predictors
    has_one_column = len(levels[0].term.factors) == 1
    return (
        is_simple
        and is_even
        and has_one_column
        and model.likelihood.is_normal
        and fit.method == "reml"
    )


def of_records(fit: Fit, areas: Positions, sizes: Positions, of_rest: Array) -> Array:
    """`of_rest` is each area's total of the basis outside the sample, over its size."""
    point, basis = fitted_part(fit)[1], fit.model.design.basis[fit.model.informative]
    between, within = point.cov[0, 0, 0], point.scale[0]
    n = np.bincount(areas, minlength=len(sizes))
    total, rest = within + n * between, 1 - n / sizes
    sums = np.column_stack([np.zeros(len(n)), *(np.bincount(areas, x, len(n)) for x in basis.T)])[
        :, 1:
    ]
    information = (basis.T @ basis - sums.T * (between / total) @ sums) / within
    gaps = of_rest - (rest * between / total)[:, None] * sums
    second = np.einsum("ip,pi->i", gaps, np.linalg.solve(information, gaps.T))
    # The information of the two variances, to which an area without a sample adds nothing.
    crossed, of_within = np.sum(n / total**2), np.sum((n - 1) / within**2 + total**-2)
    cov = 2 * np.linalg.inv([[np.sum(n**2 / total**2), crossed], [crossed, of_within]])
    third = n / total**3 * (np.array([within, -between]) @ cov @ [within, -between])
    return np.asarray(
        rest**2 * (between * within / total + 2 * third) + second + rest * within / sizes
    )
