"""The shares of the patterns: by maximum marginal likelihood, or from the twin's draws."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ebayes.core.method import Settings, Solution
from ebayes.marginals.patterns.marginal import VectorMixture, priors_of
from ebayes.marginals.patterns.posterior import PatternPosterior
from ebayes.marginals.vector_normal.methods import describe
from ebayes.numerics.blas import one_thread
from ebayes.priors.patterns import PatternPriors

_UNSEEN_UNITS = 2  # the intervals give the broad component so many units' worth
_DRAWS = 200


@one_thread()
def em(marginal: VectorMixture, settings: Settings) -> Solution:
    """The patterns by EM, and then their shares by maximum marginal likelihood."""
    learnt = marginal.learnt
    point = priors = _with_error(marginal, learnt.prior)
    if settings.adjusted:
        unseen = _UNSEEN_UNITS / (marginal.cells.telling().any(axis=0).sum() + _UNSEEN_UNITS)
        share = np.append((1 - unseen) * point.share[0, :-1], unseen)
        priors = _with_error(marginal, priors_of(learnt.components, point.coef[0], share[None]))
    return Solution(
        PatternPosterior(marginal, priors, point),
        _described(marginal, point),
        float(marginal.log_marginal(point)[0]),
        boundary=bool(point.share[0, 0] > 1 - 1e-9),
        converged=learnt.gap < 1e-5,
        diagnostics={"optimality_gap": learnt.gap, "components": len(learnt.components) - 1},
    )


def patterns_bayes(marginal: VectorMixture, priors: PatternPriors, level: float) -> Solution:
    few = _with_error(marginal, priors.thinned(_DRAWS))
    average = _with_error(marginal, priors.average())
    log_marginal = float(marginal.log_marginal(average)[0])
    return Solution(PatternPosterior(marginal, few), _described(marginal, average), log_marginal)


def _with_error(marginal: VectorMixture, priors: PatternPriors) -> PatternPriors:
    cov = block_diag(*marginal.learnt.coef_cov)
    return replace(priors, coef_cov=np.broadcast_to(cov, (len(priors), *cov.shape)))


def _described(marginal: VectorMixture, prior: PatternPriors) -> dict[str, Any]:
    """`patterns` has each one's share, and its covariance averaged over its scales."""
    components, shares = marginal.components, prior.share[0]
    each = zip(*map(components.split, (shares, components.covariances)), strict=True)
    patterns = {
        name: {"share": float(share.sum()), "covariance": np.tensordot(share, cov, 1) / share.sum()}
        for name, (share, cov) in zip(components.names, each, strict=True)
        if share.sum() > 0
    }
    assert prior.coef_cov is not None
    described = {"family": "mixture", **describe(marginal, prior, prior.coef_cov[0])}
    return described | {"null_share": float(shares[0]), "patterns": patterns}
