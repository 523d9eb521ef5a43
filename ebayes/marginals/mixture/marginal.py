"""Any likelihood under a mixture prior, as a weighted sum over its components."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.core.distributions import Distribution
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.data.errors import InputError
from ebayes.marginals.mixture.components import Components
from ebayes.marginals.scalar import ScalarMarginal
from ebayes.numerics.arrays import ALL, Array, Selection
from ebayes.priors.mixture import Distinct, Mixtures


class Mixture(Marginal[Mixtures]):
    def __init__(self, single: ScalarMarginal) -> None:
        self.model, self.components = single.model, Components(single)
        model, name = self.model, self.model.prior.name
        if any(model.likelihood.options.get(key) is not None for key in ("df", "cov")):
            raise InputError(
                f"The prior {name} needs known, independent errors. "
                f"Leave out `df=` and `cov=`, or use the normal prior."
            )
        model.rows.refuse(
            model.informative & (model.se == 0),
            lambda _: f"an error of zero has no density under the prior {name}",
            "Give the measurement's rounding error, or use the normal prior.",
        )

    def on(self, model: Model) -> "Mixture":
        return Mixture(self.components.single.on(model))

    @cached_property
    def unobserved(self) -> "Mixture":
        return self.on(self.model.with_data(np.full(len(self.model), np.nan)))

    def log_likelihood(self, priors: Mixtures) -> Array:
        parts, densities = priors.parts(), []
        for at in self.components.runs(parts, ALL):
            relative, top = self.components.likelihoods(parts.priors, at)
            densities.append(np.log(parts.shares @ relative) + top)
        return np.hstack(densities)[:, self.model.informative]

    def conditional(self, priors: Mixtures, units: Selection = ALL) -> tuple[Distribution, Array]:
        """One with the exact mean and variance; `MixturePosterior` has the whole shape."""
        parts, moments = priors.parts(), []
        for at in self.components.runs(parts, units):
            relative = self.components.likelihoods(parts.priors, at)[0]
            dist, shrinkage = self.components.shifted.conditional(parts.priors, at)
            moments.append(_moments(parts, relative, dist, shrinkage))
        mean, variance, shrinkage = np.concatenate(moments, axis=2)
        return replace(dist, mean=mean, var=variance), shrinkage

    def population(self, priors: Mixtures) -> Distribution:
        return self.unobserved.conditional(priors)[0]

    def draw(self, priors: Mixtures, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self.components.draw(priors, rng, units)

    def draw_population(self, priors: Mixtures, rng: np.random.Generator) -> Array:
        return self.unobserved.draw(priors, rng)

    def rescaled(self, prior: Mixtures, variance: Array) -> Mixtures:
        (residual, se), unbounded = self.components.residuals, self.model.size is None
        variance = np.minimum(variance, 1e8 * np.mean(residual**2 + se**2) if unbounded else 400)
        share, gap, width = prior.share, prior.shift - prior.share @ prior.shift.T, prior.width
        if prior.spread[0] <= 0:  # a single point has no shape to stretch
            share, gap, width = np.ones((1, 1)), np.zeros((1, 1)), np.ones((1, 1))
        ratio = variance[:, None] / (prior.spread[0] or 1)
        values = prior.values * np.column_stack([ratio**0.5, ratio**0])[:, : prior.values.shape[1]]
        return Mixtures.of(
            np.empty(0), share.repeat(len(ratio), 0), gap * ratio**0.5, width * ratio, values
        )

    def hyperprior(self, choice: Any) -> Hyperprior:
        components = self.components
        hyperprior = replace(components.single.hyperprior(choice), notes=())
        if isinstance(choice, Hyperprior) or not components.prior.is_free:
            return hyperprior
        if not (isinstance(choice, str) and choice == "default"):
            raise InputError(
                f"{components.prior.name} has only its default hyperprior. Leave out `hyperprior=`."
            )
        if not components.prior.located:
            return hyperprior
        # The weights already place the prior, so the intercept only moves atoms by a step or so.
        along = np.outer(components.constant, components.constant)
        step = np.diff(np.unique(components.lattice[0])).min(initial=components.residuals[1].min())
        root = hyperprior.coef_root @ (np.eye(len(along)) - along) + step / 2 * along
        return replace(hyperprior, coef_shift=components.start, coef_root=root)


def _moments(parts: Distinct, relative: Array, dist: Distribution, shrinkage: Array) -> Array:
    near = np.take_along_axis(dist.mean, relative.argmax(axis=0)[None], axis=0)
    total, gap = parts.shares @ relative, dist.mean - near
    mean, square, factor = (
        parts.shares @ (relative * v) / total for v in (gap, gap**2 + dist.var, shrinkage)
    )
    return np.array([near + mean, np.maximum(square - mean**2, 0), factor])
