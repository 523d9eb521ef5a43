"""`Fit.prior` for a model with grouping terms: the variance at each level, with its interval."""

from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from ebayes.core.method import Settings
from ebayes.core.posterior import settled
from ebayes.data.errors import listing
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.marginal import Approximation, LatentGaussian
from ebayes.marginals.latent_gaussian.posterior import GroupEffects
from ebayes.numerics.arrays import Array, Mask
from ebayes.priors.conjugate import correlation
from ebayes.priors.levels import LevelPriors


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
    noise = np.maximum(sd * np.sqrt(df / 2) - wide.diagonal(), 0)
    if marginal.records:
        noise[-1] = 0
    df = np.maximum(
        np.minimum(df, 2 * ((wide.diagonal() + noise) / np.maximum(sd, 1e-300)) ** 2 + 2), 1
    )
    tails = np.array([[1 - settings.level], [1 + settings.level]]) / 2
    ends = np.maximum((variances.diagonal() + noise) * df / chdtri(df, tails) - noise, 0)

    # Correlations are normal on Fisher's scale.
    slopes = [np.arctanh(0.999999 * correlation(wide + 1e-4 * error)) for error in errors]
    angle = np.arctanh(0.999999 * correlation(wide))
    reach = z * np.sqrt(np.sum((np.array(slopes) - angle) ** 2, axis=0)) / 1e-4
    related = correlation(variances)
    bounds = (
        np.minimum(np.tanh(angle - reach), related),
        np.maximum(np.tanh(angle + reach), related),
    )
    return _named(marginal, found, np.array(limits), variances, ends, np.array(bounds), sd[-1])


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
    return _named(
        marginal, found, limits, whole.variances[0], ends, bounds, variances[:, -1, -1].std()
    )


def _degrees_of_freedom(own: Approximation) -> Array:
    """Satterthwaite's, from the share of each effect's variance that the data have resolved."""
    system, found = own.system, []
    for term, level in enumerate(system.levels):
        width = len(level.names)
        learnt = GroupEffects(own, term, np.arange(len(level.labels) * width)).learnt()
        learnt = learnt.reshape(-1, width)
        found += list(learnt.sum(axis=0) ** 2 / np.maximum((learnt**2).sum(axis=0), 1e-300) - 1)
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
        levels[level.key] = {"groups": len(level.labels)}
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
    elif name != "variance":
        with np.errstate(divide="ignore"):
            values, relative = 1 / values[[0, 2, 1]], np.float64(phi_se) / values[0]
    se = float(phi_se if relative is None else values[0] * relative)
    last = {f"{name}{side}": value for side, value in zip(sides, values.tolist(), strict=True)}
    return found | {name: last.pop(name), f"{name}_se": se} | last


def boundary_notes(marginal: LatentGaussian, vanished: Mask) -> tuple[str, ...]:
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
    if vanished[-1]:
        notes.append(
            "The rows' own variance is fitted as zero: about their mean, with any effects, they "
            f"differ no more than chance explains. {cure}"
        )
    return tuple(notes)
