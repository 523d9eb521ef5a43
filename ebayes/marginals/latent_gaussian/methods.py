"""Fits of the variances at every level, by their marginal likelihood."""

import zlib
from functools import cache, partial
from typing import Any

import numpy as np

from ebayes.core.auxiliary import parts
from ebayes.core.method import MadeWhenRead, Settings, Solution
from ebayes.core.model import Model
from ebayes.data.errors import InputError, check_count, listing
from ebayes.marginals.latent_gaussian.checks import (
    check_finite_variances,
    check_levels,
    reuse_notes,
)
from ebayes.marginals.latent_gaussian.description import boundary_notes, describe, describe_draws
from ebayes.marginals.latent_gaussian.heterogeneity import heterogeneity
from ebayes.marginals.latent_gaussian.laplace_error import laplace_error
from ebayes.marginals.latent_gaussian.marginal import (
    LatentGaussian,
    default_nodes,
    starting,
)
from ebayes.marginals.latent_gaussian.moments import by_moments
from ebayes.marginals.latent_gaussian.noise import has_error_of_its_mean, noise_columns
from ebayes.marginals.latent_gaussian.objective import Objective, Trial, attempted
from ebayes.marginals.latent_gaussian.peaks import highest_peak
from ebayes.marginals.latent_gaussian.posterior import LatentPosterior, adjusted
from ebayes.marginals.latent_gaussian.quadrature import quadrature as quadrature
from ebayes.marginals.latent_gaussian.search import Peak, climb_from
from ebayes.marginals.latent_gaussian.start import off_the_support
from ebayes.numerics.arrays import Array, Mask, blocks
from ebayes.numerics.blas import one_thread
from ebayes.numerics.crossed import CrossedFactor
from ebayes.numerics.fields import EDGE
from ebayes.posteriors.drawn import MOST_UNIT_DRAWS, DrawnPosterior
from ebayes.priors.levels import PHI, LevelPriors

_WORTH_THREADS = 400  # columns in the dense part of the factor
_ROUGH_SDS = 0.01
_MATTERS = 0.5
"""Laplace's error is mentioned if quadrature would move a variance by so many standard errors."""


def reml(marginal: LatentGaussian, settings: Settings, *, nodes: int | None = None) -> Solution:
    """Maximum likelihood with the coefficients integrated out, which removes most of the bias."""
    return _fit(marginal, settings, "reml", nodes)


def ml(marginal: LatentGaussian, settings: Settings, *, nodes: int | None = None) -> Solution:
    """Maximum marginal likelihood. For counts, one of `nodes` asks for Laplace's method."""
    return _fit(marginal, settings, "ml", nodes)


def adm(marginal: LatentGaussian, settings: Settings, *, nodes: int | None = None) -> Solution:
    """The peak of the restricted likelihood times every variance, or its matrix's determinant."""
    return _fit(marginal, settings, "adm", nodes)


def _fit(marginal: LatentGaussian, settings: Settings, name: str, nodes: int | None) -> Solution:
    model = marginal.model
    model.need_units(name, 2)
    check_levels(model)
    if (nodes := checked_nodes(model, nodes)) != marginal.nodes or marginal.known:
        marginal = LatentGaussian(model, marginal.rows.used, nodes)
    with one_thread():
        marginal.without_effects = coef, _ = marginal.rows.without_effects(model)
        check_finite_variances(model)
        system = marginal.system
        if system.dense or system.crossed + model.design.size <= _WORTH_THREADS:
            return _solved(marginal, settings, name, coef)
    return _solved(marginal, settings, name, coef)


