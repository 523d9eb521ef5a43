"""Full Bayes with `spread=`, without sampling. Laplace's method integrates the coefficients out."""

from dataclasses import replace

import numpy as np

from ebayes.core.hyperprior import TREND_SD
from ebayes.core.method import Settings, Solution
from ebayes.core.model import known_spread
from ebayes.core.priors import Priors, TrendPriors
from ebayes.hyper.importance import weighted_points
from ebayes.hyper.space import Space, Values
from ebayes.marginals.scalar import ScalarMarginal, full_bayes
from ebayes.marginals.unit_spreads.methods import solve
from ebayes.marginals.unit_spreads.objective import UnitTerms
from ebayes.numerics.arrays import Array


def quadrature(marginal: ScalarMarginal, settings: Settings) -> Solution:
    model, known = marginal.model, known_spread(marginal.model)
    if known is not None and not model.design.size:  # there is nothing to integrate
        return solve("ml", marginal, settings)
    hyperprior, terms = marginal.hyperprior(settings.hyperprior), UnitTerms(marginal, known)
    x, size = terms.start(), model.design.size
    x[:size] = terms.best_coef(x[:size], terms.spread(x))[0]
    start = Values(np.exp(x[size : size + 1] / 2), np.empty(0), x[size + 1 :])

    def evidence(values: Values) -> tuple[float, tuple[Array, Array]]:
        spread = terms.spread(np.r_[x[:size], 2 * np.log(values.sds), values.slopes])
        coef, information, height = terms.best_coef(x[:size], spread, enough=1e-3)
        log_mass, coef, cov = hyperprior.integrated_coef(coef, np.linalg.inv(information))
        return height + log_mass, (coef, cov)

    points = weighted_points(Space(hyperprior, start, slope_sd=TREND_SD), evidence)
    coef, cov = map(np.array, zip(*points.findings, strict=True))
    spread = points.values.sds[:, 0] ** 2 if known is None else np.array([known])
    priors = Priors(points.weight, coef, spread, cov)
    if model.spread_design is not None:
        priors = TrendPriors(**vars(priors), trend=points.values.slopes)
    solution = points.checked(full_bayes(marginal, priors, settings.level), hyperprior.notes)
    if known is None:
        return solution
    fitted = model.design.described(coef[0], cov[0])
    named = {name: float(values[0]) for name, values in model.parameters(priors).items()}
    return replace(solution, prior=fitted | named)
