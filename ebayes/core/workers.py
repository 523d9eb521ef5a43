"""Independent tasks, run here, on local cores or on a Dask cluster, with one progress bar."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from typing import Any, TypeVar

import numpy as np

from ebayes.core.progress import progress_bar
from ebayes.data.errors import InputError, check_count

T = TypeVar("T")
_MOST_TASKS = 200  # more items than this travel in batches
_MOST_ON_WINDOWS = 61  # processes that a pool can wait for there


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    client: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_count("jobs", self.jobs, 1)
        if self.client is not None and not hasattr(self.client, "submit"):
            raise InputError("`client=` is not a client. Give a dask.distributed.Client.")

    def map(self, task: Callable[[Any], T], items: Sequence[Any], description: str) -> list[T]:
        """The results in order. Each item carries its own seed, so workers cannot change them."""
        size = 1 + len(items) // _MOST_TASKS
        batches = [items[start : start + size] for start in range(0, len(items), size)]
        outcomes = []
        with progress_bar(self.progress if len(items) > 1 else False, len(batches)) as step:
            step(description)
            for results in self._results(partial(_each, task), batches):
                outcomes += results
                step(description)
        return outcomes

    def _results(self, task: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        if self.client is not None:
            # Each task holds all that it needs, so that Dask can redo those of a lost worker.
            futures = [self.client.submit(task, item, pure=False) for item in items]
            try:
                yield from (future.result() for future in futures)
            finally:
                for future in futures:
                    future.cancel()
        elif self.jobs == 1 or len(items) <= 1:
            yield from map(task, items)
        else:
            most = _MOST_ON_WINDOWS if sys.platform == "win32" else self.jobs
            pool = ProcessPoolExecutor(min(self.jobs, len(items), most), get_context("spawn"))
            try:
                yield from pool.map(task, items)
            except BrokenExecutor:
                raise InputError(
                    "A process for `jobs=` died. In a script, put the work under "
                    "`if __name__ == '__main__':`; if memory ran out, use fewer jobs."
                ) from None
            finally:
                pool.shutdown(cancel_futures=True)


def _each(task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    return [task(item) for item in items]


SERIAL = Workers(progress=False)


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    return [int(seed) for seed in rng.integers(1 << 63, size=count)]
