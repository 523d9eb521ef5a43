"""The posterior of units whose groups have a prior each."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, Level, PlugIn
from ebayes.data.errors import InputError, listing
from ebayes.data.rows import Rows, split
from ebayes.numerics.arrays import ALL, Array, Mask, Positions, Selection
from ebayes.posteriors.reconciled import Reconciled, Wrapped


class Stack(Hierarchical):
    """The posterior of many groups as one. `codes` numbers each row's group."""

    model: Model
    codes: Positions

    @abstractmethod
    def member(self, group: int) -> Hierarchical: ...

    @abstractmethod
    def for_members(self, rows: Rows, codes: Positions) -> "Stack":
        """For new rows of these groups."""

    def for_rows(self, rows: Rows) -> Hierarchical:
        raise InputError("New rows are placed by their groups. Use the whole fit.")


@dataclass(frozen=True, eq=False)
class Together:
    """A stack, the positions of its rows, and for each group whether its intervals are capped."""

    stack: Stack
    at: Positions
    capped: Mask
    level: float

    def reconciled(self, stack: Stack) -> Hierarchical:
        return Reconciled(stack, stack.model.likelihood, self.level, self.capped[stack.codes])


class Member(Wrapped):
    """One group of a stack, whose own posterior is made when it is needed."""

    def __init__(self, together: Together, number: int) -> None:
        self.together, self.number = together, number

    @cached_property
    def inner(self) -> Hierarchical:
        together, alone = self.together, self.together.stack.member(self.number)
        likelihood = alone.plug_in()[0][1].model.likelihood
        return Reconciled(alone, likelihood, together.level, bool(together.capped[self.number]))


@dataclass(frozen=True)
class GroupedPosterior(Hierarchical):
    """`own` holds the groups that have their own prior; `pooled` serves every other."""

    rows: Rows
    own: Mapping[Hashable, Hierarchical]
    pooled: Hierarchical | None
    parts: list[tuple[Positions, Hierarchical]]

    @classmethod
    def of(
        cls, rows: Rows, by_group: Mapping[Hashable, Hierarchical], pooled: Hierarchical | None
    ) -> "GroupedPosterior":
        groups = split(rows)
        parts = [(groups[g], p) for g, p in by_group.items() if p.together is None]
        stacks = dict.fromkeys(p.together for p in by_group.values() if p.together is not None)
        parts += [(together.at, together.reconciled(together.stack)) for together in stacks]
        return _with_rest(cls(rows, by_group, pooled, parts))

    def for_rows(self, rows: Rows) -> "GroupedPosterior":
        if rows.groups is None:
            raise rows.error("The fit has a prior for each group. Give `by=` for these units too.")
        known = [*self.own]
        if not rows.groups.isin(known).all():  # they may be the fit's, as another type
            at = rows.among(known, rows.groups, "group").tolist()
            named = [known[j] if j >= 0 else g for j, g in zip(at, rows.groups, strict=True)]
            rows = replace(rows, groups=pd.Index(named, tupleize_cols=False))
        parts, stacks = [], dict[Together, dict[int, Positions]]()
        for name, at in split(rows).items():
            if (part := self.own.get(name)) is not None and part.together is not None:
                stacks.setdefault(part.together, {})[part.number] = at
            elif part is not None:
                parts.append((at, part.for_rows(rows.take(at))))
        for together, members in stacks.items():
            at, sizes = np.concatenate([*members.values()]), [*map(len, members.values())]
            stack = together.stack.for_members(rows.take(at), np.repeat([*members], sizes))
            parts.append((at, together.reconciled(stack)))
        return _with_rest(replace(self, rows=rows, parts=parts))

    def fallback(self) -> Any:
        assert self.rows.groups is not None
        return ~self.rows.groups.isin(list(self.own))

    def summary(self, level: float) -> dict[str, Array]:
        columns: dict[str, Array] = {}
        for at, part in self.parts:
            for name, values in part.summary(level).items():
                if name not in columns:
                    columns[name] = np.full(len(self.rows), np.nan)
                columns[name][at] = values
        return {**columns, "fallback": self.fallback()}

    def plug_in(self) -> PlugIn:
        return [
            (at[inside], marginal, prior)
            for at, part in self.parts
            for inside, marginal, prior in part.plug_in()
        ]

    def for_checks(self) -> PlugIn:
        return [
            (at[inside], marginal, prior)
            for at, part in self.parts
            for inside, marginal, prior in part.for_checks()
        ]

    def levels(self) -> dict[str, Level]:
        by_part = [(at, part.levels()) for at, part in self.parts]
        return {
            key: _joined(self.rows, [(at, levels[key]) for at, levels in by_part])
            for key in by_part[0][1]
        }

    def about_spike(self, values: Array) -> Array | None:
        sides = np.full((2, len(values)), np.nan)
        for at, part in self.parts:
            if (own := part.about_spike(values[at])) is not None:
                sides[:, at] = own
        return sides

    def center(self) -> Array:
        center = np.empty(len(self.rows))
        for at, part in self.parts:
            center[at] = part.center()
        return center

    def cdf(self, values: Array) -> Array:
        chances = np.empty(len(values))
        for at, part in self.parts:
            chances[at] = part.cdf(values[at])
        return chances

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        wanted = pd.Index(np.arange(len(self.rows))[units])
        draws = np.empty((count, len(wanted)))
        for at, part in self.parts:
            column = wanted.get_indexer(pd.Index(at))
            inside = np.flatnonzero(column >= 0)
            if len(inside):
                draws[:, column[inside]] = part.draw(count, rng, inside)
        return draws


