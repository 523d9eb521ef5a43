"""The auxiliary parameters in a twin. Importing this loads PyMC.

Each block has its standard normal values, `…_raw`, and from those the values that users know.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from ebayes.bayes.styles import Style, named
from ebayes.bayes.twin import on_measured
from ebayes.core.auxiliary import Auxiliary, parts
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import NUMPY, log_normal


class Added(NamedTuple):
    psi: Any
    given: list[Any]
    """The likelihood's auxiliary values, for the rows that have data."""
    log_ratio: Any
    """That of each row's own variance to φ; None without a regression for it."""


def _name(block: Auxiliary) -> str:
    """`Fit.prior` measures such a block from the intercept, and the twin does not."""
    return f"centred_{block.name}" if block.is_location else block.name


def _dims(block: Auxiliary) -> tuple[str, ...]:
    return (f"{block.name}_term",) if block.matrix is not None or block.count > 1 else ()


def _coords(blocks: Sequence[Auxiliary]) -> dict[str, Any]:
    coords = {f"{block.name}_entry": list(range(block.size)) for block in blocks}
    terms = {block: list(getattr(block, "terms", range(1, block.count + 1))) for block in blocks}
    return coords | {dimension: terms[block] for block in blocks for dimension in _dims(block)}


def with_matrices(data: xr.Dataset, blocks: Sequence[Auxiliary]) -> xr.Dataset:
    regressions = (block for block in blocks if block.matrix is not None)
    matrices = {f"{b.name}_X": (("unit", *_dims(b)), b.matrix) for b in regressions}
    return data.assign_coords(_coords(blocks)).assign(matrices)


def add_auxiliary(blocks: Sequence[Auxiliary], style: Style, has_rows: bool) -> Added:
    """To the open model. Unless it `has_rows`, only ψ is of use."""
    twin, each, given, log_ratio = pm.modelcontext(None), [pt.zeros(0)], [], None
    for block in blocks:
        each.append(z := pm.Normal(f"{block.name}_raw", dims=named(f"{block.name}_entry")))
        dims = tuple(map(named, _dims(block))) or None
        if block.matrix is None:
            given += (values := block.values(pt, z))
            pm.Deterministic(_name(block), pt.stack(values) if dims else values[0], dims=dims)
            continue
        to_coef = style.number(
            f"{block.name}_step", np.array(block.values(NUMPY, np.eye(block.size)))
        )
        coef = pm.Deterministic(block.name, (to_coef * z).sum(axis=1), dims=dims)
        if has_rows:
            predictor = (twin[f"{block.name}_X"] * coef).sum(axis=1)
            given += [on_measured(predictor)] * (block.name == "zero")
            log_ratio = log_ratio if block.name == "zero" else predictor
    return Added(pt.concatenate(each), given, log_ratio)


def psi_of(blocks: Sequence[Auxiliary], raw: Mapping[str, Array], count: int) -> Array:
    return np.hstack([np.empty((count, 0)), *(raw[f"{block.name}_raw"] for block in blocks)])


def as_variables(blocks: Sequence[Auxiliary], psi: Array) -> xr.Dataset:
    draws = xr.Dataset(coords=_coords(blocks))
    for block, z in parts(blocks, psi):
        values = np.column_stack(block.values(NUMPY, z))
        draws[f"{block.name}_raw"] = ("sample", f"{block.name}_entry"), z
        draws[_name(block)] = ("sample", *_dims(block)), values if _dims(block) else values[:, 0]
    return draws


def log_densities(blocks: Sequence[Auxiliary], psi: Array) -> dict[str, Array]:
    return {f"{b.name}_raw": log_normal(z**2, 0).sum(axis=1) for b, z in parts(blocks, psi)}


def watched(blocks: Sequence[Auxiliary], psi: Array) -> dict[str, Array]:
    """The numbers whose chains are checked."""
    chains, coords = {}, _coords(blocks)
    for block, z in parts(blocks, psi):
        places = [f"[{term}]" for term in coords[_dims(block)[0]]] if _dims(block) else [""]
        for place, values in zip(places, block.values(NUMPY, z), strict=True):
            chains[_name(block) + place] = values
    return chains
