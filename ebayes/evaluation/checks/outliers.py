"""The few most suspect units, each judged by a fit without it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ebayes.core.display import printable
from ebayes.core.result import Fit
from ebayes.data.errors import listing
from ebayes.evaluation.checks.parts import ALARM, Check, Part, refit
from ebayes.evaluation.checks.pit import LeftOut
from ebayes.evaluation.checks.shape import better_family
from ebayes.likelihoods.student import StudentErrors
from ebayes.numerics.arrays import Mask

_SUSPECTS = 2
_LARGE_MOVE = 0.5


class _Suspect(NamedTuple):
    name: str
    row: int
    surprise: float
    """As a normal score."""
    move: float
    allowed_move: float


def suspects(fit: Fit, parts: list[Part], tested: LeftOut, of: str = "") -> list[Check]:
    """`of` names the grouping whose effects the units are."""
    model, score = fit.model, np.zeros(len(fit.model))
    if model.prior.is_free:
        return []
    for part in parts:
        score[part.at] = part.scores
    rows = {*np.argsort(-score)[:_SUSPECTS], tested.at[tested.pull.argmax()]}
    limit = -ndtri(ALARM / 2 / sum(part.model.informative.sum() for part in parts))
    owners = ((row, next((part for part in parts if row in part.at), None)) for row in sorted(rows))
    judged = [
        _judge(p, np.flatnonzero(p.at == row)[0], limit, of) for row, p in owners if p is not None
    ]
    if not (known := [suspect for suspect in judged if suspect is not None]):
        return []
    wild = sorted(
        (suspect for suspect in known if suspect.surprise > limit),
        key=lambda suspect: -suspect.surprise,
    )
    cure = "Check the data there. If they are right, add what sets them apart to `mean=`"
    is_mixed = model.design.is_latent or not model.prior.has_spread
    if not of and (family := better_family(model, True, True)):
        cure += f", or give `family=` {family}, with `formula=`"
    elif model.likelihood.is_normal and model.rows.width == 1 and not is_mixed and not of:
        cure += ", or give `prior=` student-t or `method=` huber"
    names = listing(dict.fromkeys(suspect.name for suspect in wild))
    checks = [
        Check(
            f"most outlying {of or 'unit'} (z-score)",
            max(suspect.surprise for suspect in known),
            not wild,
            f"The others make {names} very unlikely. {cure}." if wild else "",
            len(wild) == 1 and bool(ndtr(-wild[0].surprise) >= ndtr(-limit) / 10),
            tuple(suspect.row for suspect in wild),
        )
    ]
    if is_mixed or of:  # there a row is meant to move those of its own group
        return checks
    top = max(known, key=lambda suspect: suspect.move / suspect.allowed_move)
    advice = (
        f"Without {top.name}, the median unit's estimate moves by {top.move:.2f} posterior "
        f"standard deviations. {cure}."
    )
    ok = top.move <= top.allowed_move
    return [*checks, Check("most influential unit (sds)", top.move, ok, "" if ok else advice)]


def _judge(part: Part, row: int, limit: float, of: str) -> _Suspect | None:
    model, width = part.model, part.model.rows.width
    cells = np.arange(width) + row - row % width
    data = model.likelihood.y.copy()
    data[cells] = np.nan
    rest = model.with_data(data)
    if part.reference is None or not _identified(rest.informative, part):
        return None
    if (without := refit(rest, {"level": 1 - 2 * ndtr(-limit)}, part.reference)) is None:
        return None
    others, sd = rest.informative & (without.internal["sd"] > 0), without.internal["sd"]
    moves = np.abs(part.reference.internal["estimate"] - without.internal["estimate"])[others]
    move = float(np.median(moves / sd[others])) if others.any() else 0.0
    name = _name(part, row, of)
    if (groups := part.fit.model.rows.groups) is not None:
        name += f" in {printable(groups[part.at[row]])}"
    # By chance alone, one unit in k moves the mean by z/√k of its sd.
    allowed = max(_LARGE_MOVE, 4 / np.sqrt(max(model.spare_units(), 1)))
    return _Suspect(name, int(part.at[row]), _surprise(part, without, row, limit), move, allowed)


def _name(part: Part, row: int, of: str) -> str:
    """As in "county Aitkin", "row 239" or "row 239 (Boston)"."""
    rows, row = part.fit.model.rows, part.at[row]
    if of:
        return f"{of} {printable(rows.name(row))}"
    return printable(replace(rows, source="").place(row))


def _identified(used: Mask, part: Part) -> bool:
    """Whether these rows can fit the mean, in each category."""
    basis, width = part.model.design.basis, part.model.rows.width
    by_category = (basis[c::width][used[c::width]] for c in range(width))
    return all(
        np.linalg.matrix_rank(columns.T @ columns, 1e-8) == columns.shape[1]
        for columns in by_category
        if columns.shape[1]
    )


def _surprise(part: Part, without: Fit, row: int, limit: float) -> float:
    """How far the raw value lies from its prediction, if the limit of that is `limit` away.

    The true value's limit is the posterior's own, so that a heavy-tailed prior counts. The noise is
    taken halfway between that and the raw value, which allows for the skewness of small counts.
    """
    model, likelihood = part.model, part.model.likelihood
    raw, predicted = model.observed[row], without.internal["estimate"][row]
    edge = without.internal["upper" if raw > predicted else "lower"][row]
    if likelihood.noise or likelihood.response.is_bent:
        # The fit without the row knows its noise. But a tail's weight is learnt from the farthest
        # rows, and without this one it would always seem too light.
        source = (part.reference or without) if likelihood.shapes else without
        likelihood = source.model.likelihood.with_data(likelihood.y)
    noise = limit * likelihood.noise_sd(np.full(len(model), (raw + edge) / 2))[row]
    scale = without.internal.posterior.plug_in()[0][2].scale
    if scale is not None and not likelihood.noise:
        noise *= np.sqrt(scale[0] * likelihood.inflation)
    reach, df = np.hypot(edge - predicted, noise), likelihood.scale_df
    if isinstance(errors := getattr(likelihood, "errors", None), StudentErrors):
        tail = -stdtrit(errors.total_df[row], float(ndtr(-limit)))
        reach = np.hypot(edge - predicted, tail * np.sqrt(errors.scale[row]))
    if (
        model.design.levels or likelihood.noise
    ):  # their limits take the variances' errors only to first order
        df = max(model.spare_units() / 8, 2)
    if df is not None:
        reach *= -stdtrit(df, float(ndtr(-limit))) / limit
    approximate = float(limit * abs(raw - predicted) / reach) if reach else 0.0
    if likelihood.is_normal:
        return approximate
    # That overstates a value in a long tail. Simulation does so only for precise units.
    theta = without.internal.posterior.draw(1000, np.random.default_rng(0), np.array([row]))
    if (tail := likelihood.tail(row, theta[:, 0], raw > predicted)) is None:
        return approximate
    exact = float(-ndtri(np.clip(tail.mean(), 1e-300, 0.5)))
    # The normal approximation cannot see how unlikely a value is in a short tail.
    return exact if likelihood.noise or likelihood.response.is_bent else min(approximate, exact)
