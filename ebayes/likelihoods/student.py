"""Errors that were each estimated from a few records.

The variances share a scaled inverse chi-square prior, fitted by the moments of their logarithms
(Smyth 2004). Given its own estimate, a unit's error is then Student's t.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import digamma, ndtri, roots_hermitenorm, stdtrit, zeta

from ebayes.data.rows import Rows
from ebayes.likelihoods.errors import Errors
from ebayes.numerics.arrays import Array, Mask

MOST_DF = 1e8
_NODES, _WEIGHTS = roots_hermitenorm(13)


def variance_nodes(xp: Any, df: Any) -> tuple[Any, Any]:
    """Log shares and variances, along a new first axis, of normals whose mixture is t.

    They are Gauss and Hermite's nodes for the log precision, bent to follow its skewness.
    """
    z, weight = (rule.reshape(-1, *[1] * df.ndim) for rule in (_NODES, _WEIGHTS))
    t = z * xp.sqrt(2 / df)
    u = -3 * xp.expm1(-t / 3)
    log_share = np.log(weight) + z**2 / 2 + df / 2 * (u - xp.expm1(u)) - t / 3
    return log_share - xp.log(xp.exp(log_share).sum(axis=0)), xp.exp(-u)


def variance_prior(variance: Array, df: Array) -> dict[str, float]:
    """One variance alone has no prior, and so keeps its own degrees of freedom."""
    half, back = np.unique(df / 2, return_inverse=True)
    logs = np.log(variance) + (np.log(half) - digamma(half))[back]
    if len(logs) < 2:
        return {"error_df": 0.0, "error_variance": float(variance[0])}
    if (excess := logs.var(ddof=1) - zeta(2, half)[back].mean()) <= 0:
        return {"error_df": np.inf, "error_variance": float(variance.mean())}
    x = 0.5 + 1 / excess  # Newton's method on the reciprocal of the trigamma function
    for _ in range(60):
        x -= (trigamma := zeta(2, x)) * (1 - trigamma / excess) / (2 * zeta(3, x))
    center = np.exp(logs.mean() + digamma(x) - np.log(x))
    return {"error_df": float(2 * x), "error_variance": float(center)}


class StudentErrors(Errors):
    """x − θ is √`scale` times a t with `total_df`.

    `variance` is that of the normal with the same 95% interval, for the methods that need one.
    """

    def __init__(self, y: Array, scale: Array, total_df: Array, informative: Mask) -> None:
        self.scale = np.where(informative, scale, 1)
        self.total_df = np.where(informative, np.clip(total_df, 0.5, MOST_DF), MOST_DF)
        self.kinds, self.kind = np.unique(self.total_df, return_inverse=True)
        widening = stdtrit(self.kinds, 0.975) / ndtri(0.975)
        super().__init__(y, self.scale * widening[self.kind] ** 2, informative, None)

    @cached_property
    def mixture(self) -> tuple[Array, Array]:
        """Shares and variances, nodes × units. The first node is the widest."""
        log_share, variance = variance_nodes(np, self.kinds)
        return np.exp(log_share)[:, self.kind], variance[:, self.kind] * self.scale

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        sd = np.where(np.isfinite(self.variance), np.sqrt(self.scale), 0)
        return np.asarray(sd * rng.standard_t(self.total_df, (count, len(sd))))


def moderated(
    rows: Rows, y: Array, variance: Array, prior: Mapping[str, float] | None
) -> tuple[StudentErrors, Mapping[str, float]] | None:
    """Under a prior from these rows, unless one is given. None if no variance shows any.

    With `n`, it is the variance of a record that units share, and otherwise that of the estimate.
    """
    df, size = rows.columns["df"], rows.columns.get("n", np.ones(len(y)))
    with np.errstate(invalid="ignore"):
        of_records = variance * size
    known = np.isinf(df) & np.isfinite(of_records) & (of_records > 0)
    usable = np.isfinite(of_records) & (of_records > 0) & (df > 0) & ~known
    usable &= np.asarray(rows.columns.get("faint", 0)) == 0
    borrows = (
        ~(usable | known)
        & (size > 0)
        & (np.isfinite(of_records) | (np.isnan(of_records) & ("n" in rows.columns)))
    )
    if prior is None:
        if not usable.any():
            return None
        prior = variance_prior(of_records[usable], df[usable]) | {
            "pooled_df": float(df[usable].sum())
        }
    weight, df = min(prior["error_df"], MOST_DF), np.where(usable, df, 0)
    kept = df / np.maximum(df + weight, 1e-300)
    scale = (
        kept * np.where(usable, of_records, 0) + (1 - kept) * prior["error_variance"]
    ) / np.where(size > 0, size, 1)
    # The prior cannot know more than all the units together did.
    total = np.where(
        df + weight > 0,
        np.minimum(df + weight, np.maximum(prior["pooled_df"], df)),
        prior["pooled_df"],
    )
    informative = (usable | known | borrows) & ~np.isnan(y)
    errors = StudentErrors(
        y, np.where(known, variance, scale), np.where(known, np.inf, total), informative
    )
    return errors, prior
