"""Everything that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import logging
import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import xarray as xr


@cache
def load() -> Any:
    """ArviZ, with PyMC imported too, and without their notices that do not concern our models."""
    # The twins' few matrix products are tiny, so their speed does not matter.
    logging.getLogger("pytensor.tensor.blas").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
    warnings.filterwarnings("ignore", r".*np\.dot\(\) is faster on contiguous arrays")
    warnings.filterwarnings("ignore", "Numba will use object mode to run IntegratedEffects")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces version 1
        try:
            import arviz
        except FileNotFoundError:  # two processes raced to record that announcement
            import arviz
        import pymc  # noqa: F401

    return arviz


def group(trace: Any, name: str) -> xr.Dataset:
    """One group of a trace, as a plain Dataset."""
    found: xr.DataTree | xr.Dataset = trace[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def groups(trace: Any) -> dict[str, xr.Dataset]:
    names = trace.children if isinstance(trace, xr.DataTree) else trace.groups()
    return {name: group(trace, name) for name in names}


def pareto_k(log_weights: Any) -> float:
    """The shape of the upper tail of independent importance weights."""
    arviz = load()
    if arviz.__version__.startswith("0."):
        return float(arviz.psislw(log_weights.copy())[1])
    from arviz_stats.base import array_stats

    weights = np.exp(log_weights - log_weights.max())
    return float(array_stats.pareto_khat(weights[None], r_eff=1, tail="right"))


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """What the installed ArviZ expects: an InferenceData, or from version 1 a DataTree."""
    arviz = load()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
