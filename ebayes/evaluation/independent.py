"""The sets of rows that are independent of each other, which a jackknife may leave out."""

from ebayes.core.model import Model
from ebayes.data.grouping import Grouping, is_nested


def outermost(model: Model) -> list[Grouping] | None:
    """The groupings that lie within no other; None if a map or a series ties all the rows."""
    groupings = [level.series if level.structure else level for level in model.design.levels]
    kept: list[Grouping] = []
    if any(grouping is None for grouping in groupings):
        return None
    for grouping in sorted(filter(None, groupings), key=lambda grouping: len(grouping.labels)):
        if not any(is_nested(grouping, outer) for outer in kept):
            kept.append(grouping)
    return kept
