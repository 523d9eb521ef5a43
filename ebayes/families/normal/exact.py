"""Equal values with errors of zero, which would pass for proof that no units differ.

They mostly come from the formula √(p(1 − p)/n) at a share of 0 or 1.
"""

import numpy as np
import pandas as pd

from ebayes.core.arrays import Array, Mask
from ebayes.core.rows import Rows
from ebayes.families.normal.likelihood import NEGLIGIBLE, Likelihood, negligible_ties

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


def checked(likelihood: Likelihood, rows: Rows, se: Array) -> Likelihood:
    """Refuses data whose likelihood has no peak but the one that tied zero errors make."""
    if np.isinf(likelihood.floor):
        exact = np.count_nonzero(se == 0)
        if 1 < exact < likelihood.k or likelihood.k > len(rows):
            raise no_peak(rows, se)
        likelihood.floor = 0.0  # one exact value, or no others; or errors that may be so small
    return likelihood


def no_peak(rows: Rows, se: Array) -> Exception:
    names = f" ({rows.names(se == 0)})" if (se == 0).any() else ""
    return rows.error(
        f"The rows with an error of zero{names} agree exactly, so the likelihood only rises as "
        f"the prior variance falls to zero, and every unit would be pulled to them. {CURE}"
    )
