"""Is empirical Bayes good enough? The rules, which docs/comparing.md also lists."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from ebayes.core.result import Fit
from ebayes.data.errors import counted
from ebayes.evaluation.checks.parts import Check
from ebayes.evaluation.parameters import COEFFICIENTS, IMPORTED, VARIANCES
from ebayes.hyper.importance import UNTRUSTED

DECISIONS = "decisions"
SURE, LIKELY = 0.9, 0.5
"""P(EB closer) from which shrinking helps, and probably helps."""
_GOOD_ENOUGH = "Empirical Bayes is good enough here"
_OTHERS = (COEFFICIENTS, VARIANCES, IMPORTED, DECISIONS)
SMALL_SAVING = 0.02
LARGEST_GAP = 0.25
"""In posterior standard deviations. Such a gap adds 6% to that unit's expected squared error."""
TOO_NARROW = 0.05
MEAN_LIMIT_GAP = 0.5
"""Limits that are on average so far inside the true ones turn 95% coverage into 86%."""
NOTICEABLE, CHANGED_SHARE, CHANGED_UNITS = 0.15, 0.1, 3
"""A limit on the other side of a value counts if it is also so many sds from its counterpart.
The fits disagree when that happens in this share of the findings, and in so many units."""


def choose(eb: Fit, settled: bool, agreement: Mapping[str, Any]) -> str:
    """Which fit to use: "empirical", "full", "exact", or "unsettled"."""
    if not settled:
        return "unsettled"
    if agreement.get("exact_max_gap_sd", 0) > LARGEST_GAP:
        return "exact"
    close = agreement["max_gap_sd"] <= LARGEST_GAP and not _limits_differ(agreement)
    return "empirical" if eb.converged and not eb.boundary and close else "full"


def _conclusions_differ(agreement: Mapping[str, Any]) -> bool:
    findings = max(agreement["eb_excluding"], agreement["full_excluding"])
    return bool(agreement["changed_conclusions"] >= max(CHANGED_UNITS, CHANGED_SHARE * findings))


def _limits_differ(agreement: Mapping[str, Any]) -> bool:
    return _conclusions_differ(agreement) or agreement["mean_limit_gap_sd"] > MEAN_LIMIT_GAP


def verdict(
    eb: Fit,
    agreement: Mapping[str, Any],
    risk: Mapping[str, Any],
    quantities: pd.DataFrame,
    faults: Sequence[Check] = (),
) -> str:
    """`faults` are the checks that the model fails."""
    sentences = _of_fits(eb, agreement, risk)
    if not agreement.get("better_prior") and eb.converged:
        sentences = _with_others(sentences, quantities)
    sentences = " ".join([sentences, *_doubts_on_risk(risk)])
    grave, minor = ([fault for fault in faults if fault.minor == side] for side in (False, True))
    if minor:
        sentences += f" The model fails {_failed(minor)}, but that changes little.{_moves(minor)}"
    if not grave:
        return sentences
    if agreement.get("better_prior"):
        return f"{sentences} The model fails {_failed(grave)}."
    if len(grave) == 1 and grave[0].narrow:
        return f"{sentences} The model narrowly fails {_failed(grave)}, as can happen by chance."
    sentences = sentences.replace(_GOOD_ENOUGH, "Full Bayes would not help", 1)
    return (
        f"The model fails {_failed(grave)}: mend that first, since both fits share it."
        f"{_moves(grave)} {sentences}"
    )


def _failed(faults: Sequence[Check]) -> str:
    names = "; ".join(fault.subject for fault in faults)
    return f"{'a check' if len(faults) == 1 else f'{len(faults)} checks'} ({names})"


def _moves(faults: Sequence[Check]) -> str:
    return "".join(f" {fault.influence}" for fault in faults if fault.influence)


def _with_others(sentences: str, quantities: pd.DataFrame) -> str:
    """Names what differs, beyond the units."""
    others = quantities[quantities.index.isin(_OTHERS) & (quantities["use"] == "full")]
    if others.empty:
        return sentences
    reasons = " and ".join(f"the {name} ({note})" for name, note in others["note"].items())
    if not sentences.startswith(_GOOD_ENOUGH):
        return f"{sentences} The fits also differ in {reasons}."
    choice, rest = sentences.split("of full Bayes.", 1)
    choice = choice.replace(_GOOD_ENOUGH, f"{_GOOD_ENOUGH} for the units' estimates")
    return f"{choice}of full Bayes. Use full Bayes for {reasons}.{rest}"


def _doubts_on_risk(risk: Mapping[str, Any]) -> Iterator[str]:
    for key, part in {None: risk, **risk.get("levels", {})}.items():
        if part.get("risks_disagree"):
            gain = 1 - part["unbiased_risk"] / part["unbiased_raw_risk"]
            error = part["unbiased_risk_se"] / part["unbiased_raw_risk"]
            whose = "" if key is None else f" for {key}"
            yield (
                f"Do not rely on the expected squared error{whose}, which trusts the prior: by "
                f"Stein's unbiased estimate, shrinking {'cuts' if gain >= 0 else 'raises'} it by "
                f"{_percent(gain)} (standard error {error:.0%})."
            )


