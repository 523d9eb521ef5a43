"""Is empirical Bayes good enough? The rules, which docs/comparing.md also lists."""

from collections.abc import Mapping
from typing import Any

from ebayes.core.result import Fit

SURE, LIKELY = 0.9, 0.5
"""P(EB closer) from which shrinking helps, and probably helps."""
SMALL_SAVING = 0.02
LARGEST_GAP = 0.25
"""In posterior standard deviations. Such a gap adds 6% to that unit's expected squared error."""
TOO_NARROW = 0.05


def choose(eb: Fit, settled: bool, agreement: Mapping[str, Any]) -> str:
    """Which fit to use: "empirical", "full", "exact", or "unsettled"."""
    if not settled:
        return "unsettled"
    if agreement.get("exact_max_gap_sd", 0) > LARGEST_GAP:
        return "exact"
    close = agreement["max_gap_sd"] <= LARGEST_GAP
    return "empirical" if eb.converged and not eb.boundary and close else "full"


def verdict(eb: Fit, agreement: Mapping[str, Any], risk: Mapping[str, Any]) -> str:
    if better := agreement.get("better_prior"):
        change = (
            f"The {eb.model.prior_name} prior fits badly: {better} predicts held-out units clearly "
            "better, so refit with that prior."
        )
        return " ".join([change, _choice(eb, agreement), _benefit(risk)])
    return " ".join([_choice(eb, agreement), _benefit(risk), _intervals(agreement)])


def _choice(eb: Fit, agreement: Mapping[str, Any]) -> str:
    gap = f"{max(agreement['max_gap_sd'], 0.01):.2f} posterior standard deviations"
    if agreement["use"] == "unsettled":
        return "Full Bayes did not converge, so sample again before you trust this comparison."
    if agreement["use"] == "empirical":
        return f"Empirical Bayes is good enough here: every estimate is within {gap} of full Bayes."
    if agreement["use"] == "exact":
        return (
            "Use full Bayes with the exact likelihood (pymc-exact): the normal approximation moves "
            f"estimates by up to {agreement['exact_max_gap_sd']:.2f} posterior standard deviations."
        )
    if not eb.converged:
        return "Use full Bayes: the empirical Bayes fit did not converge."
    if eb.boundary:
        where = "" if eb.model.rows.groups is None else " in at least one group"
        if eb.model.rows.width > 1:
            return (
                f"Use full Bayes: empirical Bayes fits a singular covariance{where}, and so denies "
                "some ways in which the data allow the units to differ."
            )
        return (
            f"Use full Bayes: empirical Bayes fits a prior variance of zero{where} and pools the "
            "units completely, although the data allow them to differ."
        )
    return f"Use full Bayes: the empirical Bayes estimates differ from it by up to {gap}."


def _benefit(risk: Mapping[str, Any]) -> str:
    p, saving = risk["p_closer"], 1 - risk["eb_risk"] / risk["raw_risk"]
    if abs(saving) < SMALL_SAVING:
        return "Shrinking changes the expected squared error by less than 2%."
    chance = "over 99%" if p > 0.99 else "under 1%" if p < 0.01 else f"{p:.0%}"
    opening = "helps" if p >= SURE else "probably helps" if p >= LIKELY else "may not help"
    return (
        f"Shrinking {opening if saving > 0 else 'may not help'}: it "
        f"{'cuts' if saving > 0 else 'raises'} the expected squared error by {abs(saving):.0%}, "
        f"and the chance that it beats the raw values is {chance}."
    )


def _intervals(agreement: Mapping[str, Any]) -> str:
    short = 1 - agreement["plug_in_width_ratio"]
    if short > 0.995:
        return "Keep the default intervals, because plug-in ones have no width at all."
    if short >= TOO_NARROW:
        return f"Keep the default intervals, because plug-in ones are {short:.0%} too narrow."
    return "Even plug-in intervals are less than 5% too narrow."
