"""Normal sampling errors, independent or correlated, and the checks of them."""

from functools import cached_property
from typing import Any

import numpy as np

from ebayes.data import limits
from ebayes.data.covariances import checked_covariances
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import ALL, Array, Mask, Selection


class Errors:
    """Observations `x` with variances σ²·`variance`; an infinite variance is no information."""

    inflation = 1.0

    def __init__(self, y: Array, variance: Array, informative: Mask, df: float | None) -> None:
        self.df, self.x, self.variance = df, y, variance
        self.seen: Selection = ALL
        if not informative.all():
            self.seen, self.x = np.flatnonzero(informative), np.where(informative, y, 0)
            self.variance = np.where(informative, variance, np.inf)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The smallest and the largest variance of those that were seen."""
        variance = self.variance[self.seen]
        return float(variance.min(initial=np.inf)), float(variance.max(initial=0))

    def independent(self) -> "Errors":
        """The same along axes that make them independent."""
        return self

    @property
    def rank(self) -> int:
        """How many observations have a sampling error that is finite and above zero."""
        variance = self.independent().variance
        return int(np.count_nonzero((variance > 0) & (variance < np.inf)))

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        sd = np.sqrt(np.where(np.isfinite(self.variance), self.variance, 0))
        return sd * rng.standard_normal((count, len(sd)))

    def distance(self, residual: Array) -> float:
        """r′Σ⁻¹r over the units that have an error above zero."""
        used = self.variance > 0
        return float(np.sum(residual[used] ** 2 / self.variance[used]))

    def weigh(self, matrix: Array) -> Array:
        """Σ⁻¹ times a matrix, likewise."""
        return matrix / np.where(self.variance > 0, self.variance, np.inf)[:, None]

    def movable(self, residual: Array) -> Array:
        """The part of a residual that may be sampling error."""
        return np.where(self.variance > 0, residual.T, 0).T


class CorrelatedErrors(Errors):
    """Along the eigenvectors of their covariance, `axes`, they are independent.

    With a covariance S estimated on n df, the errors are multivariate t. That is the same as a
    covariance σ²·S·n/ν whose scale σ² was estimated on ν = n − k + 1 df.
    """

    def __init__(self, y: Array, cov: Array, informative: Mask, df: float | None) -> None:
        k = int(informative.sum())
        if df is not None:
            if df < k:
                raise InputError(
                    f"A covariance of {k} units cannot be estimated on {df:g} degrees of freedom. "
                    f"`df=` must be at least {k}."
                )
            self.inflation, df = df / (df - k + 1), df - k + 1
        super().__init__(y, np.diag(cov) * self.inflation, informative, df)
        block = np.ix_(informative, informative)
        self.axes, variance = np.eye(len(y)), np.full(len(y), np.inf)
        values, self.axes[block] = np.linalg.eigh(cov[block])
        variance[informative] = np.where(values > 1e-14 * values.max(initial=0), values, 0)
        self.rotated = Errors(self.x @ self.axes, variance * self.inflation, informative, df)

    def independent(self) -> Errors:
        return self.rotated

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.rotated.noise(count, rng) @ self.axes.T

    def distance(self, residual: Array) -> float:
        return self.rotated.distance(residual @ self.axes)

    def weigh(self, matrix: Array) -> Array:
        return self.axes @ self.rotated.weigh(self.axes.T @ matrix)

    def movable(self, residual: Array) -> Array:
        return self.axes @ self.rotated.movable(self.axes.T @ residual)


def read_estimates(rows: Rows) -> tuple[Array, Array]:
    """As given, and without those that are set aside."""
    y = rows.columns["y"]
    kept = np.where(rows.columns["faint"] > 0, np.nan, y) if "faint" in rows.columns else y
    rows.refuse(
        np.isinf(kept), lambda _: "the estimate is infinite", "Correct it, or leave it empty."
    )
    return y, kept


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
    """A k × k covariance, in the order of the units."""
    check_correlated(len(rows), rows.about("cov"))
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
