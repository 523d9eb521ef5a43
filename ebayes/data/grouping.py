"""The groups of one grouping factor, and the terms on which their effects act."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.bars import Bar
from ebayes.data.errors import unknown
from ebayes.data.expressions import column_named
from ebayes.data.formula import INTERCEPT, Terms, build_terms
from ebayes.data.rows import Rows
from ebayes.data.structures import Areas, Periods, read_periods
from ebayes.numerics.arrays import Array, Positions


@dataclass(frozen=True)
class Grouping:
    key: str
    factors: tuple[str, ...]
    labels: "pd.Index[Any]"
    codes: Positions
    """Each row's position in `labels`."""
    terms: tuple[Terms, ...]
    values: Array
    """Rows × terms."""
    blocks: tuple[range, ...]
    """The terms whose effects may be correlated."""
    structure: Areas | Periods | None = None
    """What ties its groups together, if they are areas or periods."""
    series: "Grouping | None" = None
    """For periods within groups, those groups."""

    @property
    def names(self) -> list[str]:
        return [name for terms in self.terms for name in terms.names]

    def for_rows(self, rows: Rows) -> "Grouping":
        """The known groups keep their positions, and new ones follow. Labels match as text too."""
        if self.structure is not None:
            return _placed(self, rows, self.series and self.series.for_rows(rows))
        codes, labels = group_codes(rows, self.factors)
        at = self.labels.get_indexer(labels) if labels.dtype == self.labels.dtype else None
        if at is None and (text := self.labels.astype(str)).is_unique:
            at = text.get_indexer(labels.astype(str))
        at = self.labels.astype(object).get_indexer(labels.astype(object)) if at is None else at
        fresh = labels[at < 0]
        at[at < 0] = len(self.labels) + np.arange(len(fresh))
        values = np.hstack([terms.matrix(rows) for terms in self.terms])
        labels = self.labels.append(fresh) if len(fresh) else self.labels
        return replace(self, labels=labels, codes=at[codes], values=values)


def group_codes(rows: Rows, factors: tuple[str, ...]) -> tuple[Positions, "pd.Index[Any]"]:
    """Each row's group, and the groups' labels in order of first appearance."""
    parts = []
    for name in factors:
        if column_named(name, rows.frame) is None:
            raise unknown("column", name, rows.frame.columns, rows.about("mean"))
        codes, labels = pd.factorize(rows.series("mean", name))
        rows.refuse(
            codes < 0,
            lambda _, name=name: f"the label in {name!r}, which groups the rows, is missing",  # type: ignore[misc]
            "Fill it in, or give such rows a label of their own.",
        )
        parts.append((codes, pd.Index(np.asarray(labels))))
    if len(parts) == 1:
        return parts[0]
    codes = crossed([codes for codes, _ in parts])
    first = first_rows(codes)
    texts = zip(*(labels[own[first]].tolist() for own, labels in parts), strict=True)
    return codes, pd.Index([":".join(map(str, text)) for text in texts])


def crossed(codes: list[Positions]) -> Positions:
    """A number for each combination that occurs."""
    found = codes[0]
    for more in codes[1:]:
        found = pd.factorize(found * (more.max() + 1) + more)[0]
    return found


def first_rows(codes: Positions, count: int = 0) -> Positions:
    """Of at least `count` groups. One without rows gets the first of all."""
    first = np.zeros(max(count, codes.max() + 1), np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def read_groupings(
    bars: list[Bar], rows: Rows, neighbours: Mapping[str, Any] | None = None
) -> tuple[Grouping, ...]:
    """Plain ones first, and of those the largest, which is the order of their elimination."""
    found = []
    for key in dict.fromkeys(bar.key for bar in bars if not bar.kind):
        own = [bar for bar in bars if bar.key == key]
        terms, matrices = zip(*(build_terms(f"~ {bar.slopes}", rows) for bar in own), strict=True)
        ends, blocks = np.cumsum([0, *(len(part.names) for part in terms)]).tolist(), []
        for bar, whole in zip(own, map(range, ends, ends[1:]), strict=False):
            blocks += [whole] if bar.correlated else [range(c, c + 1) for c in whole]
        codes, labels = group_codes(rows, own[0].factors)
        grouping = Grouping(
            key, own[0].factors, labels, codes, terms, np.hstack(matrices), (*blocks,)
        )
        names = grouping.names
        if not all(part.names for part in terms) or len(set(names)) < len(names):
            raise rows.error(
                f"The terms of `mean=` for {key} are empty, or name an effect twice. Give each "
                f"once; (0 + x | {key}) is a slope without an intercept."
            )
        limits.check(
            rows.about("mean"), len(names), limits.SLOPES, f"terms for {key}", "Use fewer."
        )
        found.append(grouping)
    found.sort(key=lambda own: -len(own.labels) * len(own.names))
    tied = {bar.key: bar for bar in bars if bar.kind}
    return (*found, *(_structured(bar, rows, neighbours) for bar in tied.values()))


def _structured(bar: Bar, rows: Rows, neighbours: Mapping[str, Any] | None) -> Grouping:
    series = read_groupings([Bar("1", bar.factors, True)], rows)[0] if bar.factors else None
    structure: Areas | Periods
    if bar.kind == "spatial":
        assert neighbours is not None
        structure = Areas(neighbours)
    else:
        structure = read_periods(bar.kind, bar.along, rows, _series_codes(rows, series))
    terms, factors, none = (INTERCEPT,), (*bar.factors, bar.along), np.empty(0, int)
    empty = Grouping(
        bar.key, factors, pd.Index([]), none, terms, 1.0 * none, (range(1),), structure
    )
    return _placed(empty, rows, series)


def _series_codes(rows: Rows, series: Grouping | None) -> Positions:
    return np.zeros(len(rows), np.intp) if series is None else series.codes


def _placed(level: Grouping, rows: Rows, series: Grouping | None) -> Grouping:
    assert level.structure is not None
    structure, codes = level.structure.placed(rows, _series_codes(rows, series))
    if isinstance(structure, Areas):
        labels = structure.labels
    else:
        labels = structure.clock.labels(structure.steps)
        if series is not None:
            labels = series.labels.astype(str)[structure.series] + ":" + labels.astype(str)
    values = np.ones((len(rows), 1))
    return replace(
        level, labels=labels, codes=codes, values=values, structure=structure, series=series
    )