def _with_rest(grouped: GroupedPosterior) -> GroupedPosterior:
    """With a part for the rows whose groups have no prior of their own."""
    if len(rest := np.flatnonzero(grouped.fallback())):
        if grouped.pooled is None:
            raise InputError(
                f"{grouped.rows.place(rest[0])}: the fit has no prior for this group. "
                f"Use one of: {listing(grouped.own)}."
            )
        grouped.parts.append((rest, grouped.pooled.for_rows(grouped.rows.take(rest))))
    return grouped


def _joined(whole: Rows, parts: list[tuple[Positions, Level]]) -> Level:
    assert whole.groups is not None
    levels, first = (
        [level for _, level in parts],
        np.concatenate([at[level.first] for at, level in parts]),
    )
    one, *others = (level.model.rows for level in levels)
    if any(rows.category_names() != one.category_names() for rows in others):
        raise whole.error("The groups of `by=` have different slopes. Fit each group on its own.")
    columns = {k: np.concatenate([part.columns[k] for part in (one, *others)]) for k in one.columns}
    labels, groups = (
        one.labels.append([part.labels for part in others]),
        whole.groups[first].repeat(one.width),
    )
    rows = replace(
        one,
        frame=pd.DataFrame(index=range(len(labels))),
        labels=labels,
        columns=columns,
        groups=groups,
    )
    places = np.split(
        np.arange(len(labels)), np.cumsum([len(level.model) for level in levels])[:-1]
    )
    shares = [(at, level.posterior) for at, level in zip(places, levels, strict=True)]
    posterior = GroupedPosterior(
        rows, {g: p for at, p in shares for g in groups[at].unique()}, None, shares
    )
    sizes = np.concatenate([level.sizes for level in levels])
    return Level(levels[0].model.with_known_rows(rows), posterior, sizes, first)


def posterior_of(posterior: Hierarchical, group: Hashable) -> Hierarchical:
    """The part of a posterior that serves one group."""
    whole = posterior.inner if isinstance(posterior, Reconciled) else posterior
    if not isinstance(whole, GroupedPosterior):
        return posterior
    part = whole.own.get(group, whole.pooled)
    assert part is not None
    return part
