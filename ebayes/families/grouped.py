"""A separate prior for each group."""

import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ebayes.core.arrays import ALL, Array, Positions, Seed, Selection
from ebayes.core.errors import InputError, counted, generator, listing
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior, Solution
from ebayes.core.workers import SERIAL, Workers, seeds

S = TypeVar("S", bound=Solution)
_FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)


def split(rows: Rows) -> dict[Hashable, Positions]:
    """Each group's positions, in order of first appearance; without groups, all under None."""
    if rows.groups is None:
        return {None: np.arange(len(rows))}
    codes, names = rows.groups.factorize()
    order = np.argsort(codes.astype(np.min_scalar_type(len(names))), kind="stable")
    parts = (order[start:stop] for start, stop in pairwise([0, *np.bincount(codes).cumsum()]))
    return dict(zip(names.tolist(), parts, strict=True))


@dataclass(frozen=True)
class GroupedPosterior(Posterior):
    """`own` holds the groups that have their own prior; `pooled` serves every other."""

    rows: Rows
    own: Mapping[Hashable, Posterior]
    pooled: Posterior | None
    parts: tuple[tuple[Positions, Posterior], ...] = ()

    @classmethod
    def of(
        cls, rows: Rows, own: Mapping[Hashable, Posterior], pooled: Posterior | None
    ) -> "GroupedPosterior":
        groups = split(rows)
        return cls(rows, own, pooled)._with_parts(rows, [(groups[g], p) for g, p in own.items()])

    def for_rows(self, rows: Rows) -> "GroupedPosterior":
        if rows.groups is None:
            raise rows.error("The fit has a prior for each group. Give `by=` for these units too.")
        # A saved fit may hold a label as text only, and a file's labels are text.
        as_text = {str(name): name for name in self.own}
        codes, names = rows.groups.factorize()
        if any(name not in self.own and str(name) in as_text for name in names):
            own = [name if name in self.own else as_text.get(str(name), name) for name in names]
            rows = replace(rows, groups=pd.Index(own, tupleize_cols=False)[codes])
        groups = split(rows)
        known = {name: at for name, at in groups.items() if name in self.own}
        parts = [(at, self.own[name].for_rows(rows.take(at))) for name, at in known.items()]
        return self._with_parts(rows, parts)

    def _with_parts(
        self, rows: Rows, parts: list[tuple[Positions, Posterior]]
    ) -> "GroupedPosterior":
        grouped = replace(self, rows=rows)
        rest = np.flatnonzero(grouped._fallback())
        if len(rest):
            if self.pooled is None:
                raise InputError(
                    f"{rows.place(rest[0])}: the fit has no prior for this group. "
                    f"Use one of: {listing(self.own)}."
                )
            parts = [*parts, (rest, self.pooled.for_rows(rows.take(rest)))]
        return replace(grouped, parts=tuple(parts))

    def _fallback(self) -> Any:
        assert self.rows.groups is not None
        return ~self.rows.groups.isin(list(self.own))

    def summary(self, level: float) -> dict[str, Array]:
        columns: dict[str, Array] = {}
        for at, part in self.parts:
            for name, values in part.summary(level).items():
                if name not in columns:
                    columns[name] = np.full(len(self.rows), np.nan)
                columns[name][at] = values
        return {**columns, "fallback": self._fallback()}

    def plug_in(self) -> list[tuple[Positions, Model, Priors]]:
        return [
            (at[inside], model, prior)
            for at, part in self.parts
            for inside, model, prior in part.plug_in()
        ]

    def center(self) -> Array:
        center = np.empty(len(self.rows))
        for at, part in self.parts:
            center[at] = part.center()
        return center

    def cdf(self, values: Array) -> Array:
        found = np.empty(len(values))
        for at, part in self.parts:
            found[at] = part.cdf(values[at])
        return found

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        wanted = pd.Index(np.arange(len(self.rows))[units])
        draws = np.empty((count, len(wanted)))
        for at, part in self.parts:
            column = wanted.get_indexer(pd.Index(at))
            inside = np.flatnonzero(column >= 0)
            if len(inside):
                draws[:, column[inside]] = part.draw(count, rng, inside)
        return draws


def posterior_of(posterior: Posterior, group: Hashable) -> Posterior:
    """The part of a posterior that serves one group."""
    if not isinstance(posterior, GroupedPosterior):
        return posterior
    part = posterior.own.get(group, posterior.pooled)
    assert part is not None
    return part


