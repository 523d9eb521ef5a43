"""The sets of rows that are independent of each other, which a jackknife may leave out."""

from ebayes.core.model import Model
from ebayes.terms.placed import Placed


def outermost(model: Model) -> list[Placed] | None:
    """The groupings that lie within no other; None if a map or a series ties all the rows."""
    groupings = [
        level if level.is_plain else level.series
        for level in model.design.levels
        if not level.term.is_curve
    ]
    kept: list[Placed] = []
    if any(grouping is None for grouping in groupings):
        return None
    for grouping in sorted(filter(None, groupings), key=lambda grouping: len(grouping.labels)):
        if not any(grouping.is_within(outer) for outer in kept):
            kept.append(grouping)
    return kept
