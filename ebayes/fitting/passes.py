"""Passes over the partitions of a table, and a small model that stands for all of them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.method import Each
from ebayes.core.model import Model
from ebayes.core.reading import new_rows, without_faint
from ebayes.core.workers import Workers, progress_bar
from ebayes.data import limits
from ebayes.data.design import Design, orthonormalizer, terms_alone
from ebayes.data.errors import InputError
from ebayes.data.formula import build_terms, is_formula
from ebayes.data.partitions import Partitions, without_rows
from ebayes.numerics.arrays import Array, Positions

_SAMPLE = 20_000  # rows, from all partitions together


@dataclass(frozen=True)
class Passes:
    """Functions are applied to each partition, whose index numbers its rows in the whole table."""

    frame: Any
    workers: Workers

    def map(self, task: Callable[[pd.DataFrame], Any], description: str) -> list[Any]:
        import dask

        parts = [dask.delayed(task, pure=False)(part) for part in self.frame.to_delayed()]
        return self.computed(parts, description)

    def computed(self, parts: list[Any], description: str) -> list[Any]:
        import dask
        from dask.callbacks import Callback

        client = self.workers.client
        with progress_bar(self.workers.progress, len(parts)) as step:
            step(description)
            if client is None:
                keys = {part.key for part in parts}
                with Callback(posttask=lambda key, *_: key in keys and step(description)):
                    options = {"scheduler": "threads", "num_workers": self.workers.jobs}
                    return list(dask.compute(*parts, optimize_graph=False, **options))
            found = []
            for future in client.compute(parts):
                found.append(future.result())
                step(description)
            return found


def numbered(source: Partitions, workers: Workers) -> tuple[Passes, Positions]:
    """The table with its rows numbered from zero, and the number at which each partition starts."""
    lengths = Passes(source.frame, workers).map(len, "Counting the rows")
    starts = np.cumsum([0, *lengths])
    if not starts[-1]:
        raise InputError("There are no units. Give at least one row of data.")
    meta = without_rows(source.frame).reset_index(drop=True)
    frame = source.frame.map_partitions(_numbered, starts.tolist(), meta=meta, clear_divisions=True)
    return Passes(frame, workers), starts


def _numbered(part: pd.DataFrame, starts: list[int], partition_info: Any = None) -> pd.DataFrame:
    start = starts[partition_info["number"]]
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
    arguments |= {"mean": "~ 1"} if formula else {}
    unit = arguments.pop("unit", None)
    model: Model = family(**arguments, data=sample)
    model.reusable = {**model.reusable, **({"unit": unit} if isinstance(unit, str) else {})}
    if formula.replace(" ", "") in ("", "~1"):
        return model
    model.formula, (terms, matrix) = formula, build_terms(formula, model.rows)
    identity = np.eye(len(terms.names))
    plain = Design(np.zeros(()), matrix, identity, terms.names, partial(terms_alone, terms))
    each = each_part(model.with_design(plain), passes)
    counts, triangles = zip(*each(_triangle), strict=True)
    stacked = np.vstack(triangles)
    to_coef = orthonormalizer(stacked, terms.names, model.rows, "mean")
    to_coef = to_coef * np.sqrt(sum(counts) / len(stacked))
    return model.with_design(replace(plain, basis=matrix @ to_coef, to_coef=to_coef))


def _sampled(formula: str, step: int, part: pd.DataFrame) -> pd.DataFrame:
    chosen = np.arange(len(part)) % step == 0
    for name in part.columns:
        if str(name).casefold() in formula.casefold():
            few = part[name].nunique() <= limits.FORMULA_COLUMNS
            chosen |= few and (part.groupby(name, observed=True).cumcount() < 5).to_numpy()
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
        found = passes.map(partial(_applied, task, carrier(model)), "Summing over the partitions")
        return [result for result in found if result is not None]

    return each


def _applied(task: Callable[[Any], Any], model: Model, frame: pd.DataFrame) -> Any:
    if not len(frame):
        return None
    part = without_faint(model.for_rows(new_rows(model, frame, {})))
    return task(part) if part.informative.any() else None
