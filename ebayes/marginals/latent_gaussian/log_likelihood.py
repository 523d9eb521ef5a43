"""What a search asks of the log-likelihood at one point, and how a `Mode` answers."""

from typing import Protocol

import numpy as np

from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array
from ebayes.priors.levels import PHI


class LogLikelihood(Protocol):
    """With the effects integrated out."""

    value: float

    def unrestricted(self) -> float:
        """The value at its own β."""

    def gradient(self, vectors: Array, roots: Array) -> Array:
        """In S, along the axes that are given with their lengths."""

    def information(self) -> Array:
        """The average information of the coordinates of S, and of each ρ."""

    def squares(self) -> Array:
        """The sums of squares whose excess over their expectation is twice the slope in S."""

    def coef(self) -> Array:
        """β, in the design's basis."""

    def coef_moves(self) -> Array:
        """How β follows each coordinate of S, and each ρ."""

    def coef_information(self) -> Array:
        """X′V⁻¹X."""

    def by_row(self) -> tuple[Array, Array]:
        """The score and the curvature of each working row."""


class AtMode:
    def __init__(self, mode: Mode, system: System) -> None:
        self.mode, self.system, self.value = mode, system, mode.value

    def unrestricted(self) -> float:
        return self.mode.unrestricted()

    def gradient(self, vectors: Array, roots: Array) -> Array:
        space, slopes = self.system.space, self.mode.slopes[0]
        # Each entry is taken from the longer axis of its two, which has more digits.
        lower = np.zeros(vectors.shape)
        lower[:PHI, :PHI] = vectors[:PHI, :PHI].T.dot(slopes.root) / (2 * roots[:PHI])
        gradient = np.where(space.is_lower, lower, lower.T * space.is_below.T)
        gradient[PHI, PHI] = slopes.phi * self.system.phi_unit
        return gradient

    def information(self) -> Array:
        return self.mode.sensitivity[1]

    def squares(self) -> Array:
        return self.mode.sensitivity[2]

    def coef(self) -> Array:
        return self.mode.latent[self.system.count :]

    def coef_moves(self) -> Array:
        return self.mode.sensitivity[0][self.system.count :]

    def coef_information(self) -> Array:
        return self.mode.coef_information()

    def by_row(self) -> tuple[Array, Array]:
        return self.mode.rows.score, self.mode.rows.curvature
