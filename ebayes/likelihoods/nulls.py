"""What the units without an effect show of the errors: their centre, scale and correlation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import chdtri, ndtr

from ebayes.core.correction import Correction
from ebayes.data.errors import InputError, check_choice
from ebayes.data.rows import Rows
from ebayes.likelihoods.errors import read_variances
from ebayes.numerics.arrays import Array

LEARNT = {"null", "error_correlation"}
"""The options that hold it, which `Fit.prior` repeats."""
_LEAST_UNITS = 200
_CENTRAL = 0.6  # the share of the null units that the correlation is taken from


class EmpiricalNull(Correction):
    def learn(self, rows: Rows, options: Mapping[str, Any]) -> Mapping[str, Any]:
        if "null" not in options:
            return options
        check_choice("null", options["null"], ["empirical"], "`null=`")
        if options["cov"] is not None or not rows.columns.keys() & {"se", "var"}:
            raise InputError("`null=` needs independent errors. Give `se=` or `var=`.")
        return {**options, "null": empirical_null(rows)}

    def apply(self, rows: Rows, options: Mapping[str, Any]) -> Rows:
        return under_null(rows, options["null"]) if "null" in options else rows


class ErrorCorrelation(Correction):
    def learn(self, rows: Rows, options: Mapping[str, Any]) -> Mapping[str, Any]:
        if (given := options.get("error_correlation")) is None:
            return options
        return {**options, "error_correlation": error_correlation(rows, given)}

    def apply(self, rows: Rows, options: Mapping[str, Any]) -> Rows:
        related = options.get("error_correlation")
        return rows if related is None else with_correlation(rows, related)


def _scores(rows: Rows, center: Array | float) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        se = read_variances(rows)[0]
        return np.where(np.isfinite(se), (rows.columns["y"] - center) / se, np.nan)


def empirical_null(rows: Rows) -> dict[str, float]:
    """The normal that fits the central z-scores, by truncated maximum likelihood (Efron 2007).

    They are taken about a known mean, or else about zero.
    """
    z = _scores(rows, rows.columns.get("mean", 0.0))
    if len(z := z[np.isfinite(z)]) < _LEAST_UNITS:
        raise rows.error(
            f"An empirical null needs at least {_LEAST_UNITS} units, and there are {len(z)}. Leave "
            "out `null=`."
        )
    mean, sd = np.median(z), np.ptp(np.quantile(z, [0.25, 0.75])) / 1.349
    if not sd > 0:
        raise rows.error("Most z-scores are equal, so they show no null. Leave out `null=`.")
    reach = max(4.3 * np.exp(-0.26 * np.log10(len(z))), 1)  # Efron's, in sds
    for _ in range(2):
        central = (z - mean)[np.abs(z - mean) < reach * sd] / sd
        peak = minimize(_truncated_depth, [0, 0], (central, reach), bounds=[(-1, 1), (-1.5, 1)]).x
        mean, sd = mean + sd * peak[0], sd * np.exp(peak[1])
    return {"mean": float(mean), "sd": float(sd)}


def _truncated_depth(x: Array, z: Array, reach: float) -> float:
    mean, sd = x[0], np.exp(x[1])
    inside = ndtr((reach - mean) / sd) - ndtr((-reach - mean) / sd)
    return float(np.mean((z - mean) ** 2) / (2 * sd**2) + np.log(sd * inside))


def under_null(rows: Rows, null: Mapping[str, float]) -> Rows:
    """With the estimates and errors that make that null the standard one."""
    if not rows.columns.keys() & {"se", "var"} or "y" not in rows.columns:
        return rows
    se = read_variances(rows)[0]
    columns = {k: v for k, v in rows.columns.items() if k not in ("var", "upper")}
    y = rows.columns["y"] - null["mean"] * np.nan_to_num(se, posinf=0)
    return replace(rows, columns=columns | {"y": y, "se": null["sd"] * se})


def error_correlation(rows: Rows, given: Any) -> Array:
    """A checked matrix, in the order of the categories; or for "estimate", one from the rows."""
    if "cov" in rows.columns:
        raise InputError("`cov=` holds the errors' correlations already. Leave one of them out.")
    if isinstance(given, str) and given == "estimate":
        return _estimated(rows)
    names, cure = rows.category_names(), "Give a square table of correlations, or estimate."
    if isinstance(given, pd.DataFrame) and set(given.columns) == set(names):
        order = given.columns.get_indexer(pd.Index(names))
        given = (given.loc[names] if set(given.index) == set(names) else given.iloc[order])[names]
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"`error_correlation=` is not numbers. {cure}") from None
    if matrix.shape != (rows.width,) * 2:
        raise InputError(
            f"`error_correlation=` has the shape {matrix.shape}, but there are {rows.width} "
            f"categories. {cure}"
        )
    if not (np.allclose(matrix, matrix.T, 0, 1e-6) and np.allclose(matrix.diagonal(), 1, 0, 1e-6)):
        raise InputError(
            f"`error_correlation=` must be symmetric, with ones on its diagonal. {cure}"
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < 1e-8:
        raise InputError(
            f"`error_correlation=` is not positive definite: its least eigenvalue is {least:.2g}. "
            "Move its correlations towards zero, drop a category that others add up to, or give "
            "estimate."
        )
    return np.asarray((matrix + matrix.T) / 2)


def _estimated(rows: Rows) -> Array:
    """From the units inside an ellipse of its own shape, which leaves a normal's shape as it is."""
    y, width = rows.columns["y"].reshape(-1, rows.width), rows.width
    center = rows.columns.get("mean", np.tile(np.nanmedian(y, axis=0), len(y)))
    z = _scores(rows, center).reshape(-1, width)
    z, related = z[np.isfinite(z).all(axis=1)], np.eye(width)
    for _ in range(50):
        distance = np.einsum("nk,nk->n", z @ np.linalg.inv(related), z)
        central = z[distance < chdtri(width, 1 - _CENTRAL)]
        if len(central) < max(10 * width, 0.1 * len(z)):
            raise rows.error(
                f"The errors' correlation is estimated from the complete units that look null, and "
                f"only {len(central):,} of {len(z):,} do. Give `error_correlation=` as a matrix."
            )
        before, moments = related, central.T @ central + np.eye(width)
        related = moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))
        if np.abs(related - before).max() < 1e-3:
            break
    return np.asarray(related)


def with_correlation(rows: Rows, related: Array) -> Rows:
    """With each unit's covariance in the place of its errors."""
    if not rows.columns.keys() & {"se", "var"}:
        return rows
    se = read_variances(rows)[0]
    sd = np.nan_to_num(se, nan=1, posinf=1).reshape(-1, rows.width)
    columns = {k: v for k, v in rows.columns.items() if k not in ("se", "var", "upper")}
    columns["cov"] = (sd[..., None] * related * sd[:, None]).reshape(-1, rows.width)
    if "y" in columns:
        columns["y"] = np.where(np.isfinite(se), columns["y"], np.nan)
    return replace(rows, columns=columns)
