"""The closed-form rules for many data sets at once: one set a row, all with the same errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ebayes.core.arrays import Array
from ebayes.families.normal import rules
from ebayes.families.normal.model import Normal
from ebayes.stein import rule

_STEP = 0.04  # of log A, between which roots are interpolated


def shrunk(
    model: Normal, data: Array, scale: Array, options: Mapping[str, Any]
) -> tuple[Array, Array] | None:
    """Estimates and shrinkage, if there is such a form. `scale` multiplies a set's variances."""
    name, own = options["method"], dict(options)
    if name not in _RULES or not (model.informative & (model.se > 0)).all():
        return None
    if name == "james-stein":
        model, own["instruments"] = rules.with_target(model, options.get("target"))
    sd = np.sqrt(scale)[:, None]
    x = (data - model.design.offset) / sd
    center, shrinkage = _RULES[name](model, x, own)
    move, k = shrinkage * model.errors.movable((center - x).T).T, model.errors.rank
    limit = rule.read_limit(own.get("savings"), own.get("cap"), k - model.design.size, k)
    if limit is not None:
        reach = limit.reach(shrinkage, model.se)
        share = np.minimum(1, reach / np.maximum(np.abs(move), 1e-300))
        move, shrinkage = move * share, shrinkage * share
    return data + sd * move, shrinkage


def _james_stein(model: Normal, x: Array, options: Mapping[str, Any]) -> tuple[Array, Array]:
    errors, basis, instruments = model.errors, model.design.basis, options["instruments"]
    center = x @ np.linalg.solve(instruments.T @ basis, instruments.T).T @ basis.T
    q = np.einsum("rk,kr->r", x - center, errors.weigh((x - center).T))
    t = errors.rank - model.design.size
    factor = rule.variance_allowance(errors.df) * (t - options.get("deduct", 2)) / q
    return center, np.minimum(factor, 1 if options.get("positive_part", True) else np.inf)[:, None]


def _efron_morris(model: Normal, x: Array, options: Mapping[str, Any]) -> tuple[Array, Array]:
    """As `unit_variances`, with the score of each set on one fine grid."""
    noise, basis = model.errors.variance, model.design.basis
    grid = _grid(x, noise, -(1 - 1e-6) * noise.min())
    _, squares, trace, information = _scan(x, basis, 1 / (grid[:, None] + noise))
    score = (squares - trace) / 2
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
    return center, np.minimum(1, factor * rule.variance_allowance(model.errors.df))


def _carter_rolph(model: Normal, x: Array, options: Mapping[str, Any]) -> tuple[Array, Array]:
    noise, basis = model.errors.variance, model.design.basis
    source = rules.read_relative(model, options.get("prior_variance", "constant"))
    relative = np.ones(len(model)) if source is None else source.of(model)
    grid, t = _grid(x / relative**0.5, noise / relative, 0), len(model) - model.design.size
    rss = _scan(x, basis, 1 / (grid[:, None] * relative + noise))[0]
    first = _last_root(grid, 1 / t - 1 / rss)[:, None]
    scatter = (first + noise.mean()) * np.minimum(rss[:, :1], t)
    variance = scatter / rule.variance_allowance(model.errors.df) / (t - 2) - noise.mean()
    center = _centers(x, basis, 1 / (first * relative + noise))
    return center, noise / (noise + relative * np.maximum(variance, 0))


def _grid(x: Array, noise: Array, start: float) -> Array:
    """Values of A from `start` to beyond any root."""
    low = np.log(noise.min() + start)
    high = np.log(12 * np.mean(x**2, axis=1).max() + 2 * noise.max())
    return np.asarray(np.exp(np.arange(low, high + _STEP, _STEP)) - noise.min())


def _scan(x: Array, basis: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """x′Px and x′P²x (sets × grid), tr P and ½ tr P², where P is W less its projection."""
    x = x - x @ np.linalg.pinv(basis).T @ basis.T
    grams = [np.einsum("gk,kp,kq->gpq", weights**n, basis, basis) for n in (1, 2, 3)]
    inverse = np.linalg.inv(grams[0])
    once, twice = (np.tensordot(x, weights[:, :, None] ** n * basis, (1, 1)) for n in (1, 2))
    coef = np.einsum("gpq,rgq->rgp", inverse, once)
    rss = x**2 @ weights.T - (coef * once).sum(axis=2)
    squares = x**2 @ weights.T**2 + (
        coef * (np.einsum("gpq,rgq->rgp", grams[1], coef) - 2 * twice)
    ).sum(axis=2)
    second, third = inverse @ grams[1], inverse @ grams[2]
    information = (weights**2).sum(axis=1) + np.einsum("gpq,gqp->g", second, second)
    information -= 2 * np.einsum("gpp->g", third)
    trace = weights.sum(axis=1) - np.einsum("gpp->g", second)
    return rss, squares, trace, np.maximum(information / 2, 1e-300)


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


_RULES = {"james-stein": _james_stein, "efron-morris": _efron_morris, "carter-rolph": _carter_rolph}
