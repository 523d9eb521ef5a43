"""`Fit.prior` for a model with grouping terms: the variance at each level, with its interval."""

from typing import Any

import numpy as np
from scipy.special import chdtri, expit, logit, ndtri

from ebayes.core.method import Settings
from ebayes.core.posterior import settled
from ebayes.data.errors import listing
from ebayes.data.structures import Periods
from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.posterior import GroupEffects
from ebayes.numerics.arrays import Array, Mask
from ebayes.priors.conjugate import correlation
from ebayes.priors.levels import LevelPriors, shares


def describe(
    marginal: LatentGaussian,
    point: LevelPriors,
    adjusted: LevelPriors,
    mode: Mode,
    settings: Settings,
) -> dict[str, Any]:
    """The intervals take their widths from the curvature at the `adjusted` peak."""
    design, system, own = marginal.model.design, marginal.system, marginal.under(adjusted)
    assert adjusted.errors is not None
    assert adjusted.coef_cov is not None
    coef, cov = point.coef[0], np.linalg.inv(mode.coef_information()).astype(float)
    found, z = design.described(coef, cov), ndtri((1 + settings.level) / 2)
    if settings.adjusted:
        moves = own.moves[system.count :]
        coef, cov = own.mean[system.count :, 0], adjusted.coef_cov[0] + moves @ moves.T
    middle, se = (np.array([*part.values()]) for part in design.described(coef, cov).values())
    limits = settled(
        design.to_coef @ point.coef[0], middle - z * se, middle + z * se, None, (-np.inf, np.inf)
    )

    variances, wide, errors = point.variances[0], adjusted.variances[0], adjusted.errors[0]
    sd = np.sqrt(np.einsum("mcc,mcc->c", errors, errors))
    # As with equal errors, each variance plus a noise is taken as a multiple of χ².
    df = np.maximum(_degrees_of_freedom(own), 1)
    moves = np.einsum("mcc->mc", errors)
    if adjusted.rho_errors is not None:  # doubt about ρ stretches a variance, and is no such noise
        moves = moves - adjusted.rho_errors[0] @ np.linalg.lstsq(adjusted.rho_errors[0], moves)[0]
    noise = np.maximum(np.linalg.norm(moves, axis=0) * np.sqrt(df / 2) - wide.diagonal(), 0)
    if marginal.records and not system.ties.fields:  # a field can stand in for the noise
        noise[-1] = 0
    df = np.maximum(
        np.minimum(df, 2 * ((wide.diagonal() + noise) / np.maximum(sd, 1e-300)) ** 2 + 2), 1
    )
    tails = np.array([[1 - settings.level], [1 + settings.level]]) / 2
    # A field and the rows' own spread trade places, so that either is often fitted far too small.
    centers = np.array([variances.diagonal()] * 2)
    if system.ties.fields:
        centers[1] = np.maximum(centers[1], wide.diagonal())
    ends = np.maximum((centers + noise) * df / chdtri(df, tails) - noise, 0)

    # Correlations are normal on Fisher's scale.
    slopes = [np.arctanh(0.999999 * correlation(wide + 1e-4 * error)) for error in errors]
    angle = np.arctanh(0.999999 * correlation(wide))
    reach = z * np.sqrt(np.sum((np.array(slopes) - angle) ** 2, axis=0)) / 1e-4
    related = correlation(variances)
    bounds = (
        np.minimum(np.tanh(angle - reach), related),
        np.maximum(np.tanh(angle + reach), related),
    )
    found = _named(marginal, found, np.array(limits), variances, ends, np.array(bounds), sd[-1])
    return _with_ties(marginal, found, _rho_limits(system.ties.lowest, point, adjusted, z))


def _rho_limits(lowest: Array, point: LevelPriors, adjusted: LevelPriors, z: float) -> Array:
    """Each ρ and its limits. Its place in its range is normal on the logit scale."""
    if adjusted.rho_errors is None:
        return np.empty((3, 0))
    rho, place = point.rhos[0], (adjusted.rhos[0] - lowest) / (1 - lowest)
    reach = z * np.linalg.norm(adjusted.rho_errors[0], axis=0) / (1 - lowest) / place / (1 - place)
    low, high = lowest + (1 - lowest) * expit(logit(place) + np.array([-reach, reach]))
    return np.array([rho, np.minimum(low, rho), np.maximum(high, rho)])


def _with_ties(marginal: LatentGaussian, found: dict[str, Any], rho: Array) -> dict[str, Any]:
    """With each ρ for one unit of its time, and with the share of the variance that is spatial."""
    system, sides = marginal.system, ("", "_lower", "_upper")
    for level, values in zip((system.levels[j] for j in system.ties.serial), rho.T, strict=True):
        assert isinstance(level.structure, Periods)
        clock, own = level.structure.clock, found["levels"][level.key]
        step = 1 if clock.unit and clock.regular else clock.step
        each = (np.sign(values) * np.abs(values) ** (1 / step)).tolist()
        own |= {f"rho{side}": value for side, value in zip(sides, each, strict=True)}
        own |= {} if step == 1 else {"step": float(step), "step_rho": float(values[0])}
    for level in system.levels:
        if level.structure is not None and level.structure.kind == "spatial":
            found["levels"][level.key]["share"] = shares(found, marginal.model)[level.key]
    return found


