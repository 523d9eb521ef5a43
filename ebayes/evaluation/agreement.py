"""How far an empirical Bayes fit is from a full Bayes one, and their risks under the latter."""

from typing import Any

import numpy as np

from ebayes.core.marginal import share_error
from ebayes.core.result import Fit
from ebayes.evaluation import verdict
from ebayes.numerics.arrays import Array, Mask, blocks


def gaps_in_sds(eb: Fit, full: Fit) -> Array:
    sd = full.internal["sd"]
    return (eb.internal["estimate"] - full.internal["estimate"]) / np.where(sd > 0, sd, np.inf)


def _has_data(fit: Fit) -> Mask:
    """A group whose raw effect is infinite has data too."""
    return fit.model.informative | np.isinf(fit.model.observed) | fit.model.imported


def agreement_of(eb: Fit, plug_in: Fit, full: Fit, exact: Fit | None) -> dict[str, Any]:
    def width(result: Fit) -> float:
        return float((result.internal["upper"] - result.internal["lower"])[used].sum())

    used, gaps = _has_data(eb), np.abs(gaps_in_sds(eb, full))
    if width(full) == 0:
        raise eb.model.rows.error("Every error is zero, so there is nothing to shrink or compare.")
    agreement = {
        "method": eb.method,
        "reference": full.method,
        "max_gap_sd": float(gaps.max()),
        "mean_gap_sd": float(gaps.mean()),
        "max_gap_unit": eb.model.rows.labels[[int(gaps.argmax())]].tolist()[0],
        "plug_in_width_ratio": width(plug_in) / width(full),
        "adjusted_width_ratio": width(eb) / width(full),
        **_interval_agreement(eb, full),
    }
    if exact is not None:
        gaps = np.abs(gaps_in_sds(full, exact))
        agreement |= {
            "exact_max_gap_sd": float(gaps.max()),
            "exact_mean_gap_sd": float(gaps.mean()),
        }
    settled = full.converged and (exact is None or exact.converged)
    return agreement | {"use": verdict.choose(eb, settled, agreement)}


def _interval_agreement(eb: Fit, full: Fit) -> dict[str, Any]:
    """How far the limits differ, and in how many units that changes what an interval excludes.

    Estimates are set against zero (ratios against one) and against their prior mean; counts only
    against the latter. The figures are for the one on which the two fits differ more.
    """
    model, used = eb.model, _has_data(eb) & (full.internal["sd"] > 0)
    ours, theirs = (
        np.array([f.internal["lower"], f.internal["upper"]])[:, used] for f in (eb, full)
    )
    gaps = np.abs(ours - theirs) / full.internal["sd"][used]
    values: dict[str, Any] = (
        {"one" if model.log else "zero": 0.0} if model.likelihood.is_normal else {}
    )
    options: list[dict[str, Any]] = []
    values["the prior mean"] = full.internal.posterior.center()[used]
    for name, value in values.items():
        sides = [np.array([low > value, high < value]) for low, high in (ours, theirs)]
        changed = ((sides[0] != sides[1]) & (gaps > verdict.NOTICEABLE)).any(axis=0)
        options.append(
            {
                "excluded_value": name,
                "eb_excluding": int(sides[0].sum()),
                "full_excluding": int(sides[1].sum()),
                "changed_conclusions": int(changed.sum()),
            }
        )
    return {"mean_limit_gap_sd": float(gaps.mean()), "max_limit_gap_sd": float(gaps.max())} | max(
        options, key=lambda option: option["changed_conclusions"]
    )


def risk_of(eb: Fit, full: Fit, stein: Fit | None, rng: np.random.Generator) -> dict[str, Any]:
    """Empty if there are no raw values, as in some models from PyMC."""
    if not len(units := np.flatnonzero(eb.model.informative)):
        return {}
    mean, sd = full.internal["estimate"][units], full.internal["sd"][units]
    raw, estimate = eb.model.observed[units], eb.internal["estimate"][units]
    estimates = {"eb": estimate, "bayes": mean, "raw": raw}
    if stein is not None:
        estimates["stein"] = stein.internal["estimate"][units]
    total = np.sum(eb.model.se[units] ** 2)
    losses = {name: (values - mean) ** 2 + sd**2 for name, values in estimates.items()}
    risk = {f"{name}_risk": float(loss.sum() / total) for name, loss in losses.items()}
    noisy = losses["raw"] > 0
    risk["median_gain"] = float(1 - np.median(losses["eb"][noisy] / losses["raw"][noisy]))

    if infinite := int(np.isinf(eb.model.observed).sum()):
        risk["infinite_raw"] = infinite

    count, wins = int(np.clip(5_000_000 // len(units), 200, 40_000)), 0.0
    for part in blocks(count, len(units), 1 << 21):
        truth = full.internal.posterior.draw(part.stop - part.start, rng, units)
        wins += np.sum(1 + np.sign((truth - (estimate + raw) / 2) @ (estimate - raw))) / 2
    error = float(share_error(np.array(wins), count))
    return risk | {"p_closer": float(wins / count), "p_closer_se": error}
