"""The marginal likelihood of counts at each spread, with the coefficients at their best."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ebayes.core.arrays import Array, Selection, blocks
from ebayes.core.hyperprior import Hyperprior
from ebayes.families.search import ladder

LARGEST_SPREAD = 1e6
_SCANNED = 2000  # so many rows are enough to see where the likelihood is worth computing
_FAINT = 1e-10  # the weight of pseudo-data that only keeps a maximum finite


class Terms(NamedTuple):
    """Each unit's log-likelihood, without its constant, and derivatives in η and the spread."""

    value: Array
    score: Array
    curvature: Array  # −∂²/∂η²
    slope: Array


Kernel: TypeAlias = Callable[[Array, Array, Array, Array], Terms]
"""From counts, sizes, predictors η and spreads."""
PseudoData: TypeAlias = Callable[[Array], Terms]
"""The log-likelihood, at predictors η, of one observation that is half an event."""


@dataclass(frozen=True)
class Table:
    """The informative units; equal ones may share a row, whose weight counts them."""

    count: Array
    size: Array
    offset: Array
    basis: Array
    weight: Array

    def take(self, chosen: Selection) -> "Table":
        return Table(*(values[chosen] for values in vars(self).values()))


class Slices(NamedTuple):
    """The maximum over the coefficients at each of several spreads."""

    value: Array
    slope: Array
    coef: Array
    coef_cov: Array

    @property
    def integrated(self) -> Array:
        """The value with the coefficients integrated out, by Laplace's method."""
        return np.asarray(self.value + np.linalg.slogdet(self.coef_cov)[1] / 2)


class Profile:
    """Maximises the likelihood times a prior on the coefficients, and remembers each answer.

    That prior is the hyperprior's, if one is given. With `jeffreys` it is half an event for each
    coefficient, shared out by leverage, which keeps intervals honest where there are no events.
    """

    def __init__(
        self,
        table: Table,
        kernel: Kernel,
        pseudo_data: PseudoData,
        start: Array,
        jeffreys: bool = False,
        hyperprior: Hyperprior | None = None,
    ) -> None:
        self.table, self.kernel, self.pseudo_data = table, kernel, pseudo_data
        self.start, self.jeffreys, self.hyperprior = start, jeffreys, hyperprior
        self.converged = True
        self._known: dict[float, tuple[Array, ...]] = {}
        basis, mass = table.basis, table.weight * table.size
        inverse = np.linalg.pinv(basis.T * mass @ basis, hermitian=True)
        leverage = mass * np.einsum("ip,ip->i", basis @ inverse, basis)
        self._pseudo_weight = leverage * (1 if jeffreys else _FAINT)

    def like(self, table: Table) -> "Profile":
        return Profile(
            table, self.kernel, self.pseudo_data, self.start, self.jeffreys, self.hyperprior
        )

    def curve(self, spread: Array) -> tuple[Array, Array]:
        return self.at(spread)[:2]

    def at(self, spread: Array) -> Slices:
        wanted = spread.tolist()
        new = np.array(sorted(set(wanted) - self._known.keys()))
        for part in blocks(len(new), len(self.table.count), 1 << 14):
            solved = self._maximize(new[part], self._guess(new[part]))
            self._known.update(zip(new[part].tolist(), zip(*solved, strict=True), strict=True))
        return Slices(*map(np.array, zip(*(self._known[s] for s in wanted), strict=True)))

    def grid(self, smallest: float) -> Array:
        """Spreads that separate the peaks; with many rows, only those near where a peak can be."""
        grid, rows = ladder(smallest, LARGEST_SPREAD, 0.5), len(self.table.count)
        if rows <= 2 * _SCANNED:
            return grid
        sample = self.table.take(np.linspace(0, rows - 1, _SCANNED).astype(np.intp))
        value = self.like(replace(sample, weight=sample.weight / sample.weight.mean())).at(grid)[0]
        near = np.convolve(value > value.max() - 15, np.ones(3), "same") > 0
        near[::8] = near[-1] = True
        return grid[near]

    def _guess(self, spread: Array) -> Array:
        if not self._known or not len(self.start):
            return np.tile(self.start, (len(spread), 1))
        known = sorted(self._known)
        coef = np.array([self._known[s][2] for s in known])
        return np.column_stack([np.interp(spread, known, column) for column in coef.T])

    def _maximize(self, spread: Array, coef: Array) -> Slices:
        """Newton's method, with each step halved until the value rises."""
        value, slope, gradient, hessian = self.evaluate(spread, coef)
        noise = 1e-14 * float(self.table.weight @ (self.table.count + 1)) * 20
        length = np.ones(len(spread))
        for _ in range(200):
            values, vectors = np.linalg.eigh(hessian)
            # Away from the peak the curvature may have the wrong sign.
            values = np.maximum(np.abs(values), 1e-15 * np.abs(values).sum(axis=1, keepdims=True))
            coef_cov = vectors / np.maximum(values, 1e-200)[:, None, :] @ vectors.swapaxes(1, 2)
            step = np.einsum("jpq,jq->jp", coef_cov, gradient)
            gain = np.einsum("jp,jp->j", step, gradient)
            open_ = np.flatnonzero((gain > 1e-16) & (length > 1e-6))
            if not len(open_):
                break
            reach = np.abs(step[open_] @ self.table.basis.T).max(axis=1)
            trial = coef[open_] + step[open_] * (length[open_] / np.maximum(reach / 4, 1))[:, None]
            found = self.evaluate(spread[open_], trial)
            rose = found[0] >= value[open_] - noise
            for whole, part in zip(
                (coef, value, slope, gradient, hessian), (trial, *found), strict=True
            ):
                whole[open_[rose]] = part[rose]
            # A step that gains less than rounding error is the last one worth taking.
            last = gain[open_] < max(1e-3 * noise, 1e-13)
            length[open_] = np.where(last, 0, np.where(rose, 1, length[open_] / 2))
        self.converged &= bool(np.all(gain < 1e-6 + noise))
        return Slices(value, slope, coef, coef_cov)

    def evaluate(self, spread: Array, coef: Array) -> tuple[Array, Array, Array, Array]:
        """The value, its slope in the spread, and its gradient and curvature in `coef`."""
        count, size = coef.shape
        value, slope = np.zeros((2, count))
        gradient, hessian = np.zeros((count, size)), np.zeros((count, size, size))
        for part in blocks(len(self.table.count), count, 1 << 14):
            rows, pseudo_weight = self.table.take(part), self._pseudo_weight[part]
            predictor = np.clip(rows.offset + coef @ rows.basis.T, -150, 150)
            data = self.kernel(rows.count, rows.size, predictor, spread[:, None])
            pseudo = self.pseudo_data(predictor)
            value += data.value @ rows.weight + pseudo.value @ pseudo_weight
            slope += data.slope @ rows.weight
            gradient += (data.score * rows.weight + pseudo.score * pseudo_weight) @ rows.basis
            curvature = data.curvature * rows.weight + pseudo.curvature * pseudo_weight
            hessian += (curvature[:, None, :] * rows.basis.T) @ rows.basis
        if self.hyperprior is not None:
            gap, precision = coef - self.hyperprior.coef_shift, self.hyperprior.coef_precision
            value -= np.einsum("jp,jp->j", gap @ precision, gap) / 2
            gradient -= gap @ precision
            hessian += precision
        return value, slope, gradient, hessian
