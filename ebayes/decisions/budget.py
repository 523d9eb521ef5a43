"""The best treatments within a budget, as an integer programme (Kuo 1982, part II)."""

from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.imported import need_raw_values
from ebayes.core.progress import shows
from ebayes.core.result import Fit, check_fit
from ebayes.core.tables import annotated
from ebayes.core.unit_tables import label_columns
from ebayes.data.arguments import label_rows
from ebayes.data.errors import InputError, check_positive, counted
from ebayes.data.labels import joint_codes, positions
from ebayes.data.rows import Rows
from ebayes.decisions.solver import SECONDS, best_plans
from ebayes.numerics.arrays import Positions


@shows("Allocating")
def allocate(
    fit: Fit,
    treatments: Any,
    budget: float,
    *,
    unit: Any = "unit",
    cost: Any = "cost",
    reduction: Any = "reduction",
) -> pd.DataFrame:
    """Choose at most one treatment for each unit, to prevent the most within a budget.

    Parameters
    ----------
    treatments
        A table with a row for each possible treatment. For vectors it also needs the column
        `category`, and where a label is in several groups, `group`.
    unit, cost, reduction
        Its columns. A reduction is the share removed of the unit's expected value; for counts,
        of its expected events in a period like the observed one.

    Returns
    -------
    The treatments with their `benefit`, whether each is `chosen`, and whether it would be
    `chosen_by_raw`. `attrs` has the total `cost` and `benefit`; `raw_benefit`, what the raw values'
    plan is expected to achieve; and `raw_claim`, what the raw values say that it would.
    """
    check_fit(fit)
    need_raw_values(fit.model, "allocate")
    model, rows = fit.model, label_rows(treatments, unit, None, {})
    costs, share = rows.finite("cost", cost), rows.finite("reduction", reduction)
    rows.refuse(costs < 0, lambda i: f"the cost is {costs[i]:g}", "Give costs of zero or more.")
    rows.refuse(
        (share < 0) | (share > 1),
        lambda i: f"the reduction is {share[i]:g}",
        "Give it as a share between 0 and 1, as 0.25 for 25%.",
    )
    at, limit = _positions(fit, rows), check_positive("budget", budget)
    events = share * (1 if model.size is None else model.size[at] / model.stretch)
    benefit = events * model.to_reported(fit.internal["estimate"])[at]
    claim = events * np.nan_to_num(model.to_reported(model.observed)[at])
    owner = np.unique(at // model.rows.width, return_inverse=True)[1]
    (chosen, by_raw), (gap, raw_gap) = best_plans([benefit, claim], costs, owner, limit)
    if np.isnan(gap + raw_gap):
        raise InputError("No plan was found in time. Round the costs, or list fewer treatments.")
    figures = {
        "cost": float(costs @ chosen),
        "benefit": float(benefit @ chosen),
        "raw_benefit": float(benefit @ by_raw),
        "raw_claim": float(claim @ by_raw),
    }
    summary = (
        "The best plan has {} costing {cost:,.10g}, and an expected benefit of {benefit:,.4g}. "
        "Spent by the raw values, the budget would achieve {raw_benefit:,.4g}, although they "
        "promise "
        "{raw_claim:,.4g}.".format(counted(int(chosen.sum()), "treatment"), **figures)
    )
    notes = [f"The search stopped after {SECONDS} s, within {gap:.3%} of the best."] * (gap > 1e-6)
    table = rows.frame.assign(benefit=benefit, chosen=chosen, chosen_by_raw=by_raw)
    return annotated(table.reset_index(drop=True), summary, notes, **figures)


def _positions(fit: Fit, rows: Rows) -> Positions:
    known, wanted = label_columns(fit.model.rows), {"unit": rows.labels}
    if "category" in known:
        wanted["category"] = rows.keys("treatments", "category")
    if known.duplicated(list(wanted)).any():
        wanted["group"] = rows.keys("treatments", "group")
    rows.among(known["unit"], rows.labels, "unit")  # which names a near miss
    at = positions(*joint_codes(known[list(wanted)], pd.DataFrame(wanted)))
    rows.refuse(at < 0, lambda _: "the fit has no such unit", "Use the labels of the fitted table.")
    return at
