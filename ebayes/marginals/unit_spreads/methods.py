"""Fits whose spread has covariates or is known, or whose errors are Student's t."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from ebayes.core.method import Settings, Solution
from ebayes.core.model import Model, known_spread
from ebayes.core.priors import Priors, TrendPriors
from ebayes.hyper.entries import entries
from ebayes.hyper.weighted import integrate, spread_grid
from ebayes.marginals.normal_normal.methods import heterogeneity
from ebayes.marginals.normal_normal.student import NormalStudent
from ebayes.marginals.scalar import (
    boundary_note,
    described_trend,
    few_units_notes,
    full_bayes,
)
from ebayes.marginals.unit_spreads.objective import Peak, UnitTerms
from ebayes.numerics.arrays import Array, matrix_root
from ebayes.posteriors.averaged import AveragedPosterior

_PARTLY_POOLED = (
    "The fitted spread is zero for some of the units, which are pooled completely, and its "
    "coefficients have run off. The default intervals allow for that. Simplify `spread=`, or use "
    "the method adm."
)


def solve(method: str, marginal: Any, settings: Settings) -> Solution:
    """By `ml`, `reml` or `adm`."""
    model = marginal.model
    if (known := known_spread(model)) is not None and not model.design.size:
        return _known(marginal, Priors.single(np.empty(0), known))
    terms, size = _checked(marginal, method), model.design.size
    if terms.known is not None:
        return _with_known_spread(terms, settings)
    fitted = terms.peak(terms.start(), method == "reml", method == "adm")
    kept, least = terms.kept(fitted.x), np.linalg.eigvalsh(fitted.information[size:, size:])[0]
    level = least < 1e-2 and kept.min() < 1e-4
    # Far out the adjustment is lost in rounding error, so a vague peak is no place to start.
    start = fitted.x if least > 1 else terms.start()
    wide = fitted if method == "adm" else terms.peak(start, adjusted=True)
    point = _priors(model, fitted.x[None], np.ones(1))
    notes = few_units_notes(model)
    if pooled := bool(level and kept.max() < 1e-4):
        point = replace(
            _priors(model, np.r_[fitted.x[:size], 0 * start[size:]][None], np.ones(1)),
            spread=np.zeros(1),
        )
    if level:
        notes += (boundary_note("The fitted prior has no spread") if pooled else _PARTLY_POOLED,)
    if not (converged := fitted.converged and wide.converged):
        notes += (
            "The search for the prior did not settle. Simplify the model, or use full Bayes.",
        )
    return Solution(
        AveragedPosterior(marginal, _about(terms, wide) if settings.adjusted else point, point),
        _described(model, point, wide if level else fitted, wide, settings.level),
        float(fitted.value),
        bool(level),
        converged,
        notes,
        heterogeneity(marginal, float(point.spread[0]))
        if model.size is None and not model.spread_design
        else {},
    )


def _checked(marginal: Any, method: str) -> UnitTerms:
    model, known = marginal.model, known_spread(marginal.model)
    model.need_units(method, int(known is None))
    terms = UnitTerms(marginal, known)
    if (count := terms.trend.shape[1]) > 1:
        leverage = np.square(np.linalg.qr(terms.trend)[0]).sum(axis=1)
        alone = np.zeros(len(model), bool)
        alone[model.informative] = leverage > 1 - 1e-9
        model.rows.refuse(
            alone,
            lambda _: "this unit alone would have to show one coefficient of `spread=`",
            "Merge its category with another, or drop the term.",
        )
    model.need_units(
        method,
        count + (count > 1) + 2 * (method == "adm" and count > 0),
        " or `spread=`" * (count > 1),
    )
    return terms


def _priors(model: Model, x: Array, weight: Array) -> Priors:
    size = model.design.size
    fields = weight, x[:, :size], np.exp(x[:, size])
    return (
        Priors(*fields)
        if model.spread_design is None
        else TrendPriors(*fields, trend=x[:, size + 1 :])
    )


def _known(marginal: Any, prior: Priors) -> Solution:
    """There is nothing to fit."""
    named = {name: float(values[0]) for name, values in marginal.model.parameters(prior).items()}
    posterior = AveragedPosterior(marginal, prior, prior)
    return Solution(
        posterior, {"coef": {}, "coef_se": {}} | named, float(marginal.log_marginal(prior)[0])
    )


def _with_known_spread(terms: UnitTerms, settings: Settings) -> Solution:
    model, fitted = terms.marginal.model, terms.peak(terms.start())
    assert terms.known is not None
    point, cov = (
        Priors.single(fitted.x, terms.known),
        np.linalg.inv(fitted.information).astype(float),
    )
    priors = replace(point, coef_cov=cov[None]) if settings.adjusted else point
    prior = model.design.described(fitted.x, cov)
    prior |= {name: float(values[0]) for name, values in model.parameters(point).items()}
    notes = ("The search for the prior mean did not settle. Simplify `mean=`.",) * (
        not fitted.converged
    )
    posterior = AveragedPosterior(terms.marginal, priors, point)
    return Solution(posterior, prior, float(fitted.value), False, fitted.converged, notes)


def _about(terms: UnitTerms, peak: Peak) -> Priors:
    """A few values of γ that stand for the normal about its peak, each with its own b."""
    size, cov = terms.basis.shape[1], np.linalg.inv(peak.information).astype(float)
    root = matrix_root(cov[size:, size:])
    count = len(root)
    if count > 3 or np.abs(terms.trend @ root).max() < 0.1:
        z = np.sqrt(count) * np.vstack([np.eye(count), -np.eye(count)])
        weight = np.ones(len(z))
    else:
        nodes, weights = roots_hermitenorm({1: 7, 2: 5, 3: 3}[count])
        z, weight = (np.array([*product(rule, repeat=count)]) for rule in (nodes, weights))
        weight = weight.prod(axis=1)
    x = peak.x + z @ root.T @ np.linalg.solve(cov[size:, size:], cov[size:])
    priors = _priors(terms.marginal.model, x, weight / weight.sum())
    if not size:
        return priors

    def gram(x: Array) -> Array:
        return terms.basis.T / (terms.spread(x) / terms.unit + terms.noise) @ terms.basis

    # The error of b is that at the peak, widened or narrowed as the units' weights change.
    shift = np.linalg.cholesky(gram(peak.x)) @ np.linalg.inv(
        np.linalg.cholesky(peak.information[:size, :size])
    )
    return replace(
        priors, coef_cov=np.array([shift.T @ np.linalg.solve(gram(point), shift) for point in x])
    )


def _described(
    model: Model, point: Priors, errors: Peak, wide: Peak, level: float
) -> dict[str, Any]:
    """The spread's interval is the normal one about the adjusted peak, and holds the estimate."""
    size, name, cov = (
        model.design.size,
        model.prior.spread_name,
        np.linalg.inv(errors.information).astype(float),
    )
    reach = ndtri((1 + level) / 2) * np.sqrt(np.linalg.inv(wide.information)[size, size])
    spreads = np.r_[
        point.spread, np.exp([errors.x[size], wide.x[size] - reach, wide.x[size] + reach])
    ]
    with np.errstate(over="ignore"):
        values = model.prior.parameters(Priors(np.ones(4), np.empty((4, 0)), spreads))[name]
    se = values[1] * cov[size, size] ** 0.5
    prior = model.design.described(point.coef[0], cov[:size, :size])
    prior |= entries(name, values[0], se, values.min(), values.max())
    return prior | described_trend(model, point, cov[size:, size:])


def quadrature(marginal: NormalStudent, settings: Settings) -> Solution:
    """Full Bayes with t errors: a grid in the variance, and Laplace's method for the mean."""
    hyperprior, terms = marginal.hyperprior(settings.hyperprior), UnitTerms(marginal, 0.0)
    profile = marginal.profile

    def nodes(spread: Array) -> tuple[Priors, Array]:
        points, coef = [], profile.coef_at(float(spread[0]))
        for value in spread.tolist():
            coef, information, height = terms.best_coef(coef, value)
            log_mass, mean, cov = hyperprior.integrated_coef(coef, np.linalg.inv(information))
            points.append((mean, cov, height + log_mass))
        coefs, covs, masses = (np.array(column) for column in zip(*points, strict=True))
        return Priors(np.ones(len(spread)), coefs, spread, covs), (
            masses + hyperprior.log_density(spread)
        )[:, None]

    low, high = 1e-3 * profile.smallest / np.sqrt(profile.k), 1e14 * profile.data_variance
    priors = integrate(nodes, *spread_grid(lambda spreads: nodes(spreads)[1][:, 0], low, high, 40))
    return replace(full_bayes(marginal, priors, settings.level), warnings=hyperprior.notes)
