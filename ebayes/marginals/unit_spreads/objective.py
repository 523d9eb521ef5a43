"""Newton's method on each unit's own terms, where no profile in one spread will serve.

That is so when the spread has covariates or is known, and when the errors are Student's t.
The parameters are x = (b, γ): the mean is linear in b, and the log spread in γ.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ebayes.hyper.newton import definite
from ebayes.marginals.scalar import ScalarMarginal
from ebayes.numerics.arrays import Array

_NUDGE = 1e-5


@dataclass(frozen=True)
class Peak:
    x: Array
    information: Array
    value: float
    """The log marginal likelihood, without any adjustment."""
    converged: bool


class UnitTerms:
    """For the units that have data. With a `known` spread, γ is empty."""

    def __init__(self, marginal: ScalarMarginal, known: Array | float | None) -> None:
        model, self.marginal, self.known = marginal.model, marginal, known
        design, used, trend = model.design, model.informative, model.spread_design
        self.basis, self.offset = (
            design.basis[used],
            np.broadcast_to(design.offset, len(used))[used],
        )
        self.trend = np.ones((len(self.basis), int(known is None)))
        if trend is not None:
            self.trend = np.hstack([self.trend, trend.basis[used]])
        self.units = marginal.unit_densities()
        self.rough, self.noise, self.unit = self.units.rough, self.units.noise, self.units.unit

    @cached_property
    def absurd(self) -> float:
        """The spread at which the adjustment fades out, which few units would not see to."""
        gaps = self.rough - self.offset
        scatter = gaps.var() if self.basis.size else np.mean(gaps**2)
        return float(100 * self.unit * (scatter + np.median(self.noise)))

    def spread(self, x: Array) -> Array:
        if self.known is not None:
            return np.full(len(self.rough), self.known)
        return np.exp(np.clip(self.trend @ x[self.basis.shape[1] :], -600, 600))

    def kept(self, x: Array) -> Array:
        """About the share of its own data that each unit keeps."""
        return np.asarray(1 / (1 + self.noise * self.unit / self.spread(x)))

    def at(self, eta: Array, spread: Array) -> Array:
        """Each unit's log density, and its slopes in η and in the log spread."""
        densities = self.units.slopes(eta, spread)
        densities[2] *= spread
        return densities

    def adjustment(self, x: Array, restricted: bool, adjusted: bool) -> tuple[float, Array]:
        """What is added to the log likelihood, and its slope in γ.

        Restricting integrates b out. Adjusting multiplies by Jeffreys's prior on γ and by the
        data's sd; for one spread that many units show, by their variance. That keeps every spread
        off zero, as ADM does.
        """
        value, slope = 0.0, np.zeros(len(self.rough))
        if self.trend.size and (restricted or adjusted):
            kept, weight = self.kept(x), 1 / (self.spread(x) / self.unit + self.noise)
            log_det, leverage = _leverages(self.basis, weight)
            value, slope = -log_det / 2, leverage * kept / 2
            if adjusted:
                log_det, leverage = _leverages(self.trend, kept**2)
                spare = len(kept) - self.basis.shape[1]
                power = 1 if self.trend.shape[1] == 1 and spare > 5 else 0.5
                value += log_det / 2 - power * np.log(weight).mean()
                slope += leverage * (1 - kept) + power * kept / len(kept)
                fading = self.spread(x) / self.absurd / len(kept)
                value, slope = value - fading.sum(), slope - fading
        return value, slope @ self.trend

    def peak(
        self, x: Array, restricted: bool = False, adjusted: bool = False, enough: float = 0.0
    ) -> Peak:
        """It ends once a step would gain under `enough`, or next to nothing."""
        enough = max(enough, 1e-11 * max(len(self.rough) / 10, 1))
        size, basis, trend = self.basis.shape[1], self.basis, self.trend

        def visit(x: Array) -> tuple[float, Array, Array]:
            trial_densities = self.at(self.offset + basis @ x[:size], self.spread(x))
            value, slope = self.adjustment(x, restricted, adjusted)
            return trial_densities[0].sum() + value, trial_densities, slope

        with np.errstate(all="ignore"):
            value, densities, extra = visit(x)
            for _ in range(200):
                gradient = np.r_[densities[1] @ basis, densities[2] @ trend + extra]
                information = self._information(x, densities)
                for i in range(size, len(x) * (restricted or adjusted)):
                    moved = self.adjustment(x + _NUDGE * np.eye(len(x))[i], restricted, adjusted)[1]
                    information[size:, i] -= (moved - extra) / _NUDGE
                information = definite(information)
                move = np.linalg.solve(information, gradient)
                if (gain := gradient @ move) < enough:
                    return Peak(
                        x + move * (np.abs(trend @ move[size:]).max() < 0.01),
                        information,
                        densities[0].sum(),
                        True,
                    )
                move /= max(np.abs(trend @ move[size:]).max() / 2, 1)
                for share in 0.5 ** np.arange(30):
                    if (trial := visit(x + share * move))[0] > value:
                        break
                else:
                    break
                x, (value, densities, extra) = x + share * move, trial
        return Peak(x, information, densities[0].sum(), bool(gain < 1e-5))

    def best_coef(
        self, coef: Array, spread: Array | float, enough: float = 0.0
    ) -> tuple[Array, Array, float]:
        """At known spreads, from near `coef`; with their information and the log likelihood."""
        if not len(coef):
            height = self.at(self.offset + 0.0, np.full(len(self.rough), spread))[0].sum()
            return coef, np.empty((0, 0)), float(height)
        given = copy(self)
        given.known, given.trend = spread, self.trend[:, :0]
        peak = given.peak(coef, enough=enough)
        return peak.x, peak.information, peak.value

    def _information(self, x: Array, densities: Array) -> Array:
        basis, trend, spread = self.basis, self.trend, self.spread(x)
        eta, step = self.offset + basis @ x[: basis.shape[1]], np.full(len(spread), _NUDGE)
        if self.marginal.model.likelihood.is_normal:
            step *= np.sqrt(self.noise + spread)
        along = (densities - self.at(eta + step, spread)) / step if basis.size else 0 * densities
        across = (
            (densities - self.at(eta, spread * np.exp(_NUDGE))) / _NUDGE if trend.size else along
        )
        cross = basis.T * along[2] @ trend
        return np.block(
            [[basis.T * along[1] @ basis, cross], [cross.T, trend.T * across[2] @ trend]]
        )

    def start(self) -> Array:
        """From least squares on the link scale."""
        rough, spread = self.rough - self.offset, float(np.median(self.noise))
        for _ in range(3):
            weight = 1 / (self.noise + spread)
            coef = np.linalg.solve(self.basis.T * weight @ self.basis, weight * rough @ self.basis)
            excess = weight**2 @ ((rough - self.basis @ coef) ** 2 - self.noise) / (weight @ weight)
            spread = max(float(excess), 0.1 / float(weight.mean()))
        return np.append(coef, np.log(spread * self.unit) * np.eye(1, self.trend.shape[1]))


def _leverages(matrix: Array, weight: Array) -> tuple[float, Array]:
    """log|M′WM|, and the diagonal of the hat matrix."""
    if not matrix.size:
        return 0.0, np.zeros(len(weight))
    gram = matrix.T * weight @ matrix
    gram += 1e-14 * np.diag(np.diag(gram))
    leverage = np.einsum("np,np->n", matrix @ np.linalg.inv(gram), matrix) * weight
    return float(np.linalg.slogdet(gram)[1]), leverage
