"""Everything that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import xarray as xr

from ebayes.core.quiet import ignoring, without_new_filters

_NOTICES = (
    r"PyTensor could not link to a BLAS"  # the twins' few matrix products are tiny
    r"|.*np\.dot\(\) is faster on contiguous arrays"
    r"|Numba will use object mode to run IntegratedEffects"
)
_precision = threading.RLock()


@cache
def load() -> Any:
    """ArviZ, with PyMC imported too, and without their notices that do not concern our models."""
    logging.getLogger("pytensor.tensor.blas").setLevel(logging.ERROR)
    # ArviZ 0.23 announces version 1.
    with without_new_filters(), ignoring(category=FutureWarning), ignoring(_NOTICES):
        try:
            import arviz
        except FileNotFoundError:  # two processes raced to record that announcement
            import arviz
        import pymc  # noqa: F401

    return arviz


@contextmanager
def compiling() -> Iterator[None]:
    """Without the compilers' notices about speed."""
    load()
    with without_new_filters(), ignoring(_NOTICES):
        yield


@contextmanager
def in_double_precision() -> Iterator[None]:
    """For our own graphs, whatever PyTensor's `floatX`. That setting is the whole process's."""
    with compiling(), _precision:
        import pytensor

        with pytensor.config.change_flags(floatX="float64"):
            yield


@contextmanager
def without_compiler() -> Iterator[None]:
    """For graphs too cheap to be worth compiling. Even their constants would be folded in C."""
    with compiling(), _precision:
        import pytensor

        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            yield


def group(trace: Any, name: str) -> xr.Dataset:
    """One group of a trace, as a plain Dataset."""
    node: xr.DataTree | xr.Dataset = trace[name]
    return node.to_dataset() if isinstance(node, xr.DataTree) else node


def groups(trace: Any) -> dict[str, xr.Dataset]:
    names = trace.children if isinstance(trace, xr.DataTree) else trace.groups()
    return {name: group(trace, name) for name in names}


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """What the installed ArviZ expects: an InferenceData, or from version 1 a DataTree."""
    arviz = load()
    if arviz.__version__.startswith("0."):
        from ebayes.bayes.draws import Draws

        return Draws(**groups) if "log_likelihood" in groups else arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
