"""`stein_risk`: what Stein's rule gains over repeated data, and what one unit can lose."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from ebayes.core.model import Model, refuse_imported
from ebayes.core.progress import shows
from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.data.errors import InputError, check_count, check_positive, check_switch, read_amounts
from ebayes.fitting.fit import fit
from ebayes.stein import risk, rule


@shows("Finding the risks")
def stein_risk(source: Fit | Model | int, at: Any = None, **options: Any) -> pd.DataFrame:
    """The exact risks of Stein's rule, with that of the raw values as one.

    Parameters
    ----------
    source
        A fit or a model, whose units and target are used; or a number of units with a given target.
    at
        Squared distances of the truth from the target, in standard errors, summed over the units.
    options
        Those of `james-stein`. `savings` (0.9 by default) or `cap` sets the limited translation.

    Returns
    -------
    A row for each distance. `risk` is for a fixed truth, and `bayes_risk` for normal truths that
    far away on average. `unit_risk` and `limited_unit_risk` are those of one unit that holds the
    whole distance. `attrs` has the largest of those two; and for data, `unbiased_risk`, Stein's
    unbiased estimate of the unlimited rule's risk.
    """
    if isinstance(source, Fit):
        fitted_options = source.internal.options if source.method == "james-stein" else {}
        source, options = source.model, {**fitted_options, **options}
    if isinstance(source, Model):
        refuse_imported(source, "stein_risk")
    cap, savings = options.pop("cap", None), options.pop("savings", None)
    deduct = check_positive("deduct", options.get("deduct", 2))
    positive = check_switch("positive_part", options.get("positive_part", True))
    if not isinstance(source, Model):
        k = t = check_count("source", source, 3)
        df = q = None
    elif source.rows.groups is not None or source.rows.width > 1:
        raise InputError("These risks are for one shrinkage factor. Take one group or category.")
    else:
        by_rule = fit(source, **{**options, "method": "james-stein", "interval": "plug-in"})
        k, t, q = (by_rule.diagnostics[name] for name in ("units", "residual_df", "distance"))
        df = by_rule.diagnostics.get("error_df")
    a = rule.variance_allowance(df) * (t - deduct)
    limit = rule.read_limit(0.9 if savings is cap is None else savings, cap, t, k)

    def unit(distance: float, limit: rule.Limit | None) -> float:
        return risk.unit_risk(distance, t, k, t - deduct, positive, limit)

    distances = t * np.linspace(0, 3, 25) ** 2 if at is None else read_amounts("at", at, 1e9)
    table = pd.DataFrame({"distance": distances})
    for name, change in (("risk", risk.risk_change), ("bayes_risk", risk.bayes_change)):
        table[name] = [1 + change(x, t, a, df, positive) / k for x in distances]
    figures = {}
    for name, own_limit in (("unit_risk", None), ("limited_unit_risk", limit)):
        table[name] = [unit(x, own_limit) for x in distances]
        worst = minimize_scalar(lambda x, b=own_limit: -unit(t * x**2, b), bounds=(0, 4))
        figures[f"largest_{name}"] = float(-worst.fun)
    summary = (
        "One unit's risk can reach {largest_unit_risk:.2f} times its raw value's, or "
        "{largest_limited_unit_risk:.2f} times with limited translation.".format(**figures)
    )
    if q is not None:
        estimate = figures["unbiased_risk"] = 1 + risk.unbiased_change(q, t, a, df, positive) / k
        summary = f"Here the rule's risk is estimated at {estimate:.2f} of the raw one. {summary}"
    return annotated(table, summary, (), **figures)
