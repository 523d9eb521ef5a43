"""How far the latent values' posterior is from its approximation, by importance sampling."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ebayes.hyper.importance import HIGHEST_K
from ebayes.marginals.imported.laplace import Expansion, Integrator
from ebayes.numerics.arrays import Array, blocks
from ebayes.numerics.densities import log_normal
from ebayes.numerics.pareto import pareto_k

LARGEST_MISFIT, LARGEST_SHIFT = 0.05, 0.4


class Accuracy(NamedTuple):
    pareto_k: float
    misfit: float
    """The variance of the log weights, for each latent value."""
    shift: float
    """The furthest that a latent value's mean is from its mode, in sds."""

    @property
    def is_poor(self) -> bool:
        """The k of many values together grows with their number, even if each is nearly right."""
        is_felt = self.misfit > LARGEST_MISFIT or self.shift > LARGEST_SHIFT
        return self.pareto_k > HIGHEST_K and is_felt

    @property
    def warning(self) -> str:
        return (
            f"The approximation is poor: its Pareto k is {self.pareto_k:.2f}, above {HIGHEST_K}. "
            "The estimates and intervals may be off, so compare them with those of eb.sample."
        )


def accuracy(integrator: Integrator, at: Expansion, nodes: int, count: int) -> Accuracy:
    if not integrator.size:
        return Accuracy(0.0, 0.0, 0.0)
    rng, ratios, shift = np.random.default_rng(0), list[Array](), 0.0
    with np.errstate(all="ignore"):
        if nodes > 1:  # which integrate the values one at a time, so each has weights of its own
            some, quadrature = rng.permutation(len(at.u))[:100], integrator.nodes(at, nodes)
            for _ in range(min(count // 2, 200)):
                standard = rng.standard_normal((1, len(at.u)))
                (u,), (slope,) = quadrature.at_scores(standard)
                density = integrator.by_value(at.h, u)[some] + np.log(slope[some])
                ratios.append(density - log_normal(standard[0, some] ** 2, 0))
        else:
            shift = float(np.nan_to_num(np.abs(integrator.mean_shift(at)) / at.sd).max())
            for part in blocks(max(count // 4, 100), len(at.u), 1 << 18):
                for error in at.spread(rng.standard_normal((part.stop - part.start, len(at.u)))):
                    density = integrator.program.terms(at.h, at.u + error).sum()
                    ratios.append(np.array([density + at.quadratic(error) / 2]))
    log_ratios = np.nan_to_num(ratios, nan=-1e100, neginf=-1e100)
    misfit = log_ratios.var(axis=0).mean() / (1 if nodes > 1 else integrator.size)
    weight = softmax(log_ratios, axis=0).ravel() * len(log_ratios)
    # Where the weights are as good as equal, their tail says nothing.
    k = 0.0 if weight.var() < 0.01 else min(pareto_k(weight), 10.0)
    return Accuracy(k, float(misfit), shift)
