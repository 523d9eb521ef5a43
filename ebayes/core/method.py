"""A way to fit a prior: what it is given, and what it returns."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.numerics.arrays import Array, Positions

Each: TypeAlias = Callable[[Callable[[Model], Any]], list[Any]]
"""Applies a function to the model of each part of data that are not in memory."""


@dataclass(frozen=True)
class Settings:
    """The choices that every method takes."""

    level: float = 0.95
    adjusted: bool = True
    hyperprior: Any = "default"
    near: Any = None
    """A prior fitted to nearly the same data. A search may start there, and only there."""
    is_refit: bool = False
    """Whether only the package reads the result. Its checks may be skipped, and its prior wait."""


class MadeWhenRead(Mapping[Any, Any]):
    def __init__(self, make: Callable[[], Mapping[Any, Any]]) -> None:
        self.make = make
        self._made: Mapping[Any, Any] | None = None

    def made(self) -> Mapping[Any, Any]:
        if self._made is None:
            self._made = self.make()
        return self._made

    def __getitem__(self, key: Any) -> Any:
        return self.made()[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.made())

    def __len__(self) -> int:
        return len(self.made())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass(frozen=True)
class Solution:
    """A method's answer, before labels are attached."""

    posterior: Hierarchical
    prior: Mapping[Any, Any]
    log_marginal: float
    boundary: bool = False
    converged: bool = True
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    noise_columns: Mapping[str, Array] | None = None
    """Those of the summary that the fit's rows keep. With them, the others wait to be read."""


@dataclass(frozen=True)
class Method:
    """`solve` takes a marginal, `Settings` and its own keyword options.

    The next three are optional, and give the same answers in bulk.
    """

    solve: Callable[..., Solution]
    options: tuple[str, ...] = ()
    for_groups: Callable[[Model, Settings, list[Positions]], list[Solution | None]] | None = None
    """Many groups' solutions; None for each that is to be fitted on its own."""
    for_replicates: Callable[[Model, Array, Array, Mapping[str, Any]], Array | None] | None = None
    """The estimates for each row of simulated data and of its variances' scale, given options."""
    over_parts: Callable[[Model, Each], Marginal[Any]] | None = None
    """From a sample, a marginal that has the likelihood of all the parts."""

    by_importance: bool = False
    """Whether it is full Bayes by importance sampling, which can be slow, and can fail."""

    @classmethod
    def of(cls, solve: Callable[..., Solution], **bulk: Any) -> "Method":
        parameters = inspect.signature(solve).parameters.values()
        return cls(solve, tuple(p.name for p in parameters if p.kind is p.KEYWORD_ONLY), **bulk)
