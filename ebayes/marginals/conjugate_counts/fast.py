"""Compiled kernels for large tables: each pair's `derivatives`, and the summary of many rates."""

import math

import numpy as np

from ebayes.core.priors import Priors
from ebayes.likelihoods.counts import Counts
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.numerics import rising
from ebayes.numerics.arrays import Array, Mask, Positions, blocks, threaded
from ebayes.numerics.compiling import compiled, helper, inlined, read_only
from ebayes.posteriors.quantiles import UNEVEN, WIDENED
from ebayes.posteriors.skewed import Gamma
from ebayes.terms.design import Design

_stirling, _stirling_slope = inlined(rising.stirling), inlined(rising.stirling_slope)
_squares_end, curvature_series = inlined(rising.squares_end), inlined(rising.curvature_series)


@helper
def sums(y: float, m: float, s: float) -> tuple[float, float, float, float]:
    """With z = m + js over j < y: Σ log z, Σ j/z, Σ 1/z and Σ 1/z²."""
    # The first terms are multiplied out, until s/z is small enough for Stirling's series.
    done, product, once, twice = 0.0, 1.0, 0.0, 0.0
    z = m
    while done < y and z < 9 * s:
        product, once, twice = product * z, once * z + product, twice * z + 2 * once
        done, z = done + 1, z + s
    value = slope = first = second = 0.0
    if done:
        first = once / product
        value, second = math.log(product), first * first - twice / product
        slope = (done - m * first) / s
    if done == y:
        return value, slope, first, second

    y, over = y - done, 1 / z
    u = s * over
    t = y * u
    if t < 0.01:
        bend = curvature_series(t)
        grown = t + t * t * bend
    else:
        grown = math.log(1 + t)
        bend = (grown - t) / (t * t)
    inverse = 1 / (1 + t)
    value += y * (math.log(z) + t * bend) + (y - 0.5) * grown
    value += _stirling(u * inverse) - _stirling(u)
    ends = _stirling_slope(u * inverse) * inverse**2 - _stirling_slope(u)
    moment = ends - y * (y * bend + inverse / 2)
    rest = (y - u * moment) * over
    squares = y * inverse + _squares_end(u) - inverse**2 * _squares_end(u * inverse)
    return value, slope + moment * over + done * rest, first + rest, second + squares * over**2


@helper
def _tabulated(y: Array, m: float, s: float) -> Array:
    """`sums` at 0, 1, 2 and so on, as far as pays for these counts."""
    most = 0
    for i in range(len(y)):  # several times as quick as Numba's own maximum
        most = max(most, int(min(y[i], len(y))))
    table, log_m = np.zeros((most + 1, 4)), math.log(m)
    for j in range(most):
        over = 1 / (m + j * s)
        table[j + 1, 0] = table[j, 0] + log_m + math.log1p(j * s / m)
        table[j + 1, 1] = table[j, 1] + j * over
        table[j + 1, 2] = table[j, 2] + over
        table[j + 1, 3] = table[j, 3] + over * over
    return table


@inlined
def _looked_up(table: Array, y: float, m: float, s: float) -> tuple[float, float, float, float]:
    if y >= len(table):
        return sums(y, m, s)
    at = np.uint64(y)
    return table[at, 0], table[at, 1], table[at, 2], table[at, 3]


@helper
def _listed(y: Array, s: float) -> tuple[Array, Array]:
    """R(y, s) and its slope in s, for each count."""
    table, value, slope = _tabulated(y, 1.0, s), np.empty(len(y)), np.empty(len(y))
    for i in range(len(y)):
        value[i], slope[i], _, _ = _looked_up(table, y[i], 1.0, s)
    return value, slope


def beta_binomial(y: Array, n: Array, predictor: Array, spread: Array) -> Derivatives:
    derivatives, is_shared = np.empty((4, len(spread), len(y))), np.ptp(predictor, axis=1) == 0
    counts = read_only(y), read_only(n - y), read_only(n)
    _beta_binomial(*counts, read_only(predictor), is_shared, spread[:, 0].copy(), derivatives)
    return Derivatives(*derivatives)


@compiled
def _beta_binomial(
    y: Array,
    failures: Array,
    n: Array,
    predictor: Array,
    is_shared: Mask,
    spread: Array,
    derivatives: Array,
) -> None:
    for j in range(len(spread)):
        s, shared = spread[j], is_shared[j]
        trials, trials_slope = _listed(n, s)
        m, rest = _shares(predictor[j, 0])
        # Under one mean for all, the sums depend on the count alone.
        ups = _tabulated(y if shared else y[:0], m, s)
        downs = _tabulated(failures if shared else y[:0], rest, s)
        for i in range(len(y)):
            if not shared:
                m, rest = _shares(predictor[j, i])
            up, down = _looked_up(ups, y[i], m, s), _looked_up(downs, failures[i], rest, s)
            score = m * rest * (up[2] - down[2])
            derivatives[0, j, i] = up[0] + down[0] - trials[i]
            derivatives[1, j, i] = score
            derivatives[2, j, i] = (m * rest) ** 2 * (up[3] + down[3]) - (rest - m) * score
            derivatives[3, j, i] = up[1] + down[1] - trials_slope[i]


@inlined
def _shares(predictor: float) -> tuple[float, float]:
    odds = math.exp(predictor)
    return odds / (1 + odds), 1 / (1 + odds)


