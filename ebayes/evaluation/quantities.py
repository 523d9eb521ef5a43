"""The verdict on each thing that users report: rows, effects, parameters and decisions."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebayes.core.display import printable
from ebayes.core.result import Fit
from ebayes.data.errors import counted, listing
from ebayes.evaluation.agreement import excluding, gaps_in_sds, has_data
from ebayes.evaluation.parameters import COEFFICIENTS, IMPORTED, VARIANCES, parameters
from ebayes.evaluation.verdict import (
    CHANGED_SHARE,
    DECISIONS,
    LARGEST_GAP,
    MEAN_LIMIT_GAP,
    NOTICEABLE,
)
from ebayes.numerics.arrays import Positions

ROWS = "rows"
_TOP = 10
_ADVICE = {
    "empirical": "EB is enough",
    "full": "use full Bayes",
    "exact": "use pymc-exact",
    "unsettled": "unsettled",
}


class Quantity(NamedTuple):
    max_gap_sd: float
    width_ratio: float
    use: str
    note: str


def label(key: str) -> str:
    """A grouping's name, unless another quantity has it."""
    is_taken = key in (ROWS, COEFFICIENTS, VARIANCES, IMPORTED, DECISIONS)
    return f"effects of {key}" if is_taken else key


def of_units(agreement: Mapping[str, Any], boundary: bool) -> Quantity:
    """For the rows, or one grouping's effects."""
    gap, ratio = agreement["max_gap_sd"], agreement["adjusted_width_ratio"]
    widths = f"intervals {ratio:.2f} times as wide"
    note = f"within {max(gap, 0.01):.2f} sd; {widths}"
    if gap > LARGEST_GAP:
        note = f"up to {gap:.2f} sd away ({printable(agreement['max_gap_unit'])}); {widths}"
    elif agreement["use"] == "full" and boundary:
        note += "; EB is on a boundary"
    elif agreement["use"] == "full" and agreement["changed_conclusions"]:
        note += f"; {counted(agreement['changed_conclusions'], 'conclusion')} changed"
    return Quantity(gap, ratio, agreement["use"], note)


def of_parameters(eb: Fit, full: Fit) -> dict[str, Quantity]:
    """A variance is judged by its limits alone, since a peak and a mean are not meant to agree."""
    ours, theirs, quantities = parameters(eb), parameters(full), {}
    for kind in (COEFFICIENTS, VARIANCES, IMPORTED):
        names = [name for name in ours if name in theirs and ours[name].kind == kind]
        if not (names := [name for name in names if 0 < theirs[name].sd(full.level) < np.inf]):
            continue
        sd = np.array([theirs[name].sd(full.level) for name in names])
        limits = np.array([[side[name].limits for name in names] for side in (ours, theirs)])
        gaps = np.abs(limits[0] - limits[1]) / sd[:, None]
        excess, largest = gaps.mean(axis=1) / MEAN_LIMIT_GAP, gaps.max()
        if kind == COEFFICIENTS:
            gaps = np.abs([ours[name].estimate - theirs[name].estimate for name in names]) / sd
            excess, largest = np.maximum(excess, gaps / LARGEST_GAP), gaps.max()
        worst = int(excess.argmax())
        ratio = float(np.divide(*np.ptp(limits[:, worst], axis=1)))
        shown = (_interval(*side[names[worst]].shown[1:]) for side in (ours, theirs))
        note = "{}: {}, against {}".format(names[worst], *shown)
        use = "full" if excess[worst] > 1 or not eb.converged else "empirical"
        quantities[kind] = Quantity(float(largest), ratio, use, note)
    return quantities


def _interval(lower: float, upper: float) -> str:
    """To two digits of its width."""
    width = upper - lower if np.isfinite(upper - lower) else abs(lower)
    if not 1e-4 < width < 1e7:
        return f"{lower:.3g} to {upper:.3g}"
    places = max(0, 1 - int(np.floor(np.log10(width))))
    return f"{lower:z,.{places}f} to {upper:z,.{places}f}"


def of_decisions(pairs: Mapping[str, tuple[Fit, Fit]]) -> Quantity:
    """For each kind of unit's pair of fits; the one whose lists change most is reported."""
    each = [_decisions(eb, full, key) for key, (eb, full) in pairs.items()]
    return max(each, key=lambda quantity: (quantity.use == "full", quantity.max_gap_sd))


def _decisions(eb: Fit, full: Fit, key: str) -> Quantity:
    """A unit that is all but tied with the limit or with its rival does not count as changed."""
    used = np.flatnonzero(has_data(eb) & (full.internal["sd"] > 0))
    flags, width = excluding(eb, full), eb.model.rows.width
    listed, changes, top = [used[flags.ours | flags.theirs]], [], 1
    if flags.changed.sum() >= max(1, CHANGED_SHARE * len(listed[0])):
        changes.append(
            f"{flags.ours.sum():,} clear of {flags.value}, against {flags.theirs.sum():,}: "
            + _names(eb, used[flags.changed])
        )
    for category, (sign, end) in product(np.unique(used % width), ((1, "top"), (-1, "bottom"))):
        rivals = used[used % width == category]
        top = min(_TOP, max(len(rivals) // 2, 1))
        ours, theirs = (sign * fit.internal["estimate"] for fit in (eb, full))
        chosen, best = (rivals[np.argsort(-v[rivals], kind="stable")[:top]] for v in (ours, theirs))
        missed = np.setdiff1d(best, chosen)
        lead = (theirs[missed] - theirs[chosen].min()) / full.internal["sd"][missed]
        listed.append(np.union1d(chosen, best))
        if len(missed := missed[lead > NOTICEABLE]):
            changes.append(f"a {end} {top} that lacks {_names(eb, missed)}")
    at = np.unique(np.concatenate(listed))
    widths = ((fit.internal["upper"] - fit.internal["lower"])[at].sum() for fit in (eb, full))
    note = "; ".join(changes[:2]) or f"no clear change in the flags, or the top and bottom {top}"
    return Quantity(
        float(np.abs(gaps_in_sds(eb, full))[at].max()),
        float(np.divide(*widths)),
        "full" if changes or not eb.converged else "empirical",
        f"{printable(key)} has {note}" if changes and key != ROWS else note,
    )


def _names(fit: Fit, rows: Positions) -> str:
    return listing([printable(fit.model.rows.name(row)) for row in rows], 3)


def as_table(quantities: Mapping[str, Quantity], settled: bool) -> pd.DataFrame:
    table = pd.DataFrame(quantities.values(), pd.Index(list(quantities), name="quantity"))
    return table if settled else table.assign(use="unsettled")


def lines(table: pd.DataFrame) -> list[tuple[str, str, str]]:
    """Each quantity's name, the advice, and the reason."""
    each = zip(table.index, table["use"], table["note"], strict=True)
    return [(printable(name), _ADVICE[use], note) for name, use, note in each]


def as_text(table: pd.DataFrame) -> str:
    rows = lines(table)
    first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
    return "\n".join(f"{name:<{first}}  {use:<{second}}  {note}" for name, use, note in rows)
