"""Array types and small tools."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Positions: TypeAlias = NDArray[np.intp]
Selection: TypeAlias = slice | Positions
Seed: TypeAlias = int | np.random.Generator | None

S = TypeVar("S")
T = TypeVar("T")

ALL = slice(None)
# Products take so many rows at a time. More would wake BLAS's threads, which spin against ours.
PRODUCT_ROWS = 8192


@lru_cache(16)
def ones(count: int) -> Array:
    """They take no memory, and cannot be changed."""
    return np.broadcast_to(1.0, count)


def blocks(size: int, width: int = 1, budget: int = 1 << 15) -> Iterator[slice]:
    """Cut `size` items, each `width` numbers wide, into slices that fit the processor's cache."""
    step = max(1, budget // max(1, width))
    for start in range(0, size, step):
        yield slice(start, min(start + step, size))


@cache
def keep_freed_memory() -> None:
    """Spares a search a fifth of its time, which goes on having the same pages cleared again.

    glibc hands freed memory back to the system, until it has seen a large block freed. From then
    on it keeps up to twice that size (see M_MMAP_THRESHOLD in mallopt(3)). This block is never
    touched, so it costs nothing, there or elsewhere.
    """
    np.empty(30 << 20, np.uint8)


def threaded(task: Callable[[S], T], parts: Iterable[S]) -> list[T]:
    """The results in order. Many parts are shared among the cores."""
    parts = list(parts)
    if len(parts) < 8:
        return [task(part) for part in parts]
    cores = min(os.cpu_count() or 1, 8)
    # Threads work far apart. Neighbours would both wait for the same pages of fresh memory.
    waiting = deque(sorted(range(len(parts)), key=lambda i: i * cores % len(parts)))
    results: dict[int, T] = {}

    def work() -> None:
        try:
            while True:
                try:
                    i = waiting.popleft()
                except IndexError:
                    return
                results[i] = task(parts[i])
        finally:
            waiting.clear()  # an error or Ctrl-C stops the other threads too

    with ThreadPoolExecutor(cores) as pool:
        try:
            others = [pool.submit(work) for _ in range(cores - 1)]
            work()
        finally:
            waiting.clear()
    for other in others:
        other.result()
    return [results[i] for i in range(len(parts))]


def matrix_root(cov: Array) -> Array:
    """An R with RR′ = cov, for a stack of covariances that may be singular."""
    sd = np.sqrt(np.maximum(np.einsum("...ii->...i", cov), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(cov / sd / sd.swapaxes(-1, -2))
    return np.asarray(sd * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])
