"""A prior fitted by Huber's proposal 2, so that one wild unit does not drag the others."""

import numpy as np
from scipy.special import ndtr

from ebayes.core.arrays import Array
from ebayes.core.errors import check_positive, counted
from ebayes.core.priors import Priors
from ebayes.core.solution import Settings, Solution
from ebayes.families import search
from ebayes.families.normal import estimators, rules
from ebayes.families.normal.belief import flat_belief
from ebayes.families.normal.model import Normal
from ebayes.stein.rule import Limit

_WILD = 3.0  # standardised residuals beyond this are not described by the prior


def huber(model: Normal, settings: Settings, *, clip: float = 1.345) -> Solution:
    """With z = (x − μ)/√(A + D) clipped at ±clip: μ makes z sum to zero, and A sets its size."""
    errors, _, t = rules.independent(model, "huber")
    c, used, grid = check_positive("clip", clip), model.informative, model.likelihood.grid
    x, basis = (errors.x - model.design.offset)[used], model.design.basis[used]
    noise = np.maximum(errors.variance[used], model.likelihood.smallest)
    tail = ndtr(-c)
    expected = 1 - 2 * tail + 2 * c * (c * tail - np.exp(-(c**2) / 2) / np.sqrt(2 * np.pi))

    def excess(spreads: Array) -> Array:
        return np.array(
            [np.minimum(squares / (a + noise), c**2).sum() - t * expected for a in spreads]
        )

    weight, variance = 1 / (model.likelihood.data_variance + noise), np.inf
    residual = np.full(len(x), np.inf)
    for _ in range(1000):
        root = np.sqrt(weight)
        coef = np.linalg.lstsq(basis * root[:, None], x * root)[0].astype(float)
        before, residual = residual, x - basis @ coef
        squares = residual**2
        variance = search.falling_root(excess, grid[[0, *range(1, len(grid), 8), -1]])
        sd = np.sqrt(variance + noise)
        weight = c / np.maximum(np.abs(residual) / sd, c) / sd**2
        if converged := bool(np.all(np.abs(residual - before) < 1e-9 * sd + 1e-14 * np.abs(x))):
            break

    # The prior's error is judged with the wild units pulled in to the edge.
    y, wild = model.observed.copy(), np.zeros(len(model), bool)
    y[used] += np.clip(residual, -_WILD * sd, _WILD * sd) - residual
    wild[used] = np.abs(residual) > _WILD * sd
    tame, point = model.with_data(y), Priors.single(coef, variance)
    belief = flat_belief(tame.likelihood) if settings.adjusted else point
    notes = (estimators.ZERO_VARIANCE,) * (variance == 0)
    if wild.any():
        notes += (
            f"The prior does not describe {counted(int(wild.sum()), 'unit')} "
            f"({model.rows.names(wild)}). Such a unit moves no further than one at the edge would.",
        )
    return Solution(
        rules.RulePosterior(model, belief, point, limit=Limit(_WILD, 0.5)),
        estimators.describe(tame, point, settings.level),
        float(model.log_marginal(point)[0]),
        boundary=variance == 0,
        converged=converged,
        warnings=notes + ("The robust fit did not settle. Raise `clip=`.",) * (not converged),
    )
