"""How much a failed check matters: how far the results move when its cause is removed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ebayes.core.model import Model
from ebayes.core.result import Fit
from ebayes.data.errors import InputError, counted
from ebayes.evaluation.checks.parts import Check, Part
from ebayes.evaluation.checks.pit import LeftOut
from ebayes.evaluation.parameters import COEFFICIENTS, VARIANCES, parameters
from ebayes.fitting.by_name import run, run_near
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Mask
from ebayes.posteriors.reconciled import at_level

LARGE_FOR_PARAMETER, LARGE_FOR_UNITS = 1.0, 0.5
"""Moves in posterior sds that matter: of any coefficient or variance, and of the median unit."""
LARGE_WIDENING = 4 / 3
"""An error that should be so many times as large puts its limits half an sd too far in, as the
verdict's `MEAN_LIMIT_GAP` allows."""


class Influence(NamedTuple):
    matters: bool
    sentence: str


def outlying_rows(parts: list[Part], tested: LeftOut, size: int) -> tuple[int, ...]:
    """Those so far out that a right model would have one in every other data set."""
    score = np.zeros(size)
    for part in parts:
        score[part.at] = part.scores
    if not parts[0].model.likelihood.is_normal:  # a count can be many sds out, and yet likely
        is_unlikely = np.zeros(size, bool)
        is_unlikely[tested.at] = np.abs(tested.pit - 0.5) > 0.495
        score *= is_unlikely
    count = sum(part.model.informative.sum() for part in parts)
    return tuple(np.flatnonzero(score > -ndtri(0.25 / count)).tolist())


def weighed(fit: Fit, checks: list[Check]) -> list[Check]:
    """With the influence of each failure that a few rows or a missing term could explain."""
    model, failed, changed = fit.model, [check for check in checks if not check.ok], {}
    blamed = [check for check in failed if check.rows is not None]
    is_out = np.isin(np.arange(len(model)), [row for check in blamed for row in check.rows or ()])
    if is_out.any():
        rest = partial(model.with_data, np.where(is_out, np.nan, model.likelihood.y))
        change = f"Leaving out {counted(int(is_out.sum()), 'outlying row')}"
        if (influence := _influence(fit, rest, change, ~is_out)) is not None:
            changed = {check: replace(check, minor=not influence.matters) for check in blamed}
            first = next(check for check in blamed if check.rows)
            changed[first] = _told(first, influence)
    for check in (check for check in failed if check.term and model.formula is not None):
        formula = f"{model.formula} + {check.term}"
        cured = partial(Model, model.likelihood, model.prior, None, formula, model.reusable)
        if (influence := _influence(fit, cured, f"Adding {check.term}", None)) is not None:
            changed[check] = _told(check, influence)
    for check in (check for check in failed if check.dispersion):
        options = {**model.likelihood.options, "dispersion": check.dispersion}
        likelihood = type(model.likelihood)(model.rows, options)
        cured = partial(Model, likelihood, model.prior, None, model.formula, model.reusable)
        if (influence := _influence(fit, cured, "Letting the noise vary", None)) is not None:
            changed[check] = _told(check, influence)
    return [changed.get(check, check) for check in checks]


def _told(check: Check, influence: Influence) -> Check:
    advice = f"{check.advice} {influence.sentence}"
    return replace(check, advice=advice, minor=not influence.matters, influence=influence.sentence)


def _influence(
    fit: Fit, changed: Callable[[], Model], change: str, is_kept: Mask | None
) -> Influence | None:
    """Between the default fits of the model and of a changed one, which may keep only some rows."""
    model, options = fit.model, {"level": fit.level}
    is_usual = fit.method == pairing(model).default and fit.interval == "adjusted"
    try:
        before = fit if is_usual else run(model, options, 0)
        after = (
            run(changed(), options, 0) if is_kept is None else run_near(before, changed(), options)
        )
        old, new = parameters(before), parameters(after)
    except (InputError, np.linalg.LinAlgError):  # the changed model cannot be fitted
        return None
    medians = [
        _median_move(at_level(before, key), at_level(after, key), np.True_)
        for key in before.internal.levels
    ]
    moves = {"the median effect by": (max(medians), LARGE_FOR_UNITS)} if medians else {}
    if model.prior.has_spread:
        move = _median_move(before, after, np.True_ if is_kept is None else is_kept)
        moves["the median unit by"] = move, LARGE_FOR_UNITS
    for kind in (COEFFICIENTS, VARIANCES):
        # The noise is left out: it must fall when the largest residuals go.
        gaps = [
            abs(old[name].estimate - new[name].estimate) / old[name].sd(fit.level)
            for name in old.keys() & new.keys()
            if old[name].kind == kind and not old[name].is_noise and old[name].sd(fit.level) > 0
        ]
        moves |= {f"the {kind} by up to": (max(gaps), LARGE_FOR_PARAMETER)} if gaps else {}
    if not moves:
        return None
    first, *others = (f"{name} {move:.2f}" for name, (move, _) in moves.items())
    sentence = ", ".join([f"{change} moves {first} posterior sds", *others[:-1]])
    sentence += f" and {others[-1]}." if others else "."
    matters = any(move > large for move, large in moves.values())
    errors = [(new[name].se or 0) / se for name in old.keys() & new.keys() if (se := old[name].se)]
    if (widening := max(errors, default=1)) > 1.1:
        sentence += f" An error grows by {widening - 1:.0%}."
    return Influence(matters or widening > LARGE_WIDENING, sentence)


def _median_move(before: Fit, after: Fit, is_kept: Mask | np.bool_) -> float:
    sd = after.internal["sd"]
    units = is_kept & (sd > 0)
    gaps = np.abs(before.internal["estimate"] - after.internal["estimate"])[units] / sd[units]
    return float(np.median(gaps)) if len(gaps) else 0.0
