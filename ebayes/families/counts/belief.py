"""Distributions over the prior's parameters: for adjusted intervals, and for full Bayes."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ebayes.core.arrays import Array, blocks
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.priors import Priors
from ebayes.families.counts.profile import LARGEST_SPREAD, Profile
from ebayes.families.counts.sketch import Sketch
from ebayes.families.integration import integrate, spread_grid

if TYPE_CHECKING:
    from ebayes.families.counts.model import Counts

_POINTS = {0: 1, 1: 20, 2: 12, 3: 9}  # along each coefficient, by their number
MOST_COEFFICIENTS = max(_POINTS)


def flat_belief(model: "Counts") -> Priors:
    """The likelihood as a distribution, normal in the coefficients at each spread."""
    profile = model.jeffreys_profile

    def nodes(spread: Array) -> tuple[Priors, Array]:
        slices = profile.at(spread)
        priors = Priors(np.ones(len(spread)), slices.coef, spread, slices.coef_cov)
        return priors, (slices.integrated + model.log_flat(spread))[:, None]

    return integrate(nodes, *_spreads(model, profile, model.log_flat, 24), model.smallest_spread)


def bayes_belief(model: "Counts", hyperprior: Hyperprior) -> Priors:
    """The posterior, by the trapezoid rule in the coefficients about their mode at each spread."""
    profile, size = model.profile_with(hyperprior=hyperprior), model.design.size
    points = _POINTS[size]
    lattice = np.array(list(np.ndindex(*[points] * size)), dtype=float).reshape(points**size, size)

    def nodes(spread: Array) -> tuple[Priors, Array]:
        slices = profile.at(spread)
        # Each spread shifts the lattice, so that near complete pooling, where a unit's value is
        # the prior mean itself, the points together still form a smooth distribution.
        shift = np.outer(np.arange(len(spread)), np.sqrt([2, 3, 5][:size])) % 1
        t = ((lattice + shift[:, None, :]) / points - 0.5) * min(points, 12)
        root = np.linalg.cholesky(slices.coef_cov)
        # The stretch by sinh reaches the long tail that few events leave.
        coef = slices.coef[:, None, :] + 3.5 * np.sinh(t / 3.5) @ root.swapaxes(1, 2)
        coef = coef.reshape(len(spread) * len(lattice), size)
        priors = Priors(np.ones(len(coef)), coef, np.repeat(spread, len(lattice)))
        gap = coef - hyperprior.coef_shift
        density = _log_likelihood(model, priors)
        density -= np.einsum("jp,jp->j", gap @ hyperprior.coef_precision, gap) / 2
        volume = np.log(np.cosh(t / 3.5)).sum(axis=2)
        volume += (slices.integrated - slices.value + hyperprior.log_density(spread))[:, None]
        return priors, density.reshape(volume.shape) + volume

    return integrate(nodes, *_spreads(model, profile, hyperprior.log_density, 48))


def _log_likelihood(model: "Counts", priors: Priors) -> Array:
    table, total = model.table, np.empty(len(priors))
    for part in blocks(len(priors), len(table.count)):
        predictor = table.offset + priors.coef[part] @ table.basis.T
        spread = priors.spread[part, None]
        total[part] = model.log_kernel(table.count, table.size, predictor, spread) @ table.weight
    return total


def _spreads(
    model: "Counts", profile: Profile | Sketch, log_prior: Callable[[Array], Array], points: int
) -> tuple[Array, Array]:
    return spread_grid(
        lambda spread: profile.at(spread).integrated + log_prior(spread),
        low=0.1 * model.smallest_spread / np.sqrt(np.count_nonzero(model.informative)),
        high=LARGEST_SPREAD,
        points=points,
        step=1.0 if model.is_large and isinstance(profile, Profile) else 0.25,
    )
