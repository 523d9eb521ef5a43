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
from ebayes.data.labels import factorized, positions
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
    parts: "tuple[pd.Index[Any], ...]" = ()
    """The fitted labels of each of the `factors`."""

    @property
    def names(self) -> list[str]:
        return [name for terms in self.terms for name in terms.names]

    def for_rows(self, rows: Rows) -> "Grouping":
        """The known groups keep their positions, and new ones follow."""
        if self.structure is not None:
            return _placed(self, rows, self.series and self.series.for_rows(rows))
        known = self.parts if len(self.factors) > 1 else (self.labels,)
        parts = [_among(rows, *own) for own in zip(self.factors, known, strict=True)]
        codes, labels = _combined(parts)
        if len(self.factors) > 1:
            at = positions(self.labels, labels)
            fresh = labels[at < 0]
            at[at < 0] = len(self.labels) + np.arange(len(fresh))
            codes, labels = at[codes], self.labels.append(fresh) if len(fresh) else self.labels
        values = np.hstack([terms.matrix(rows) for terms in self.terms])
        return replace(self, labels=labels, codes=codes, values=values)


Coded = tuple[Positions, "pd.Index[Any]"]
"""Each row's position among some labels, and those."""


def _labels_in(rows: Rows, name: str) -> "pd.Series[Any]":
    if column_named(name, rows.frame) is None:
        raise unknown("column", name, rows.frame.columns, rows.about("mean"))
    values = rows.series("mean", name)
    rows.refuse(
        values.isna().to_numpy(),
        lambda _: f"the label in {name!r}, which groups the rows, is missing",
        "Fill it in, or give such rows a label of their own.",
    )
    return values


def _coded(rows: Rows, name: str) -> Coded:
    """The labels are in order of first appearance."""
    if not rows.earlier:
        return factorized(_labels_in(rows, name))
    codes, labels = pd.factorize(_labels_in(rows, name))  # which kept 7 apart from "7"
    return codes, pd.Index(np.asarray(labels))


def _among(rows: Rows, name: str, known: "pd.Index[Any]") -> Coded:
    """Any new labels follow the `known`."""
    values = _labels_in(rows, name)
    codes = rows.among(known, values, f"group of {name}")
    if not (is_new := codes < 0).any():
        return codes, known
    more, fresh = factorized(values[is_new])
    codes[is_new] = len(known) + more
    return codes, known.append(fresh)


def group_codes(rows: Rows, factors: tuple[str, ...]) -> Coded:
    return _combined([_coded(rows, name) for name in factors])


def _combined(parts: list[Coded]) -> Coded:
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
        slopes = (build_terms(f"~ {bar.slopes}", rows, full_rank=False) for bar in own)
        terms, matrices = zip(*slopes, strict=True)
        ends, blocks = np.cumsum([0, *(len(part.names) for part in terms)]).tolist(), []
        for bar, whole in zip(own, map(range, ends, ends[1:]), strict=False):
            blocks += [whole] if bar.correlated else [range(c, c + 1) for c in whole]
        parts = [_coded(rows, name) for name in own[0].factors]
        (codes, labels), values = _combined(parts), np.hstack(matrices)
        known = tuple(labels for _, labels in parts)
        grouping = Grouping(
            key, own[0].factors, labels, codes, terms, values, (*blocks,), parts=known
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
        labels = structure.clock.labels(np.nan_to_num(structure.steps))
        if series is not None:
            times = labels.astype(str).where(structure.shown, "other periods")
            labels = series.labels.astype(str)[structure.series] + ":" + times
    values = np.ones((len(rows), 1))
    return replace(
        level, labels=labels, codes=codes, values=values, structure=structure, series=series
    )


def is_nested(inner: Grouping, outer: Grouping) -> bool:
    """Whether all the rows of each inner group are in one outer group."""
    first = first_rows(inner.codes, len(inner.labels))[inner.codes]
    return bool(np.array_equal(outer.codes[first], outer.codes))
