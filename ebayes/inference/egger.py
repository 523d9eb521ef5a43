"""`egger`: do small studies find other effects than large ones?"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.data.errors import InputError
from ebayes.fitting.by_name import run
from ebayes.inference.coefficients import coefficients
from ebayes.inference.linear import PEAKS, check_one_prior

_COLUMN = "standard error"


def egger(fit: Fit, *, errors: str = "knapp-hartung", cluster: Any = None) -> pd.DataFrame:
    """Egger's (1997) test of a funnel's asymmetry: the model is fitted again with the errors as a
    covariate, as in metafor's `regtest`.

    Returns
    -------
    The row of `coefficients` for that covariate. `errors` and `cluster` are as they are there.
    """
    check_one_prior(fit, "egger")
    model = fit.model
    if not model.likelihood.is_normal or model.likelihood.noise or model.formula is None:
        raise InputError("egger is for estimates with errors and a fitted mean. Use eb.Normal.")
    if np.ptp(model.se[model.informative]) == 0:
        raise InputError(
            "The errors are all equal, so no trend in them can show. There is no test."
        )
    se = np.where(model.informative, model.se, np.median(model.se[model.informative]))
    rows = replace(model.rows, frame=model.rows.frame.assign(**{_COLUMN: se}))
    larger = Model(model.likelihood.on(rows), model.prior, None, f"{model.formula} + `{_COLUMN}`")
    refit = run(
        larger, {"method": fit.method if fit.method in PEAKS else "reml", "level": fit.level}, 0
    )
    table = coefficients(refit, errors=errors, cluster=cluster).loc[[_COLUMN]]
    side = "larger" if table["estimate"].iloc[0] > 0 else "smaller"
    summary = f"Less precise studies have {side} estimates, with p = {table['p'].iloc[0]:.2g}."
    few = "With under ten studies this test has little power."
    return annotated(table, summary, [few] * bool(model.informative.sum() < 10))
