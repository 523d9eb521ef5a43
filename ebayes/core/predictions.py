"""Predictions for new rows: of true values, of the population's mean, or of an observation."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from ebayes.core.model import Model
from ebayes.core.posterior import FOR_ROWS, Hierarchical
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, blocks

_DRAWS = 4000


def summary_for(fit: Any, rows: Rows, effects: Any = True) -> tuple[Hierarchical, dict[str, Array]]:
    """The rows' posterior under a `Fit`, and its summary. `effects` may be "average"."""
    posterior = fit.internal.posterior.for_rows(rows)
    summary = posterior.summary(fit.level)
    if effects == "average" and fit.model.design.levels:
        if fit.model.grouped:
            raise InputError("Effects are averaged under one prior. Leave out `by=`.")
        summary |= posterior.averaged(rows, fit.level)
    return posterior, summary


def of_observations(
    model: Model, rows: Rows, posterior: Hierarchical, summary: dict[str, Array], level: float
) -> dict[str, Array]:
    """The summary, with the sd and the limits of a further raw value in each row."""
    likelihood, estimate = model.with_known_rows(rows).likelihood, summary["estimate"]
    if likelihood.is_normal and model.size is None:
        se = summary.get("se", likelihood.se)
        rows.refuse(
            ~np.isfinite(se),
            lambda _: "a new observation's interval needs its error",
            "Give `se=`, or leave out `observation=`.",
        )
        df = max(model.spare_units(), 1) if likelihood.noise else np.inf  # the noise was fitted
        noise = stdtrit(df, (1 + level) / 2) * se
        below, above = (np.hypot(summary[end] - estimate, noise) for end in ("lower", "upper"))
        sd = np.hypot(summary["sd"], se)
        return summary | {"sd": sd, "lower": estimate - below, "upper": estimate + above}
    if rows.width > 1:
        raise InputError("`observation=` takes no vectors of proportions. Leave it out.")
    fitted = {k.removeprefix(FOR_ROWS): v for k, v in summary.items() if k.startswith(FOR_ROWS)}
    (outcome, size_name, *_), rng = likelihood.arguments, np.random.default_rng(0)
    # Any possible outcome makes the rows count as having data.
    columns = {outcome: np.full(len(rows), model.likelihood.y[model.informative].min()), **fitted}
    size = np.ones(len(rows))
    if model.size is not None:
        size = np.nan_to_num(rows.columns.get(size_name, size), nan=1)
        columns |= {outcome: 0 * size + (model.support[0] > 0), size_name: size}
    likelihood, results = (
        model.likelihood.on(rows.with_columns(**columns)),
        np.empty((3, len(rows))),
    )
    for part in blocks(len(rows), _DRAWS, 1 << 21):
        at = np.arange(len(rows))[part]
        raw = likelihood.apart(at).simulate(posterior.draw(_DRAWS, rng, at), rng) / size[at]
        tails = np.quantile(raw, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
        results[:, at] = raw.std(axis=0), *tails
    return summary | dict(zip(("sd", "lower", "upper"), results, strict=True))
