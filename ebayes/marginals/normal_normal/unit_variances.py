"""Efron and Morris's estimates of the prior variance, one for each unit.

Counting unit i three times subtracts 1/(A + Dᵢ) from the score F(A) of the likelihood. So Aᵢ
solves (A + Dᵢ)·F(A) = 1: one function F serves all units, and the cost is linear in their number.
With fitted coefficients, F is the score of the restricted likelihood.
"""

import numpy as np
from scipy.optimize.elementwise import find_root

from ebayes.marginals.normal_normal.profile import NormalProfile
from ebayes.numerics.arrays import Array

_SOLVED = 1024  # past this many distinct variances, the roots are interpolated


def unit_variances(x: Array, variance: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Each unit's Aᵢ, its d*, and its shrinkage before the cap at one."""
    # Aᵢ may be negative, as it must be to give Stein's rule when the variances are equal.
    # Moving nearly all of the smallest D into A keeps the search on positive numbers.
    shift = (1 - 1e-6) * variance.min()
    profile = NormalProfile(x, variance - shift, basis)
    profile.floor = profile.floor if shift == 0 and np.isfinite(profile.floor) else 0.0
    shifted = np.maximum(variance - shift, profile.smallest)
    nodes, position = np.unique(shifted, return_inverse=True)
    dense = len(nodes) > _SOLVED and nodes[-1] > 1.001 * nodes[0]
    if dense:
        nodes = np.geomspace(nodes[0] + shift, nodes[-1] + shift, _SOLVED) - shift
    roots = _roots(profile, nodes)
    # Below zero, the most precise unit would take over the information and make d* < 4.
    at = np.maximum(roots, shift)
    solved = np.array([roots, 2 * (at + nodes) ** 2 * profile.information(at, True) + 2])
    if dense:
        from scipy.interpolate import PchipInterpolator

        solved = PchipInterpolator(np.log(nodes + shift), solved, axis=1)(np.log(shifted + shift))
    else:
        solved = solved[:, position]
    roots, dimension = solved
    shrinkage = np.maximum(0, 1 - 4 / dimension) * variance / (roots + shifted)
    return roots - shift, dimension, shrinkage


def _roots(profile: NormalProfile, variance: Array) -> Array:
    """For each variance, the nearest root below the likelihood's peak; zero if there is none."""

    def excess(spread: Array, unit_numbers: Array) -> Array:
        return np.asarray((spread + unit_numbers) * profile.curve(spread, True)[1] - 1)

    peak, grid = profile.peak(), profile.beyond_floor
    grid = np.append(grid[grid < peak], peak)
    above = excess(grid, variance[:, None]) > 0
    bracketed = above.any(axis=1) & ~above[:, -1]
    roots = np.where(above[:, -1], peak, profile.floor)
    if bracketed.any():
        left = len(grid) - 1 - above[bracketed, ::-1].argmax(axis=1)
        search = find_root(excess, (grid[left], grid[left + 1]), args=(variance[bracketed],))
        roots[bracketed] = np.where(search.success, search.x, grid[left])
    return roots
