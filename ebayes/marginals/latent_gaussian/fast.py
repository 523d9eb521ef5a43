"""The marginal twin's density and gradient for estimates and records, compiled ahead."""

import math
from typing import Any

import numpy as np
from scipy.special import expit

from ebayes.bayes.fast import cholesky_factor, root_prior, settings_of
from ebayes.core.hyperprior import Hyperprior
from ebayes.marginals.latent_gaussian.precision import Precision
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import cholesky, tall, triangular
from ebayes.numerics.arrays import Array
from ebayes.numerics.compiling import compiled, helper
from ebayes.numerics.constrained import Elimination
from ebayes.numerics.pattern import Pattern


class FastDensity:
    """x holds `coef_raw`, the parameters of each block of the variances, and the logits of ρ."""

    def __init__(self, system: System, hyperprior: Hyperprior) -> None:
        rows, markov, width, work = system.work.rows, system.markov, system.width, system.work
        self.markov, self.coefficients, self.shape = (
            markov,
            system.size - system.count,
            hyperprior.lkj,
        )
        index, values = work.index[rows.used, :width].copy(), work.values[rows.used]
        if markov.fields:
            self.plan = Elimination(
                index, markov.pairs, markov.constraints, markov.count, tail=False
            )
            pattern, (index, order) = self.plan.pattern, self.plan.own
        else:
            pattern = Pattern(index, markov.count, markov.count, 0, 10**9)
            order = np.arange(index.size).reshape(index.shape[::-1])
        free, basis = width + rows.has_variance, values[:, width:]
        self.scale = np.r_[np.broadcast_to(hyperprior.sd_scale, free), np.ones(width + 1 - free)]
        arrays = (
            rows.y[rows.used] - basis @ hyperprior.coef_shift,
            basis @ hyperprior.coef_root,
            np.broadcast_to(rows.noise, len(rows.used))[rows.used],
            values[:, :width].T,
            index.T,
            order,
            self.scale,
            system.unwhiten[:-1, :-1],
        )
        self.data = (
            *(np.array(array, order="C") for array in arrays),
            work.rest + 0.0,
            work.spare + 0.0,
        )
        places, self.settings = pattern.places(index), settings_of(hyperprior)
        self.pattern = *pattern.unsigned, pattern.signs, places.pairs, places.slots
        edges = np.array([(block.start, block.stop) for block in system.blocks])
        ends = self.coefficients + np.cumsum([0, *((b - a) * (b - a + 1) // 2 for a, b in edges)])
        self.blocks, self.serial = (
            np.column_stack([edges, ends[:-1], ends[1:]]),
            slice(ends[-1], None),
        )
        self.origin, self.steady = (
            np.zeros(ends[-1] + len(markov.serial)),
            np.zeros(len(pattern.rows)),
        )
        if not markov.fields:
            self.steady[pattern.starts[:-1]] = 1
        else:
            self.precision = Precision(markov, np.zeros(len(markov.serial)))
            self.steady = self._entries(self.precision)

    def _entries(self, precision: Precision) -> Array:
        return np.asarray(
            np.bincount(*self.plan.entries(precision.entries), len(self.steady)), float
        )

    def _rho(self, x: Array) -> Array:
        return np.asarray(self.markov.lowest + (1 - self.markov.lowest) * expit(x[self.serial]))

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log density and its gradient."""
        constants = self.data, self.pattern, self.blocks, self.settings
        if not self.markov.serial:
            value, gradient, u = _log_posterior(x, *constants, self.steady.copy())
            if self.markov.fields:
                return value - self.precision.square(u[self.plan.place]) / 2, gradient
            return value - (u**2).sum() / 2, gradient
        precision, place = Precision(self.markov, self._rho(x)), expit(x[self.serial])
        value, gradient, u = _log_posterior(x, *constants, inverse := self._entries(precision))
        u, odds = u[self.plan.place], np.logaddexp(0, [x[self.serial], -x[self.serial]])
        slopes = precision.slopes(u, 0 * u, inverse[self.plan.slots[: len(self.markov.pairs)]])
        gradient[self.serial] = slopes * (1 - self.markov.lowest) * place * (1 - place)
        gradient[self.serial] += self.shape * (1 - 2 * place)
        value += (precision.log_det - precision.square(u)) / 2 - self.shape * odds.sum()
        return value, gradient

    def variables(self, x: Array) -> dict[str, Array]:
        root = _variances_root(x, self.blocks, self.scale)
        variables = {"variances": root @ root.T, "coef_raw": x[: self.coefficients].copy()}
        return {
            name: values
            for name, values in (variables | {"rho": self._rho(x)}).items()
            if values.size
        }


@compiled
def _log_posterior(
    x: Array, data: Any, pattern: Any, blocks: Any, settings: Any, sparse: Array
) -> tuple[float, Array, Array]:
    """Less the effects' own prior at their mode u, which it gives too.

    `sparse` holds the entries of Q, and is left with those of the posterior covariance. A row of
    `blocks` has one's first column, its last, and where its parameters start and stop. Z, T and
    their index are transposed.
    """
    y, basis, noise, z, index, order, scale, back, rest, spare = data
    (width, size), count = z.shape, basis.shape[1]
    root = _variances_root(x, blocks, scale)
    phi, whitened = root[width, width] ** 2, _times(root[:width, :width].copy(), back.T.copy())
    t, weight, residual = _times(z, whitened), 1 / (noise + phi), y.copy()
    t = t.ravel()[order.ravel()].reshape(width, size)  # as the factor has its columns
    for i in range(size):
        for c in range(count):
            residual[i] -= basis[i, c] * x[c]
    u, fitted, spread = np.zeros((len(pattern[2]), 1)), np.zeros((1, size)), np.zeros(t.shape)
    none = size - size  # as a plain 0 it would have kernels of its own compiled
    tall.gather_each(index, t, none, (weight * residual).reshape(1, -1), u)
    log_det = _solved(pattern, sparse, t, weight, u, spread)
    tall.apply_to_each(index, t, none, u.reshape(1, -1), fitted)
    residual -= fitted.ravel()

    twice, gradient = log_det + settings[0] * (x[:count] ** 2).sum(), -settings[0] * x
    by_phi, by_whitened = 0.0, np.zeros((width, width))
    if spare:
        twice, by_phi = twice + rest / phi + spare * math.log(phi), (rest / phi - spare) / phi / 2
    for i in range(size):
        score, leverage = weight[i] * residual[i], 0.0
        for a in range(width):
            leverage += spread[a, i] * t[a, i]
            pull = score * u[index[a, i], 0] - weight[i] * spread[a, i]
            for b in range(width):
                by_whitened[b, order[a, i] // size] += z[b, i] * pull
        for c in range(count):
            gradient[c] += score * basis[i, c]
        twice += score * residual[i] - math.log(weight[i])
        by_phi += (score * score - weight[i] * (1 - weight[i] * leverage)) / 2
    value, by_root = -twice / 2, np.zeros((width + 1, width + 1))
    by_root[:width, :width] = _times(by_whitened, back)
    by_root[width, width] = 2 * root[width, width] * by_phi
    for first, last, start, stop in blocks:
        block, at = slice(first, last), slice(start, stop)
        value += root_prior(
            x[at], scale[block], by_root[block, block].copy(), settings[1:], gradient[at]
        )
    return value, gradient, u.ravel()


@helper
def _times(x: Array, small: Array) -> Array:
    """small′·x."""
    product = np.zeros((small.shape[1], x.shape[1]))
    tall.add_times(x, small, product)
    return product


@helper
def _solved(pattern: Any, sparse: Array, t: Array, weight: Array, x: Array, spread: Array) -> float:
    """log|H|, for H = Q + T′WT. Q in `sparse` becomes H⁻¹, x becomes H⁻¹x, and `spread` TH⁻¹."""
    starts, rows, signs, pairs, slots = pattern
    size, factor, log_det = np.uint64(len(signs)), sparse.copy(), 0.0
    cholesky.add_products(pairs, slots, t, weight, factor)
    if not cholesky.eliminate(starts, rows, size, signs, factor):
        return np.inf
    triangular.forward_each(starts, rows, signs, factor, x)
    triangular.backward_each(starts, rows, factor, x)
    for j in range(len(signs)):
        log_det += 2 * math.log(factor[starts[j]])
    sparse.fill(0)
    cholesky.takahashi(starts, rows, size, signs, factor, sparse)
    cholesky.multiply(pairs, slots, sparse, t, spread)
    return log_det


@compiled
def _variances_root(x: Array, blocks: Any, scale: Array) -> Array:
    root = np.zeros((len(scale), len(scale)))
    for first, last, start, stop in blocks:
        root[first:last, first:last] = cholesky_factor(x[start:stop], scale[first:last])[0]
    return root
