"""A fit of partitioned data. Each partition is an ordinary fit, made when it is needed."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core import display
from ebayes.core.frozen import frozen
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.core.priors import Prior
from ebayes.core.reading import new_rows, without_faint
from ebayes.core.result import Fit, Internal, heading
from ebayes.data.errors import InputError
from ebayes.data.partitions import Partitions
from ebayes.data.rows import Rows
from ebayes.fitting.passes import Passes, carrier, deferred
from ebayes.numerics.arrays import ALL, Array, Positions, Selection
from ebayes.posteriors.grouped import GroupedPosterior
from ebayes.posteriors.reconciled import Reconciled, Wrapped

ROW = "__row__"


@dataclass(frozen=True)
class Pieces:
    """The partitions' fits, whose rows are numbered through the whole table."""

    fits: Passes
    empty: pd.DataFrame
    """Their table, without rows."""
    divisions: list[int]
    """The first row of each partition that has any, and then the last row of all."""
    homes: Mapping[Hashable, int] | None = None
    """With `by=`, the rows have been shuffled, and this is the piece that holds each group.

    It is empty if they have been shuffled for their grouping terms.
    """

    def frame(self, task: Callable[[Fit], pd.DataFrame], **added: Any) -> Any:
        """One Dask DataFrame in input order. `added` has the types of any further columns."""
        import dask.dataframe as dd

        empty = self.empty.assign(**{name: np.empty(0, kind) for name, kind in added.items()})
        shuffled = self.homes is not None  # a task must not hold this object, with its client

        def table(fit: Fit) -> pd.DataFrame:
            piece_table = (
                task(fit).reindex(columns=empty.columns).set_axis(fit.model.rows.frame.index)
            )
            piece_table.attrs = {}
            return piece_table.assign(**{ROW: piece_table.index}) if shuffled else piece_table

        parts, options = self.fits.then(table).parts, {"verify_meta": False}
        if not shuffled:
            return dd.from_delayed(parts, empty, self.divisions, **options)
        frame = dd.from_delayed(parts, empty.assign(**{ROW: np.empty(0, int)}), **options)
        frame = frame.set_index(ROW, divisions=self.divisions, shuffle_method=self.fits.shuffle)
        # As plain tasks, the sort is out of the reach of Dask's rewriting of later selections.
        parts = frame.rename_axis(None).to_delayed()
        return dd.from_delayed(parts, empty, self.divisions, **options)

    def tables(self, frame: Any) -> Iterator[pd.DataFrame]:
        """The partitions of such a frame in turn."""
        return replace(self.fits, parts=frame.to_delayed()).in_turn("Estimating the units")


@dataclass(frozen=True)
class Scattered(Wrapped):
    """The groups' priors stay with their pieces, to which new `rows` are sent."""

    pieces: Pieces
    rows: Rows | None = None

    def for_rows(self, rows: Rows) -> Hierarchical:
        return replace(self, rows=rows)

    def summary(self, level: float) -> dict[str, Array]:
        rows, fits = self.rows, self.pieces.fits
        assert rows is not None
        columns = GroupedPosterior(rows, {}, self.inner, []).for_rows(rows).summary(level)
        assert rows.groups is not None
        assert self.pieces.homes is not None
        homes = self.pieces.homes
        home = np.r_[[*homes.values()], -1][rows.among([*homes], rows.groups, "group")]
        places = {int(k): np.flatnonzero(home == k) for k in np.unique(home[home >= 0])}
        tasks = [
            deferred(
                partial(_predicted, replace(rows.take(at), groups=rows.groups[at]), level),
                fits.parts[k],
            )
            for k, at in places.items()
        ]
        summaries = replace(fits, parts=tasks).computed("Predicting")
        for at, piece in zip(places.values(), summaries, strict=True):
            for name, values in piece.items():
                columns.setdefault(name, np.full(len(rows), np.nan))[at] = values
        return columns


def _predicted(rows: Rows, level: float, fit: Fit) -> dict[str, Array]:
    return fit.internal.posterior.for_rows(rows).summary(level)


