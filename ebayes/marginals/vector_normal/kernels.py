"""Densities, posteriors and draws of vectors. Means and results are K × priors × N."""

import numpy as np

from ebayes.likelihoods.cells import Cells, product
from ebayes.numerics.arrays import Array, matrix_root
from ebayes.priors.conjugate import VectorPriors


def times(matrix: Array, vector: Array) -> Array:
    return np.asarray(np.einsum("cd...,d...->c...", matrix, vector))


def shrinkage(cells: Cells, cov: Array) -> tuple[Array, Array]:
    """W and B = I − ΣW. A seen cell's row of B is that of DW, which no large Σ can spoil."""
    precision = cells.precision(cov)[0]
    pull = cells.times_noise(precision)
    if not cells.seen.all():
        plain = np.eye(cov.shape[1])[..., None, None] - product(
            cov.transpose(1, 2, 0)[..., None], precision
        )
        pull = np.where(cells.seen[:, None, None], pull, plain)
    return precision, pull


def posterior(
    cells: Cells, mean: Array, priors: VectorPriors, basis: Array
) -> tuple[Array, Array, Array]:
    """Y − B(Y − μ), the diagonal of (I − B)D with any error of the prior, and that of B."""
    precision, pull = shrinkage(cells, priors.cov)
    residual = cells.y[:, None] - mean
    variance = cells.variance[:, None] - np.einsum(
        "ccjn->cjn", cells.times_noise(pull.swapaxes(0, 1))
    )
    if not cells.seen.all():
        unseen = np.einsum("cdjn,jdc->cjn", pull, priors.cov)
        variance = np.where(cells.seen[:, None], variance, unseen)
    variance = np.maximum(variance, 0)
    if priors.coef_cov is not None and basis.shape[1]:
        shape = (len(priors), len(mean), basis.shape[1], len(mean), basis.shape[1])
        products = basis.T[:, None] * basis.T
        spread = np.tensordot(priors.coef_cov.reshape(shape), products, ((2, 4), (0, 1)))
        variance += np.einsum("cejn,cejn->cjn", product(pull, spread.transpose(1, 2, 0, 3)), pull)
    if priors.cov_errors is not None:
        moved = _moves(precision, pull, residual, priors.cov_errors[0])
        variance[:, 0] += np.einsum("cmn,cmn->cn", moved, moved)
    if priors.cov_axes is not None:
        variance[:, 0] += _variance_of_moves(precision, pull, residual, *priors.cov_axes[0])
    return cells.y[:, None] - times(pull, residual), variance, np.einsum("ccjn->cjn", pull)


def draw_prior(mean: Array, cov: Array, rng: np.random.Generator) -> Array:
    shift: Array = np.einsum(
        "jcd,djn->cjn",
        np.broadcast_to(matrix_root(cov), (mean.shape[1], *cov.shape[1:])),
        rng.standard_normal(mean.shape),
    )
    return mean + shift


def draw_posterior(cells: Cells, mean: Array, cov: Array, rng: np.random.Generator) -> Array:
    """Shrinking freshly perturbed data towards a draw from the prior gives a posterior draw."""
    data = cells.y[:, None] + cells.errors(mean.shape[1], rng)
    cov = cov[:1] if (cov == cov[0]).all() else cov
    return data - times(shrinkage(cells, cov)[1], data - draw_prior(mean, cov, rng))


def moves(cells: Cells, mean: Array, cov: Array, changes: Array) -> Array:
    """How each of several changes E in one prior's Σ moves the estimates: by BEW(Y − μ)."""
    precision, pull = shrinkage(cells, cov)
    return _moves(precision, pull, cells.y[:, None] - mean, changes)


def _moves(precision: Array, pull: Array, residual: Array, changes: Array) -> Array:
    pushed = np.tensordot(changes, times(precision, residual)[:, 0], 1)
    return np.asarray(np.einsum("cdn,mdn->cmn", pull[:, :, 0], pushed))


def _variance_of_moves(
    precision: Array, pull: Array, residual: Array, axes: Array, variances: Array
) -> Array:
    """That of BQXQ′W(Y − μ), for an X whose entries are independent but for its symmetry."""
    turned = pull[:, :, 0].transpose(2, 0, 1) @ axes
    score = (times(precision, residual)[:, 0].T @ axes)[:, None]
    both = turned * score
    return np.asarray((turned**2 * (score**2 @ variances) + both @ variances * both).sum(axis=2).T)


def combination_variance(cells: Cells, cov: Array, weights: Array) -> Array:
    """The posterior variance of Σw·θ under one prior, for each of several w (K × any × N).

    By `draw_posterior` it is u′Σu + (w − u)′D(w − u), with u = B′w.
    """
    kept = times(shrinkage(cells, cov)[1].swapaxes(0, 1), weights)
    rest = weights - kept
    noise = np.einsum("cmn,cmn->m", rest, cells.times_noise(rest[:, :, None])[:, :, 0])
    return np.asarray(np.maximum(noise + np.einsum("cmn,cd,dmn->m", kept, cov[0], kept), 0))


def innovations(cells: Cells, residual: Array, cov: Array) -> tuple[Array, Array]:
    """Each cell's residual and variance given the unit's earlier cells; ∞ for a missing one."""
    total = cov.transpose(1, 2, 0)[..., None] + cells.floored_noise()[:, :, None]
    residual, variance = np.where(cells.seen[:, None], residual, 0), np.empty(total.shape[1:])
    for c, seen in enumerate(cells.seen):
        variance[c] = np.where(seen, np.maximum(total[c, c], cells.floor[c]), np.inf)
        gain = total[c + 1 :, c] / variance[c]
        residual[c + 1 :] -= gain * residual[c]
        total[c + 1 :, c + 1 :] -= gain[:, None] * total[c, c + 1 :]
    return residual, variance
