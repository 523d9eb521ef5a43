"""Rows of any likelihood, whose derivatives all follow from its one `log_density`."""

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ebayes.core.distributions import Distribution, Gaussian
from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Model
from ebayes.core.named import Named
from ebayes.data.errors import InputError, listing
from ebayes.marginals.conjugate_counts.beta_binomial import BetaBinomial
from ebayes.marginals.conjugate_counts.gamma_poisson import GammaPoisson
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.latent_gaussian.rows import (
    EstimateRows,
    RecordRows,
    Remainder,
    RowModel,
    Update,
)
from ebayes.marginals.link_normal import integrated
from ebayes.numerics.arrays import Array, Mask
from ebayes.numerics.densities import NUMPY
from ebayes.numerics.derivatives import SYMBOLS, Evaluator, Formula, derivative, variable
from ebayes.posteriors.linked import Linked
from ebayes.posteriors.skewed import Beta, Gamma


class _Formulas(NamedTuple):
    """The log density ℓ; ℓ′, −ℓ″ and −ℓ‴ in η; and the slopes of ℓ, ℓ′ and −ℓ″ in φ."""

    value: Formula
    score: Formula
    curvature: Formula
    third: Formula
    slope: Formula
    score_slope: Formula
    curvature_slope: Formula


@cache
def _formulas(kind: type[Likelihood], noise: Named | None) -> _Formulas:
    size = variable("size") if noise is None else noise.of(variable("phi"))
    try:
        value = kind.log_density(SYMBOLS, variable("y"), size, variable("eta"))
    except (AttributeError, TypeError) as error:
        raise InputError(
            f"The log density of {kind.name} cannot be differentiated ({error}). Write it with "
            f"arithmetic and these functions of `xp`: {listing(vars(SYMBOLS), 12)}."
        ) from None
    score = derivative(value, "eta")
    curvature = -derivative(score, "eta")
    in_phi = (derivative(formula, "phi") for formula in (value, score, curvature))
    return _Formulas(value, score, curvature, derivative(curvature, "eta"), *in_phi)


class DensityRows(RowModel):
    """The true value is the inverse link of η. φ is the likelihood's noise, if it has any."""

    def __init__(self, likelihood: Likelihood, used: Mask, fits_noise: bool = True) -> None:
        noise = likelihood.noise_parameter if fits_noise else None
        self.likelihood, self.used, (self.y, self.size) = likelihood, used, likelihood.filled()
        self.has_noise = self.has_variance = noise is not None
        self.formulas = _formulas(type(likelihood), noise)
        self.evaluate = Evaluator(y=self.y, size=self.size)
        if self.has_noise and likelihood.informative.any():
            # φ is this multiple of the variance that it gives a row on the scale of the link.
            se = likelihood.on_link_scale()[1][likelihood.informative]
            self.unit = float(likelihood.dispersion[likelihood.informative][0] / np.median(se) ** 2)

    def _of_used(self, wanted: tuple[Formula, ...], eta: Array, phi: float) -> list[Array]:
        parts = self.evaluate(wanted, {"eta": eta, "phi": phi})
        if not self.used.all():
            parts = [part * self.used for part in parts]
        return [part if np.shape(part) == eta.shape else np.full(eta.shape, part) for part in parts]

    def at(self, eta: Array, phi: float) -> Derivatives:
        f = self.formulas
        return Derivatives(*self._of_used((f.value, f.score, f.curvature, f.slope), eta, phi))

    def first_order(self, eta: Array, phi: float) -> tuple[Array, Array, Array]:
        f = self.formulas
        value, score, slope = self._of_used((f.value, f.score, f.slope), eta, phi)
        return value, score, slope

    def changes(self, eta: Array, phi: float) -> tuple[Array, Array, Array]:
        f = self.formulas
        third, of_score, of_weight = self._of_used(
            (f.third, f.score_slope, f.curvature_slope), eta, phi
        )
        return third, of_score, of_weight

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        return Gaussian(self.likelihood.inverse_link(eta), np.zeros(eta.shape)), np.ones(eta.shape)

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        return self.likelihood.inverse_link(rng.normal(eta, np.sqrt(phi)))

    def update(self, eta: Array, variance: Array, phi: float) -> Update:
        """On the scale of the link, where the posterior is taken as normal."""
        return Update(eta, np.zeros(len(eta)), np.ones(len(eta)), np.ones(len(eta)))

    def shaped(self, dist: Distribution) -> Distribution:
        return Linked.of(dist, type(self.likelihood))

    def without_effects(self, model: Model) -> tuple[Array, float]:
        """By Newton's method. The scale is one on the link, or that of the records' scatter."""
        design, used, likelihood = model.design, self.used, self.likelihood
        plain, basis = DensityRows(likelihood, used), design.basis
        if likelihood.size is None:
            typical = self.y @ used / used.sum()
        else:  # half an event keeps it off the ends of the support
            typical = (self.y @ used + 0.5) / (self.size @ used + (likelihood.support[1] == 1))
        coef, height = likelihood.link(np.array(typical)) * basis[used].mean(axis=0), -1e300
        for _ in range(60):
            here = plain.at(eta := design.offset + basis @ coef, self.unit)
            information = basis.T * np.abs(here.curvature) @ basis
            step = np.linalg.lstsq(information, here.score @ basis, rcond=1e-15)[0]
            if (reach := np.abs(basis @ step)[used].max()) < 1e-3:
                return coef, plain.scatter(model, eta) if plain.has_noise else 1.0
            gain, height = here.value.sum() - height, here.value.sum()
            if abs(gain) < 1e-8 and reach > 0.1:  # it runs on, with nothing left to gain
                break
            coef = coef + step / max(1, reach / 3)
        runs = np.abs(design.to_coef @ step) * np.linalg.norm(np.linalg.inv(design.to_coef), axis=0)
        names = [
            name for name, run in zip(design.names, runs, strict=True) if run > 0.05 * runs.max()
        ]
        raise model.rows.error(
            f"The data are separated by {listing(names)} in `mean=`: on one side there are no "
            "events, or no failures, so the coefficient has no finite estimate. Drop the term, "
            "merge that category with another, or make it a grouping term."
        )

    def scatter(self, model: Model, eta: Array) -> float:
        """Pearson's estimate of φ, as a variance on the scale of the link."""
        mean = self.likelihood.inverse_link(eta)
        squares = ((self.y - mean) ** 2 / self.likelihood.sampling_variance(mean))[self.used]
        if not squares.mean() / self.unit > 1e-20:
            raise model.rows.error("The records do not vary about `mean=`. Check their column.")
        return float(squares.mean() / self.unit)


