"""The priors by name. Their formulas take NumPy or PyTensor as `xp`, so the twins share them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebayes.core.arrays import Array

_STEP = 0.25
"""Laplace's and Student's laws are normal ones with a random variance. The trapezoid rule in log
variance, with this step, gives their marginal density to about six digits."""
_MOST_OWN = 400


@dataclass(frozen=True)
class Shape:
    """A prior whose components' variances are centred on the mean."""

    components: Callable[[Any, Any, Any, Any], tuple[Any, Any]]
    """Log shares, up to a constant, and variances; from xp, a grid, a scale and u in (0, 1)."""
    other: str
    of_unit: Callable[[Any], Any]
    """The second parameter, from u."""


def _point_normal(xp: Any, grid: Any, scale: Any, u: Any) -> tuple[Any, Any]:
    return xp.log(xp.stack([u, 1 - u])), np.array([0.0, 1.0]) * scale**2


def _point_laplace(xp: Any, grid: Any, scale: Any, u: Any) -> tuple[Any, Any]:
    """The variance is exponential. The grid's first point also stands for all below it."""
    ratio = grid / (2 * scale**2)
    slab = xp.log(ratio) - ratio - np.log(-np.expm1(-_STEP)) * (grid <= grid[0])
    slab = slab - xp.log(xp.exp(slab).sum()) + xp.log1p(-u)
    return xp.concatenate([xp.log(xp.stack([u])), slab]), xp.concatenate([np.zeros(1), grid])


def _df(u: Any) -> Any:
    return 2.1 * (50 / 2.1) ** u


def _student_t(xp: Any, grid: Any, scale: Any, u: Any) -> tuple[Any, Any]:
    """The precision is gamma."""
    ratio = scale**2 / grid
    return _df(u) / 2 * (xp.log(ratio) - ratio + 1), grid


PARAMETRIC = {
    "point-normal": Shape(_point_normal, "null_share", lambda u: u),
    "point-laplace": Shape(_point_laplace, "null_share", lambda u: u),
    "student-t": Shape(_student_t, "df", _df),
}


def scale_range(residual: Array, se: Array) -> tuple[float, float]:
    return 0.03 * float(np.quantile(se, 0.05)), 3 * float(
        np.hypot(residual, se.min()).max() + np.median(se)
    )


def fine_variances(residual: Array, se: Array) -> Array:
    low, high = scale_range(residual, se)
    return np.asarray((low / 10) ** 2 * np.exp(np.arange(0, 2 * np.log(300 * high / low), _STEP)))


def coarse_variances(residual: Array, se: Array) -> Array:
    """Zero, then sds that grow by √2, as in Stephens (2017)."""
    low, high = scale_range(residual, se)
    return np.asarray(np.r_[0, (3 * low) ** 2 * 2.0 ** np.arange(2 * np.log2(high / low / 3))])


def atoms(residual: Array, se: Array) -> tuple[Array, Array]:
    """The places of `npmle`'s components, in order, and their variances.

    They are the points of an even lattice, and points of their own for the units that are too
    precise for it. Where those units are too many, overlapping bumps take the place of their
    points, so that none of them is drawn to a point that its data rule out.
    """
    size = len(residual)
    most = int(np.clip(min(20 + 4 * size**0.5, 1e8 / size), 50, 300))
    lattice, step = _lattice(residual, se, most)
    if se.min() >= step:
        return lattice, np.zeros(len(lattice))
    sharp, room = se < 2.5 * step, min(_MOST_OWN, 20_000_000 // size)
    own, width = None, None
    for offsets in ([0, -0.5, 0.5], [0]) if sharp.sum() < 20 * room else ():
        # The points beside a unit let it share an atom with a neighbour.
        near = residual[sharp] + np.outer(offsets, se[sharp])
        if (own := _thinned(near.ravel(), np.tile(se[sharp], len(offsets)), room)) is not None:
            break
    if own is None:
        count = int(np.clip(2 * sharp.sum() ** 0.4, 20, most // 2))
        own = np.unique(np.quantile(residual[sharp], np.linspace(0, 1, count), method="nearest"))
        gaps = np.r_[0, np.diff(own), 0]
        width = np.maximum(gaps[:-1], gaps[1:]) ** 2 / 2
        lattice = lattice if not sharp.all() else np.empty(0)
    places = np.r_[lattice, own]
    variances = np.r_[0 * lattice, 0 * own if width is None else width]
    order = np.argsort(places, kind="stable")
    return places[order], variances[order]


def _thinned(residual: Array, se: Array, most: int) -> Array | None:
    """Points at the units, the most precise first, until each unit is near one; if so few do."""
    found: list[float] = []
    while len(residual) and len(found) < most:
        found.append(residual[se.argmin()])
        left = np.abs(residual - found[-1]) > se / 5
        residual, se = residual[left], se[left]
    return None if len(residual) else np.array(found)


def _lattice(residual: Array, se: Array, most: int) -> tuple[Array, float]:
    """Even points, without those that are far from every unit; and their step."""
    low, high, step = residual.min(), residual.max(), float(np.quantile(se, 0.1)) / 5
    if high == low:
        return np.array([low]), 0.0
    while True:
        step = (high - low) / np.ceil((high - low) / step)
        near = np.unique(np.round((residual - low) / step))
        reach = int(min(np.median(se) / step, 10))
        if len(near) <= most:
            near = np.unique(near[:, None] + np.arange(-reach, reach + 1)).clip(
                0, round((high - low) / step)
            )
        if len(near := np.unique(near)) <= most:
            return np.asarray(low + step * near), step
        step *= 1.25
