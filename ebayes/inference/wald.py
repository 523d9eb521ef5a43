"""Estimates, intervals and tests for linear functions of the coefficients."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from ebayes.inference.linear import Linear, variances
from ebayes.numerics.arrays import Array


def table_of(linear: Linear, weights: Array, estimate: Array, level: float) -> pd.DataFrame:
    """A row for each row of weights, whose `estimate` may hold an offset."""
    df, wide = linear.df(weights), np.sqrt(variances(weights, linear.for_tests))
    reach = stdtrit(df, (1 + level) / 2) * wide
    with np.errstate(divide="ignore", invalid="ignore"):
        p = np.fmin(2 * stdtr(df, -np.abs(estimate) / wide), 1)
    se = np.sqrt(variances(weights, linear.cov))
    columns = {"estimate": estimate, "se": se, "df": df}
    return pd.DataFrame(columns | {"lower": estimate - reach, "upper": estimate + reach, "p": p})


def joint_test(linear: Linear, weights: Array) -> tuple[float, int, float, float]:
    """F, its two degrees of freedom, and p, for the hypothesis that all these sums are zero.

    Their degrees of freedom are combined so that F keeps its mean (Fai and Cornelius 1996).
    """
    values, vectors = np.linalg.eigh(weights @ linear.for_tests @ weights.T)
    independent, count = vectors.T @ weights, len(weights)
    statistic = float(np.mean((independent @ linear.estimate) ** 2 / values))
    each = linear.df(independent)
    df = float(each.min())
    if np.isinf(df):
        return statistic, count, df, float(chdtrc(count, count * statistic))
    if df > 2:
        mean = np.sum(1 / (1 - 2 / each))
        df = float(2 * mean / (mean - count))
    return statistic, count, df, float(fdtrc(count, df, statistic))