@dataclass(frozen=True)
class Nested(Scattered):
    """Each new row goes to the piece that has its groups, if any has."""

    def summary(self, level: float) -> dict[str, Array]:
        assert self.rows is not None
        columns = self.inner.for_rows(self.rows).summary(level)
        columns = {name: np.array(values) for name, values in columns.items()}
        if not self.rows.without_effects:
            for at, own in self.pieces.fits.map(partial(_known, self.rows, level), "Predicting"):
                for name, values in own.items():
                    columns[name][at] = values
        return columns

    def averaged(self, rows: Rows, level: float) -> dict[str, Array]:
        return self.inner.for_rows(rows).averaged(rows, level)

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        raise InputError("Draws need all the groups in memory. Leave out `observation=`.")


def _known(rows: Rows, level: float, fit: Fit) -> tuple[Positions, dict[str, Array]]:
    pairs = zip(fit.model.design.levels, fit.model.for_rows(rows).design.levels, strict=True)
    at = np.flatnonzero(np.any([np.isin(new.codes, old.codes) for old, new in pairs], axis=0))
    return at, _predicted(rows.take(at), level, fit) if len(at) else {}


@dataclass(frozen=True, repr=False, eq=False)
class PartitionedFit(Fit):
    """A fit whose table stays in partitions."""

    head: Fit
    """All but the units: its model is a sample of the rows, under the prior of all together."""
    pieces: Pieces

    @classmethod
    def of(
        cls, head: Fit, pieces: Pieces, prior: Prior[Any], source: Partitions | None = None
    ) -> "PartitionedFit":
        model, posterior = light(head, prior).model, head.internal.posterior
        model.partitions = source or Partitions(pieces.frame(Fit.to_frame), {}, False)
        model.grouped, scattered = bool(pieces.homes), posterior
        if pieces.homes is not None:
            scattered = (Scattered if model.grouped else Nested)(posterior, pieces)
        fields = {name: getattr(head, name) for name in Fit.__dataclass_fields__}
        fields |= {"model": model, "internal": Internal(scattered, {}, head.internal.options)}
        return cls(**fields, head=head, pieces=pieces)

    def to_frame(self) -> Any:
        """A Dask DataFrame in input order. Nothing is computed until it is asked for."""
        return self.pieces.frame(Fit.to_frame)

    @cached_property
    def effects(self) -> Mapping[str, pd.DataFrame]:
        """Gathered from the pieces, in their order."""
        parts = self.pieces.fits.map(attrgetter("effects"), "Gathering the effects")
        return frozen(
            {k: pd.concat([part[k] for part in parts], ignore_index=True) for k in parts[0]}
        )

    def __getattribute__(self, name: str) -> Any:
        if name in ("units", "_repr_html_") or (name == "effects" and self.pieces.homes != {}):
            raise AttributeError(
                f"A fit of partitioned data has no {name}. Use `prior` and `to_frame()`, or fit "
                "data that are in memory."
            )
        return super().__getattribute__(name)

    def __repr__(self) -> str:
        return "\n".join(display.paragraph(line, "  ") for line in heading(self, warned=True))


def light(head: Fit, prior: Prior[Any]) -> Fit:
    """What each task needs of the head, with the kind of prior that the pieces have."""
    model = carrier(head.model).with_prior(prior)
    return replace(head, model=model, prior=frozen({}), diagnostics=frozen({}))


def in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """A shuffled partition, with its rows' numbers as its index again."""
    return frame.set_index(ROW).sort_index().rename_axis(None)


def model_of(like: Model, frame: pd.DataFrame) -> Model:
    return without_faint(like.for_rows(new_rows(like, frame, {})))


def piece(head: Fit, model: Model, posterior: Hierarchical) -> Fit:
    internal = Internal(posterior, posterior.summary(head.level), head.internal.options)
    return replace(head, model=model, internal=internal)


def under_one_prior(head: Fit, frame: pd.DataFrame) -> Fit:
    if head.model.design.levels:  # the piece has all the rows of its groups
        model, whole = model_of(head.model, frame), head.internal.posterior
        assert isinstance(whole, Reconciled)
        inner: Any = whole.inner
        inner = replace(inner, marginal=inner.marginal.on(model))
        return piece(head, model, Reconciled(inner, model.likelihood, head.level))
    rows = new_rows(head.model, frame, {})
    return piece(head, head.model.with_known_rows(rows), head.internal.posterior.for_rows(rows))
