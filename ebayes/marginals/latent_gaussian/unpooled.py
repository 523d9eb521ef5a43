"""A grouping's raw effects: what each group's own rows say, with no prior to pull on them.

The coefficients and the other terms stay at their estimates. Terms nested within the groups are set
to zero, since they would take up part of a group's effect, and count as part of its noise.
"""

from typing import NamedTuple

import numpy as np

from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import tall
from ebayes.numerics.arrays import Array, Positions

_MOST_STEPS = 25  # of up to 3 on the link scale; an effect that is still moving has no finite peak
_SWEEPS = 30  # of Metropolis's method, each of which moves about half of the groups


class Unpooled(NamedTuple):
    """Groups × terms, in the user's units. What a group's rows cannot show is NaN."""

    raw: Array
    """Infinite for a group with no events, or no failures."""
    se: Array


def unpooled(fitted: Approximation, term: int) -> Unpooled:
    system, phi, rows = fitted.system, fitted.mode.phi, fitted.rows
    level, columns, inner = system.levels[term], system.columns[term], _inner_terms(fitted, term)
    codes, count, z = level.codes, len(level.labels), level.values @ system.whiten[columns, columns]
    rest = fitted.mean.copy()
    for other in (term, *inner):
        rest[system.effects[other]] = 0
    is_noise = _has_errors_within(system, codes)
    rest[system.shared] *= not is_noise
    offset = system.offset + fitted.eta(rest)[:, 0]

    # Newton's method in all the groups at once, each in the directions that its rows span.
    weight = rows.information(system.offset + fitted.eta(fitted.mean)[:, 0], phi)
    information = _by_group(codes, count, weight[:, None, None] * z[:, :, None] * z[:, None])
    covariance = np.linalg.pinv(information, 1e-10, hermitian=True)
    effects = system.by_group(fitted.mean, term)[..., 0].copy()
    for _ in range(1 if rows.linear else _MOST_STEPS):
        here = rows.at(offset + np.einsum("ia,ia->i", z, effects[codes]), phi)
        inverse = covariance
        if not rows.linear:
            outer = np.abs(here.curvature)[:, None, None] * z[:, :, None] * z[:, None]
            bend = _by_group(codes, count, outer) + 1e-8 * information
            inverse = np.linalg.pinv(bend, 1e-13, hermitian=True)
        step = np.einsum("jab,jb->ja", inverse, _by_group(codes, count, here.score[:, None] * z))
        squares = np.abs(np.einsum("ja,jab,jb->j", step, information, step))
        reach = np.sqrt(squares / _total(codes, weight, count)) / rows.stride  # the typical move
        if not rows.linear:
            step = _uphill(
                fitted, offset, z, codes, effects, step / np.maximum(reach / 3, 1)[:, None]
            )
        effects += step
        if reach.max() < 1e-7:
            break

    whiten = system.whiten[columns, columns]
    raw = effects @ whiten.T
    if not rows.linear:
        runs_off = (reach > 1e-3) & (rows.may_vanish or not rows.has_noise)
        raw[runs_off] = np.copysign(np.inf, (step @ whiten.T)[runs_off])
    variance = np.einsum("ca,jab,cb->jc", whiten, covariance, whiten)
    if inner or is_noise:  # each raw effect is a weighted sum of its rows
        shares = np.einsum("ca,iab,ib->ic", whiten, covariance[codes], z) * weight[:, None]
        spread = _inner_covariance_times(fitted, inner, shares, is_noise)
        variance += _by_group(codes, count, shares * spread)
    unspanned = whiten - whiten @ covariance @ information
    is_shown = np.linalg.norm(unspanned, axis=2) < 1e-5 * np.linalg.norm(whiten, axis=1)
    return Unpooled(
        np.where(is_shown, raw, np.nan), np.where(is_shown, np.abs(variance) ** 0.5, np.nan)
    )


