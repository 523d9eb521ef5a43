"""Which categories share their effects."""

import numpy as np
import pandas as pd

from ebayes.core.result import Fit, check_fit
from ebayes.core.tables import annotated
from ebayes.data.errors import InputError, check_share
from ebayes.decisions.thresholds import sides


def sharing(fit: Fit, *, factor: float = 0.5, lfsr: float = 0.05) -> pd.DataFrame:
    """For each pair of categories, the share of their effects that are alike.

    A unit counts if its chance of a false sign is under `lfsr` in either category. Its two effects
    are alike if they have one sign, and the smaller is at least `factor` of the larger, as in Urbut
    and others (2019). A pair with no such unit is left empty.
    """
    check_fit(fit)
    model, width = fit.model, fit.model.rows.width
    if width < 2 or model.size is not None:
        raise InputError("sharing needs a fit of MultiNormal, with two or more categories.")
    factor = 0.0 if factor == 0 else check_share("factor", factor, 0.5)
    wrong = 1 - sides(fit, np.zeros(len(model))).max(axis=0)
    is_found = (wrong < check_share("lfsr", lfsr, 0.05)).reshape(-1, width)
    effects, shares = fit.internal["estimate"].reshape(-1, width), np.full((width, width), np.nan)
    for c, effect in enumerate(effects.T[..., None]):
        smaller, larger = (
            pick(np.abs(effect), np.abs(effects)) for pick in (np.minimum, np.maximum)
        )
        counted = is_found | is_found[:, [c]]
        alike = counted & (effect * effects > 0) & (smaller >= factor * larger)
        np.divide(alike.sum(axis=0), counted.sum(axis=0), out=shares[c], where=counted.any(axis=0))
    names = pd.Index(model.rows.category_names(), name="category")
    summary = (
        f"Of the {is_found.any(axis=1).sum():,} units with a clear effect somewhere, the share of "
        f"each pair's that have one sign, with the smaller at least {factor:g} of the larger."
    )
    notes = (
        ["Some pairs have no clear effect, and are left empty."] if np.isnan(shares).any() else []
    )
    return annotated(pd.DataFrame(shares, names, names.rename(None)), summary, notes)
