"""A first S for normal records, by the method of moments. In a balanced design it is the peak.

For one group's residuals r, with a = Z′r and W = Z′Z, E[aa′] = WSW + φW. Those equations are summed
over the groups, with weights that keep large ones from ruling (as in Rao's MINQUE). The groupings
are taken in turn, the coarsest first, each from the residuals that the others have left.
"""

import numpy as np

from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import tall
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.small import eigh
from ebayes.priors.levels import PHI

_WIDEST = 4  # terms of one grouping; the equations grow as the fourth power of that
# No variance starts below this share of a typical group's sampling variance. Where moments say
# that it is zero, they are right in a balanced design, and often wrong in others.
_LEAST, _LEAST_IF_BALANCED = 0.5, 1e-8


def by_moments(system: System, coef: Array) -> Array | None:
    """Given β. None for other kinds of rows, and where the equations have no solution."""
    work, levels = system.work, system.levels
    is_simple = all(level.is_plain and len(level.names) <= _WIDEST for level in levels)
    if not (system.is_plain and system.has_noise and levels and is_simple):
        return None
    used, count = work.rows.used, int(np.count_nonzero(system.rows.used))
    residual = used * (work.rows.y - np.einsum("ip,p->i", work.values[:, system.entries :], coef))
    variances = np.zeros(system.whiten.shape)
    least = _LEAST_IF_BALANCED if system.arranged.is_balanced and used.all() else _LEAST
    for term in reversed(range(len(levels))):
        columns, groups = system.columns[term], len(levels[term].labels)
        z = work.values[:, columns].T * used
        codes = (work.index[:, columns.start] - system.effects[term].start) // len(z)
        a = _by_group(codes, z * residual, groups)
        w = _by_group(codes, (z[:, None] * z).reshape(-1, len(codes)), groups)
        total = (tall.dot(residual, residual) + work.rest) / count
        try:
            own, phi = _solved(a, w, total, count, system.scale)
        except np.linalg.LinAlgError:
            return None
        if not (phi > 0 and np.isfinite(own).all()):
            return None
        (sizes, axes), sampling = eigh(own), phi / system.scale * groups / count
        own = axes * np.maximum(sizes, least * sampling) @ axes.T
        variances[columns, columns], variances[PHI, PHI] = own, phi / system.phi_unit
        if term:  # each effect is shrunk as if it were its group's only one
            shrunk = a / (w[:: len(z) + 1] + phi / own.diagonal()[:, None])
            residual = residual - np.einsum("ai,ai->i", z, shrunk.take(codes, axis=1))
    return variances


def _by_group(codes: Positions, rows: Array, groups: int) -> Array:
    return np.array([np.bincount(codes, row, groups) for row in rows], float)


def _solved(a: Array, w: Array, total: float, count: int, scale: float) -> tuple[Array, float]:
    """S and φ. `a` and `w` have a column for each group; `total` is the residuals' mean square."""
    width = len(a)
    weight = (w[:: width + 1].mean(axis=0) / scale + 2) ** -2  # the mean is about its size
    # Entry (ab, cd) of the sum of W ⊗ W.
    kronecker = (w * weight @ w.T).reshape((width,) * 4).swapaxes(1, 2).reshape(len(w), -1)
    sides = np.array([(a * weight @ a.T).ravel(), w @ weight]).T
    of_data, of_noise = np.linalg.solve(kronecker, sides).T
    # The mean square is what the effects explain, and the noise.
    typical = w.sum(axis=1) / count
    phi = float((total - typical @ of_data) / (1 - typical @ of_noise))
    return (of_data - phi * of_noise).reshape(width, width), phi