def solve_by_group(
    model: Model,
    solve: Callable[[Model, Seed], S],
    seed: Seed = None,
    workers: Workers = SERIAL,
    sweep: Callable[[list[Positions]], list[S | None]] | None = None,
    together: S | Exception | None = None,
) -> tuple[Solution, dict[Hashable, S]]:
    """One solution for all the rows, and the one that serves each group.

    `sweep` may solve many groups at once. A group that cannot be fitted, or is first met in
    `predict`, falls back on the prior of all the units `together`, fitted here unless given.
    """
    if model.rows.groups is None:
        solution = solve(model, seed)
        return solution, {None: solution}
    groups, (base,) = split(model.rows), seeds(generator(seed), 1)
    swept = [None] * len(groups) if sweep is None else sweep(list(groups.values()))
    blank = model.marginals(np.arange(model.rows.width))  # carries the description without the data
    # A group's seed comes from its name, and so is the same wherever the group is fitted.
    items: list[Any] = [
        (solve, blank, model.rows.take(at), base << 32 | zlib.crc32(ascii(str(name)).encode()))
        for (name, at), found in zip(groups.items(), swept, strict=True)
        if found is None
    ]
    if together is None:
        whole = model.with_rows(replace(model.rows, groups=None), model.design)
        items.append((solve, whole, None, base))
    solved = iter(workers.map(_attempt, items, "Fitting the groups"))
    results: list[Any] = [found or next(solved) for found in swept]
    together = together or next(solved)
    own = {name: r for name, r in zip(groups, results, strict=True) if not isinstance(r, Exception)}
    failures = {name: r for name, r in zip(groups, results, strict=True) if name not in own}
    pooled, serving = None, own
    if not isinstance(together, Exception):
        pooled, serving = together.posterior, {name: own.get(name, together) for name in groups}
    elif failures:
        raise together

    posterior = GroupedPosterior.of(model.rows, {g: s.posterior for g, s in own.items()}, pooled)
    log_marginal = sum(s.log_marginal for s in own.values())
    if failures:
        _, rest, prior = posterior.parts[-1][1].plug_in()[0]
        log_marginal += float(rest.log_marginal(prior)[0]) if rest.informative.any() else 0.0
    return combined(posterior, serving, failures, log_marginal), serving


@dataclass(frozen=True, kw_only=True)
class GroupedSolution(Solution):
    serving: Mapping[Hashable, Solution]
    failures: Mapping[Hashable, Exception]


def combined(
    posterior: Posterior,
    serving: Mapping[Hashable, Solution],
    failures: Mapping[Hashable, Exception],
    log_marginal: float,
) -> Solution:
    diagnostics = {name: s.diagnostics for name, s in serving.items() if s.diagnostics}
    return GroupedSolution(
        posterior,
        prior={name: s.prior for name, s in serving.items()},
        log_marginal=log_marginal,
        boundary=any(s.boundary for s in serving.values()),
        converged=all(s.converged for s in serving.values()),
        warnings=_warnings(serving, failures),
        diagnostics={"groups": diagnostics} if diagnostics else {},
        serving=serving,
        failures=failures,
    )


def _attempt(item: tuple[Callable[[Model, Seed], Any], Model, Rows | None, int]) -> Any:
    """A solution, or the reason why there is none."""
    solve, model, rows, seed = item
    try:
        return solve(model if rows is None else model.with_rows(rows), seed)
    except _FAILURES as error:
        return error


def _warnings(
    serving: Mapping[Hashable, Solution], failures: Mapping[Hashable, Exception]
) -> tuple[str, ...]:
    """Each distinct warning once, with the groups that it is about."""
    about: dict[str, list[Hashable]] = {}
    for name, solution in serving.items():
        for text in solution.warnings:
            about.setdefault(text, []).append(name)
    notes = [f"In {_groups(names)}: {text}" for text, names in about.items()]
    if failures:
        name, error = next(iter(failures.items()))
        notes.insert(
            0,
            f"No separate prior could be fitted in {_groups(list(failures))}. Those rows use the "
            "prior of all units together, and are marked in the column fallback. "
            f"In {name}: {error}",
        )
    return tuple(notes)


def _groups(names: list[Hashable]) -> str:
    return f"{counted(len(names), 'group')} ({listing(names, most=5)})"