class _SpreadRows(DensityRows):
    """Each true value has a spread φ of its own. Any noise is then taken as known."""

    def __init__(self, likelihood: Likelihood, used: Mask) -> None:
        super().__init__(likelihood, used, fits_noise=False)
        self.has_variance = True

    first_order, changes, update = RowModel.first_order, RowModel.changes, RowModel.update

    def shaped(self, dist: Distribution) -> Distribution:
        on_support = (kind for kind in (Beta, Gamma) if kind.support == self.likelihood.support)
        return next(on_support, Gaussian)(dist.mean, dist.var)


class ConjugateRows(_SpreadRows):
    """The true value is beta or gamma."""

    def __init__(self, counts: Any, used: Mask) -> None:
        super().__init__(counts, used)
        self.pair = BetaBinomial(counts) if counts.support[1] == 1 else GammaPoisson(counts)
        self.constant, self.unit = self.pair.log_constant(self.y, self.size), self.pair.wide_spread

    def at(self, eta: Array, phi: float) -> Derivatives:
        spread = np.full((1,) * eta.ndim, phi)
        value, *others = self.pair.derivatives(self.y, self.size, np.clip(eta, -150, 150), spread)
        return Derivatives(*(self.used * part for part in (value + self.constant, *others)))

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        mean = self.likelihood.inverse_link(eta)
        count = self.y * self.likelihood.informative
        dist, shrinkage = self.pair.update(count, self.likelihood.size, mean, phi, 0.0)
        return dist, np.broadcast_to(shrinkage, eta.shape)

    def before(self, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
        none = np.zeros(len(self.y))
        return self.pair.update(none, none, self.likelihood.inverse_link(eta), phi, 0.0)[0].draw(
            rng
        )


class LinkNormalRows(_SpreadRows):
    """The true value's link is N(η, φ), and is integrated out by quadrature."""

    @cached_property
    def rough(self) -> tuple[Array, Array]:
        """Each row's raw value and its error, on the scale of the link."""
        (value, se), has_data = self.likelihood.on_link_scale(), self.likelihood.informative
        return np.where(has_data, value, 0), np.where(has_data, se, 1e100)

    def _nodes(self, eta: Array, phi: Any) -> tuple[Any, ...]:
        def log_density(link: Array) -> Array:
            (value,) = self.evaluate([self.formulas.value], {"eta": link})
            return np.asarray(value * self.likelihood.informative)

        return integrated(NUMPY, log_density, self.rough, np.atleast_2d(eta), phi)

    def at(self, eta: Array, phi: float) -> Derivatives:
        value, link, share = self._nodes(eta, phi)
        slopes, bends = self.evaluate([self.formulas.score, self.formulas.curvature], {"eta": link})
        score, bend, gap = ((share * part).sum(axis=0) for part in (slopes, bends, link - eta))
        curvature = bend - (share * (slopes - score) ** 2).sum(axis=0)
        # For precise rows that difference cancels, and the prior's own terms keep their digits.
        if (is_sharp := phi * bend > 1).any():
            scatter = (share * (link - eta - gap) ** 2).sum(axis=0)
            score, curvature = np.where(
                is_sharp, [gap / phi, (1 - scatter / phi) / phi], [score, curvature]
            )
        parts = value, score, curvature, (score**2 - curvature) / 2
        return Derivatives(*((self.used * part).reshape(eta.shape) for part in parts))

    def given(self, eta: Array, phi: Any) -> tuple[Distribution, Array]:
        _, link, share = self._nodes(eta, phi)
        theta, center = self.likelihood.inverse_link(link), (share * link).sum(axis=0)
        mean, scatter = (share * theta).sum(axis=0), (share * (link - center) ** 2).sum(axis=0)
        shrinkage = np.where(phi > 1e-12, np.minimum(scatter / np.maximum(phi, 1e-12), 1), 1)
        return self.distribution(mean, (share * (theta - mean) ** 2).sum(axis=0)), shrinkage

    def by_laplace(self) -> RowModel:
        return LaplaceRows(self.likelihood, self.used)


class LaplaceRows(LinkNormalRows):
    """Each row's own effect is put at its mode, as it would be in a term with a group for each row.

    There the likelihood has the score s, the curvature w and its slope t, and k = 1/(1 + φw). The
    row's part of ½·log|H| is the remainder.
    """

    _last: tuple[Array, float, tuple[Array, ...]] | None = None

    def _at_mode(self, eta: Array, phi: float) -> tuple[Array, ...]:
        """The log density with that of the row's effect; s, w, t and k."""
        if (last := self._last) is not None and last[0] is eta and last[1] == phi:
            return last[2]
        f = self.formulas
        effect = self.used * phi * (self.rough[0] - eta) / (phi + self.rough[1] ** 2)
        for _ in range(200):
            s, w = self._of_used((f.score, f.curvature), eta + effect, phi)
            step = (phi * s - effect) / (1 + phi * w)
            if not np.abs(step).max() > 1e-13 * (1 + np.abs(eta).max()):
                break
            effect = effect + np.clip(step, -1, 1)
        s = s - w * step  # which keeps its digits in a precise row
        value, t = self._of_used((f.value, f.third), eta + effect, phi)
        parts = value - phi * s**2 / 2, s, w, t, 1 / (1 + phi * w)
        self._last = eta, phi, parts
        return parts

    def at(self, eta: Array, phi: float) -> Derivatives:
        value, s, w, _, k = self._at_mode(eta, phi)
        return Derivatives(value, s, w * k, s**2 / 2)

    def changes(self, eta: Array, phi: float) -> tuple[Array, Array, Array]:
        _, s, w, t, k = self._at_mode(eta, phi)
        return t * k**3, -w * s * k, t * s * k**3 - (w * k) ** 2

    def remainder(self, eta: Array, phi: float) -> Remainder:
        _, s, w, t, k = self._at_mode(eta, phi)
        in_eta = -phi * t * k**2 / 2
        return Remainder(np.log(k).sum() / 2, in_eta, np.sum(in_eta * s - w * k / 2))


def row_model(model: Model, used: Mask) -> RowModel:
    likelihood, has_spread = model.likelihood, model.prior.has_spread
    if not likelihood.is_normal:
        if not has_spread:
            return DensityRows(likelihood, used)
        return (ConjugateRows if model.prior.conjugate else LinkNormalRows)(likelihood, used)
    y, variance = likelihood.filled()
    return RecordRows(y, used) if likelihood.noise else EstimateRows(y, variance, used, has_spread)
