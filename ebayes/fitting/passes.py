"""Passes over the partitions of a table, and a small model that stands for all of them."""

import pickle
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, compress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.method import Each
from ebayes.core.model import Model
from ebayes.core.progress import progress_bar
from ebayes.core.reading import new_rows, without_faint
from ebayes.core.workers import Workers
from ebayes.data import limits
from ebayes.data.basis import orthonormalizer
from ebayes.data.errors import InputError
from ebayes.data.expressions import folded
from ebayes.data.formula import build_terms, has_levels, is_formula, with_kinds
from ebayes.data.partitions import Partitions
from ebayes.numerics.arrays import Array, Positions
from ebayes.terms.design import Design, terms_alone

_SAMPLE = 20_000  # rows, from all partitions together


def deferred(task: Callable[..., Any], *parts: Any) -> Any:
    import dask

    # Behind a function, what the task holds is not taken apart in a search for other tasks.
    return dask.delayed(lambda *own: task(*own), pure=False)(*parts)


def default_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


@dataclass(frozen=True)
class Passes:
    """Dask's delayed objects, one for each partition, and where they are to be computed."""

    parts: list[Any]
    workers: Workers

    @property
    def _client(self) -> Any:
        return self.workers.client or default_client()

    @property
    def shuffle(self) -> str:
        """A shuffle on disk cannot be shared among a cluster's workers."""
        return "disk" if self._client is None else "tasks"

    def then(self, task: Callable[[Any], Any]) -> "Passes":
        return replace(self, parts=[deferred(task, part) for part in self.parts])

    def only(self, kept: Iterable[Any]) -> "Passes":
        return replace(self, parts=list(compress(self.parts, kept)))

    def map(self, task: Callable[[Any], Any], description: str) -> list[Any]:
        return self.then(task).computed(description)

    def computed(self, description: str) -> list[Any]:
        import dask
        from dask.callbacks import Callback

        if self._client is not None:
            return list(self.in_turn(description))
        keys = {part.key for part in self.parts}
        with progress_bar(self.workers.progress, len(keys)) as step:
            step(description)
            with Callback(posttask=lambda key, *_: key in keys and step(description)):
                options = {"scheduler": "threads", "num_workers": self.workers.jobs}
                return list(dask.compute(*self.parts, optimize_graph=False, **options))

    @contextmanager
    def held(self, description: str) -> Iterator["Passes"]:
        """The same parts, computed once for many passes. A cluster redoes any that it loses."""
        if self._client is not None:
            yield replace(self, parts=self._client.persist(self.parts))
            return
        with TemporaryDirectory() as folder:
            paths = [Path(folder, str(number)) for number in range(len(self.parts))]
            stores = (partial(_store, path) for path in paths)
            replace(self, parts=[*map(deferred, stores, self.parts)]).computed(description)
            yield replace(self, parts=[deferred(partial(_stored, path)) for path in paths])

    def in_turn(self, description: str) -> Iterator[Any]:
        """The results, which wait on disk or on the cluster, since each may need every part."""
        if self._client is None:
            with self.held(description) as stored:
                yield from (part.compute(scheduler="synchronous") for part in stored.parts)
            return
        futures = self._client.compute(self.parts)[::-1]
        with progress_bar(self.workers.progress, len(futures)) as step:
            while futures:
                step(description)
                yield futures.pop().result()


def _store(path: Path, result: Any) -> None:
    path.write_bytes(pickle.dumps(result))


def _stored(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def numbered(source: Partitions, workers: Workers) -> tuple[Passes, Positions]:
    """The partitions that have rows, numbered from zero; and the number at which each starts."""
    passes = Passes(source.frame.to_delayed(), workers)
    lengths = passes.map(len, "Counting the rows")
    starts = np.cumsum([0, *filter(None, lengths)])
    if not starts[-1]:
        raise InputError("There are no units. Give at least one row of data.")
    tasks = (partial(_numbered, start) for start in starts.tolist())
    return Passes([*map(deferred, tasks, passes.only(lengths).parts)], workers), starts


def _numbered(start: int, part: pd.DataFrame) -> pd.DataFrame:
    return part.set_axis(pd.RangeIndex(start, start + len(part)))


def stand_in(family: Any, source: Partitions, passes: Passes, size: int) -> Model:
    """The model of a sample that has every category, with the terms of the whole table."""
    arguments, mean = dict(source.arguments), source.arguments.get("mean")
    formula = str(mean) if is_formula(mean) else ""
    if learned := re.search(r"\b(center|scale|poly|bs|cr)\s*\(", formula):
        raise InputError(
            f"{learned[1]} in `mean=` needs all the data at once. For partitioned data, add its "
            "result as columns."
        )
    task = partial(_sampled, formula, max(1, size // _SAMPLE))
    sample = pd.concat(passes.map(task, "Sampling the rows"))
    formula = "" if has_levels(formula) else formula  # those keep the sample's basis
    arguments |= {"mean": "~ 1"} if formula else {}
    unit = arguments.pop("unit", None)
    model: Model = family(**arguments, data=sample)
    model.reusable = {**model.reusable, **({"unit": unit} if isinstance(unit, str) else {})}
    if formula.replace(" ", "") in ("", "~1"):
        return model
    model = model.with_rows(with_kinds(model.rows, formula, {}), model.design)
    model.formula, (terms, matrix) = formula, build_terms(formula, model.rows)
    identity = np.eye(len(terms.names))
    plain = Design(np.zeros(()), matrix, identity, terms.names, partial(terms_alone, terms))
    each = each_part(model.with_design(plain), passes)
    counts, triangles = zip(*each(_triangle), strict=True)
    stacked = np.vstack(triangles)
    to_coef = orthonormalizer(stacked, terms.names, model.rows, "mean")
    to_coef = to_coef * np.sqrt(sum(counts) / len(stacked))
    design = replace(plain, basis=matrix @ to_coef, to_coef=to_coef, notes=terms.notes)
    return model.with_design(design)


def _sampled(formula: str, step: int, part: pd.DataFrame) -> pd.DataFrame:
    chosen = np.arange(len(part)) % step == 0
    named = (name for name in part.columns if folded(str(name)) in folded(formula))
    few = [name for name in named if part[name].nunique() <= limits.FORMULA_COLUMNS]
    for name in few:
        chosen |= (part.groupby(name, observed=True).cumcount() < 5).to_numpy()
    if re.search(r"[:*/^]|%in%", formula):  # or a rare cell of an interaction would look empty
        for names in (chosen for order in (2, 3) for chosen in combinations(few, order)):
            firsts = ~part.duplicated(list(names)).to_numpy()
            chosen |= firsts & (firsts.sum() <= 2 * limits.FORMULA_COLUMNS)
    return part.iloc[np.flatnonzero(chosen)]


def _triangle(part: Model) -> tuple[int, Array]:
    basis = part.design.basis[part.informative]
    return len(basis), np.asarray(np.linalg.qr(basis, mode="r"), float)


def carrier(model: Model) -> Model:
    """The model with a single unit, which is light enough to send with every task."""
    return model.for_rows(model.rows.take(np.arange(1)))


def each_part(model: Model, passes: Passes) -> Each:
    """Applies a function to the model of each partition that has data, under this one's design."""

    def each(task: Callable[[Any], Any]) -> list[Any]:
        results = passes.map(partial(_applied, task, carrier(model)), "Summing over the partitions")
        return [result for result in results if result is not None]

    return each


def _applied(task: Callable[[Any], Any], model: Model, frame: pd.DataFrame) -> Any:
    part = without_faint(model.for_rows(new_rows(model, frame, {})))
    return task(part) if part.informative.any() else None
