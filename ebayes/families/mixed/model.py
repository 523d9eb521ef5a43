"""A family under a mixture prior. Every component is asked of the conjugate model."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ebayes.core.arrays import ALL, Array, Positions, Selection, blocks
from ebayes.core.design import Design
from ebayes.core.errors import InputError
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.laws import Law
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Settings, Solution
from ebayes.families.binomial import Binomial
from ebayes.families.chances import simulated_chances
from ebayes.families.mixed import shapes
from ebayes.families.mixed.priors import Mixtures, Parts
from ebayes.families.normal import Normal
from ebayes.families.poisson import Poisson
from ebayes.families.scalar import ScalarModel


class Mixed(ScalarModel):
    default_method = "ml"
    spread_name = "variance"
    forms = ("marginal",)
    exact_probabilities = False

    @classmethod
    def methods(cls) -> Mapping[str, Callable[..., Solution]]:
        from ebayes.families.mixed.estimators import ml

        return {"ml": ml, "james-stein": super().methods()["james-stein"]}

    def for_method(self, name: str) -> ScalarModel:
        return self if name == "ml" else self.with_prior(self.conjugate)

    def batch(self, data: Array, scale: Array, options: Mapping[str, Any]) -> Array | None:
        own = options["method"] == "ml"
        return None if own else self.with_prior(self.conjugate).batch(data, scale, options)

    @cached_property
    def shifted(self) -> ScalarModel:
        """The conjugate model, with one more coefficient that shifts every unit's mean."""
        design = self.design
        basis = np.column_stack([design.basis, np.ones(len(self))])
        wider = Design(design.offset, basis, np.eye(design.size + 1), (*design.names, ""), None)
        return self.with_prior(self.conjugate).with_design(wider)

    @cached_property
    def conjugate_fit(self) -> Priors:
        conjugate = self.with_prior(self.conjugate)
        return conjugate.methods()["ml"](conjugate, Settings(adjusted=False)).posterior.priors()

    @property
    def start(self) -> Array:
        """Coefficients for the mean."""
        return np.asarray(self.conjugate_fit.coef[0]) if self.design.size else np.empty(0)

    @cached_property
    def constant(self) -> Array:
        """The coefficients that add one to every mean; zeros if there are none such."""
        basis = self.design.basis[self.informative]
        direction = basis.mean(axis=0)
        return np.asarray(direction * (abs(direction @ direction - 1) < 1e-9))

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """The informative units' distances from that mean on the link scale, and their errors."""
        values, se = self.on_link_scale()
        residual = values - self.design.predictor(self.start[None])[0]
        return residual[self.informative], se[self.informative]

    @cached_property
    def lattice(self) -> tuple[Array, Array]:
        """The components' shifts from the mean, and their widths as conjugate spreads."""
        if self.prior_name == "npmle":
            shift, variance = shapes.atoms(*self.residuals)
            return shift, self.widths(shift, variance)
        coarse = self.prior_name == "scale-mixture"
        width = (shapes.coarse_variances if coarse else shapes.fine_variances)(*self.residuals)
        return np.zeros(len(width)), width

    def widths(self, shift: Array, variance: Array) -> Array:
        """The spreads that give components at these shifts about these variances."""
        predictor = self.design.predictor(self.start).mean() + shift
        return np.asarray(variance * self.link_spread(1.0, predictor))

    def mixture(self, coef: Array, share: Array, shift: Array, width: Array) -> Mixtures:
        """As `Mixtures.of`, for widths that are not on the link scale."""
        found = Mixtures.of(coef, share, shift, width / self.widths(shift, np.ones(len(shift))))
        return replace(found, width=np.broadcast_to(width, found.share.shape).astype(float))

    def likelihoods(self, priors: Priors, units: Selection) -> tuple[Array, Array]:
        """Conjugate priors × units, each unit's largest being one; and the log of that largest."""
        used = self.informative[units]
        with np.errstate(invalid="ignore", divide="ignore"):
            log = self.shifted.log_likelihood_of(priors, units)
        if not used.all():
            log = np.where(used, log, 0)
        top = log.max(axis=0)
        log -= top
        return np.exp(np.maximum(log, -600, out=log), out=log), top

    def runs(self, parts: Parts, units: Selection) -> Iterator[Selection]:
        size = len(parts.priors) + parts.count
        if units is ALL:
            yield from blocks(len(self), size, 1 << 17)
        else:
            chosen: Positions = np.arange(len(self))[units]
            yield from (chosen[part] for part in blocks(len(chosen), size, 1 << 17))

    def log_likelihood(self, priors: Priors) -> Array:
        parts, found = _parts(priors), []
        for at in self.runs(parts, ALL):
            relative, top = self.likelihoods(parts.priors, at)
            found.append(np.log(parts.shares @ relative) + top)
        return np.hstack(found)[:, self.informative]

    def log_marginal(self, priors: Priors) -> Array:
        return ScalarModel.log_marginal(self, priors)

    def conditional(self, priors: Priors, units: Selection = ALL) -> tuple[Law, Array]:
        """A law with the exact mean and variance; `MixedPosterior` has the whole shape."""
        parts, found = _parts(priors), []
        for at in self.runs(parts, units):
            relative = self.likelihoods(parts.priors, at)[0]
            law, shrinkage = self.shifted.conditional(parts.priors, at)
            found.append(_moments(parts, relative, law, shrinkage))
        mean, variance, shrinkage = np.concatenate(found, axis=2)
        return replace(law, mean=mean, var=variance), shrinkage

    @cached_property
    def unobserved(self) -> "Mixed":
        return self.with_data(np.full(len(self), np.nan))

    def population(self, priors: Priors) -> Law:
        return self.unobserved.conditional(priors)[0]

    def draw_averaged(
        self, belief: Priors, count: int, rng: np.random.Generator, units: Selection = ALL
    ) -> Array:
        return ScalarModel.draw_averaged(self, belief, count, rng, units)

    def draw_population(self, priors: Priors, rng: np.random.Generator) -> Array:
        return self.unobserved.draw(priors, rng)

    def draw(
        self,
        priors: Priors,
        rng: np.random.Generator,
        units: Selection = ALL,
        finish: Callable[[Law, Array, Selection], Array] | None = None,
    ) -> Array:
        """`finish` may draw from the chosen components, given their shrinkage and units."""
        mixtures = cast(Mixtures, priors)
        keys = np.column_stack([priors.coef, priors.spread, mixtures.values])
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        draws = np.empty((len(priors), len(self.informative[units])))
        for index, row in enumerate(first):
            parts, rows, found = _parts(priors.take(slice(row, row + 1))), kind.ravel() == index, []
            for at in self.runs(parts, units):
                below = (parts.shares.T * self.likelihoods(parts.priors, at)[0]).cumsum(axis=0)
                law, factors = self.shifted.conditional(parts.priors, at)
                column = np.arange(below.shape[1])
                # Each unit's cumulative weights are raised by its number, for one search.
                ladder = (below / below[-1] + column).T.ravel()
                pick = np.searchsorted(
                    ladder, column + rng.random((rows.sum(), len(column))), "right"
                )
                pick = np.minimum(pick - column * len(below), len(below) - 1)
                law = replace(law, mean=law.mean[pick, column], var=law.var[pick, column])
                found.append(finish(law, factors[pick, column], at) if finish else law.draw(rng))
            draws[rows] = np.hstack(found)
        return draws

    def standardize(self, data: Array, prior: Priors) -> Array:
        law = self.population(prior)
        raw = data if self.size is None else data / np.where(self.informative, self.size, np.nan)
        return np.asarray(
            (raw - law.mean[0]) / np.sqrt(law.var[0] + self.noise_sd(law.mean[0]) ** 2)
        )

    def probability_above(
        self, prior: Priors, weights: Array, bounds: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return simulated_chances(self, prior, weights, bounds, rng)

    def parameters(self, priors: Priors) -> dict[str, Array]:
        found = {"variance": priors.spread}
        if self.prior_name not in shapes.PARAMETRIC:
            return found
        shape, (scale, u) = shapes.PARAMETRIC[self.prior_name], cast(Mixtures, priors).values.T
        return {"scale": scale, shape.other: shape.of_unit(u), **found}

    def named_values(self, prior: Mapping[str, Any]) -> dict[str, float]:
        own = {key: prior[key] for key in ("scale", "null_share", "df", "variance") if key in prior}
        return {**prior["coef"], **own}

    def spread_of(self, variance: Array) -> Array:
        residual, se = self.residuals
        return np.minimum(
            variance, 1e8 * np.mean(residual**2 + se**2) if self.size is None else 400
        )

    def variance_of(self, spread: Array) -> Array:
        return spread

    def rescaled(self, prior: Priors, variance: Array) -> Priors:
        own, variance = cast(Mixtures, prior), self.spread_of(variance)[:, None]
        share, gap, width = own.share, own.shift - own.share @ own.shift.T, own.width
        if own.spread[0] <= 0:  # a single point has no shape to stretch
            share, gap, width = np.ones((1, 1)), np.zeros((1, 1)), np.ones((1, 1))
        ratio = variance / (own.spread[0] or 1)
        values = own.values * np.column_stack([ratio**0.5, ratio**0])[:, : own.values.shape[1]]
        return Mixtures.of(
            np.empty(0), share.repeat(len(ratio), 0), gap * ratio**0.5, width * ratio, values
        )

    def hyperprior(self, choice: Any) -> Hyperprior:
        found = self.with_prior(self.conjugate).hyperprior(choice)
        if isinstance(choice, Hyperprior) or self.prior_name in shapes.PARAMETRIC:
            return found
        if not (isinstance(choice, str) and choice == "default"):
            raise InputError(
                f"{self.prior_name} has only its default hyperprior. Leave out `hyperprior=`."
            )
        if self.prior_name != "npmle":
            return found
        # The weights already place the prior, so the intercept only moves atoms by a step or so.
        along, step = (
            np.outer(self.constant, self.constant),
            np.diff(np.unique(self.lattice[0])).min(initial=self.residuals[1].min()),
        )
        root = found.coef_root @ (np.eye(len(along)) - along) + step / 2 * along
        return replace(found, coef_shift=self.start, coef_root=root)

    def hyperprior_notes(self, hyperprior: Hyperprior) -> tuple[str, ...]:
        return ()

    def twin(self, hyperprior: Hyperprior, form: str) -> None:
        from ebayes.families.mixed.twin import build

        build(self, hyperprior)

    def from_draws(self, hyperprior: Hyperprior, raw: Mapping[str, Array]) -> Priors:
        coef = hyperprior.coefficients(raw, len(raw["share"]))
        if self.prior_name not in shapes.PARAMETRIC:
            return self.mixture(coef, raw["share"], *self.lattice)
        values = np.column_stack([hyperprior.sd_scale * raw["sd_raw"], raw["shape_raw"]])
        return Mixtures.of(coef, raw["share"], 0, raw["component_variance"], values)

    def full_bayes(self, belief: Priors, level: float) -> Solution:
        from ebayes.families.mixed.estimators import describe
        from ebayes.families.mixed.posterior import MixedPosterior

        found, average = super().full_bayes(belief, level), cast(Mixtures, belief.average())
        posterior = MixedPosterior(self, belief, softening=self.softening(), level=level)
        return replace(found, posterior=posterior, prior={**found.prior, **describe(self, average)})

    def softening(self) -> float:
        """A variance that the data cannot tell from a spike: one standard error's worth."""
        spike = self.prior_name.startswith("point") or self.prior_name == "scale-mixture"
        se = self.residuals[1]
        return float(se.min() ** 2 * np.sqrt(2 / np.sum((se.min() / se) ** 4)) * spike)


def _parts(priors: Priors) -> Parts:
    return cast(Mixtures, priors).parts()


def _moments(parts: Parts, relative: Array, law: Law, shrinkage: Array) -> Array:
    near = np.take_along_axis(law.mean, relative.argmax(axis=0)[None], axis=0)
    total, gap = parts.shares @ relative, law.mean - near
    mean, square, factor = (
        parts.shares @ (relative * v) / total for v in (gap, gap**2 + law.var, shrinkage)
    )
    return np.array([near + mean, np.maximum(square - mean**2, 0), factor])


class MixedNormal(Mixed, Normal):
    def _check(self, rows: Rows) -> None:
        super()._check(rows)
        if self.df is not None or self._cov is not None:
            raise InputError(
                f"The prior {self.prior_name} needs known, independent errors. "
                f"Leave out `df=` and `cov=`, or use the normal prior."
            )
        rows.refuse(
            self.informative & (self.se == 0),
            lambda _: f"an error of zero has no density under the prior {self.prior_name}",
            "Give the measurement's rounding error, or use the normal prior.",
        )


class MixedBinomial(Mixed, Binomial):  # type: ignore[misc]
    pass


class MixedPoisson(Mixed, Poisson):  # type: ignore[misc]
    pass
