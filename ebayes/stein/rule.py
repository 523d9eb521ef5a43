"""The arithmetic of Stein's rule (Efron and Morris 1975; Kuo 1982).

A residual from the target has t degrees of freedom and the squared standardised length q.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincc, betaln, hyp1f1

from ebayes.data.errors import InputError, check_positive, check_share
from ebayes.numerics.arrays import Array


def variance_allowance(df: float | None) -> float:
    """The multiplier n/(n + 2) of the shrinkage, for a variance that was estimated on n df."""
    return 1.0 if df is None else df / (df + 2)


def inverse_chi_square_mean(t: int, noncentrality: float) -> float:
    """E[1/χ²ₜ(λ)], for t above 2."""
    total = t + noncentrality
    if total > 1e4:  # ₁F₁ is slow out here, and a series in the central moments is exact to 1e-10
        second, third = 2 * (t + 2 * noncentrality), 8 * (t + 3 * noncentrality)
        return (1 + second / total**2 - third / total**3 + 3 * second**2 / total**4) / total
    return float(hyp1f1(1, t / 2, -noncentrality / 2)) / (t - 2)


def improvement_percent(q: float, t: int, k: int, deduct: float, allowance: float) -> float:
    """Kuo's estimate of the share of the raw values' risk that the rule saves."""
    constant = t - deduct
    saving = constant * (2 * (t - 2) - constant) * inverse_chi_square_mean(t, max(0.0, q - t))
    return 100 * allowance * saving / k


@lru_cache(maxsize=256)
def translation_constant(t: int, savings: float) -> float:
    """The d with 1 − savings = E[(1 − min(1, d/√u))²], where u = (t − 2)·Beta(3/2, (t − 1)/2)."""
    b = (t - 1) / 2
    a = np.array([1.5, 1.0, 0.5])
    # Expanding the square leaves three partial moments, each an incomplete beta function.
    moments = np.array([1, -2, 1]) * np.exp(betaln(a, b) - betaln(1.5, b))

    def excess(root: float) -> float:
        return float(moments * root ** np.arange(3) @ betaincc(a, b, root**2) - (1 - savings))

    return float(np.sqrt(t - 2) * brentq(excess, 0, 1, xtol=1e-14))


@dataclass(frozen=True)
class Limit:
    """No unit moves more than constant · shrinkage^power standard errors."""

    constant: float
    power: float

    def reach(self, shrinkage: Array, se: Array) -> Array:
        return self.constant * np.minimum(shrinkage, 1) ** self.power * se


def read_limit(savings: float | None, cap: float | None, t: int, k: int) -> Limit | None:
    """Limited translation, by the share of savings to keep or by a cap in standard errors."""
    if savings is not None and cap is not None:
        raise InputError("`savings=` and `cap=` both limit how far a unit moves. Give one of them.")
    if cap is not None:
        return Limit(check_positive("cap", cap), 0)
    if savings is None or savings == 1:
        return None
    return Limit(
        translation_constant(t, check_share("savings", savings, 0.9)) * (t / k) ** 0.5, 0.5
    )