def _of_fits(eb: Fit, agreement: Mapping[str, Any], risk: Mapping[str, Any]) -> str:
    better = agreement.get("better_prior")
    if "levels" in agreement:
        return _of_levels(eb, agreement, risk)
    if not better:
        gain = [_benefit(risk)] if risk and eb.model.prior.has_spread else []
        return " ".join([_choice(eb, agreement), *gain, _intervals(agreement)])
    change = (
        f"The {eb.model.prior.name} prior fits badly: {better} predicts held-out units clearly "
        "better, so refit with that prior and compare again."
    )
    if agreement["use"] == "unsettled":
        return f"{change} {_choice(eb, agreement)}"
    return (
        f"{change} Until then rely on neither fit here, since full Bayes shares that prior. "
        f"{_benefit(risk, 'By that prior, shrinking')}"
    )


def _of_levels(eb: Fit, agreement: Mapping[str, Any], risk: Mapping[str, Any]) -> str:
    """The choice rests on the rows or the level where the two fits agree least."""
    parts = {"the rows": agreement} | {
        f"the effects of {k}": v for k, v in agreement["levels"].items()
    }
    uses = {name: choose(eb, agreement["use"] != "unsettled", part) for name, part in parts.items()}
    worst = max(parts, key=lambda name: (uses[name] != "empirical", parts[name]["max_gap_sd"]))
    choice = _choice(eb, parts[worst])
    if agreement["use"] == "full" and eb.boundary and eb.converged:
        choice = (
            "Use full Bayes: empirical Bayes fits a variance of zero, or a correlation of ±1, "
            "although the data allow otherwise."
        )
    elif agreement["use"] == "full" and eb.converged:
        choice += f" That is for {worst}."
    gains = [
        _benefit(of_level, f"Shrinking {key}", "effect")
        for key, of_level in risk["levels"].items()
        if of_level
    ]
    if eb.model.prior.has_spread and "p_closer" in risk:
        gains.append(_benefit(risk, "Shrinking the rows", "row"))
    narrowest = min(parts.values(), key=lambda part: part["plug_in_width_ratio"])
    return " ".join([choice, *gains, _intervals(narrowest)])


def _choice(eb: Fit, agreement: Mapping[str, Any]) -> str:
    gap = f"{max(agreement['max_gap_sd'], 0.01):.2f} posterior standard deviations"
    if agreement["use"] == "unsettled" and agreement["reference"] == "quadrature":
        return f"{UNTRUSTED} here, so compare again by sampling, without `full=`."
    if agreement["use"] == "unsettled":
        return "Full Bayes did not converge, so sample again before you trust this comparison."
    if agreement["use"] == "empirical":
        return f"{_GOOD_ENOUGH}: every estimate is within {gap} of full Bayes."
    if agreement["use"] == "exact":
        return (
            "Use full Bayes with the exact likelihood (pymc-exact): the normal approximation moves "
            f"estimates by up to {agreement['exact_max_gap_sd']:.2f} posterior standard deviations."
        )
    if not eb.converged:
        return "Use full Bayes: the empirical Bayes fit did not converge."
    if eb.boundary and eb.model.imported:
        return (
            "Use full Bayes: empirical Bayes puts a hyperparameter at the edge of its range, "
            "although the data allow otherwise."
        )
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
    if agreement["max_gap_sd"] > LARGEST_GAP:
        return f"Use full Bayes: the empirical Bayes estimates differ from it by up to {gap}."
    if _conclusions_differ(agreement):
        return (
            "Use full Bayes: the estimates agree, but {eb_excluding:,} empirical Bayes intervals "
            "exclude {excluded_value} where {full_excluding:,} full Bayes ones do."
        ).format(**agreement)
    return (
        "Use full Bayes: the estimates agree, but the intervals' limits differ by "
        f"{agreement['mean_limit_gap_sd']:.2f} posterior standard deviations on average."
    )


def _benefit(risk: Mapping[str, Any], subject: str = "Shrinking", unit: str = "unit") -> str:
    p, saving = risk["p_closer"], 1 - risk["eb_risk"] / risk["raw_risk"]
    gain = risk.get("median_gain", saving)
    aside = ""
    if count := risk.get("infinite_raw"):
        aside = f" That leaves out {counted(count, 'raw effect')} of infinite size."
    if max(abs(saving), abs(gain)) < SMALL_SAVING:
        return f"{subject} changes the expected squared error by less than 2%.{aside}"
    chance = "over 99%" if p > 0.99 else "under 1%" if p < 0.01 else f"{p:.0%}"
    opening = "helps" if p >= SURE else "probably helps" if p >= LIKELY else "may not help"
    verbs = ["cuts" if value >= 0 else "raises" for value in (saving, gain)]
    typical = f"{verbs[1]} it " * (verbs[0] != verbs[1])
    return (
        f"{subject} {opening if saving > 0 else 'may not help'}: it {verbs[0]} the expected "
        f"squared error by {_percent(saving)} in total and {typical}by {_percent(gain)} for the "
        f"median {unit}, and the chance that it beats the raw values is {chance}.{aside}"
    )


def _percent(share: float) -> str:
    size = abs(share)
    return "over 99%" if 0.995 <= share <= 1 else f"{size:.1%}" if size < 0.02 else f"{size:.0%}"


def _intervals(agreement: Mapping[str, Any]) -> str:
    short = 1 - agreement["plug_in_width_ratio"]
    if short > 0.995:
        return "Keep the default intervals, because plug-in ones have no width at all."
    if short >= TOO_NARROW:
        return f"Keep the default intervals, because plug-in ones are {short:.0%} too narrow."
    return "Even plug-in intervals are less than 5% too narrow."
