"""Sparse and heavy-tailed priors: normal distributions with a random variance."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ebayes.numerics.arrays import Array
from ebayes.priors.mixture import MixturePrior, Mixtures, scale_range

_STEP = 0.25
"""The trapezoid rule in log variance, with this step, gives a density to about six digits."""


class Parametric(MixturePrior):
    """A prior with a scale and one more parameter, which runs over its range as u does (0, 1)."""

    is_free = False
    other: ClassVar[str]
    """That parameter's name."""

    @abstractmethod
    def components(self, xp: Any, grid: Any, scale: Any, u: Any) -> tuple[Any, Any]:
        """Log shares, up to a constant, and variances that do not depend on u.

        They may be those of `grid`. `xp` is NumPy or PyTensor, so that the twin shares this.
        """

    def other_at(self, u: Any) -> Any:
        return u

    def hyperprior_lines(self, of_scale: str) -> list[str]:
        other = "log df" if self.other == "df" else self.other.replace("_", " ")
        return [f"scale ~ {of_scale}", f"{other} ~ uniform"]

    def grid(self, residual: Array, se: Array) -> tuple[Array, Array]:
        low, high = scale_range(residual, se)
        variance = (low / 10) ** 2 * np.exp(np.arange(0, 2 * np.log(300 * high / low), _STEP))
        return np.zeros(len(variance)), variance

    def parameters(self, priors: Mixtures) -> dict[str, Array]:
        scale, u = priors.values.T
        return {"scale": scale, self.other: self.other_at(u), "variance": priors.spread}

    def named_values(self, fitted: Mapping[str, Any]) -> dict[str, float]:
        return {**fitted["coef"], **{key: fitted[key] for key in ("scale", self.other, "variance")}}


class PointNormal(Parametric):
    name, other, spike = "point-normal", "null_share", True

    def components(self, xp: Any, grid: Any, scale: Any, u: Any) -> tuple[Any, Any]:
        return xp.log(xp.stack([u, 1 - u])), np.array([0.0, 1.0]) * scale**2


class PointLaplace(Parametric):
    name, other, spike = "point-laplace", "null_share", True

    def components(self, xp: Any, grid: Any, scale: Any, u: Any) -> tuple[Any, Any]:
        """The variance is exponential. The grid's first point also stands for all below it."""
        ratio = grid / (2 * scale**2)
        slab = xp.log(ratio) - ratio - np.log(-np.expm1(-_STEP)) * (grid <= grid[0])
        slab = slab - xp.log(xp.exp(slab).sum()) + xp.log1p(-u)
        return xp.concatenate([xp.log(xp.stack([u])), slab]), xp.concatenate([np.zeros(1), grid])


class StudentT(Parametric):
    name, other = "student-t", "df"

    def components(self, xp: Any, grid: Any, scale: Any, u: Any) -> tuple[Any, Any]:
        """The precision is gamma."""
        ratio = scale**2 / grid
        return self.other_at(u) / 2 * (xp.log(ratio) - ratio + 1), grid

    def other_at(self, u: Any) -> Any:
        return 2.1 * (50 / 2.1) ** u