def gamma_poisson(y: Array, exposure: Array, predictor: Array, spread: Array) -> Derivatives:
    log_expected = predictor + np.log(exposure)
    expected = np.exp(log_expected)  # NumPy's exp and log use vector instructions; Numba's do not
    grown = np.log(1 + spread * expected)
    derivatives = _gamma_poisson(read_only(y), log_expected, expected, grown, spread[:, 0].copy())
    return Derivatives(*derivatives)


@compiled
def _gamma_poisson(
    y: Array, all_log_expected: Array, all_expected: Array, all_grown: Array, spread: Array
) -> Array:
    """In two loops over few arrays each, which then use vector instructions."""
    derivatives = np.empty((4, len(spread), len(y)))
    for j, s in enumerate(spread):
        log_expected, expected, grown = all_log_expected[j], all_expected[j], all_grown[j]
        value, score, curvature, slope = (
            derivatives[0, j],
            derivatives[1, j],
            derivatives[2, j],
            derivatives[3, j],
        )
        for i in range(len(y)):
            shrinkage = 1 / (1 + s * expected[i])
            score[i] = (y[i] - expected[i]) * shrinkage
            curvature[i] = expected[i] * (1 + s * y[i]) * shrinkage**2
        rising, rising_slope = _listed(y, s)
        for i in range(len(y)):
            t = s * expected[i]
            shrinkage, bend = 1 / (1 + t), curvature_series(t)
            ratio = 1 + t * bend if t < 0.01 else grown[i] / t  # log(1 + t)/t
            rest = expected[i] * (bend + shrinkage) if t < 0.01 else (ratio - shrinkage) / s
            value[i] = y[i] * (log_expected[i] - t * ratio) - expected[i] * ratio + rising[i]
            slope[i] = expected[i] * (rest - y[i] * shrinkage) + rising_slope[i]
    return derivatives


def summarize(
    counts: Counts,
    design: Design,
    point: Priors,
    priors: Priors,
    level: float,
    columns: list[Array],
) -> Positions:
    """Fills in the units whose posterior is close to one gamma, and gives the others."""
    coef, spread = np.vstack([priors.coef, point.coef]), np.r_[priors.spread, point.spread]
    cov = np.zeros((len(priors), design.size, design.size))
    cov = cov if priors.coef_cov is None else np.array(priors.coef_cov)

    def fill(at: slice) -> Positions:
        count, size = read_only(counts.count[at]), read_only(counts.size[at])
        basis = read_only(design.basis[at].T)
        mean = counts.inverse_link(design.predictor(coef, at))
        mean = read_only(np.broadcast_to(mean, (len(coef), len(count))))
        estimate, sd, lower, upper, shrinkage = (column[at] for column in columns)
        center, variance, alike = _moments(
            count, size, basis, mean, spread, priors.weight, cov, estimate, sd, shrinkage
        )
        dist = Gamma(center, variance)
        lower[:], upper[:] = dist.quantile((1 - level) / 2), dist.quantile((1 + level) / 2)
        return int(at.start) + np.flatnonzero(~alike)

    return np.concatenate(threaded(fill, blocks(len(counts.count))))


@compiled
def _moments(
    count: Array,
    size: Array,
    basis: Array,
    mean: Array,
    spread: Array,
    weight: Array,
    cov: Array,
    estimate: Array,
    sd: Array,
    shrinkage: Array,
) -> tuple[Array, Array, Mask]:
    """The mixture's mean and variance, and whether those suffice. The last prior is the point."""
    n = len(count)
    s, m = spread[-1], mean[-1]
    for i in range(n):
        shrinkage[i] = b = 1 / (1 + s * m[i] * size[i])
        estimate[i] = m[i] * (1 + s * count[i]) * b
    shift, square, within, fourth = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    leverage, gap, variance = np.empty(n), np.empty(n), np.empty(n)
    for j in range(len(weight)):
        leverage[:] = 0
        for p in range(len(basis)):
            for q in range(len(basis)):
                entry, left, right = cov[j, p, q], basis[p], basis[q]
                for i in range(n):
                    leverage[i] += entry * left[i] * right[i]
        s, m, w = spread[j], mean[j], weight[j]
        for i in range(n):
            b, grown = 1 / (1 + s * m[i] * size[i]), 1 + s * count[i]
            moment = m[i] * grown * b
            variance[i] = moment * moment * (s / grown + b * b * leverage[i])
            gap[i] = moment - estimate[i]
        _accumulate(shift, square, gap, w)
        _accumulate(within, fourth, variance, w)
    for i in range(n):
        sd[i] = math.sqrt(square[i] + within[i])
    total, alike = np.empty(n), np.empty(n, np.bool_)
    for i in range(n):
        total[i] = within[i] + max(square[i] - shift[i] ** 2, 0.0)
        even = fourth[i] < (1 + UNEVEN**2) * within[i] ** 2
        alike[i] = even & (total[i] <= WIDENED * within[i])
    return estimate + shift, total, alike


@compiled
def _accumulate(sums: Array, squares: Array, values: Array, weight: float) -> None:
    """Loops over few arrays use vector instructions; one loop over them all would not."""
    for i in range(len(values)):
        sums[i] += weight * values[i]
        squares[i] += weight * values[i] * values[i]
