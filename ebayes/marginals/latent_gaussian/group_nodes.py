"""Adaptive Gauss-Hermite quadrature over the effects of one grouping (Pinheiro and Bates 1995).

Each group's nodes lie about its mode, along the axes of its curvature there.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from ebayes.data.codes import group_sums
from ebayes.marginals.latent_gaussian.rows import Slopes, in_psi
from ebayes.numerics.arrays import Array, blocks, threaded
from ebayes.numerics.quadrature import normal_rule


def by_quadrature(mode: Any) -> tuple[float, Slopes]:
    """What it adds to the value of a `Mode`, and the slopes of the sum at a fixed β."""
    system, (z, log_weight) = mode.system, normal_rule(mode.nodes, mode.system.width)
    codes, width, size = system.levels[0].codes, system.width, len(mode.index)
    member = csr_array((np.ones(size), codes, np.arange(size + 1)), (size, system.count // width))
    t, u = mode.t[:, :width], mode.latent[: system.count].reshape(-1, width)
    outer = (mode.rows.curvature[:, None] * t)[:, :, None] * t[:, None]
    summed = np.asarray(member.T @ outer.reshape(size, -1))
    bend = np.eye(width) + summed.reshape(-1, width, width)
    steps = np.einsum("jba,qb->qja", np.linalg.inv(np.linalg.cholesky(bend)), z)
    columns, rows = (
        np.ascontiguousarray(system.values[:, :width].T),
        system.rows.under(mode.psi),
    )

    def by_group(rows: Array) -> Array:
        return group_sums(codes, rows, len(u))

    @np.errstate(all="ignore")  # a thread does not inherit that of a wild step
    def at_nodes(at: slice) -> tuple[Any, ...]:
        """Each row's slopes in η and ψ; each group's gain, and slopes in φ and its effects."""
        moves = sum(steps[at, :, a].take(codes, axis=1) * t[:, a] for a in range(width))
        value, *slopes = rows.first_order(mode.eta + moves, mode.phi)
        if np.isnan(value).any():  # off the support of a link
            value, slopes = np.fmax(value, -1e300), [np.nan_to_num(s) for s in slopes]
        score, slope, *others = slopes
        in_phi = by_group(slope) if system.rows.has_variance else np.zeros((len(score), len(u)))
        in_effects = np.stack([by_group(score * column) for column in columns], axis=2)
        return [score, *others], by_group(value - mode.rows.value), in_phi, in_effects

    runs = list(blocks(len(z), size, 1 << 15))
    scores, *sums = zip(
        *threaded(at_nodes, runs) if size > 1 << 13 else map(at_nodes, runs), strict=True
    )
    gain, in_phi, in_effects = map(np.concatenate, sums)
    mass = gain - (steps * (u + steps / 2)).sum(axis=2)
    mass += (log_weight + (z**2).sum(axis=1) / 2)[:, None]
    total = logsumexp(mass, axis=0)
    share = np.exp(mass - total)  # each node's, of its group's posterior
    in_root = np.einsum("qja,qjb->ab", share[:, :, None] * in_effects, u + steps)
    averages = np.zeros((len(scores[0]), size))
    for at, slopes in zip(runs, scores, strict=True):
        weight = share[at].take(codes, axis=1)
        averages += [np.einsum("qi,qi->i", slope, weight) for slope in slopes]
    score, *in_values = averages
    in_coef = np.einsum("i,ip->p", score, system.values[:, width:])
    of_phi = float((share * in_phi).sum())
    return float(total.sum()), Slopes(in_root, of_phi, in_coef, in_psi(rows, in_values))
