"""Numba, as every tuned kernel uses it. Importing this takes a moment, so it is done late."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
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


def compiled(function: F) -> F:
    kernel: F = numba.njit(function, no_cfunc_wrapper=True, **_OPTIONS)
    keep_on_disk(kernel, function)
    return kernel


def helper(function: F) -> F:
    """For a function that only kernels call. It is compiled once, however often they call it."""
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
