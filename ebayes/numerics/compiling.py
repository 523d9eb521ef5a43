"""Numba, as every tuned kernel uses it. Importing this takes a moment, so it is done late."""

import gc
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from ebayes.numerics.arrays import Array
from ebayes.numerics.kernel_cache import keep_on_disk

F = TypeVar("F", bound=Callable[..., Any])

Unsigned: TypeAlias = NDArray[np.uint64]
"""Positions that Numba need not check for a sign, which halves the time of a sparse loop."""
ONE = np.uint64(1)
"""A plain 1 would make such a position a float."""

# Sums may be reordered, so that they use vector instructions. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


class _FewerCollections(event.Listener):  # type: ignore[misc]
    """The compiler makes millions of objects. A sixth of its time goes on finding garbage.

    So that is done less often while it runs, which it does in one thread at a time.
    """

    def __init__(self) -> None:
        self.thresholds: list[tuple[int, int, int]] = []

    def on_start(self, _: Any) -> None:
        self.thresholds.append(now := gc.get_threshold())
        gc.set_threshold(now[0] and max(now[0], 200_000), *now[1:])

    def on_end(self, _: Any) -> None:
        if self.thresholds:  # which it is not if this module was first imported in mid-run
            gc.set_threshold(*self.thresholds.pop())


event.register("numba:compile", _FewerCollections())


def compiled(function: F) -> F:
    kernel: F = numba.njit(function, no_cfunc_wrapper=True, **_OPTIONS)
    keep_on_disk(kernel, function)
    return kernel


def helper(function: F) -> F:
    """For a function that only kernels call, which saves compiling a way in from Python."""
    kernel: F = numba.njit(function, no_cfunc_wrapper=True, no_cpython_wrapper=True, **_OPTIONS)
    return kernel


def inlined(function: Callable[..., Any]) -> Any:
    """For a helper that is called in one place, or must be copied in to be quick."""
    return numba.njit(function, inline="always", **_OPTIONS)


def read_only(values: Array) -> Array:
    """Arrays of any layout and ownership as one type, for which a kernel is compiled once."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view
