"""The coefficients and any smooth curves as one normal vector, on which tests and means rest."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebayes.core.model import Model, refuse_earlier, spreads
from ebayes.core.priors import Priors
from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Array
from ebayes.posteriors.grouped import posterior_of
from ebayes.terms.design import Design

PEAKS = ("reml", "ml", "adm")


@dataclass(frozen=True)
class Linear:
    """The user's coefficients come first, and then the effects of each curve."""

    model: Model
    estimate: Array
    cov: Array
    """That of the standard errors."""
    changes: Array
    """How `cov` moves with each independent error of the variances, one matrix for each."""
    wide: Array | None = None
    """For families without degrees of freedom, the covariance that allows for those errors."""

    @property
    def for_tests(self) -> Array:
        return self.cov if self.wide is None else self.wide

    def df(self, weights: Array) -> Array:
        """Satterthwaite's (1946), for each row of weights: 2v²/var(v), where v is its variance."""
        moves = np.einsum("kgp,gp->kg", weights @ self.changes, weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            df = 2 * variances(weights, self.cov) ** 2 / (moves**2).sum(axis=0)
        return np.asarray(np.fmin(df, np.inf))

    def columns(self, design: Design) -> Array:
        """The weights that give η for a design's rows, without its offset or random effects."""
        parts = [design.basis @ np.linalg.inv(design.to_coef)]
        for level in (level for level in design.levels if level.term.is_curve):
            (index, values), part = level.entries(), np.zeros((len(level.codes), len(level.labels)))
            np.add.at(part, (np.arange(len(part))[:, None], index), values)
            parts.append(part)
        return np.hstack(parts)


def variances(weights: Array, cov: Array) -> Array:
    return np.asarray(np.maximum(np.einsum("gp,gp->g", weights @ cov, weights), 0))


def fitted_part(fit: Fit, group: Hashable = None) -> tuple[Any, Any, Mapping[str, Any]]:
    """One group's marginal, its fitted prior, and that as `Fit.prior` has it."""
    ((_, marginal, point),) = posterior_of(fit.internal.posterior, group).plug_in()
    return marginal, point, fit.prior[group] if fit.model.grouped else fit.prior


def check_one_prior(fit: Fit, use: str) -> None:
    check_fit(fit, use)
    refuse_earlier(fit.model, use)
    if fit.model.grouped:
        raise InputError(
            f"{use} needs one model for all the rows. Leave out `by=`, and put that column in the "
            "formula."
        )


def linear_of(fit: Fit, group: Hashable = None) -> Linear:
    refuse_earlier(fit.model, "Inference on the coefficients")
    if fit.model.rows.categories is not None:
        raise InputError("Vectors have coefficients for each category. Read `fit.prior['coef']`.")
    marginal, point, prior = fitted_part(fit, group)
    if prior["coef"] and "coef_se" not in prior:
        is_old = fit.model.rows.earlier and fit.method in pairing(fit.model).methods.keys() & PEAKS
        raise InputError(
            "This fit was saved without its coefficients' errors. Fit again."
            if is_old and not fit.model.prior.is_mixture
            else f"The method {fit.method} gives these coefficients no errors. Use ml or reml, "
            "with the default prior."
        )
    model, priors = marginal.model, posterior_of(fit.internal.posterior, group).hyperposterior()
    if pairing(model).is_engine:
        from ebayes.marginals.latent_gaussian.population import of_population  # loads Numba

        behind: Any = priors  # of levels, as the engine's always are
        estimate, cov, changes, wide = of_population(marginal, point, behind, fit.method)
    else:
        estimate, cov, changes, wide = _of_one_level(model, point, priors, fit.method)
    # Whatever the method, the coefficients and their errors are those that it reported.
    stretch = np.ones(len(estimate))
    for place, name in enumerate(model.design.names):
        if name in prior["coef"]:
            estimate[place] = prior["coef"][name]
            stretch[place] = prior["coef_se"][name] / np.sqrt(cov[place, place])
    scale = np.outer(stretch, stretch)
    return Linear(model, estimate, cov * scale, changes * scale, wide)


def _of_one_level(
    model: Model, point: Priors, priors: Priors, method: str
) -> tuple[Array, Array, Array, Array | None]:
    design, used = model.design, model.informative
    estimate, none = design.to_coef @ point.coef[0], np.empty((0, design.size, design.size))
    if not design.size:  # the mean is known
        return estimate, np.empty((0, 0)), none, None
    is_plain = model.likelihood.is_normal and model.likelihood.options.get("cov") is None
    if (
        is_plain
        and method in (*PEAKS, "moments")
        and (total := total_variances(model, point)).all()
    ):
        # With W = 1/(D + A), the covariance is (X′WX)⁻¹, and A has the variance 2/tr(P²).
        x, weight = design.basis[used] @ np.linalg.inv(design.to_coef), 1 / total
        basis, relative = design.basis[used], total - model.likelihood.noise_sd(model.se)[used] ** 2
        within = np.linalg.inv(basis.T * weight @ basis)
        cov = design.to_coef @ within @ design.to_coef.T
        if not relative.any() or model.likelihood.options.get("spread") is not None:
            return estimate, cov, none, None
        second, third = (within @ (basis.T * weight**n @ basis) for n in (2, 3))
        trace = weight @ weight - 2 * np.trace(third) + np.trace(second @ second)
        change = cov @ (x.T * weight**2 @ x) @ cov * np.sqrt(2 / max(trace, 1e-300))
        return estimate, cov, change[None], None
    gaps = priors.coef - priors.weight @ priors.coef
    given = 0 if priors.coef_cov is None else np.tensordot(priors.weight, priors.coef_cov, 1)
    cov = design.to_coef @ (gaps.T * priors.weight @ gaps + given) @ design.to_coef.T
    if not cov.diagonal().all():
        raise InputError(
            "This fit takes its coefficients as known. Fit again, with the default `interval=`."
        )
    return estimate, cov, none, cov if method in PEAKS else None


def total_variances(model: Model, point: Priors) -> Array:
    """D + A, for each estimate that has data."""
    noise = model.likelihood.noise_sd(model.se) ** 2 * (1 if point.scale is None else point.scale)
    return np.asarray((noise + spreads(model, point)[0])[model.informative])
