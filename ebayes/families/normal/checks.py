"""Checks of a normal model's sampling errors."""

from typing import Any

import numpy as np

from ebayes.core.arrays import Array, Mask
from ebayes.core.errors import InputError
from ebayes.core.rows import Rows


def read_variances(rows: Rows) -> tuple[Array, Array]:
    """Standard errors and variances, from whichever was given."""
    if "se" in rows.columns and "var" in rows.columns:
        raise InputError("Give `se=` or `var=`, not both.")
    name = "se" if "se" in rows.columns else "var"
    if name not in rows.columns:
        if not np.isnan(rows.columns["y"]).all():
            raise InputError("The estimates need their errors. Give `se=` or `var=`.")
        return rows.columns["y"], rows.columns["y"]
    values = rows.columns[name]
    what = "standard error" if name == "se" else "variance"
    rows.refuse(
        values < 0,
        lambda i: f"the {what} is negative ({values[i]:g})",
        f"Check `{name}=`; leave an unknown error empty.",
    )
    with np.errstate(over="ignore"):
        return (values, values**2) if name == "se" else (np.sqrt(values), values)


def read_covariance(cov: Any, rows: Rows) -> Array:
    """A k × k covariance. A table labelled with the units is put in their order."""
    if hasattr(cov, "loc") and set(cov.index) == set(cov.columns) == set(rows.labels):
        cov = cov.loc[rows.labels, rows.labels]
    try:
        matrix = np.array(cov, dtype=float)
    except (TypeError, ValueError):
        raise InputError("`cov=` must hold numbers only. Take out any column of labels.") from None
    size = len(rows)
    if matrix.shape != (size, size):
        raise rows.error(
            f"`cov=` has the shape {matrix.shape}, but there are {size:,} units. "
            "Give one row and one column for each unit."
        )
    seen: Mask = ~np.isnan(rows.columns["y"])
    matrix = np.where(seen & seen[:, None], matrix, 0)
    rows.refuse(
        np.asarray(~np.isfinite(matrix).all(axis=1)),
        lambda _: "its row of `cov=` is not finite",
        "Fill it in, or leave this unit's estimate empty.",
    )
    variance = np.diag(matrix)
    rows.refuse(
        variance < 0, lambda i: f"the variance is negative ({variance[i]:g})", "Check `cov=`."
    )
    sd = np.sqrt(variance)
    uneven = np.abs(matrix - matrix.T) > 1e-8 * np.outer(sd, sd)
    rows.refuse(
        np.asarray(uneven.any(axis=1)),
        lambda i: (
            f"`cov=` is not symmetric between this unit and {rows.labels[uneven[i].argmax()]}"
        ),
        "Give the whole matrix, not one triangle.",
    )
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    if values[0] < -1e-10 * size:
        raise InputError(
            f"{rows.place(int(np.abs(vectors[:, 0]).argmax()))}: `cov=` has a negative eigenvalue, "
            "mostly through this unit, so it is not a covariance. Check its entries, or give "
            "them to more digits."
        )
    return np.asarray(matrix + matrix.T) / 2
