"""Vectors of estimates with standard errors or covariances."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ebayes.core.arrays import ALL, Array, Mask, Selection
from ebayes.core.design import Design
from ebayes.core.errors import check_share, check_switch
from ebayes.core.laws import Law, NormalLaw
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior, Settings
from ebayes.families import faint, spellings
from ebayes.families.multivariate import kernels
from ebayes.families.multivariate.cells import Cells
from ebayes.families.multivariate.em import adjusted_peak
from ebayes.families.multivariate.likelihood import Likelihood
from ebayes.families.multivariate.model import Vectors
from ebayes.families.multivariate.priors import VectorPriors
from ebayes.families.normal import exact
from ebayes.families.normal.belief import flat_belief
from ebayes.families.normal.checks import checked_covariances, read_estimates, read_variances
from ebayes.families.normal.model import Normal
from ebayes.families.posterior import MixturePosterior


class MultiNormal(Vectors):
    """Yᵢ ~ N(θᵢ, Dᵢ), θᵢ ~ N(meanᵢ, Σ): N units, each estimated in K related categories.

    Each data argument is an N × K array, DataFrame or xarray DataArray; or a list of K columns of
    `data`; or, with `category`, one column of long-form rows.

    Parameters
    ----------
    y
        The raw estimates. A missing cell is predicted from the unit's other categories.
    se, var, cov
        One of: standard errors, variances, or N × K × K covariances of each unit's errors. In
        long form, `cov` lists the K columns that hold each row's row of that matrix.
    category
        The column that names each long-form row's category; otherwise the K names.
    mean
        A formula in the units' covariates, fitted for each category; or known values.
    lower, upper, confidence, sd, n, log, data, unit, by, prior
        As for `Normal`.
    """

    arguments = ("y", "se", "var", "cov")
    extras = ("confidence", "log")
    exact_probabilities = True
    alternatives = spellings.ERRORS
    confidence = 0.95

    def __init__(
        self,
        y: Any,
        se: Any = None,
        *,
        var: Any = None,
        cov: Any = None,
        lower: Any = None,
        upper: Any = None,
        confidence: float = 0.95,
        sd: Any = None,
        n: Any = None,
        log: bool = False,
        data: Any = None,
        unit: Any = None,
        category: Any = None,
        by: Any = None,
        mean: Any = "~ 1",
        prior: str | None = None,
    ) -> None:
        self._category = category
        self.confidence, self.log = (
            check_share("confidence", confidence, 0.95),
            check_switch("log", log),
        )
        errors = {"se": se, "var": var, "lower": lower, "upper": upper, "sd": sd, "n": n}
        self._read(data, unit, by, mean, prior, y=y, cov=cov, **errors)

    @classmethod
    def from_rows(cls, rows: Rows, design: Design) -> Self:
        """A model for transformed data in the columns `y` and `var`."""
        model = cls.__new__(cls)
        model.formula, model.prior_name = None, cls.conjugate
        model._load(rows, design)
        return model

    def _translate(self, rows: Rows) -> Rows:
        return spellings.as_estimates(self, rows, self.confidence)

    def cautions(self) -> tuple[str, ...]:
        return (
            *super().cautions(),
            *exact.notes(self.rows, self.observed, self.se),
            *spellings.limit_notes(self.rows, self.confidence),
        )

    def _faint(self) -> Mask:
        return faint.estimates(self.rows, self.observed, self.se, self.informative)

    def _check(self, rows: Rows) -> None:
        (self.observed, y), width = read_estimates(rows), rows.width
        if "cov" not in rows.columns:
            self.se, noise = read_variances(rows)
            self.informative = np.isfinite(noise) & ~np.isnan(y)
            noise = np.where(self.informative, noise, 0).reshape(-1, width).T
        else:
            self.informative = ~np.isnan(y)
            cov = checked_covariances(rows.columns["cov"].reshape(-1, width, width), rows)
            sd, used = np.einsum("ncc->nc", cov).ravel() ** 0.5, self.informative.reshape(-1, width)
            self.se = np.where(np.isnan(self.observed), np.nan, sd)
            noise = (cov * used[:, None] * used[..., None]).transpose(1, 2, 0)
        seen = self.informative.reshape(-1, width).T.copy()
        y = np.nan_to_num(y).reshape(-1, width).T.copy()
        self.cells = Cells(y * seen, seen, noise.copy(), np.zeros(width))
        counted = self.cells.telling() & (self.cells.variance > 0)
        total = (self.cells.variance * counted).sum(axis=1)
        self.mean_noise = total / np.maximum(counted.sum(axis=1), 1)
        self.mean_noise[self.mean_noise == 0] = 1e-10 * (np.mean(y**2) or 1)
        smallest = np.where(self.cells.variance > 0, self.cells.variance, np.inf).min(axis=1)
        self.cells.floor[:] = 1e-12 * np.minimum(smallest, self.mean_noise)

    @property
    def working(self) -> "MultiNormal":
        return self

    def presented(self, posterior: MixturePosterior, settings: Settings) -> Posterior:
        return posterior

    def link(self, mean: Array) -> Array:
        return mean

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.cells, self._offset(ALL), self.unit_basis)

    def apart(self) -> list[Normal]:
        """A scalar model for each category."""
        width, design, parts = self.rows.width, self.design, []
        for category in range(width):
            at = np.arange(category, len(self), width)
            y = np.where(self.informative[at], self.observed[at], np.nan)
            columns = {"y": y, "se": self.se[at]}
            rows = replace(self.rows.take(at), columns=columns, categories=None)
            offset = design.offset[at] if design.offset.ndim else design.offset
            parts.append(
                Normal.from_rows(rows, replace(design, offset=offset, basis=design.basis[at]))
            )
        return parts

    def has_spike(self) -> bool:
        """Whether exact measurements that agree make the likelihood infinite somewhere."""
        exact = np.any(self.informative & (self.se == 0))
        return bool(exact and max(part.likelihood.floor for part in self.apart()))

    def adjusted_belief(self, near: Priors) -> VectorPriors:
        """What the default intervals average over."""
        if self.rows.width == 1:  # one variance can be integrated over exactly
            found = flat_belief(self.apart()[0].likelihood)
            return VectorPriors(**vars(found), cov=found.spread[:, None, None])
        point, errors = adjusted_peak(self.likelihood, _cov(near)[0])
        belief = VectorPriors.of(point.coef, point.cov[None])
        return replace(belief, coef_cov=point.coef_cov[None], cov_errors=errors[None])

    def _offset(self, units: Selection) -> Array:
        offset = self.design.offset
        return offset.reshape(-1, self.rows.width)[units].T if offset.ndim else np.zeros((1, 1))

    def means(self, priors: Priors, units: Selection = ALL) -> Array:
        """Whole units' prior means, K × priors × N."""
        coef = priors.coef.reshape(len(priors), self.rows.width, -1).swapaxes(0, 1)
        return self._offset(units)[:, None] + coef @ self.unit_basis[units].T

    def _blocks(self, priors: Priors, cells: Selection) -> Iterator[tuple[Cells, Array, Any]]:
        """Runs of the units that hold some cells: their data, prior means and positions."""
        units = self._cover(cells)[0]
        for part in self.cells.take(units).blocks(len(priors)):
            at = units[part]
            yield self.cells.take(at), self.means(priors, at), at

    def _cover(self, cells: Selection) -> tuple[Any, Selection]:
        """The units that hold some cells, and where those are among all the cells of these."""
        width = self.rows.width
        if isinstance(cells, slice):
            start, stop, step = cells.indices(len(self))
            first = start // width
            inside = slice(start - first * width, stop - first * width, step)
            return np.arange(first, -(-stop // width)), inside
        units, position = np.unique(cells // width, return_inverse=True)
        return units, position * width + cells % width

    def _flat(self, parts: Any, cells: Selection = ALL) -> Array:
        """From runs of K × priors × units to priors × cells."""
        whole = np.concatenate([part.transpose(1, 2, 0) for part in parts], axis=1)
        return whole.reshape(len(whole), -1)[:, self._cover(cells)[1]]

    def population(self, priors: Priors) -> Law:
        variance = np.maximum(np.einsum("jcc->jc", _cov(priors)), 0)
        variance = np.tile(variance, len(self) // self.rows.width)
        return NormalLaw(self._flat([self.means(priors)]), variance)

    def log_likelihood(self, priors: Priors) -> Array:
        """Each unit's density, in equal shares among its cells."""
        parts = self._blocks(priors, ALL)
        density = np.hstack([kernels.log_density(c, mean, _cov(priors)) for c, mean, _ in parts])
        count = self.cells.seen.sum(axis=0)
        return np.repeat(density / np.maximum(count, 1), count, axis=1)

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Law, Array]:
        assert isinstance(priors, VectorPriors)
        found = [
            kernels.posterior(cells, mean, priors, self.unit_basis[at])
            for cells, mean, at in self._blocks(priors, units)
        ]
        mean, variance, shrinkage = (self._flat(parts, units) for parts in zip(*found, strict=True))
        return NormalLaw(mean, variance), shrinkage

    def draw(self, priors: Priors, rng: np.random.Generator, units: Selection = ALL) -> Array:
        cov, parts = _cov(priors), self._blocks(priors, units)
        return self._flat((kernels.draw_posterior(c, m, cov, rng) for c, m, _ in parts), units)

    def draw_averaged(
        self, belief: Priors, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        """The covariance's own error moves the units to first order, as it does their intervals."""
        draws, errors = super().draw_averaged(belief, count, rng, units), _errors(belief)
        if errors is None:
            return draws
        changes = np.tensordot(rng.standard_normal((count, errors.shape[1])), errors[0], 1)
        parts = self._blocks(belief, units)
        moves = (kernels.moves(cells, mean, _cov(belief), changes) for cells, mean, _ in parts)
        return draws + self._flat(moves, units)

    def draw_population(self, priors: Priors, rng: np.random.Generator) -> Array:
        return self._flat([kernels.draw_prior(self.means(priors), _cov(priors), rng)])

    def simulate(self, truth: Array, priors: Priors, rng: np.random.Generator) -> Array:
        errors = self._flat([self.cells.errors(len(truth), rng)])
        return np.where(self.informative, truth + errors, np.nan)

    def standardize(self, data: Array, prior: Priors) -> Array:
        law = self.population(prior)
        sd = np.sqrt(law.var[0] + self.se**2)
        return np.asarray((data - law.mean[0]) / np.where(sd > 0, sd, np.inf))

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        by_unit = weights.reshape(len(weights), -1, self.rows.width).transpose(2, 0, 1)
        variance = sum(
            kernels.combination_variance(cells, _cov(prior), by_unit[..., at])
            for cells, _, at in self._blocks(prior, ALL)
        )
        law = NormalLaw(-weights @ self.conditional(prior)[0].mean[0], np.asarray(variance))
        return law.cdf(-bounds), np.zeros(len(bounds))


def _cov(priors: Priors) -> Array:
    assert isinstance(priors, VectorPriors)
    return priors.cov


def _errors(priors: Priors) -> Array | None:
    assert isinstance(priors, VectorPriors)
    return priors.cov_errors
