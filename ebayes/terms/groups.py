"""(x | g): for each group, independent normal effects on an intercept and on any slopes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.bars import Bar
from ebayes.data.codes import crossed, first_rows
from ebayes.data.errors import unknown
from ebayes.data.expressions import column_named
from ebayes.data.formula import INTERCEPT, Terms, build_terms
from ebayes.data.labels import factorized, positions
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Mask, Positions
from ebayes.terms.placed import BaseTerm, Placed

Coded = tuple[Positions, "pd.Index[Any]"]
"""Each row's position among some labels, and those."""


@dataclass(eq=False)
class Groups(BaseTerm):
    calls, is_plain = ("",), True  # a bar in brackets has no name before it

    key: str
    factors: tuple[str, ...]
    labels: "pd.Index[Any]"
    parts: "tuple[pd.Index[Any], ...]" = ()
    slopes: tuple[Terms, ...] = (INTERCEPT,)
    blocks: tuple[range, ...] = (range(1),)

    @classmethod
    def read(cls, bars: list[Bar], rows: Rows, options: Mapping[str, Any]) -> Placed:
        key, factors = bars[0].key, bars[0].factors
        built = (build_terms(f"~ {bar.slopes}", rows, full_rank=False) for bar in bars)
        slopes, matrices = zip(*built, strict=True)
        ends, blocks = [0, *accumulate(len(terms.names) for terms in slopes)], []
        for bar, whole in zip(bars, map(range, ends, ends[1:]), strict=False):
            blocks += [whole] if bar.correlated else [range(c, c + 1) for c in whole]
        parts = [_coded(rows, name) for name in factors]
        codes, labels = _combined(parts)
        term = cls(key, factors, labels, tuple(known for _, known in parts), slopes, (*blocks,))
        placed = Placed(term, codes, matrices[0] if len(bars) == 1 else np.hstack(matrices))
        names = placed.names
        if not all(terms.names for terms in slopes) or len(set(names)) < len(names):
            raise rows.error(
                f"The terms of `mean=` for {key} are empty, or name an effect twice. Give each "
                f"once; (0 + x | {key}) is a slope without an intercept."
            )
        what = f"terms for {key}"
        limits.check(rows.about("mean"), len(names), limits.SLOPES, what, "Use fewer.")
        return placed

    def place(self, rows: Rows) -> Placed:
        known = self.parts if len(self.factors) > 1 else (self.labels,)
        parts = [_among(rows, *factor) for factor in zip(self.factors, known, strict=True)]
        codes, labels = _combined(parts)
        if len(self.factors) > 1:
            at = positions(self.labels, labels)
            fresh = labels[at < 0]
            at[at < 0] = len(self.labels) + np.arange(len(fresh))
            codes, labels = at[codes], self.labels.append(fresh) if len(fresh) else self.labels
        values = np.hstack([terms.matrix(rows) for terms in self.slopes])
        return Placed(replace(self, labels=labels), codes, values)

    def equation(self, effect: str) -> str:
        words = (
            f"{effect} ~ Normal(0, τ²) in each of {len(self.labels):,} groups, with a τ of its own"
        )
        if self.blocks[-1].stop > 1:
            words += " for each term"
        if any(len(block) > 1 for block in self.blocks):
            words += ", and correlations"
        return words


def _labels_in(rows: Rows, name: str) -> "pd.Series[Any]":
    if column_named(name, rows.frame) is None:
        raise unknown("column", name, rows.frame.columns, rows.about("mean"))
    return rows.series("mean", name)


def _refuse_missing(rows: Rows, name: str, is_missing: Mask) -> None:
    rows.refuse(
        is_missing,
        lambda _: f"the label in {name!r}, which groups the rows, is missing",
        "Fill it in, or give such rows a label of their own.",
    )


def _coded(rows: Rows, name: str) -> Coded:
    """The labels are in order of first appearance."""
    if not rows.earlier:
        codes, labels = factorized(_labels_in(rows, name))
    else:
        codes, distinct = pd.factorize(_labels_in(rows, name))  # which kept 7 apart from "7"
        labels = pd.Index(np.asarray(distinct))
    _refuse_missing(rows, name, codes < 0)
    return codes, labels


def _among(rows: Rows, name: str, known: "pd.Index[Any]") -> Coded:
    """Any new labels follow the `known`."""
    values = _labels_in(rows, name)
    _refuse_missing(rows, name, pd.isna(values.array))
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
    texts = zip(*(labels[part[first]].tolist() for part, labels in parts), strict=True)
    return codes, pd.Index([":".join(map(str, text)) for text in texts])
