"""Parameters of the rows beyond η and φ: a family's shapes, and regressions such as `zero=`.

Together they make the vector ψ. Its entries are unbounded, and standard normal under the
hyperprior, so that searches, quadrature and the twin can treat them all alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ebayes.core.hyperprior import TREND_SD
from ebayes.data.spread import SpreadDesign
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.densities import NUMPY


class Auxiliary(ABC):
    """A block of ψ, called z. In NumPy, z may have a first axis for several priors."""

    name: str
    """Its key in `Fit.prior`."""
    size = 1
    """How many entries z has."""
    count = 1
    """How many values it gives each row."""
    is_location = False
    """Whether its values are measured from the intercept, which `Fit.prior` then leaves out."""
    matrix: Array | None = None
    """For a regression, the columns that its `values` multiply."""
    hyperprior: str
    """In words, for the report."""

    @abstractmethod
    def values(self, xp: Any, z: Any) -> list[Any]:
        """As users know them."""

    def start(self, y: Array) -> Array:
        """A first z, from the observations."""
        return np.zeros(self.size)

    def notes(self, z: Array) -> tuple[str, ...]:
        """If the fit has put it at an end of its range."""
        return ()

    def by_row(self, z: Array) -> list[Array]:
        """Each of its `count` values, to broadcast against the rows."""
        return [np.asarray(value)[..., None] for value in self.values(NUMPY, z)]

    def gathered(self, z: Array, slopes: Sequence[Array]) -> Array:
        """From each row's slopes in those values to their sum's slope in z."""
        return np.asarray(np.array([slope.sum() for slope in slopes]) @ self._jacobian(z))

    def spread_out(self, z: Array, slopes: Sequence[Array]) -> Array:
        """From the same to each row's slopes in z."""
        return np.column_stack(slopes) @ self._jacobian(z)

    def _jacobian(self, z: Array) -> Array:
        steps = 1e-5 * np.eye(self.size)
        up, down = (np.array(self.values(NUMPY, z + side * steps)) for side in (1, -1))
        return np.asarray((up - down) / 2e-5)


class Regression(Auxiliary):
    """A linear predictor of the rows. For a log variance, φ itself stands for the intercept."""

    def __init__(self, name: str, design: SpreadDesign) -> None:
        self.name, self.design, first = name, design, int(name != "zero")
        ones = np.ones((len(design.matrix), 1))
        self.terms = design.terms.names[first:]
        self.basis = TREND_SD * np.hstack([ones, design.basis])[:, first:]
        self.to_coef = TREND_SD * design.to_coef[first:, first:]
        self.matrix = design.matrix - design.center if first else np.hstack([ones, design.matrix])
        self.size = len(self.terms)
        self.hyperprior = (
            f"each coefficient of the {name} ~ Normal(0, {TREND_SD:g}²), for one sd of its "
            "covariate about its mean"
        )

    def values(self, xp: Any, z: Any) -> list[Any]:
        return list(np.moveaxis(z @ self.to_coef.T, -1, 0))

    def start(self, y: Array) -> Array:
        z = np.zeros(self.size)
        if self.name == "zero":  # half of the zeros are taken to be extra
            share = (np.sum(y == 0) + 0.5) / (len(y) + 1) / 2
            z[0] = np.log(share / (1 - share)) / TREND_SD
        return z

    def notes(self, z: Array) -> tuple[str, ...]:
        if self.name != "zero" or self.by_row(z)[0].min() > -10:
            return ()
        return (
            "The chance of an extra zero is fitted as none for some rows, so the coefficients of "
            "`zero=` have no finite estimates. Simplify it, or leave it out.",
        )

    def by_row(self, z: Array) -> list[Array]:
        return [z @ self.basis.T]

    def gathered(self, z: Array, slopes: Sequence[Array]) -> Array:
        return np.asarray(np.einsum("i,iq->q", slopes[0], self.basis))

    def spread_out(self, z: Array, slopes: Sequence[Array]) -> Array:
        return np.asarray(slopes[0][:, None] * self.basis)


def parts(blocks: Sequence[Auxiliary], psi: Any) -> Iterator[tuple[Auxiliary, Any]]:
    """Each block with its z."""
    start = 0
    for block in blocks:
        yield block, psi[..., start : (start := start + block.size)]


def first_guess(blocks: Sequence[Auxiliary], y: Array, used: Mask) -> Array:
    return np.concatenate([block.start(y[used]) for block in blocks]) if blocks else np.empty(0)
