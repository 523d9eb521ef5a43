"""A first S, by the method of moments. For normal records in a balanced design it is the peak.

For one group's residuals r, with a = Z′r and W = Z′Z, E[aa′] = WSW + φW. Those equations are summed
over the groups, with weights that keep large ones from ruling (as in Rao's MINQUE). The groupings
are taken in turn, the coarsest first, each from the residuals that the others have left.

For counts, r is each row's score, Z′Z is weighted by its curvature, and φ is one.
"""

import numpy as np

from ebayes.data.codes import group_sums
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import small, tall
from ebayes.numerics.arrays import Array
from ebayes.priors.levels import PHI

_WIDEST = 4  # terms of one grouping; the equations grow as the fourth power of that
# No variance starts below this share of a typical group's sampling variance. Where moments say
# that it is zero, they are right in a balanced design, and often wrong in others.
_LEAST, _LEAST_IF_BALANCED = 0.5, 1e-8


def by_moments(system: System, coef: Array) -> Array | None:
    """Given β without effects. None for other kinds of rows, and where there is no solution."""
    work, rows, levels = system.work, system.work.rows, system.levels
    is_records = system.is_plain and system.has_noise
    is_counts = not (rows.linear or rows.has_variance or rows.auxiliary or rows.is_bounded)
    is_simple = all(level.is_plain and len(level.names) <= _WIDEST for level in levels)
    if not ((is_records or is_counts) and levels and is_simple):
        return None
    eta = system.offset + np.einsum("ip,p->i", work.values[:, system.entries :], coef)
    _, residual, weight, _ = rows.at(eta, 1.0 * is_records)
    total_weight, variances = weight.sum() + work.spare, np.zeros(system.whiten.shape)
    is_exact = is_records and system.arranged.is_balanced and system.rows.used.all()
    for term in reversed(range(len(levels))):
        columns, groups = system.columns[term], len(levels[term].labels)
        z = work.values[:, columns].T
        codes = (work.index[:, columns.start] - system.effects[term].start) // len(z)
        a = group_sums(codes, z * residual, groups)
        w = group_sums(codes, (z[:, None] * (z * weight)).reshape(-1, len(codes)), groups)
        try:
            of_data, of_noise = _solved(a, w, system.scale)
        except np.linalg.LinAlgError:
            return None
        phi = 1.0
        if is_records:  # their sum of squares is what the effects explain, and the noise
            squares, whole = tall.dot(residual, residual) + work.rest, w.sum(axis=1)
            phi = (squares - whole @ of_data) / (total_weight - whole @ of_noise)
            variances[PHI, PHI] = phi / system.phi_unit
        own = (of_data - phi * of_noise).reshape(len(z), -1)
        if not (phi > 0 and total_weight > 0 and np.isfinite(own).all()):
            return None
        (sizes, axes), sampling = small.eigh(own), phi / system.scale * groups / total_weight
        sizes = np.maximum(sizes, (_LEAST_IF_BALANCED if is_exact else _LEAST) * sampling)
        # A rate's own spread, which is what counts show, is e^S − 1.
        variances[columns, columns] = own = (
            axes * (sizes if is_records else np.log1p(sizes)) @ axes.T
        )
        if term:  # each effect is shrunk as if it were its group's only one
            shrunk = a / (w[:: len(z) + 1] + phi / own.diagonal()[:, None])
            residual = residual - weight * np.einsum("ai,ai->i", z, shrunk.take(codes, axis=1))
    return variances


def _solved(a: Array, w: Array, scale: float) -> Array:
    """Two rows; the entries of S are the first less φ times the second. Groups are in columns."""
    width = len(a)
    weight = (w[:: width + 1].sum(axis=0) / (width * scale) + 2) ** -2  # about 1/size²
    # Entry (ab, cd) of the sum of W ⊗ W.
    kronecker = (w * weight @ w.T).reshape((width,) * 4).swapaxes(1, 2).reshape(len(w), -1)
    sides = np.array([(a * weight @ a.T).ravel(), w @ weight]).T
    return small.solve(kronecker, sides).T
