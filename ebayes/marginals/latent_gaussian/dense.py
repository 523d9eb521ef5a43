"""The likelihood of a few normal rows, from their covariance V = D + Σ θₖVₖ itself.

The θ are the coordinates of S. With P = V⁻¹ − V⁻¹X(X′V⁻¹X)⁻¹X′V⁻¹ and e = Py, the restricted
likelihood has the slopes (e′Vₖe − tr PVₖ)/2 and the average information e′VₖPVₗe/2 (Gilmour,
Thompson and Cullis 1995). The unrestricted one has V⁻¹ in that trace.

`Mode` gives the same by sparse algebra, whose many small steps take longer on so few rows.
"""

import math

import numpy as np
from scipy.linalg import lapack

from ebayes.marginals.latent_gaussian.arrangement import Arrangement
from ebayes.marginals.latent_gaussian.rows import Work
from ebayes.marginals.latent_gaussian.variances import Variances
from ebayes.numerics import small
from ebayes.numerics.arrays import ALL, Array
from ebayes.numerics.densities import log_normal
from ebayes.priors.levels import PHI

_MOST_ROWS, _MOST_ENTRIES = 80, 60_000  # the latter in all the Vₖ; beyond these `Mode` is as quick
_WIDEST = 1e4  # the effects' variance in a row over its own; V⁻¹ loses as many digits


def are_few(work: Work, space: Variances) -> bool:
    count = len(work.index)
    return count <= _MOST_ROWS and space.count * count**2 <= _MOST_ENTRIES


class DenseRows:
    """Those that have data, with the parts of their V. All groupings must be plain."""

    def __init__(
        self, work: Work, arranged: Arrangement, space: Variances, offset: Array, phi_unit: float
    ) -> None:
        rows, width = work.rows, arranged.width
        self.work, self.arranged, self.space, self.phi_unit = work, arranged, space, phi_unit
        self.used = used = ALL if rows.used.all() else np.flatnonzero(rows.used)
        values, self.places = work.values[used].T, work.index[used].T[:width]
        self.z, self.x = values[:width], values[width:].T
        y = (rows.y - offset)[used]
        self.count = count = len(y)
        # The fit of least squares is taken out of y, since a large mean would cost digits.
        self.center = small.solve(self.x.T.dot(self.x), y.dot(self.x))
        self.y = y - self.x.dot(self.center)
        self.noise = (rows.noise + np.zeros(len(rows.y)))[used]
        self.ratio = (rows.ratio * rows.has_variance + np.zeros(len(rows.y)))[used]

        # Two rows of one group share z·z′, in the terms that the entry of S joins.
        first = int(rows.has_variance)  # φ is the first coordinate
        c, d = space.rows[first:], space.columns[first:]
        groups = self.places.take(c, axis=0)
        shared = self.z.take(c, axis=0)[:, :, None] * self.z.take(d, axis=0)[:, None]
        shared *= groups[:, :, None] == groups[:, None]
        self.parts = np.zeros((space.count, count * count))
        self.parts[:first, :: count + 1] = phi_unit * self.ratio
        self.parts[first:] = (shared + shared.swapaxes(1, 2)).reshape(len(c), count * count)
        self.parts[first:] *= space.copies[first:, None] / 2
        self.least_noise, self.least_ratio = float(self.noise.min()), float(self.ratio.min())
        self.reach = float((self.z * self.z).sum(axis=0).max())

    def at(self, variances: Array, longest: float, restricted: bool) -> "DenseLikelihood | None":
        """None if V is too near to singular. `longest` is the largest root of S."""
        phi = self.phi_unit * variances.item(PHI, PHI)
        if not longest**2 * self.reach < _WIDEST * (self.least_noise + self.least_ratio * phi):
            return None
        v = self.space.coordinates(variances).dot(self.parts)
        v[:: self.count + 1] += self.noise
        factor, failed = lapack.dpotrf(v.reshape(self.count, self.count).T, overwrite_a=True)
        if failed:
            return None
        return DenseLikelihood(self, factor, phi, restricted)