def _solved(marginal: LatentGaussian, settings: Settings, name: str, coef: Array) -> Solution:
    model, system = marginal.model, marginal.system
    objective = Objective(system, name != "ml", marginal.group_nodes, name == "adm")
    enough = min(max(1e-14 * len(model) ** 2, 1e-10), 1e-4)  # at most 0.014 standard errors
    try:
        with np.errstate(invalid="ignore", divide="ignore"):  # a step may leave a link's support
            peak, steps, converged, _ = _search(objective, coef, enough, settings.near)
    except np.linalg.LinAlgError:
        raise model.rows.error(_TOO_FAR_APART) from None
    if not np.isfinite(peak.value) and model.likelihood.response.is_bounded:
        raise off_the_support(model)
    point, vanished = point_at(marginal, peak)
    wide = cache(partial(adjusted, marginal, point, peak))
    posterior = LatentPosterior(marginal, wide().prior if settings.adjusted else point, point)

    rho, is_walk = point.rhos[0], _is_random_walk(peak)
    notes = boundary_notes(marginal, vanished, 0 * rho if is_walk else rho)
    diagnostics = dict[str, Any](iterations=steps)
    notes += _few_groups_notes(model)
    notes += tuple(
        note for block, z in parts(system.rows.auxiliary, peak.psi) for note in block.notes(z)
    )
    if not settings.is_refit:
        more, figures = _checks(marginal, point, peak, wide().peak)
        notes, diagnostics = notes + more, diagnostics | figures
    if _has_run_off(peak):
        notes, converged = (_RUN_OFF, *notes), False
    elif not converged or is_walk:
        notes, converged = (*notes, unsettled_note(peak)), False
    noise = noise_columns(model, marginal.rows, point)
    described = MadeWhenRead(lambda: describe(marginal, point, peak, wide(), settings))
    return Solution(
        posterior,
        described if settings.is_refit else described.made(),
        float((peak.dense or marginal.under(point).mode).unrestricted()),
        boundary=bool(vanished.any() or (np.abs(rho) == 1).any()),
        converged=converged,
        warnings=notes,
        diagnostics=diagnostics,
        noise_columns=None if noise and has_error_of_its_mean(model) else noise,
    )


def point_at(marginal: LatentGaussian, peak: Trial) -> tuple[LevelPriors, Mask]:
    """The fitted prior, and which of the peak's axes have vanished."""
    system, vanished = marginal.system, peak.vanished()
    keeps_noise = marginal.records and not system.rows.may_vanish
    if keeps_noise and peak.roots[PHI] < 1e-7:
        raise marginal.model.rows.error(_TOO_FAR_APART)
    kept = ~vanished
    kept[PHI] |= keeps_noise
    variances = system.whiten.dot(peak.scaled(peak.roots**2 * kept)).dot(system.whiten.T)
    shift = 0 if system.rows.linear else peak.mode.slopes[1][system.count :]
    coef, rho = peak.likelihood.coef() + shift, _settled_rho(peak, vanished)
    point = LevelPriors.of(coef[None], variances[None], marginal.records, rho[None], peak.psi[None])
    if not peak.dense:
        is_same = system.rows.linear or not peak.objective.restricted
        marginal.under(point, peak.mode if is_same else None)
    return point, vanished