def _inner_terms(fitted: Approximation, term: int) -> list[int]:
    """Those whose effects are independent from one of this term's groups to the next."""
    levels, inner = fitted.system.levels, []
    for number, other in enumerate(levels):
        groups = other if other.is_plain else other.series
        if (
            number != term
            and groups is not None
            and not levels[term].mix
            and groups.is_within(levels[term])
        ):
            # Of two plain terms on the same groups, such as an intercept and a slope, neither is.
            are_plain = other.is_plain and levels[term].is_plain
            if not (are_plain and levels[term].is_within(groups)):
                inner.append(number)
    return inner


def _inner_covariance_times(
    fitted: Approximation, inner: list[int], shares: Array, with_errors: bool
) -> Array:
    """ZGZ′ times each column, for those terms' Z and their prior covariance G."""
    system, mode = fitted.system, fitted.mode
    pushed = tall.gathered(system.index, system.values, np.ascontiguousarray(shares), system.size)
    spread, kept = system.times(mode.root @ mode.root.T, mode.precision.solve(pushed)), 0 * pushed
    for term in inner:
        kept[system.effects[term]] = spread[system.effects[term]]
    kept[system.shared] = with_errors * pushed[system.shared]
    return fitted.eta(kept)


def _has_errors_within(system: System, codes: Positions) -> bool:
    """Whether rows share errors, and only with others of their group."""
    is_used = system.values[:, system.shared_entries] != 0
    values, groups = system.index[:, system.shared_entries][is_used], codes[is_used.nonzero()[0]]
    return bool(is_used.any()) and len(np.unique([values, groups], axis=1).T) == len(
        np.unique(values)
    )


def _uphill(
    fitted: Approximation, offset: Array, z: Array, codes: Positions, effects: Array, step: Array
) -> Array:
    """Each group's step, halved until its likelihood does not fall."""

    def heights(effects: Array) -> Array:
        with np.errstate(all="ignore"):
            eta = offset + np.einsum("ia,ia->i", z, effects[codes])
            return _by_group(codes, len(effects), fitted.rows.at(eta, fitted.mode.phi).value)

    least = heights(effects) - 1e-9
    for _ in range(12):
        if (is_good := heights(effects + step) >= least).all():
            break
        step = np.where(is_good[:, None], step, step / 2)
    return np.where(is_good[:, None], step, 0)


def _by_group(codes: Positions, count: int, values: Array) -> Array:
    sums = [np.bincount(codes, column, count) for column in values.reshape(len(codes), -1).T]
    return np.array(sums, float).T.reshape(count, *values.shape[1:])


def _total(codes: Positions, weight: Array, count: int) -> Array:
    return np.asarray(np.maximum(np.bincount(codes, weight, count), 1e-300), float)


def exact_draw(fitted: Approximation, term: int, rng: np.random.Generator) -> Array:
    """One draw of a plain grouping's effects from their posterior, as groups × terms.

    If the model is true, that is a sample from their prior, however few the events (Waagepetersen
    2006). A draw from the normal approximation is moved by Metropolis steps, group by group.
    """
    system, mode = fitted.system, fitted.mode
    level, columns = system.levels[term], system.columns[term]
    codes, count, z = level.codes, len(level.labels), system.values[:, columns]
    latent = fitted.mean + fitted.noise(1, rng)
    eta, effects = system.offset + fitted.eta(latent)[:, 0], system.by_group(latent, term)[..., 0]
    standardize = np.linalg.pinv(mode.root[columns, columns]).T

    def log_posterior(eta: Array, effects: Array) -> Array:
        of_data = np.bincount(codes, fitted.rows.at(eta, mode.phi).value, count)
        return np.asarray(of_data - ((effects @ standardize) ** 2).sum(axis=1) / 2)

    height = log_posterior(eta, effects)
    for step in np.moveaxis(system.by_group(1.5 * fitted.noise(_SWEEPS, rng), term), 2, 0):
        change = np.einsum("ia,ia->i", z, step[codes])
        proposed = log_posterior(eta + change, effects + step)
        is_taken = np.log(rng.random(count)) < proposed - height
        eta, effects = eta + change * is_taken[codes], effects + step * is_taken[:, None]
        height = np.where(is_taken, proposed, height)
    return np.asarray(effects @ system.whiten[columns, columns].T)
