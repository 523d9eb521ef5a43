"""The marginal likelihood of counts at each spread, with the coefficients at their best."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ebayes.core.hyperprior import Hyperprior
from ebayes.numerics.arrays import ALL, Array, Selection, blocks, threaded
from ebayes.numerics.grams import definite_inverses, sparse_if_wide, weighted_grams

LARGEST_SPREAD = 1e6
FAINT = 1e-10  # the weight of pseudo-data that only keeps a maximum finite


class Derivatives(NamedTuple):
    """Each unit's log-likelihood, without its constant, and derivatives in η and the spread."""

    value: Array
    score: Array
    curvature: Array  # −∂²/∂η²
    slope: Array


Differentiate: TypeAlias = Callable[[Array, Array, Array, Array], Derivatives]
"""From counts, sizes, predictors η and spreads."""
PseudoData: TypeAlias = Callable[[Array], Derivatives]
"""The log-likelihood, at predictors η, of one observation that is half an event."""
Totals: TypeAlias = tuple[Array, Array, Array, Array]
Evaluate: TypeAlias = Callable[[Array, Array], Totals]
"""`Tally.totals`, given the spreads and a row of coefficients for each."""


@dataclass(frozen=True)
class Tally:
    """The informative units; equal ones may share a row, whose weight counts them."""

    count: Array
    size: Array
    offset: Array
    basis: Array
    weight: Array

    @cached_property
    def columns(self) -> Any:
        """The basis, as a sparse matrix if that pays."""
        return sparse_if_wide(self.basis)

    def take(self, chosen: Selection) -> "Tally":
        return Tally(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def samples(self, *counts: int) -> list["Tally"]:
        """About so many rows, weighted to stand for all. Large and outlying units are favoured."""
        chance = np.sqrt(self.size)
        scale = (1 + self.basis.shape[1]) / chance.mean()
        for part in blocks(len(chance)):
            columns = self.basis[part].T
            chance[part] = scale * chance[part] + 1 + np.einsum("pi,pi->i", columns, columns)
            chance[part] *= self.weight[part]
        ladder = np.cumsum(chance, out=chance)
        return [self._drawn(ladder, count) for count in counts]

    def _drawn(self, ladder: Array, count: int) -> "Tally":
        """The rows at even steps up their cumulative chances."""
        reached = np.searchsorted(ladder, ladder[-1] * (np.arange(count) + 0.5) / count)
        first = np.flatnonzero(np.diff(reached, prepend=-1))
        rows, times = reached[first], np.diff(first, append=count)
        expected = (ladder[rows] - np.where(rows > 0, ladder[rows - 1], 0)) * count / ladder[-1]
        drawn = self.take(rows)
        return replace(drawn, weight=drawn.weight * times / expected)

    def totals(self, kernel: Differentiate, spread: Array, coef: Array) -> Totals:
        """The log-likelihood, its slope in the spread, and its gradient and curvature in `coef`."""

        def total(part: slice) -> Totals:
            rows = self if part == ALL else self.take(part)
            predictor = np.ascontiguousarray(coef @ rows.columns.T)
            predictor += rows.offset
            np.clip(predictor, -150, 150, out=predictor)
            terms = kernel(rows.count, rows.size, predictor, spread[:, None])
            return (
                np.einsum("ji,i->j", terms.value, rows.weight),
                np.einsum("ji,i->j", terms.slope, rows.weight),
                (terms.score * rows.weight) @ rows.columns,
                weighted_grams(rows.columns, terms.curvature * rows.weight),
            )

        if self.columns is not self.basis:
            return total(ALL)
        return added(
            threaded(total, blocks(len(self.count), budget=max(2048, (1 << 16) // len(coef))))
        )


def added(parts: list[Totals]) -> Totals:
    value, slope, gradient, hessian = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    return value, slope, gradient, hessian


def _covariances(hessian: Array) -> Array:
    if (definite := definite_inverses(hessian)) is not None:
        return definite[0]
    values, vectors = np.linalg.eigh(hessian)
    # Away from the peak the curvature may have the wrong sign.
    values = np.maximum(np.abs(values), 1e-15 * np.abs(values).sum(axis=1, keepdims=True))
    return np.asarray(vectors / np.maximum(values, 1e-200)[:, None, :] @ vectors.swapaxes(1, 2))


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


class CountProfile:
    """Maximises the likelihood times a prior on the coefficients, and remembers each answer.

    That prior is the hyperprior's, if one is given. With `jeffreys` it is half an event for each
    coefficient, shared out by leverage, which keeps intervals honest where there are no events.
    The likelihood comes from `totals`; `table` need only be a sample of its units.
    """

    def __init__(
        self,
        table: Tally,
        totals: Evaluate,
        pseudo_data: PseudoData,
        start: Array,
        jeffreys: bool = False,
        hyperprior: Hyperprior | None = None,
    ) -> None:
        self.table, self.totals, self.pseudo_data = table, totals, pseudo_data
        self.start, self.hyperprior = start, hyperprior
        self.converged = True
        self._known: dict[float, tuple[Array, ...]] = {}
        basis, mass = table.basis, table.weight * table.size
        inverse = np.linalg.pinv(basis.T * mass @ basis, hermitian=True)
        self._leverage = mass * np.einsum("ip,ip->i", basis @ inverse, basis)
        self._pseudo_weight = 1 if jeffreys else FAINT

    def at(self, spread: Array) -> Slices:
        wanted = spread.tolist()
        new = np.array(sorted(set(wanted) - self._known.keys()))
        for part in blocks(len(new), len(self.table.count), 1 << 14):
            solved = self.maximize(new[part], self._guess(new[part]))[0]
            self._known.update(zip(new[part].tolist(), zip(*solved, strict=True), strict=True))
        return Slices(*map(np.array, zip(*(self._known[s] for s in wanted), strict=True)))

    def _guess(self, spread: Array) -> Array:
        if not self._known or not len(self.start):
            return np.tile(self.start, (len(spread), 1))
        known = sorted(self._known)
        coef = np.array([self._known[s][2] for s in known])
        return np.column_stack([np.interp(spread, known, column) for column in coef.T])

    def maximize(self, spread: Array, coef: Array, close: float = 0) -> tuple[Slices, Array]:
        """Newton's method, with each step halved until the value rises; also the last gradient.

        A step that moves no predictor as far as `close` is taken on trust, which saves a pass.
        """
        value, slope, gradient, hessian = self.evaluate(spread, coef)
        noise = 1e-14 * float(self.table.weight @ (self.table.count + 1)) * 20
        length = np.ones(len(spread))
        for _ in range(200):
            coef_cov = _covariances(hessian)
            step = np.einsum("jpq,jq->jp", coef_cov, gradient)
            gain = np.einsum("jp,jp->j", step, gradient)
            reach = np.abs(step @ self.table.columns.T).max(axis=1)
            open_ = np.flatnonzero((gain > 1e-16) & (length > 1e-6) & (reach >= close))
            if not len(open_):
                break
            trial = (coef + step * (length / np.maximum(reach / 4, 1))[:, None])[open_]
            here = self.evaluate(spread[open_], trial)
            # With billions of trials the value loses digits that its slopes keep. Then a step so
            # short that the quadratic model holds is judged by whether the gradient shrinks.
            left = np.einsum("jp,jpq,jq->j", here[2], coef_cov[open_], here[2])
            rose = here[0] >= value[open_] - noise
            rose |= (reach[open_] < 0.5) & (left < 0.25 * gain[open_])
            for whole, part in zip(
                (coef, value, slope, gradient, hessian), (trial, *here), strict=True
            ):
                whole[open_[rose]] = part[rose]
            # A step that gains less than rounding error is the last one worth taking.
            last = gain[open_] < max(1e-3 * noise, 1e-13)
            length[open_] = np.where(last, 0, np.where(rose, 1, length[open_] / 2))
        trusted = reach < close
        self.converged &= bool(np.all((gain < 1e-6 + noise) | trusted))
        value, coef = value + trusted * gain / 2, coef + trusted[:, None] * step
        return Slices(value, slope, coef, coef_cov), gradient

    def half_events(self, coef: Array) -> tuple[Array, Array, Array]:
        """The value, gradient and curvature of the pseudo-data at full weight."""
        basis = self.table.columns
        terms = self.pseudo_data(np.clip(self.table.offset + coef @ basis.T, -150, 150))
        curvature = weighted_grams(basis, terms.curvature * self._leverage)
        return terms.value @ self._leverage, (terms.score * self._leverage) @ basis, curvature

    def evaluate(self, spread: Array, coef: Array) -> Totals:
        value, slope, gradient, hessian = self.totals(spread, coef)
        for total, pseudo in zip((value, gradient, hessian), self.half_events(coef), strict=True):
            total += self._pseudo_weight * pseudo
        if self.hyperprior is not None:
            gap, precision = coef - self.hyperprior.coef_shift, self.hyperprior.coef_precision
            value -= np.einsum("jp,jp->j", gap @ precision, gap) / 2
            gradient -= gap @ precision
            hessian += precision
        return value, slope, gradient, hessian
