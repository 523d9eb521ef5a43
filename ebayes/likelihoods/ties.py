"""Equal values with errors of zero, which would pass for proof that no units differ.

They mostly come from the formula √(p(1 − p)/n) at a share of 0 or 1.
"""

import numpy as np
import pandas as pd

from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask

NEGLIGIBLE = 1e-8  # tied values with this share of every other variance count as exact
CURE = (
    "If these are shares or rates, give the counts instead (Binomial or Poisson; `successes=` or "
    "`counts=`). Otherwise give those rows their true errors."
)


def notes(rows: Rows, y: Array, se: Array) -> tuple[str, ...]:
    tied = np.column_stack([*map(_tied, *(v.reshape(-1, rows.width).T for v in (y, se)))]).ravel()
    if not tied.any():
        return ()
    return (
        f"{tied.sum():,} rows ({rows.names(tied)}) repeat a value with an error of zero, or next "
        "to it. They are taken as exact, but not as proof that the units do not differ. " + CURE,
    )


def _tied(y: Array, se: Array) -> Mask:
    tied = np.zeros(len(y), bool)
    if np.fmin.reduce(se) > NEGLIGIBLE**0.5 * np.fmax.reduce(se):
        return tied
    used = np.isfinite(se) & ~np.isnan(y)
    if (zero := used & (se == 0)).any():
        tied[zero] = pd.Index(y[zero]).duplicated(keep=False)
    elif used.any():
        tied[used] = negligible_ties(y[used], se[used] ** 2)
    return tied


def no_peak(rows: Rows, se: Array) -> Exception:
    names = f" ({rows.names(se == 0)})" if (se == 0).any() else ""
    return rows.error(
        f"The rows with an error of zero{names} agree exactly, so the likelihood only rises as "
        f"the prior variance falls to zero, and every unit would be pulled to them. {CURE}"
    )


def negligible_ties(x: Array, variance: Array) -> Mask:
    """Equal values whose errors are zero but for rounding, or for a tiny number put in for zero."""
    precise = variance <= 100 * variance.min()
    rest = variance[~precise].min(initial=np.inf)
    apart = precise.sum() > 1 and variance.min() < NEGLIGIBLE * rest < np.inf
    return np.asarray(precise & (apart and np.ptp(x[precise]) == 0))
