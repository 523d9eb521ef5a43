"""Newton's method on each unit's own terms, where no profile in one spread will serve.

That is so when the spread has covariates or is known, and when the errors are Student's t.
The parameters are x = (b, γ): the mean is linear in b, and the log spread in γ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts
from ebayes.marginals.normal_normal import student
from ebayes.marginals.normal_normal.marginal import NormalNormal
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal

_NUDGE = 1e-5


@dataclass(frozen=True)
class Optimum:
    x: Array
    information: Array
    value: float
    """The log marginal likelihood, without any adjustment."""
    converged: bool


class UnitTerms:
    """For the units that have data. With a `known` spread, γ is empty."""

    def __init__(self, marginal: NormalNormal | ConjugateCounts, known: float | None) -> None:
        model, self.marginal, self.known = marginal.model, marginal, known
        design, used, trend = model.design, model.informative, model.spread_design
        self.basis, self.offset = (
            design.basis[used],
            np.broadcast_to(design.offset, len(used))[used],
        )
        self.trend = np.ones((len(self.basis), int(known is None)))
        if trend is not None:
            self.trend = np.hstack([self.trend, trend.basis[used]])
        if isinstance(marginal, NormalNormal):
            self.y, self.size = marginal.errors.x[used], marginal.errors.variance[used]
            self.rough, self.noise, self.unit = self.y, self.size, 1.0
        else:
            counts = marginal.counts
            self.y, self.size = counts.count[used], counts.size[used]
            self.constant = marginal.pair.log_constant(self.y, self.size)
            rate, self.rough = np.array(marginal.pair.pooled_rate), counts.on_link_scale()[0][used]
            self.noise = 1 / (self.size * counts.sampling_variance(rate))
            self.unit = float(marginal.link_spread(1.0))
            """The spread that is about a variance of one on the link scale."""

    @cached_property
    def absurd(self) -> float:
        """The spread at which the adjustment fades out, which few units would not see to."""
        gaps = self.rough - self.offset
        scatter = gaps.var() if self.basis.size else np.mean(gaps**2)
        return float(100 * self.unit * (scatter + np.median(self.noise)))

    def spread(self, x: Array) -> Array:
        if self.known is not None:
            return np.full(len(self.y), self.known)
        return np.exp(np.clip(self.trend @ x[self.basis.shape[1] :], -600, 600))

    def kept(self, x: Array) -> Array:
        """About the share of its own data that each unit keeps."""
        return np.asarray(1 / (1 + self.noise * self.unit / self.spread(x)))

    def at(self, eta: Array, spread: Array) -> Array:
        """Each unit's log density, and its slopes in η and in the log spread."""
        own = self.marginal
        if isinstance(own, student.NormalStudent):
            found = student.slopes(own.errors, self.y - eta, spread)
        elif isinstance(own, NormalNormal):
            score = (self.y - eta) / (total := spread + self.size)
            found = np.array(
                [log_normal(score**2 * total, np.log(total)), score, (score**2 - 1 / total) / 2]
            )
        else:
            value, score, _, slope = own.pair.derivatives(
                self.y, self.size, eta.clip(-150, 150), spread
            )
            found = np.array([value + self.constant, score, slope])
        found[2] *= spread
        return found

    def adjustment(self, x: Array, restricted: bool, adjusted: bool) -> tuple[float, Array]:
        """What is added to the log likelihood, and its slope in γ.

        Restricting integrates b out. Adjusting multiplies by Jeffreys's prior on γ and by the
        data's sd; for one spread that many units show, by their variance. That keeps every spread
        off zero, as ADM does.
        """
        value, slope = 0.0, np.zeros(len(self.y))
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

    def peak(self, x: Array, restricted: bool = False, adjusted: bool = False) -> Optimum:
        size, basis, trend = self.basis.shape[1], self.basis, self.trend

        def visit(x: Array) -> tuple[float, Array, Array]:
            found = self.at(self.offset + basis @ x[:size], self.spread(x))
            value, slope = self.adjustment(x, restricted, adjusted)
            return found[0].sum() + value, found, slope

        with np.errstate(all="ignore"):
            value, found, extra = visit(x)
            for _ in range(200):
                gradient = np.r_[found[1] @ basis, found[2] @ trend + extra]
                information = self._information(x, found)
                for i in range(size, len(x) * (restricted or adjusted)):
                    moved = self.adjustment(x + _NUDGE * np.eye(len(x))[i], restricted, adjusted)[1]
                    information[size:, i] -= (moved - extra) / _NUDGE
                information = _definite(information)
                move = np.linalg.solve(information, gradient)
                if (gain := gradient @ move) < 1e-11 * max(len(self.y) / 10, 1):
                    return Optimum(
                        x + move * (np.abs(trend @ move[size:]).max() < 0.01),
                        information,
                        found[0].sum(),
                        True,
                    )
                move /= max(np.abs(trend @ move[size:]).max() / 2, 1)
                for share in 0.5 ** np.arange(30):
                    if (trial := visit(x + share * move))[0] > value:
                        break
                else:
                    break
                x, (value, found, extra) = x + share * move, trial
        return Optimum(x, information, found[0].sum(), bool(gain < 1e-5))

    def _information(self, x: Array, found: Array) -> Array:
        basis, trend, spread = self.basis, self.trend, self.spread(x)
        eta, step = self.offset + basis @ x[: basis.shape[1]], np.full(len(spread), _NUDGE)
        if isinstance(self.marginal, NormalNormal):
            step *= np.sqrt(self.noise + spread)
        along = (found - self.at(eta + step, spread)) / step if basis.size else 0 * found
        across = (found - self.at(eta, spread * np.exp(_NUDGE))) / _NUDGE if trend.size else along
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


def _definite(matrix: Array) -> Array:
    """With any curvature that has the wrong sign turned round."""
    size = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    values, vectors = np.linalg.eigh(np.nan_to_num((matrix + matrix.T) / 2 / np.outer(size, size)))
    return np.asarray(
        vectors * np.maximum(np.abs(values), 1e-12) @ vectors.T * np.outer(size, size)
    )
