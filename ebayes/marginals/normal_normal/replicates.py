"""The closed-form rules for many data sets at once: one set a row, all with the same errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ebayes.core.model import Model
from ebayes.marginals.normal_normal import rules
from ebayes.marginals.normal_normal.marginal import NormalNormal, normal_normal
from ebayes.marginals.normal_normal.profile import Regression
from ebayes.numerics.arrays import Array
from ebayes.stein import rule

_STEP = 0.04  # of log A, between which roots are interpolated


def estimates(model: Model, data: Array, scale: Array, options: Mapping[str, Any]) -> Array | None:
    estimated = shrunk(normal_normal(model), data, scale, options)
    return None if estimated is None else estimated[0]


def shrunk(
    marginal: NormalNormal, data: Array, scale: Array, options: Mapping[str, Any]
) -> tuple[Array, Array] | None:
    """Estimates and shrinkage, if there is such a form. `scale` multiplies a set's variances."""
    name, rule_options, model = options["method"], dict(options), marginal.model
    if not (model.informative & (model.se > 0)).all():
        return None
    if name == "james-stein":
        marginal, rule_options["instruments"] = rules.with_target(marginal, options.get("target"))
    sd = np.sqrt(scale)[:, None]
    x = (data - marginal.model.design.offset) / sd
    center, shrinkage = RULES[name](marginal, x, rule_options)
    move, k = shrinkage * marginal.errors.movable((center - x).T).T, marginal.errors.rank
    limit = rule.read_limit(
        rule_options.get("savings"), rule_options.get("cap"), k - marginal.model.design.size, k
    )
    if limit is not None:
        reach = limit.reach(shrinkage, model.se)
        share = np.minimum(1, reach / np.maximum(np.abs(move), 1e-300))
        move, shrinkage = move * share, shrinkage * share
    return data + sd * move, shrinkage


def _james_stein(
    marginal: NormalNormal, x: Array, options: Mapping[str, Any]
) -> tuple[Array, Array]:
    errors, basis = marginal.errors, marginal.model.design.basis
    instruments = options["instruments"]
    center = x @ np.linalg.solve(instruments.T @ basis, instruments.T).T @ basis.T
    q = np.einsum("rk,kr->r", x - center, errors.weigh((x - center).T))
    t = errors.rank - marginal.model.design.size
    factor = rule.variance_allowance(errors.df) * (t - options.get("deduct", 2)) / q
    return center, np.minimum(factor, 1 if options.get("positive_part", True) else np.inf)[:, None]


def _efron_morris(
    marginal: NormalNormal, x: Array, options: Mapping[str, Any]
) -> tuple[Array, Array]:
    """As `unit_variances`, with the score of each set on one fine grid."""
    noise, basis = marginal.errors.variance, marginal.model.design.basis
    grid = _grid(x, noise, -(1 - 1e-6) * noise.min())
    fit = Regression(_Sets(x, basis), 1 / (grid[:, None] + noise))
    score, information = fit.slope(1, True), np.maximum(fit.trace_of_square(True)[0] / 2, 1e-300)
    height = np.cumsum(np.c_[0 * x[:, 0], (score[:, 1:] + score[:, :-1]) * np.diff(grid)], axis=1)
    below_peak = np.arange(len(grid)) <= height.argmax(axis=1)[:, None] + 1
    roots = np.column_stack(
        [_last_root(grid, np.where(below_peak, (grid + d) * score - 1, -1)) for d in noise]
    )
    at = np.maximum(roots, 0)
    shift = noise.min()
    log_information = np.interp(np.log(at + shift), np.log(grid + shift), np.log(information))
    dimension = 2 * (at + noise) ** 2 * np.exp(log_information) + 2
    factor = np.maximum(0, 1 - 4 / dimension) * noise / (roots + noise)
    height[:, : np.searchsorted(grid, 0)] = -np.inf
    near = np.arange(len(grid)) <= height.argmax(axis=1)[:, None] + 1
    peak = np.maximum(_last_root(grid, np.where(near, score, -1)), 0)
    center = _centers(x, basis, 1 / (peak[:, None] + noise))
    return center, np.minimum(1, factor * rule.variance_allowance(marginal.errors.df))


def _carter_rolph(
    marginal: NormalNormal, x: Array, options: Mapping[str, Any]
) -> tuple[Array, Array]:
    model, noise, basis = marginal.model, marginal.errors.variance, marginal.model.design.basis
    source = rules.read_relative(model, options.get("prior_variance", "constant"))
    relative = np.ones(len(model)) if source is None else source.of(model)
    grid, t = _grid(x / relative**0.5, noise / relative, 0), len(model) - model.design.size
    rss = Regression(_Sets(x, basis), 1 / (grid[:, None] * relative + noise)).rss
    first = _last_root(grid, 1 / t - 1 / rss)[:, None]
    scatter = (first + noise.mean()) * np.minimum(rss[:, :1], t)
    variance = scatter / rule.variance_allowance(marginal.errors.df) / (t - 2) - noise.mean()
    center = _centers(x, basis, 1 / (first * relative + noise))
    return center, noise / (noise + relative * np.maximum(variance, 0))


def _grid(x: Array, noise: Array, start: float) -> Array:
    """Values of A from `start` to beyond any root."""
    low = np.log(noise.min() + start)
    high = np.log(12 * np.mean(x**2, axis=1).max() + 2 * noise.max())
    return np.asarray(np.exp(np.arange(low, high + _STEP, _STEP)) - noise.min())


class _Sets:
    """The `Products` of many data sets, in which each unit is a node of its own."""

    def __init__(self, x: Array, basis: Array) -> None:
        self.x, self.basis = x - x @ np.linalg.pinv(basis).T @ basis.T, basis
        self.count = np.ones(len(basis))

    def weighted(self, weights: Array) -> tuple[Array, Array, Array]:
        columns = weights[:, :, None] * self.basis
        return self.basis.T @ columns, np.tensordot(self.x, columns, (1, 1)), self.x**2 @ weights.T


def _last_root(grid: Array, values: Array) -> Array:
    """Where each row last falls through zero; the grid's start if it is never above."""
    above = values[:, :-1] > 0
    left = len(grid) - 2 - above[:, ::-1].argmax(axis=1)
    before, after = (values[np.arange(len(values)), left + side] for side in (0, 1))
    share = before / np.where(before > after, before - after, np.inf)
    return np.asarray(
        np.where(above.any(axis=1), grid[left] + share * np.diff(grid)[left], grid[0])
    )


def _centers(x: Array, basis: Array, weights: Array) -> Array:
    gram = np.einsum("rk,kp,kq->rpq", weights, basis, basis)
    return np.asarray(np.linalg.solve(gram, (weights * x @ basis)[..., None])[..., 0] @ basis.T)


RULES = {"james-stein": _james_stein, "efron-morris": _efron_morris, "carter-rolph": _carter_rolph}
