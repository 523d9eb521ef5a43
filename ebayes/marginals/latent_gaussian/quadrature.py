"""Full Bayes with grouping terms: the twin's posterior, integrated over the variances alone.

At given variances the effects and the coefficients are normal, or for counts nearly so, and
`laplace.Mode` integrates them out. This is the scheme of Rue, Martino and Chopin (2009).
"""

from dataclasses import replace

import numpy as np

from ebayes.core.hyperprior import Hyperprior
from ebayes.core.method import Settings, Solution
from ebayes.hyper.importance import (
    LARGEST_ERROR,
    LARGEST_SKEWNESS,
    UNTRUSTED,
    corrected,
    fewer,
    weighted_points,
)
from ebayes.hyper.space import Space, Values
from ebayes.marginals.latent_gaussian.averaged import AveragedLevels, Conditionals
from ebayes.marginals.latent_gaussian.description import describe_points
from ebayes.marginals.latent_gaussian.laplace import CoefPrior, Mode
from ebayes.marginals.latent_gaussian.laplace_error import laplace_error
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.objective import Trial
from ebayes.marginals.latent_gaussian.posterior import LatentPosterior
from ebayes.numerics.arrays import Array
from ebayes.numerics.correlations import Lkj, split_covariance
from ebayes.numerics.fields import EDGE
from ebayes.priors.levels import PHI, LevelPriors

_NODES = {1: 7, 2: 5}  # for each effect of a single grouping, by their number


def quadrature(marginal: LatentGaussian, settings: Settings) -> Solution:
    model, hyperprior = marginal.model, marginal.hyperprior(settings.hyperprior)
    if marginal.group_nodes > 1:
        marginal = LatentGaussian(model, nodes=_NODES[marginal.system.width])
    evidence = _Evidence(marginal, hyperprior)
    points = weighted_points(evidence.space, evidence)
    if not marginal.rows.linear and model.design.levels:
        points = corrected(points, evidence.beyond_laplace)
    priors = LevelPriors.of(
        np.array(points.findings),
        evidence.variances(points.values),
        marginal.records,
        evidence.rho(points.values),
        points.values.slopes,
    )
    priors, (chosen, weight) = replace(priors, weight=points.weight), fewer(points)
    few = replace(priors.take(chosen), weight=weight)
    conditionals = Conditionals(marginal, few, evidence.coef_prior)
    coef = conditionals.coefficients().summary(settings.level)

    # So far each point has had the coefficients' mode, which for counts is not their mean.
    mean = np.linalg.solve(model.design.to_coef, coef["estimate"])
    priors = replace(priors, coef=priors.coef + mean - priors.weight @ priors.coef)
    average = priors.average()
    solution = Solution(
        AveragedLevels(LatentPosterior(marginal, priors, average), conditionals),
        describe_points(marginal, priors, coef, settings.level),
        float(marginal.log_marginal(average)[0]),
    )
    solution = _with_laplace_error(solution, conditionals, marginal.peak)
    return points.checked(solution, hyperprior.notes)


def _with_laplace_error(solution: Solution, conditionals: Conditionals, peak: Trial) -> Solution:
    """The error is measured in the evidence, and by the skewness that it leaves to be corrected."""
    system = peak.objective.system
    if system.rows.linear or not system.levels:
        return solution
    skewness = conditionals.priors.weight @ conditionals.moments.skewness[:, : system.count]
    figures = {"skewness": float(np.abs(skewness).max())}
    if (error := laplace_error(peak.mode)) is not None:
        figures["laplace_error_se"] = error
    if (error or 0) <= LARGEST_ERROR and figures["skewness"] <= LARGEST_SKEWNESS:
        return replace(solution, diagnostics=figures)
    note = (
        f"{UNTRUSTED}: the groups have too few events for Laplace's method, so effects may be off "
        "by over 0.1 posterior standard deviations, and their errors by over 8%. Use sample."
    )
    return replace(solution, converged=False, warnings=(note,), diagnostics=figures)


class _Evidence:
    """The sds are the terms' and then the rows' own; the shares, the LKJ's and then each ρ's.

    The slopes are ψ.
    """

    def __init__(self, marginal: LatentGaussian, hyperprior: Hyperprior) -> None:
        self.system = system = marginal.system
        self.coef_prior = CoefPrior(hyperprior.coef_shift, hyperprior.coef_precision)
        self.nodes = marginal.group_nodes
        blocks = [
            range(columns.start + block.start, columns.start + block.stop)
            for level, columns in zip(system.levels, system.columns, strict=True)
            for block in level.blocks
        ]
        self.lkj = Lkj([*blocks, range(system.width, system.width + 1)], hyperprior.lkj)

        peak, lowest = marginal.peak, system.markov.lowest
        variances = system.whiten @ peak.variances @ system.whiten.T
        variances[PHI, PHI] = variances[PHI, PHI] or 1.0
        (sds,), (related,) = split_covariance(variances[None])
        shares = self.lkj.share(np, np.linalg.cholesky(related))
        shares = np.r_[shares, (peak.rho - lowest) / (1 - lowest)].clip(1e-12, 1 - 1e-12)
        start = Values(sds[peak.free], shares, peak.psi)
        beta = np.r_[self.lkj.beta, np.full(len(lowest), hyperprior.lkj)]
        self.space = Space(hyperprior, start, beta, slope_sd=1)
        self.latent = peak.mode.latent
        self.near = system.times(peak.mode.root, self.latent[:, None])

    def variances(self, values: Values) -> Array:
        """In the user's units, for each point."""
        sds = np.zeros((len(values.sds), self.system.width + 1))
        sds[:, : values.sds.shape[1]] = values.sds
        related = self.lkj.matrices(values.shares[:, : len(self.lkj.beta)])
        return np.asarray(related * sds[:, None] * sds[..., None])

    def rho(self, values: Values) -> Array:
        lowest = self.system.markov.lowest
        rho = lowest + (1 - lowest) * values.shares[..., len(self.lkj.beta) :]
        return np.asarray(np.clip(rho, lowest + EDGE, 1 - EDGE))

    def _start(self, root: Array) -> Array:
        """The peak's own effects, shortened where these variances are too small for them."""
        if self.system.rows.linear:
            return self.latent
        start = self.system.times(np.linalg.inv(root[:PHI, :PHI]).astype(float), self.near)[:, 0]
        for at in self.system.effects:
            length, usual = np.linalg.norm(start[at]), np.linalg.norm(self.latent[at])
            start[at] *= min(1, 1.2 * usual / max(length, 1e-300))
        return start

    def __call__(self, values: Values) -> tuple[float, Array]:
        """By Laplace's method; with the coefficients' mode."""
        mode = self._mode(values, 1)
        return mode.value, mode.latent[self.system.count :].copy()

    def beyond_laplace(self, values: Values) -> float:
        """What exact integrals over a single grouping add, and the coefficients' true peak."""
        mode = self._mode(values, self.nodes)
        return mode.beyond_laplace + mode.coef_shift**2 / 2

    def _mode(self, values: Values, nodes: int) -> Mode:
        system, shares = self.system, values.shares[: len(self.lkj.beta)]
        sds = np.zeros(system.width + 1)
        sds[: len(values.sds)] = values.sds
        related = self.lkj.root(np, shares) if len(shares) else np.eye(len(sds))
        root = system.unwhiten @ (sds[:, None] * related)
        return Mode(
            system,
            root,
            float(sds[PHI] ** 2),
            self._start(root),
            profiled=True,
            restricted=True,
            nodes=nodes,
            rho=self.rho(values),
            coef_prior=self.coef_prior,
            psi=values.slopes,
        )