def describe_draws(marginal: LatentGaussian, priors: LevelPriors, level: float) -> dict[str, Any]:
    design, tails, whole = (
        marginal.model.design,
        [(1 - level) / 2, (1 + level) / 2],
        priors.summarized(),
    )
    assert whole.coef_cov is not None
    variances = priors.variances
    parts = (
        priors.coef @ design.to_coef.T,
        np.einsum("jcc->jc", variances),
        [*map(correlation, variances)],
    )
    limits, ends, bounds = (np.quantile(own, tails, axis=0) for own in parts)
    found = design.described(whole.coef[0], whole.coef_cov[0])
    found = _named(
        marginal, found, limits, whole.variances[0], ends, bounds, variances[:, -1, -1].std()
    )
    rho = np.vstack([whole.rhos, np.quantile(priors.rhos, tails, axis=0)])
    return _with_ties(marginal, found, rho)


def _degrees_of_freedom(own: Approximation) -> Array:
    """Satterthwaite's, from the share of each effect's variance that the data have resolved."""
    system, found = own.system, []
    for term, level in enumerate(system.levels[: len(system.levels) - len(system.ties.fields)]):
        width = len(level.names)
        learnt = GroupEffects(own, term, np.arange(len(level.labels) * width)).learnt()
        learnt = learnt.reshape(-1, width)
        found += list(learnt.sum(axis=0) ** 2 / np.maximum((learnt**2).sum(axis=0), 1e-300) - 1)
    if system.ties.fields:  # their effective numbers of effects
        precision, inverse = own.mode.precision, own.mode.inverse(own.count)
        left = precision.by_field(inverse.at_pairs() * precision.entries)
        found += [
            f.rank - part.sum() for (_, f), part in zip(system.ties.fields, left, strict=True)
        ]
    return np.array([*found, system.rows.used.sum() - (system.size - system.count)])


def _named(
    marginal: LatentGaussian,
    found: dict[str, Any],
    limits: Array,
    variances: Array,
    ends: Array,
    bounds: Array,
    phi_se: float,
) -> dict[str, Any]:
    """`limits`, `ends` and `bounds` are the two limits of coefficients, variances, correlations."""
    model, system, sides = marginal.model, marginal.system, ("", "_lower", "_upper")
    for side, values in zip(sides[1:], limits.tolist(), strict=True):
        found[f"coef{side}"] = dict(zip(model.design.names, values, strict=True))
    three, levels = np.vstack([np.maximum(variances.diagonal(), 0), ends]), dict[str, Any]()
    for level, own in zip(system.levels, system.columns, strict=True):
        sds = (dict(zip(level.names, row, strict=True)) for row in np.sqrt(three[:, own]).tolist())
        tied = level.structure
        levels[level.key] = {"groups": int(tied.shown.sum()) if tied else len(level.labels)}
        levels[level.key] |= {f"sd{side}": sd for side, sd in zip(sides, sds, strict=True)}
        if any(len(block) > 1 for block in level.blocks):
            matrices = (np.array(m[own, own]) for m in (correlation(variances), *bounds))
            levels[level.key] |= {
                f"correlation{s}": m for s, m in zip(sides, matrices, strict=True)
            }
    found |= {"levels": levels} if levels else {}
    if not system.rows.has_variance:
        return found
    name, values, relative = model.prior.spread_name, three[:, -1], None
    if marginal.records:
        name, values, relative = "noise_sd", np.sqrt(values), phi_se / values[0] / 2
        relative = min(relative, np.sqrt(2 * relative))  # near zero, the root of the variance's
    elif name != "variance":
        with np.errstate(divide="ignore"):
            values, relative = 1 / values[[0, 2, 1]], np.float64(phi_se) / values[0]
    se = float(phi_se if relative is None else values[0] * relative)
    last = {f"{name}{side}": value for side, value in zip(sides, values.tolist(), strict=True)}
    return found | {name: last.pop(name), f"{name}_se": se} | last


def boundary_notes(marginal: LatentGaussian, vanished: Mask, rho: Array) -> tuple[str, ...]:
    system, notes = marginal.system, []
    cure = "The default intervals allow for that; the method adm, and full Bayes, avoid it."
    for level, own in zip(system.levels, system.columns, strict=True):
        for block in level.blocks:
            gone, names = vanished[own][block], listing(level.names[c] for c in block)
            if gone.all():
                notes.append(
                    f"The fitted variance of {level.key} ({names}) is zero: its groups differ no "
                    f"more than chance explains, and are pooled completely. {cure}"
                )
            elif gone.any():
                notes.append(
                    f"The fitted covariance of {level.key} ({names}) is singular: a variance is "
                    f"zero, or a correlation is ±1. {cure} Or drop a slope, or write || for |."
                )
    for term, value in zip(system.ties.serial, rho, strict=True):
        if abs(value) == 1:
            what = "do not change over time" if value > 0 else "only change their sign"
            notes.append(
                f"The fitted autocorrelation of {system.levels[term].key} is {value:g}: its "
                f"effects {what}. {cure}"
            )
    if vanished[-1]:
        notes.append(
            "The rows' own variance is fitted as zero: about their mean, with any effects, they "
            f"differ no more than chance explains. {cure}"
        )
    return tuple(notes)
