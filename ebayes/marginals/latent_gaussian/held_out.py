"""The density of each group of rows given all the others, from one fit to them all.

A group bears on a few of the effects. Let those have the posterior covariance Σ, and let its rows
give them the score b and the information A at the mode. Dividing the rows out of that posterior,

    log p(y_g | the rest) = Σℓ + ½·log|I − AΣ| − ½·b′Σ(I − AΣ)⁻¹b.

That is exact for normal rows. For counts, quadrature adds what the group's own rows depart from it.
"""

from functools import cache

import numpy as np
from scipy.special import logsumexp

from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import tall
from ebayes.numerics.arrays import Array, Positions, blocks, matrix_root
from ebayes.numerics.quadrature import normal_rule


class HeldOutGroups:
    """`codes` numbers each row's group from zero."""

    def __init__(self, system: System, codes: Positions) -> None:
        self.system, self.codes, self.count = system, codes, int(codes.max()) + 1
        index = system.index[:, : system.entries]
        pairs, place = np.unique(codes[:, None] * system.size + index, return_inverse=True)
        group, column = np.divmod(pairs, system.size)
        nth = np.arange(len(pairs)) - np.searchsorted(group, group)
        self.slots = nth[place].reshape(index.shape)
        """The place of each of a row's effects among those of its group."""
        self.columns = np.full((self.count, nth.max(initial=-1) + 1), -1)
        """Each group's effects; −1 where it has fewer than others."""
        self.columns[group, nth] = column
        self.members = np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1])

    def _covariances(self, mode: Mode) -> Array:
        """Σ for each group, with the coefficients known."""
        system, (count, width) = self.system, self.columns.shape
        cov, is_there = np.zeros((count, width, width)), self.columns >= 0
        if width == system.entries and is_there.all():  # then the factor's pattern has them all
            index, inverse = self.columns.astype(np.int32), mode.inverse(system.count)
            for c, unit in enumerate(np.eye(width)):
                cov[:, c] = inverse.times(index, np.tile(unit, (count, 1)))
            return cov
        for some in blocks(count, width * system.size, 1 << 22):
            columns = self.columns[some]
            right = np.zeros((system.size, columns.size))
            right[columns.ravel(), np.arange(columns.size)] = 1
            solved = mode.factor.solve(right, system.count).reshape(-1, *columns.shape)
            cov[some] = solved[columns, np.arange(len(columns))[:, None]]
        return np.asarray(cov * is_there[:, None] * is_there[..., None])

    def log_densities(self, mode: Mode) -> Array:
        system, codes, width = self.system, self.codes, self.columns.shape[1]
        whole = tall.times(system.values, system.widened(mode.root))
        eta = system.offset + tall.applied(system.index, whole, mode.latent[:, None])[:, 0]
        rows = system.rows.under(mode.psi)
        here, t = rows.at(eta, mode.phi), np.zeros((len(eta), width))
        densities = np.asarray(np.bincount(codes, here.value), float)
        if not width:
            return densities
        np.add.at(t, (np.arange(len(t))[:, None], self.slots), whole[:, : system.entries])
        weighted, cov = t * here.curvature[:, None], self._covariances(mode)
        information = np.array([t[at].T @ weighted[at] for at in self.members])
        score = np.column_stack([np.bincount(codes, here.score * column) for column in t.T])
        rest = np.eye(width) - information @ cov
        pulled = cov @ np.linalg.solve(rest, score[..., None])
        densities += (np.linalg.slogdet(rest)[1] - (score * pulled[..., 0]).sum(axis=1)) / 2
        if system.rows.linear:
            return densities
        z, log_weight = _nodes(width)
        moves = z @ np.einsum("ia,iab->bi", t, matrix_root(cov)[codes])
        with np.errstate(invalid="ignore", divide="ignore"):  # off the support of a link
            beyond = np.fmax(rows.first_order(eta + moves, mode.phi)[0], -1e300) - here.value
        beyond -= moves * (here.score - here.curvature * moves / 2)
        by_group = np.array([np.bincount(codes, at_node) for at_node in beyond])
        return np.asarray(densities + logsumexp(by_group + log_weight[:, None], axis=0))


@cache
def _nodes(width: int) -> tuple[Array, Array]:
    """Gauss and Hermite's; or for many effects, fixed random points in opposite pairs."""
    if width <= 3:
        return normal_rule({1: 21, 2: 7, 3: 5}[width], width)
    z = np.random.default_rng(0).standard_normal((128, width))
    return np.vstack([z, -z]), np.full(2 * len(z), -np.log(2 * len(z)))
