"""Full Bayes for short vectors, without sampling. Given Σ, the coefficients are exactly normal."""

from dataclasses import replace

import numpy as np

from ebayes.core.method import Settings, Solution
from ebayes.hyper.importance import check_size, weighted_points
from ebayes.hyper.space import Space, Values
from ebayes.marginals.vector_normal.binomial import Vectors
from ebayes.marginals.vector_normal.methods import vector_bayes
from ebayes.numerics.arrays import Array
from ebayes.numerics.correlations import Lkj
from ebayes.priors.conjugate import VectorPriors


def quadrature(marginal: Vectors, settings: Settings) -> Solution:
    width = marginal.working.width
    check_size(width * (width + 1) // 2)
    hyperprior, profile = marginal.hyperprior(settings.hyperprior), marginal.working.profile
    lkj = Lkj([range(width)], hyperprior.lkj)
    # Correlations are laid out by the categories' names, so that their order changes nothing.
    places = np.argsort(np.argsort(list(map(str, marginal.model.rows.category_names()))))

    def evidence(values: Values) -> tuple[float, tuple[Array, Array, Array]]:
        root = (values.sds[:, None] * lkj.root(np, values.shares))[places]
        point = profile.at(root @ root.T)
        log_mass, coef, coef_cov = hyperprior.integrated_coef(point.coef.ravel(), point.coef_cov)
        return point.value + log_mass, (coef, coef_cov, point.cov)

    moments = np.diag(profile.moment_estimate())
    sds = np.sqrt(np.maximum(moments, 0) + profile.mean_noise / np.sqrt(profile.size))
    order = np.argsort(places)
    hyperprior = replace(hyperprior, sd_scale=np.broadcast_to(hyperprior.sd_scale, width)[order])
    start = Values(sds[order], np.full(len(lkj.beta), 0.5), np.empty(0))
    points = weighted_points(Space(hyperprior, start, lkj.beta), evidence)
    coef, coef_cov, cov = map(np.array, zip(*points.findings, strict=True))
    priors = replace(VectorPriors.of(coef, cov), weight=points.weight, coef_cov=coef_cov)
    return points.checked(vector_bayes(marginal, priors, settings.level), hyperprior.notes)
