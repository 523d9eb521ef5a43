"""What a fit says of the population: its coefficients and curves, and its mean over the effects."""

import numpy as np
from scipy.special import roots_hermitenorm

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.marginals.latent_gaussian.curvature import errors_at, moved
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.numerics.arrays import Array
from ebayes.posteriors.linked import Linked
from ebayes.priors.levels import LevelPriors

_STEP = 1e-5  # in standard errors
_NODES, _WEIGHTS = roots_hermitenorm(31)


def of_population(
    marginal: LatentGaussian, point: LevelPriors, priors: LevelPriors, method: str
) -> tuple[Array, Array, Array, Array | None]:
    """The parts of an `inference.linear.Linear`. `priors` are those behind the fit's intervals."""
    system, pick = marginal.system, _picker(marginal)
    estimate, size = pick.T @ marginal.under(point).mean[:, 0], pick.shape[1]

    def covariance(mode: Mode) -> Array:
        standard = system.times(mode.root.T, pick)
        return np.asarray(standard.T @ mode.factor.solve(standard, system.size))

    def with_errors(prior: LevelPriors) -> Array:
        moves = pick.T @ marginal.under(prior).moves
        return covariance(marginal.under(prior).mode) + moves @ moves.T

    none = np.empty((0, size, size))
    if method not in ("reml", "ml", "adm"):
        return estimate, with_errors(priors.summarized()), none, None
    objective = Objective(system, method != "ml", marginal.group_nodes, method == "adm")
    whitened = system.unwhiten @ point.variances[0] @ system.unwhiten.T
    peak = Trial(objective, whitened, marginal.under(point).mode.latent, *point.rhos, *point.psis)
    errors, cov = errors_at(peak, observed=True), covariance(peak.mode)
    if not system.rows.linear or len(peak.psi):
        to_coef, count = marginal.model.design.to_coef, len(errors.coef)
        cov[:count, :count] = to_coef @ (errors.coef_cov + errors.coef @ errors.coef.T) @ to_coef.T
    if not system.rows.linear:
        has_errors = priors.errors is not None and system.levels
        return estimate, cov, none, with_errors(priors) if has_errors else None
    # As in Kuznetsova, Brockhoff and Christensen (2017), from the observed information.
    steps, here = (
        _STEP * np.vstack([errors.variances, errors.rho, errors.psi]).T,
        covariance(peak.mode),
    )
    changes = [(covariance(moved(peak, step).mode) - here) / _STEP for step in steps]
    return estimate, cov, np.reshape(changes, (-1, size, size)), None


def _picker(marginal: LatentGaussian) -> Array:
    """The weights on the latent vector of each coefficient, and then of each curve's effects."""
    system, design = marginal.system, marginal.model.design
    parts = [np.vstack([np.zeros((system.count, design.size)), design.to_coef.T])]
    for level, columns, at in zip(system.levels, system.columns, system.effects, strict=True):
        if level.term.is_curve:
            parts.append(
                system.whiten[columns, columns] * np.eye(system.size, at.stop - at.start, -at.start)
            )
    return np.hstack(parts)


def averaged_over_effects(
    marginal: LatentGaussian, prior: LevelPriors, loadings: Array
) -> Distribution:
    """Each row's mean over all groups, for rows whose own effects are zero.

    A row's effects have the variance l′Sl, for its `loadings` l. Errors are by the delta method.
    """
    fitted: Approximation = marginal.under(prior)
    (eta, variance), scale = fitted.predictor, marginal.model.likelihood.response.scale
    is_on_link = marginal.model.prior.has_spread and not marginal.model.prior.conjugate

    def center(eta: Array, variances: Array, psi: Array) -> Array:
        phi = variances[-1, -1]
        spread = (
            np.einsum("ia,ab,ib->i", loadings, variances[:-1, :-1], loadings) + phi * is_on_link
        )
        nodes = eta + np.sqrt(np.maximum(spread, 0)) * _NODES[:, None]
        return scale.link(_WEIGHTS @ marginal.rows.under(psi).expected(nodes, phi) / _WEIGHTS.sum())

    variances, psi, step = prior.variances[0], prior.psis[0], _STEP * marginal.rows.stride
    middle = center(eta, variances, psi)
    total = ((center(eta + step, variances, psi) - middle) / step) ** 2 * variance
    for number, change in enumerate(() if prior.errors is None else prior.errors[0]):
        in_eta = fitted.eta(fitted.moves[:, number : number + 1])[:, 0]
        in_psi = fitted.psi_moves[:, number] if len(psi) else 0
        there = center(eta + _STEP * in_eta, variances + _STEP * change, psi + _STEP * in_psi)
        total += ((there - middle) / _STEP) ** 2
    return Linked.of(Gaussian(middle, total), scale)
