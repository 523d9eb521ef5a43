"""Full Bayes for sparse and heavy-tailed priors, without sampling.

Their likelihood is far from normal in the coefficients, which are therefore among the points.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ebayes.core.method import Settings, Solution
from ebayes.hyper.importance import check_size, weighted_points
from ebayes.hyper.space import Space, Values
from ebayes.marginals.mixture.marginal import Mixture
from ebayes.marginals.mixture.methods import mixture_bayes, ml
from ebayes.numerics.arrays import Array
from ebayes.priors.mixture import Mixtures
from ebayes.priors.parametric import Parametric


def quadrature(marginal: Mixture, settings: Settings) -> Solution:
    model, prior, grid = marginal.model, marginal.model.prior, marginal.components.lattice[1]
    assert isinstance(prior, Parametric)
    check_size(2 + model.design.size)
    hyperprior, (residual, se) = (
        marginal.hyperprior(settings.hyperprior),
        marginal.components.residuals,
    )
    ((_, _, fitted),) = ml(marginal, replace(settings, adjusted=False)).posterior.plug_in()
    assert isinstance(fitted, Mixtures)
    unit = float(np.sum(1 / (se**2 + fitted.spread[0])) ** -0.5)  # about a coefficient's error

    def priors_at(values: Values) -> Mixtures:
        pairs = np.column_stack([values.sds, values.shares])
        log_share, width = np.swapaxes([prior.components(np, grid, *pair) for pair in pairs], 0, 1)
        coef = fitted.coef + unit * np.atleast_2d(values.slopes)
        return Mixtures.of(coef, softmax(log_share, axis=1), 0, width, pairs)

    def evidence(values: Values) -> tuple[float, None]:
        point = priors_at(values)
        gap: Array = point.coef[0] - hyperprior.coef_shift
        return float(
            marginal.log_marginal(point)[0] - gap @ hyperprior.coef_precision @ gap / 2
        ), None

    scale, share = fitted.values[0]
    least = float(np.median(se) / len(residual) ** 0.25)
    start = Values(np.array([max(scale, least)]), np.clip([share], 0.05, 0.95), 0 * fitted.coef[0])
    points = weighted_points(Space(hyperprior, start, np.ones(1)), evidence)
    priors = replace(priors_at(points.values), weight=points.weight)
    return points.checked(mixture_bayes(marginal, priors, settings.level), hyperprior.notes)
