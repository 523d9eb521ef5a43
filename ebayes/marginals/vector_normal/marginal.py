"""Yᵢ ~ N(θᵢ, Dᵢ), θᵢ ~ N(μᵢ, Σ), and so Yᵢ ~ N(μᵢ, Σ + Dᵢ)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.hyperprior import Hyperprior, default_df, read_hyperprior
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.likelihoods.cells import Cells
from ebayes.likelihoods.ties import CURE
from ebayes.likelihoods.vectors import MultiNormalLikelihood
from ebayes.marginals.normal_normal.marginal import NormalNormal, of_estimates
from ebayes.marginals.vector_normal import kernels
from ebayes.marginals.vector_normal.profile import VectorProfile
from ebayes.numerics.arrays import ALL, Array, Selection
from ebayes.numerics.densities import log_normal
from ebayes.priors.conjugate import VectorPriors


class VectorNormal(Marginal[VectorPriors]):
    exact_probabilities = True

    def __init__(self, model: Model) -> None:
        assert isinstance(model.likelihood, MultiNormalLikelihood)
        self.model, self.cells = model, model.likelihood.cells
        self.mean_noise = model.likelihood.mean_noise
        self.width, self.basis = model.rows.width, model.design.basis[:: model.rows.width]
        basis = model.design.basis.reshape(len(self.basis), self.width, -1)
        model.rows.refuse(
            np.asarray((np.abs(basis - basis[:, :1]) > 1e-9).any(axis=2)).ravel(),
            lambda _: "the covariates differ from those in this unit's other rows",
            "Give `mean=` only covariates of the whole unit. Each category has its own "
            "coefficients already.",
        )

    @cached_property
    def profile(self) -> VectorProfile:
        return VectorProfile(self.cells, offset_of(self.model, ALL), self.basis)

    @property
    def working(self) -> "VectorNormal":
        """The data on the scale of the prior."""
        return self

    def means(self, priors: Priors, units: Selection = ALL) -> Array:
        """Whole units' prior means, K × priors × N."""
        coef = priors.coef.reshape(len(priors), self.width, -1).swapaxes(0, 1)
        return offset_of(self.model, units)[:, None] + coef @ self.basis[units].T

    def _blocks(self, priors: VectorPriors, cells: Selection) -> Iterator[tuple[Cells, Array, Any]]:
        """Runs of the units that hold some cells: their data, prior means and positions."""
        units = cover(self.model, cells)[0]
        for part in self.cells.take(units).blocks(len(priors)):
            at = units[part]
            yield self.cells.take(at), self.means(priors, at), at

    def population(self, priors: VectorPriors) -> Distribution:
        variance = np.maximum(np.einsum("jcc->jc", priors.cov), 0)
        variance = np.tile(variance, len(self.model) // self.width)
        return Gaussian(_flat(self, [self.means(priors)]), variance)

    def log_likelihood(self, priors: VectorPriors) -> Array:
        """Each cell is taken given its unit's earlier ones, so that they add up to the unit's."""
        densities = []
        for cells, mean, _ in self._blocks(priors, ALL):
            residual, variance = kernels.innovations(cells, cells.y[:, None] - mean, priors.cov)
            densities.append(log_normal(residual**2 / variance, np.log(variance)))
        return _flat(self, densities)[:, self.model.informative]

    def standardize(self, data: Array, prior: VectorPriors) -> Array:
        by_cell, standardized = data.reshape(len(data), -1, self.width).transpose(2, 0, 1), []
        for cells, mean, at in self._blocks(prior, ALL):
            residual, variance = kernels.innovations(cells, by_cell[..., at] - mean, prior.cov)
            standardized.append(residual / np.sqrt(variance))
        return _flat(self, standardized)

    def conditional(
        self, priors: VectorPriors, units: Selection = ALL
    ) -> tuple[Distribution, Array]:
        moments = [
            kernels.posterior(cells, mean, priors, self.basis[at])
            for cells, mean, at in self._blocks(priors, units)
        ]
        mean, variance, shrinkage = (
            _flat(self, parts, units) for parts in zip(*moments, strict=True)
        )
        return Gaussian(mean, variance), shrinkage

    def draw(self, priors: VectorPriors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        cov, parts = priors.cov, self._blocks(priors, units)
        return _flat(self, (kernels.draw_posterior(c, m, cov, rng) for c, m, _ in parts), units)

    def draw_averaged(
        self, priors: VectorPriors, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        """The covariance's own error moves the units to first order, as it does their intervals."""
        draws = super().draw_averaged(priors, count, rng, units)
        if (changes := priors.cov_changes(count, rng)) is None:
            return draws
        parts = self._blocks(priors, units)
        moves = (kernels.moves(cells, mean, priors.cov, changes) for cells, mean, _ in parts)
        return draws + _flat(self, moves, units)

    def draw_population(self, priors: VectorPriors, rng: np.random.Generator) -> Array:
        return _flat(self, [kernels.draw_prior(self.means(priors), priors.cov, rng)])

    def probability_above(
        self, prior: VectorPriors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        by_unit = weights.reshape(len(weights), -1, self.width).transpose(2, 0, 1)
        variance = sum(
            kernels.combination_variance(cells, prior.cov, by_unit[..., at])
            for cells, _, at in self._blocks(prior, ALL)
        )
        dist = Gaussian(-weights @ self.conditional(prior)[0].mean[0], np.asarray(variance))
        return dist.cdf(-bounds), np.zeros(len(bounds))

    def rescaled(self, prior: VectorPriors, variance: Array) -> VectorPriors:
        shape = prior.cov[0] if prior.spread[0] > 0 else np.diag(self.mean_noise)
        # Beyond this, a singular Σ would drown D in its rounding error.
        variance = np.minimum(variance, 1e9 * self.mean_noise.mean())
        cov = variance[:, None, None] * shape / np.diag(shape).mean()
        return VectorPriors.of(np.empty((len(variance), 0)), cov)

    def hyperprior(self, choice: Any) -> Hyperprior:
        model = self.model
        model.need_units("Full Bayes", 1)
        scale, to_coef = self.profile.scale, np.kron(np.eye(self.width), model.design.to_coef)
        center = self.profile.at(np.diag(scale**2)).coef.ravel()
        coef_sd = 10 * scale.repeat(model.design.size)
        if has_spike(model):
            raise model.rows.error(
                "Errors of zero on equal values make the likelihood infinite where a variance is "
                f"zero, and the sampler would stay there. Use em or reml. {CURE}"
            )
        sd = np.array([part.profile.plausible_sd() for part in apart(model)])
        df = default_df(model.spare_units() - self.width + 1)
        hyperprior = read_hyperprior(choice, to_coef.astype(float), center, coef_sd, sd, df)
        if hyperprior.sd_flat:
            model.need_units("A flat hyperprior", 2, ", or use the default hyperprior")
        return hyperprior


def apart(model: Model) -> list[NormalNormal]:
    """A scalar marginal for each category."""
    width, design, parts = model.rows.width, model.design, []
    for category in range(width):
        at = np.arange(category, len(model), width)
        y = np.where(model.informative[at], model.observed[at], np.nan)
        columns = {"y": y, "se": model.se[at]}
        rows = replace(model.rows.take(at), columns=columns, categories=None)
        offset = design.offset[at] if design.offset.ndim else design.offset
        parts.append(of_estimates(rows, replace(design, offset=offset, basis=design.basis[at])))
    return parts


def has_spike(model: Model) -> bool:
    """Whether exact measurements that agree make the likelihood infinite somewhere."""
    exact = np.any(model.informative & (model.se == 0))
    return bool(exact and max(part.profile.floor for part in apart(model)))


def offset_of(model: Model, units: Selection) -> Array:
    offset = model.design.offset
    return offset.reshape(-1, model.rows.width)[units].T if offset.ndim else np.zeros((1, 1))


def cover(model: Model, cells: Selection) -> tuple[Any, Selection]:
    """The units that hold some cells, and where those are among all the cells of these."""
    width = model.rows.width
    if isinstance(cells, slice):
        start, stop, step = cells.indices(len(model))
        first = start // width
        inside = slice(start - first * width, stop - first * width, step)
        return np.arange(first, -(-stop // width)), inside
    units, position = np.unique(cells // width, return_inverse=True)
    return units, position * width + cells % width


def _flat(marginal: VectorNormal, parts: Any, cells: Selection = ALL) -> Array:
    """From runs of K × priors × units to priors × cells."""
    whole = np.concatenate([part.transpose(1, 2, 0) for part in parts], axis=1)
    return whole.reshape(len(whole), -1)[:, cover(marginal.model, cells)[1]]
