"""The patterns: fixed ones, and those that EM learns from the units.

Given each unit's chance of belonging to a pattern, its covariance is a weighted mean of rr′ − D.
Only the directions and the categories in which that stands clear of sampling error are kept, which
is the penalty against overfitting. For equal errors, compare Yang and others (2024).
"""

import numpy as np
from scipy.special import logsumexp

from ebayes.likelihoods.cells import Cells
from ebayes.marginals.patterns.components import Components, Explained, Weighed
from ebayes.numerics.arrays import Array, Positions

_STARTS, _MOST_STEPS, _MOST_SCALES = 4, 40, 14
_CLEAR = 3.0  # standard errors, by which a category's variance must be above zero
_UNITS = 3000  # so many of the strongest are learnt from, and so many stand for all the others


def robust_mean(cells: Cells, basis: Array, offset: Array) -> tuple[Array, Array]:
    """Coefficients by category, and their covariances, from a regression with t errors on 2 df.

    A unit with a large effect then counts for little, so the mean lies where the null units do.
    """
    y, width = (cells.y - offset) * cells.seen, len(cells.y)
    precision = cells.seen / np.where(cells.seen, cells.variance, 1)
    weight, spread, telling = np.ones(y.shape[1]), np.zeros((width, 1)), cells.telling()
    for _ in range(20):
        weights = weight * precision / (1 + spread * precision)
        gram = np.einsum("kn,np,nq->kpq", weights, basis, basis, optimize=True)
        coef = np.linalg.solve(gram, ((weights * y) @ basis)[..., None])[..., 0]
        squares = cells.seen * (y - coef @ basis.T) ** 2
        excess = np.where(telling, squares / 0.455 - cells.variance, np.nan)  # χ²₁'s median
        spread = np.maximum(np.nanmedian(excess[:, :: 1 + len(basis) // 5000], axis=1), 0)[:, None]
        spread = np.nan_to_num(spread)
        distance = (squares * precision / (1 + spread * precision)).sum(axis=0)
        weight = (2 + telling.sum(axis=0)) / (2 + distance)
    middle = np.einsum("kn,np,nq->kpq", weights**2 * squares, basis, basis, optimize=True)
    inverse = np.linalg.inv(gram)
    # The weights follow the residuals, which makes the usual sandwich too small by this much.
    return np.asarray(coef, float), inverse @ middle @ inverse * (1 + 2 / (2 + width)) ** 2


def patterns(cells: Cells, residual: Array, categories: list[str]) -> Components:
    width, telling = len(categories), cells.telling()
    noise = np.where(telling, cells.variance, np.nan)
    typical = np.sqrt(np.nanmedian(noise, axis=1))
    factors = {"independent": np.diag(typical), "all alike": np.full((width, 1), typical.mean())}
    factors |= {f"only {name}": np.diag(typical)[:, [c]] for c, name in enumerate(categories)}
    units = np.flatnonzero(telling.any(axis=0))
    factors |= _Learner(cells.take(units), residual[:, units], typical).learnt()
    excess = (residual**2 - cells.variance) * cells.seen / typical[:, None] ** 2
    lowest = np.nanquantile(noise / typical[:, None] ** 2, 0.1) / 8
    highest = max(2 * excess.max(), 8 * lowest)
    step = max(np.log(2), np.log(highest / lowest) / (_MOST_SCALES - 1))
    scales = []
    for factor in factors.values():
        # A learnt pattern's own scale is on its grid.
        own = np.log(np.max((factor**2).sum(axis=1) / typical**2))
        ends = np.floor((np.log(lowest) - own) / step), np.ceil((np.log(highest) - own) / step)
        scales.append(np.exp(step * np.arange(ends[0], ends[1] + 1)))
    null = np.zeros((width, 1))
    return Components(("null", *factors), (null, *factors.values()), (np.ones(1), *scales))


class _Learner:
    def __init__(self, cells: Cells, residual: Array, typical: Array) -> None:
        strength = (residual**2 * cells.seen / np.where(cells.seen, cells.variance, 1)).sum(axis=0)
        chosen, self.counts = _chosen(strength)
        self.cells, self.residual = cells.take(chosen), (residual * cells.seen)[:, chosen]
        self.data, self.strength = Weighed.of(self.cells, self.residual), strength[chosen]
        # The usual error, as a root. Sampling error in a covariance is even on its scale.
        related = np.eye(len(typical))
        if self.cells.noise.ndim == 3:
            total = self.cells.noise.sum(axis=2)
            related = 0.999 * total / np.sqrt(np.outer(*[total.diagonal()] * 2)) + 0.001 * related
        self.root = typical[:, None] * np.linalg.cholesky(related)
        self.typical = typical

    def learnt(self) -> dict[str, Array]:
        """The covariance of all the units together, and those of EM's components."""
        overall = self._covariance(self.counts, self.typical**2, penalised=False)
        overall = self._covariance(self.counts, (overall**2).sum(axis=1), penalised=False)
        if not overall.size:
            return {}
        factors = [
            overall,
            *(2 * overall[:, [-1 - k]] for k in range(min(_STARTS, len(overall.T)))),
        ]
        shares, before = np.r_[len(factors), np.ones(len(factors))] / (2 * len(factors)), -np.inf
        null = np.zeros((len(overall), 1))
        for _ in range(_MOST_STEPS):
            ratios = [Explained.of(self.data, f, np.ones(1)).log_ratio[0] for f in (null, *factors)]
            mass = np.log(shares)[:, None] + np.array(ratios)
            total = logsumexp(mass, axis=0)
            value = float(total @ self.counts)
            if abs(value - before) < 1e-4 * self.counts.sum() ** 0.5 + 0.1:
                break
            weights, before = np.exp(mass - total) * self.counts, value
            pairs = zip(weights[1:], factors, strict=True)
            factors = [self._covariance(w, (factor**2).sum(axis=1), True) for w, factor in pairs]
            is_kept = np.array([True, *(factor.size > 0 for factor in factors)])
            factors = [factor for factor in factors if factor.size]
            shares = (weights.sum(axis=1)[is_kept] + 1e-9) / self.counts.sum()
        return {"overall": overall} | {f"learnt {k}": f for k, f in enumerate(factors, 1)}

    def _covariance(self, weight: Array, variances: Array, penalised: bool) -> Array:
        """Its F, with the longest column last. `variances` are a guess at its diagonal."""
        cells, width = self.cells, len(variances)
        if (count := weight.sum()) < 3:
            return np.empty((width, 0))
        of_cells = cells.seen / (variances[:, None] + np.where(cells.seen, cells.variance, 1))
        weighted = of_cells * self.residual
        if cells.noise.ndim == 2:
            noise = np.diag((of_cells**2 * cells.noise) @ weight)
        else:
            noise = np.einsum("cn,dn,cdn->cd", of_cells * weight, of_cells, cells.noise)
        total = np.maximum(of_cells * weight @ of_cells.T, 1e-300)
        cov = (weighted * weight @ weighted.T - noise) / total
        values, vectors = np.linalg.eigh(
            np.linalg.solve(self.root, np.linalg.solve(self.root, cov).T)
        )
        # Noise alone gives eigenvalues up to this (Marchenko and Pastur 1967).
        edge = (1 + np.sqrt(width / count)) ** 2 - 1 if penalised else 1e-6
        factor = (self.root @ vectors * np.sqrt(np.abs(values)))[:, values > edge]
        if penalised:
            # A loading that is only noise would give a category without an effect a sure sign.
            factor[(factor**2).sum(axis=1) < _CLEAR * np.sqrt(2 / count) * self.typical**2] = 0
        return np.asarray(factor if factor.any() else factor[:, :0])


def _chosen(strength: Array) -> tuple[Positions, Array]:
    """The units to learn from, and how many each stands for."""
    order = np.argsort(-strength, kind="stable")
    strong, rest = order[:_UNITS], order[_UNITS:]
    step = max(1, round(len(rest) / _UNITS))
    others = rest[step // 2 :: step]
    return np.r_[strong, others], np.r_[np.ones(len(strong)), np.full(len(others), step)]
