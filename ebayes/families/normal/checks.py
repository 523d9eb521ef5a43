"""Checks of a normal model's sampling errors."""

from typing import Any

import numpy as np

from ebayes.core import limits
from ebayes.core.arrays import Array, Mask
from ebayes.core.errors import InputError
from ebayes.core.rows import Rows


def read_estimates(rows: Rows) -> tuple[Array, Array]:
    """As given, and without those that are set aside."""
    y = rows.columns["y"]
    rows.refuse(np.isinf(y), lambda _: "the estimate is infinite", "Correct it, or leave it empty.")
    return y, np.where(rows.columns["faint"] > 0, np.nan, y) if "faint" in rows.columns else y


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


def check_correlated(units: int, place: str) -> None:
    cure = "Split the units into uncorrelated sets."
    limits.check(place, units, limits.CORRELATED_UNITS, "correlated units", cure)


def read_covariance(cov: Any, rows: Rows) -> Array:
    """A k × k covariance. A table labelled with the units is put in their order."""
    check_correlated(len(rows), rows.about("cov"))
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
    return np.asarray(checked_covariances(matrix[None], rows)[0])


def checked_covariances(matrices: Array, rows: Rows) -> Array:
    """A stack of covariances whose rows, in turn, belong to `rows`; zero for missing estimates."""
    width = matrices.shape[1]
    seen: Mask = ~np.isnan(rows.columns["y"]).reshape(-1, width, 1)
    matrices = np.where(seen & seen.swapaxes(1, 2), matrices, 0)
    rows.refuse(
        np.ravel(~np.isfinite(matrices).all(axis=2)),
        lambda _: "its row of `cov=` is not finite",
        "Fill it in, or leave this estimate empty.",
    )
    variance = np.einsum("ncc->nc", matrices).ravel()
    rows.refuse(
        variance < 0, lambda i: f"the variance is negative ({variance[i]:g})", "Check `cov=`."
    )
    sd = np.sqrt(variance).reshape(-1, width, 1)
    mirrored, outer = matrices.swapaxes(1, 2), sd * sd.swapaxes(1, 2)
    uneven = (np.abs(matrices - mirrored) > 1e-8 * outer).reshape(-1, width)
    rows.refuse(
        np.asarray(uneven.any(axis=1)),
        lambda i: (
            "`cov=` is not symmetric between this and "
            + rows.name(i - i % width + int(uneven[i].argmax()))
        ),
        "Give the whole matrix, not one triangle.",
    )
    scaled = matrices / np.where(outer > 0, outer, 1e-150)
    bad = np.flatnonzero(np.linalg.eigvalsh(scaled)[:, 0] < -1e-10 * width)
    if len(bad):
        culprit = bad[0] * width + np.abs(np.linalg.eigh(scaled[bad[0]])[1][:, 0]).argmax()
        raise InputError(
            f"{rows.place(int(culprit))}: `cov=` has a negative eigenvalue, mostly through this "
            "row, so it is not a covariance. Check its entries, or give them to more digits."
        )
    return np.asarray((matrices + mirrored) / 2)