class DenseLikelihood:
    """A `LogLikelihood`, from the upper triangular R with V = R′R."""

    def __init__(self, rows: DenseRows, factor: Array, phi: float, restricted: bool) -> None:
        self.rows, self.phi, count = rows, phi, rows.count
        log_det = 2 * sum(map(math.log, factor.diagonal().tolist()))
        inverse_root = lapack.dtrtri(factor, overwrite_c=True)[0]
        inverse = inverse_root.dot(inverse_root.T)
        weighted = inverse.dot(rows.x)
        self._coef_information = weighted.T.dot(rows.x)
        self._gls, coef_log_det = small.solve_with_log_det(self._coef_information, weighted.T)
        """(X′V⁻¹X)⁻¹X′V⁻¹, which turns data into β."""
        self._p = p = inverse - weighted.dot(self._gls)
        self._e = e = p.dot(rows.y)
        self._moved = moved = rows.parts.reshape(-1, count).dot(e).reshape(-1, count)  # each Vₖe
        self._squares = moved.dot(e)
        self._inverse, self._traces = (
            inverse,
            rows.parts.dot((p if restricted else inverse).ravel()),
        )
        self._information = moved.dot(p).dot(moved.T) / 2
        self._unrestricted = float(log_normal(float(e.dot(rows.y)), log_det, count))
        if spare := rows.work.spare:  # what condensing left out is noise alone
            rest, over = rows.work.rest / phi, rows.phi_unit / phi
            self._unrestricted += log_normal(rest, spare * math.log(phi), spare)
            self._squares[0] += rest * over
            self._traces[0] += spare * over
            self._information[0, 0] += rest * over**2 / 2
        self.value = self._unrestricted - restricted * coef_log_det / 2

    def gradient(self, vectors: Array, roots: Array) -> Array:
        gradient = self.rows.space.gradient(self._squares - self._traces)
        return np.asarray(vectors.T.dot(gradient).dot(vectors) / 2)

    def of_restricting(self, vectors: Array) -> Array:
        """What that adds to the slope along each of these axes."""
        added = self.rows.space.gradient(self.rows.parts.dot((self._inverse - self._p).ravel()))
        return np.asarray(vectors.T.dot(added).dot(vectors).diagonal() / 2)

    def information(self) -> Array:
        return np.asarray(self._information)

    def squares(self) -> Array:
        return self.rows.space.gradient(self._squares)

    def coef(self) -> Array:
        return np.asarray(self.rows.center + self._gls.dot(self.rows.y))

    def coef_moves(self) -> Array:
        return np.asarray(-self._gls.dot(self._moved.T))

    def coef_information(self) -> Array:
        return np.asarray(self._coef_information)

    def unrestricted(self) -> float:
        return self._unrestricted

    def by_row(self) -> tuple[Array, Array]:
        rows = self.rows
        score, weight = np.zeros((2, len(rows.work.index)))
        score[rows.used], weight[rows.used] = self._e, 1 / (rows.noise + self.phi * rows.ratio)
        return score, weight

    def resolved(self, whiten: Array, variances: Array) -> Array:
        """As in `LatentGaussian`. The data resolve c′Pc of an effect's variance, if c is its
        covariance with them."""
        rows, with_whitened = self.rows, whiten.dot(variances)[:PHI]
        before = with_whitened.dot(whiten.T).diagonal()
        covariances = np.zeros((rows.count, rows.arranged.count))
        covariances[np.arange(rows.count), rows.places] = with_whitened[:, :PHI].dot(rows.z)
        resolved = (self._p.dot(covariances) * covariances).sum(axis=0)
        columns = rows.arranged.variance_of_each
        shares = resolved / before[columns]
        sums = np.full((2, len(variances)), rows.count + rows.work.spare, float)
        sums[:, :PHI] = np.bincount(columns, shares), np.bincount(columns, shares**2)
        return sums