def _checks(
    marginal: LatentGaussian, point: LevelPriors, peak: Trial, wide: Trial
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Notes and diagnostics that take further work."""
    model, system, figures = marginal.model, marginal.system, dict[str, Any]()
    rows, phi = system.rows.under(peak.psi), peak.phi
    notes = reuse_notes(model, lambda: rows.at(marginal.under(point).predictor[0], phi))
    if not rows.linear and system.levels:
        figures["nodes"] = peak.objective.nodes
        if peak.objective.nodes == 1 and (error := laplace_error(wide.mode)) is not None:
            figures["laplace_error_se"] = error
            notes += _laplace_notes(model, error)
    if rows.linear and not marginal.records:
        figures |= heterogeneity(marginal, point)
    if system.is_probed and isinstance(factor := wide.mode.factor, CrossedFactor):
        probed = factor.probed
        figures |= {"probes": factor.layout.probes, "sd_error": probed.sd_error}
        figures["log_marginal_error"] = probed.log_det_error / 2
        if probed.sd_error > _ROUGH_SDS:
            notes += (
                "The groupings are crossed too widely for exact algebra, and too loosely for "
                f"probes: the effects' sds are off by about {probed.sd_error:.0%}. Fit the "
                "connected parts of the data with `by=`, or drop the smallest groups.",
            )
    return notes, figures


def _search(objective: Objective, coef: Array, enough: float, near: LevelPriors | None) -> Peak:
    system = objective.system
    if near is not None:
        variances, latent = starting(system, coef)
        # In a balanced design the moments are at the peak itself.
        is_exact = system.is_plain and system.arranged.is_balanced
        closer = by_moments(system, coef) if is_exact else None
        if closer is None:
            closer = 1e-4 * variances + system.unwhiten @ near.variances[0] @ system.unwhiten.T
            latent[system.count :] = near.coef[0]
        first = attempted(objective, closer, latent, near.rhos[0], near.psis[0])
        if first is not None and (peak := climb_from(first, enough)).converged:
            return peak
    return highest_peak(objective, *starting(system, coef), enough)


def _settled_rho(peak: Trial, vanished: Mask) -> Array:
    """At its end if it has reached that, and zero if its term has no variance."""
    if not len(peak.rho):
        return peak.rho
    system, (low, high) = peak.objective.system, peak.room < 4 * EDGE
    gone = vanished[[system.columns[term].start for term in system.markov.serial]]
    return np.select([gone, low, high], [0.0, system.markov.lowest, 1.0], peak.rho)


_TOO_FAR_APART = (
    "The grouping terms of `mean=` fit the data all but exactly, so there is no noise to estimate. "
    "Check that the rows are single records, and not each group's value repeated."
)


_RUN_OFF = (
    "The variances have run off towards infinity: with their effects, the groups predict almost "
    "every count exactly. Simplify `mean=`, or sample with a `hyperprior=` that bounds the sds."
)


def unsettled_note(peak: Trial) -> str:
    system = peak.objective.system
    for term, rho in zip(system.markov.serial, peak.rho, strict=True):
        if rho > 0.99:
            return (
                f"The autocorrelation of {system.levels[term].key} runs to 1, where its sd has no "
                "finite estimate: the effects move as a random walk. Write rw1 for ar1."
            )
    return "The search for the variances did not settle. Drop a slope, or use full Bayes."


def _is_random_walk(peak: Trial) -> bool:
    """Whether a ρ has run towards 1 with an sd of over ten times the data's own."""
    system = peak.objective.system
    return any(
        rho > 0.99 and peak.roots[system.columns[term].start] > 10
        for term, rho in zip(system.markov.serial, peak.rho, strict=True)
    )


def _has_run_off(peak: Trial) -> bool:
    """Whether counts have an sd of over 10 on the link scale, and next to no noise left."""
    rows = peak.objective.system.rows
    if rows.linear or peak.roots.max() < 10:
        return False
    return bool(np.median(peak.mode.rows.curvature[rows.used]) < 0.02)


def checked_nodes(model: Model, nodes: int | None) -> int | None:
    """None where there is no choice to make, or only the rows are integrated."""
    levels = model.design.levels
    if nodes is not None:
        check_count("nodes", nodes, 1, 100)
    if model.likelihood.is_normal or (not levels and nodes != 1):
        return None
    if nodes is None or nodes == 1:
        return nodes or default_nodes(model)
    is_plain = len(levels) == 1 and levels[0].is_plain
    if not is_plain or nodes < 5 or nodes ** len(levels[0].names) > 5000:
        raise InputError(
            "Quadrature needs one plain grouping factor, at least 5 `nodes=`, and at most "
            "5,000 over all its terms. Give 1 for Laplace's method, or sample."
        )
    return nodes


def _laplace_notes(model: Model, error: float) -> tuple[str, ...]:
    cure = "Leave out `nodes=`" if default_nodes(model) > 1 else "Sample instead"
    return (
        f"The groups of {model.design.levels[0].key} have too few events for Laplace's method: "
        f"quadrature would move their variance by about {error:.1f} standard errors. {cure}.",
    ) * (error > _MATTERS)


def _few_groups_notes(model: Model) -> tuple[str, ...]:
    few = [level.key for level in model.design.levels if len(level.labels) < 5]
    return (
        f"With under 5 groups, the variance of {listing(few)} is barely known, and the intervals "
        "are wide. Consider a covariate instead, as in C(group), or full Bayes with a hyperprior.",
    ) * bool(few)


def levels_bayes(marginal: LatentGaussian, priors: LevelPriors, level: float) -> Solution:
    assert priors.effects is not None
    model, average = marginal.model, priors.average()
    rng = np.random.default_rng(zlib.crc32(priors.coef.tobytes() + priors.spread.tobytes()))
    few = priors.thinned(max(400, MOST_UNIT_DRAWS // len(model)))
    theta = np.empty((len(few), len(model)))
    for at in blocks(len(few), len(model), 1 << 18):
        theta[at] = marginal.draw(few.take(at), rng)
    posterior = DrawnPosterior(LatentPosterior(marginal, priors, average), theta)
    return Solution(
        posterior, describe_draws(marginal, priors, level), float(marginal.log_marginal(average)[0])
    )
