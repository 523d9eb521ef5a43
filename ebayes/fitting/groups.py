"""A separate prior for each group."""

import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.core.workers import SERIAL, Workers, seeds
from ebayes.data.errors import InputError, counted, generator, listing
from ebayes.data.rows import Rows, split
from ebayes.numerics.arrays import Positions, Seed
from ebayes.posteriors.grouped import GroupedPosterior

S = TypeVar("S", bound=Solution)
_FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)


def solve_by_group(
    model: Model,
    solve: Callable[[Model, Seed], S],
    seed: Seed = None,
    workers: Workers = SERIAL,
    at_once: Callable[[list[Positions]], list[S | None]] | None = None,
    together: S | Exception | None = None,
) -> tuple[Solution, dict[Hashable, S]]:
    """One solution for all the rows, and the one that serves each group.

    `at_once` may solve many groups at once. A group that cannot be fitted, or is first met in
    `predict`, falls back on the prior of all the units `together`, fitted here unless given.
    """
    if model.rows.groups is None:
        solution = solve(model, seed)
        return solution, {None: solution}
    groups, (base,) = split(model.rows), seeds(generator(seed), 1)
    early = [None] * len(groups) if at_once is None else at_once(list(groups.values()))
    # This carries the description without the data.
    blank = model.with_known_rows(model.rows.take(np.arange(model.rows.width)))
    # A group's seed comes from its name, and so is the same wherever the group is fitted.
    items: list[Any] = [
        (solve, blank, model.rows.take(at), base << 32 | zlib.crc32(ascii(str(name)).encode()))
        for (name, at), solution in zip(groups.items(), early, strict=True)
        if solution is None
    ]
    if together is None:
        whole = model.with_rows(replace(model.rows, groups=None), model.design)
        items.append((solve, whole, None, base))
    solved = iter(workers.map(_attempt, items, "Fitting the groups"))
    results: list[Any] = [solution or next(solved) for solution in early]
    together = together or next(solved)
    by_group = {
        name: r for name, r in zip(groups, results, strict=True) if not isinstance(r, Exception)
    }
    failures = {name: r for name, r in zip(groups, results, strict=True) if name not in by_group}
    pooled, serving = None, by_group
    if not isinstance(together, Exception):
        pooled, serving = (
            together.posterior,
            {name: by_group.get(name, together) for name in groups},
        )
    elif failures:
        raise together

    posterior = GroupedPosterior.of(
        model.rows, {g: s.posterior for g, s in by_group.items()}, pooled
    )
    log_marginal = sum(s.log_marginal for s in by_group.values())
    if failures:
        _, rest, prior = posterior.parts[-1][1].plug_in()[0]
        log_marginal += float(rest.log_marginal(prior)[0]) if rest.model.informative.any() else 0.0
    return combined(posterior, serving, failures, log_marginal), serving


@dataclass(frozen=True, kw_only=True)
class GroupedSolution(Solution):
    serving: Mapping[Hashable, Solution]
    failures: Mapping[Hashable, Exception]


def combined(
    posterior: Hierarchical,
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
        if rows is None:
            return solve(model, seed)
        solution = solve(group := model.with_rows(rows), seed)
        return replace(solution, warnings=(*solution.warnings, *group.design.notes))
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
