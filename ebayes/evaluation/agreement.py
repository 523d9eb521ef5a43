"""How far an empirical Bayes fit is from a full Bayes one, and their risks under the latter."""

from typing import Any, NamedTuple

import numpy as np

from ebayes.core.marginal import share_error
from ebayes.core.result import Fit
from ebayes.evaluation import verdict
from ebayes.numerics.arrays import Array, Mask, Positions, blocks


def gaps_in_sds(eb: Fit, full: Fit) -> Array:
    sd = full.internal["sd"]
    return (eb.internal["estimate"] - full.internal["estimate"]) / np.where(sd > 0, sd, np.inf)


def has_data(fit: Fit) -> Mask:
    """A group whose raw effect is infinite has data too."""
    return fit.model.informative | np.isinf(fit.model.observed) | fit.model.imported


def agreement_of(eb: Fit, plug_in: Fit, full: Fit, exact: Fit | None) -> dict[str, Any]:
    def width(result: Fit) -> float:
        return float((result.internal["upper"] - result.internal["lower"])[used].sum())

    used, gaps = has_data(eb), np.abs(gaps_in_sds(eb, full))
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


class Excluding(NamedTuple):
    """Among the units that have data and an error, those whose intervals exclude a value."""

    value: str
    ours: Mask
    theirs: Mask
    changed: Mask
    gaps: Array
    """Between the two fits' lower limits, and their upper ones, in posterior sds."""


def excluding(eb: Fit, full: Fit) -> Excluding:
    """Estimates are set against zero (ratios against one) and against their prior mean.

    Counts are set only against the latter. The result is for the one on which the fits differ more.
    """
    model, used = eb.model, has_data(eb) & (full.internal["sd"] > 0)
    ours, theirs = (
        np.array([f.internal["lower"], f.internal["upper"]])[:, used] for f in (eb, full)
    )
    gaps = np.abs(ours - theirs) / full.internal["sd"][used]
    values: dict[str, Any] = (
        {"one" if model.log else "zero": 0.0} if model.likelihood.is_normal else {}
    )
    values["the prior mean"] = full.internal.posterior.center()[used]
    options = []
    for name, value in values.items():
        sides = [np.array([low > value, high < value]) for low, high in (ours, theirs)]
        changed = ((sides[0] != sides[1]) & (gaps > verdict.NOTICEABLE)).any(axis=0)
        by_eb, by_full = (above | below for above, below in sides)
        options.append(Excluding(name, by_eb, by_full, changed, gaps))
    return max(options, key=lambda option: option.changed.sum())


def _interval_agreement(eb: Fit, full: Fit) -> dict[str, Any]:
    flags = excluding(eb, full)
    return {
        "mean_limit_gap_sd": float(flags.gaps.mean()),
        "max_limit_gap_sd": float(flags.gaps.max()),
        "excluded_value": flags.value,
        "eb_excluding": int(flags.ours.sum()),
        "full_excluding": int(flags.theirs.sum()),
        "changed_conclusions": int(flags.changed.sum()),
    }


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

    most = int(np.clip(5_000_000 // len(units), 200, 40_000))
    wins = _wins(full, units, estimate, raw, count := max(most // 5, 200), rng)
    # The error of an even chance from `most` draws is reached sooner by one that is near 0 or 1.
    if (needed := int(4 * most * wins / count * (1 - wins / count))) > count:
        wins, count = wins + _wins(full, units, estimate, raw, needed - count, rng), needed
    error = float(share_error(np.array(wins), count))
    return risk | {"p_closer": float(wins / count), "p_closer_se": error}


def _wins(
    full: Fit, units: Positions, estimate: Array, raw: Array, count: int, rng: np.random.Generator
) -> float:
    """In how many draws of the true values the estimates are the closer. A tie counts half."""
    wins = 0.0
    for part in blocks(count, len(units), 1 << 21):
        truth = full.internal.posterior.draw(part.stop - part.start, rng, units)
        wins += np.sum(1 + np.sign((truth - (estimate + raw) / 2) @ (estimate - raw))) / 2
    return wins
