"""A prior fitted by Huber's proposal 2, so that one wild unit does not drag the others."""

import numpy as np
from scipy.special import ndtr

from ebayes.core.method import Settings, Solution
from ebayes.core.priors import Priors
from ebayes.data.errors import check_positive, counted
from ebayes.hyper import scan
from ebayes.marginals.normal_normal import rules
from ebayes.marginals.normal_normal.hyperposterior import flat_hyperposterior
from ebayes.marginals.normal_normal.marginal import NormalNormal, informative_data
from ebayes.marginals.normal_normal.methods import ZERO_VARIANCE, describe
from ebayes.numerics.arrays import Array
from ebayes.stein.rule import Limit

_WILD = 3.0  # standardised residuals beyond this are not described by the prior


def huber(marginal: NormalNormal, settings: Settings, *, clip: float = 1.345) -> Solution:
    """With z = (x − μ)/√(A + D) clipped at ±clip: μ makes z sum to zero, and A sets its size."""
    model, t = marginal.model, rules.independent(marginal, "huber")[2]
    c, used, grid = check_positive("clip", clip), model.informative, marginal.profile.grid
    x, noise, basis = informative_data(marginal)
    noise = np.maximum(noise, marginal.profile.smallest)
    tail = ndtr(-c)
    expected = 1 - 2 * tail + 2 * c * (c * tail - np.exp(-(c**2) / 2) / np.sqrt(2 * np.pi))

    def excess(spreads: Array) -> Array:
        return np.array(
            [np.minimum(squares / (a + noise), c**2).sum() - t * expected for a in spreads]
        )

    weight, variance = 1 / (marginal.profile.data_variance + noise), np.inf
    residual = np.full(len(x), np.inf)
    for _ in range(1000):
        root = np.sqrt(weight)
        coef = np.linalg.lstsq(basis * root[:, None], x * root)[0].astype(float)
        before, residual = residual, x - basis @ coef
        squares = residual**2
        variance = scan.falling_root(excess, grid[[0, *range(1, len(grid), 8), -1]])
        sd = np.sqrt(variance + noise)
        weight = c / np.maximum(np.abs(residual) / sd, c) / sd**2
        if converged := bool(np.all(np.abs(residual - before) < 1e-9 * sd + 1e-14 * np.abs(x))):
            break

    # The prior's error is judged with the wild units pulled in to the edge.
    y, wild = model.observed.copy(), np.zeros(len(model), bool)
    y[used] += np.clip(residual, -_WILD * sd, _WILD * sd) - residual
    wild[used] = np.abs(residual) > _WILD * sd
    tame, point = marginal.on(model.with_data(y)), Priors.single(coef, variance)
    priors = flat_hyperposterior(tame.profile) if settings.adjusted else point
    notes = (ZERO_VARIANCE,) * (variance == 0)
    if wild.any():
        notes += (
            f"The prior does not describe {counted(int(wild.sum()), 'unit')} "
            f"({model.rows.names(wild)}). Such a unit moves no further than one at the edge would.",
        )
    return Solution(
        rules.RulePosterior(marginal, priors, point, limit=Limit(_WILD, 0.5)),
        describe(tame, point, settings.level),
        float(marginal.log_marginal(point)[0]),
        boundary=variance == 0,
        converged=converged,
        warnings=notes + ("The robust fit did not settle. Raise `clip=`.",) * (not converged),
    )
