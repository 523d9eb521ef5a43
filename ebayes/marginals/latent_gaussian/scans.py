"""The likelihood of one variance over its whole range, in closed form, to show other peaks.

With the other effects held at their estimates, and counts taken as normal about theirs, the groups
are independent. For weights W and group columns z, Woodbury's identity then needs only each group's
w = z′Wz, a = z′Wr and C = z′WX, where r is the residual that still holds the group's effect.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ebayes.marginals.latent_gaussian.objective import Trial
from ebayes.numerics import tall
from ebayes.numerics.arrays import Array, Positions, blocks

_MOST_COEFFICIENTS = 12  # any more are held at their estimates too
_STEP = 2.0  # the factor between one variance of a scan and the next
_CONTENDER = 5.0  # in log units: the scan is approximate, so lower maxima are tried as well


class _Groups(NamedTuple):
    w: Array
    a: Array
    c: Array
    gram: Array
    """X′WX."""
    pushed: Array
    """X′Wr."""


def other_maxima(peak: Trial) -> Iterator[Array]:
    """An S at each maximum that a scan along one of the peak's axes finds elsewhere."""
    for axis, groups in _groups_by_axis(peak):
        w, now = groups.w[groups.w > 0], peak.roots[axis] ** 2
        low = 0.05 / w.max()
        high = max(2 * np.max((groups.a[groups.w > 0] / w) ** 2), 4 * low, now)
        count = int(min(max(np.log(high / low) / np.log(_STEP), 4), 80))
        grid = np.sort(np.append(low * (high / low) ** (np.arange(count) / (count - 1)), now))
        here = int(np.searchsorted(grid, now))
        value, noise = _scanned(peak, groups, grid, here)
        padded = np.concatenate([[-np.inf], value, [-np.inf]])
        for top in np.flatnonzero((value >= padded[:-2]) & (value >= padded[2:])).tolist():
            between = value[min(top, here) : max(top, here) + 1]
            is_apart = between.min() < min(value[top], value[here]) - 1e-9
            if (is_apart and value[top] > value[here] - _CONTENDER) or value[top] > value[here] + 1:
                variances = peak.roots**2
                variances[axis] = grid[top]
                yield peak.scaled(variances * noise[top])


def _groups_by_axis(peak: Trial) -> Iterator[tuple[int, _Groups]]:
    """Not those with much the same precision in every group, whose likelihood has one peak."""
    system, (score, curvature) = peak.objective.system, peak.likelihood.by_row()
    work, weight = system.work, np.abs(curvature)
    x = work.values[:, system.entries : system.entries + _MOST_COEFFICIENTS]
    for term, level in enumerate(system.levels):
        if not level.is_plain:
            continue
        columns, effects = system.columns[term], system.effects[term]
        codes = (work.index[:, columns.start] - effects.start) // (columns.stop - columns.start)
        for axis in range(columns.start, columns.stop):
            z = np.einsum("ia,a->i", work.values[:, columns], peak.vectors[columns, axis])
            if _is_uneven(w := np.asarray(np.bincount(codes, weight * z * z), float)):
                # At the mode, a group's effect is its variance times the sum of its scores.
                effect = peak.roots[axis] ** 2 * np.bincount(codes, z * score)
                yield axis, _summed(codes, z, w, x, weight, score + weight * z * effect[codes])
    rows = work.rows.under(peak.psi)
    if rows.linear and rows.has_variance and not system.has_noise:
        # The rows' own variance is that of groups of one row.
        residual = np.divide(score, curvature, out=np.zeros(len(score)), where=rows.used)
        weight = rows.curvature(rows.y - residual, 0.0)
        z = np.sqrt(system.phi_unit * rows.ratio + np.zeros(len(weight)))
        if _is_uneven(w := weight * z * z):
            yield system.width, _summed(np.arange(len(z)), z, w, x, weight, weight * residual)


def _is_uneven(w: Array) -> bool:
    w = w[w > 0]
    return len(w) > 1 and bool(w.max() >= 2 * w.min())


def _summed(
    codes: Positions, z: Array, w: Array, x: Array, weight: Array, weighted: Array
) -> _Groups:
    """`weighted` is Wr."""
    weighted_z, a = weight * z, np.bincount(codes, z * weighted)
    c = np.array([np.bincount(codes, weighted_z * column) for column in x.T]).reshape(-1, len(w))
    gram, pushed = tall.crossed_with(x, weight, x), np.einsum("i,ip->p", weighted, x)
    return _Groups(w, a.astype(float), c.astype(float), gram, pushed)


def _scanned(peak: Trial, groups: _Groups, grid: Array, here: int) -> tuple[Array, Array]:
    """The log-likelihood at each variance; and for records, the noise over that at `here`."""
    (w, a, c, gram, pushed), objective = groups, peak.objective
    log_det, squares = np.empty(len(grid)), np.empty(len(grid))
    outer = (c[:, None] * c).reshape(gram.size, len(w)).T
    for at in blocks(len(grid), len(w), 1 << 20):
        spread = 1 + grid[at, None] * w
        posterior = grid[at, None] / spread
        # GLS for β: X′V⁻¹X and X′V⁻¹r. The ridge keeps rounding from making the first singular.
        information = gram - (posterior @ outer).reshape(len(spread), *gram.shape)
        values, vectors = np.linalg.eigh(information)
        values = np.maximum(values, 1e-13 * np.trace(gram) + 1e-300)
        turned = np.einsum("jpq,jp->jq", vectors, pushed - posterior @ (c * a).T)
        squares[at] = -(posterior @ a**2) - (turned**2 / values).sum(axis=1)
        log_det[at] = np.log(spread).sum(axis=1)
        log_det[at] += objective.restricted * np.log(values).sum(axis=1)
    squares -= squares[here]
    if not objective.system.has_noise or objective.system.rows.may_vanish:
        return -(log_det + squares) / 2, np.ones(len(grid))
    # At a peak the weighted squares equal their degrees of freedom, and the noise scales with them.
    df = objective.system.rows.used.sum() - objective.restricted * len(c)
    noise = np.maximum(1 + squares / df, 1e-6)
    return -(log_det + df * np.log(noise)) / 2, noise
