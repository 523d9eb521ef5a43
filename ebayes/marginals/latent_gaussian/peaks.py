"""The highest peak of the likelihood, which may have several.

A second peak has one of three causes: precise groups that agree while noisy ones do not; terms that
can stand in for each other; or a time series with more than one time scale. Each suggests other
places to start from.
"""

from collections.abc import Iterator

import numpy as np

from ebayes.marginals.latent_gaussian.moments import by_moments
from ebayes.marginals.latent_gaussian.objective import Objective, Trial, attempted
from ebayes.marginals.latent_gaussian.scans import other_maxima
from ebayes.marginals.latent_gaussian.search import Peak, climb_from
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array, Mask

Start = tuple[Array, Array]
"""An S and each ρ."""

_ROUGHLY = 1e-3  # the gain at which a rival's climb stops, unless it is then about as high
_SURE, _SURE_WITH_FIELDS = 2.0, 4.0  # a variance of so many standard errors has no stand-in
_SMALL_ROWS, _SMALL_CROSSED = 20_000, 500  # up to which further climbs take moments


def highest_peak(objective: Objective, variances: Array, latent: Array, enough: float) -> Peak:
    """From a first S and latent vector. A climb ends when a step would gain under `enough`."""
    system = objective.system
    rho = np.full(len(system.markov.serial), 0.5)
    closer = by_moments(system, latent[system.count :])
    first = Trial(objective, variances if closer is None else closer, latent, rho)
    best = climb_from(first, enough)
    psi = best.trial.psi.clip(-3, 3)
    for rival_variances, rival_rho in list(_other_starts(best.trial, variances)):
        start = attempted(objective, rival_variances, best.trial.latent, rival_rho, psi)
        if start is None:
            continue
        rival = climb_from(start, _ROUGHLY, known=best.trial)
        if rival.trial is not best.trial and rival.trial.value > best.trial.value - 30 * _ROUGHLY:
            rival = climb_from(rival.trial, enough)
            if rival.trial.value > best.trial.value + 1e-6:
                best = rival
    return best


def _other_starts(peak: Trial, first: Array) -> Iterator[Start]:
    system = peak.objective.system
    for variances in other_maxima(peak):
        yield variances, peak.rho
    if (inflation := _inflation(system)).max() > 4:
        yield first * inflation, peak.rho
    is_small = system.dense is not None or (
        len(system.work.index) <= _SMALL_ROWS
        and system.crossed <= _SMALL_CROSSED
        and not system.is_probed
    )
    yield from _other_time_scales(peak, first, is_small)
    if is_small:
        yield from _other_shares(peak, first)


def _inflation(system: System) -> Array:
    """Each column's variance inflation factor, among the uncorrelated columns of its grouping.

    In (year || g), the intercepts must be huge for the slopes to cancel them in the years seen.
    """
    inflation = np.ones(system.width + 1)
    for level, columns in zip(system.levels, system.columns, strict=True):
        if len(level.blocks) > 1:
            inverse = np.linalg.pinv(system.values[:, columns]) * np.sqrt(len(system.values))
            inflation[columns] = (inverse**2).sum(axis=1)
    return inflation


def _other_time_scales(peak: Trial, first: Array, is_small: bool) -> Iterator[Start]:
    """Correlations that are high or low, or that last from one visit to the next."""
    if not (system := peak.objective.system).markov.serial:
        return
    vanished, is_doubtful = peak.vanished(), _doubtful(peak)
    for number, term in enumerate(system.markov.serial):
        field = system.markov.fields[term - len(system.levels)][1]
        gaps = field.values[field.values > 0]
        candidates = [0.8 ** (1 / gaps.mean())] if gaps.mean() > 3 * np.median(gaps) else []
        axis = system.columns[term].start
        if vanished[axis] or (is_small and is_doubtful[axis]):
            candidates += [0.95, -0.7 if system.markov.lowest[number] < 0 else 1e-3]
        for candidate in candidates:
            yield first, np.where(np.arange(len(peak.rho)) == number, candidate, peak.rho)


def _is_balanced(system: System) -> bool:
    """Whether the model is of one term, in groups of records that are about the same size."""
    if not system.has_noise or len(system.blocks) != 2 or np.ndim(system.rows.ratio):
        return False
    level, used = system.levels[0], system.rows.used
    sizes = level.sizes if used.all() else np.bincount(level.codes, used)
    return bool(sizes.max() < 2 * sizes.min())


def _doubtful(peak: Trial) -> Mask:
    count = len(peak.objective.system.directions) + len(peak.rho)
    directions, information = peak.objective.system.directions, peak.model[2][:count, :count]
    # Each axis's variance is a weighted sum of the entries of S.
    weights = np.einsum("acd,ce,de->ea", directions, peak.vectors, peak.vectors)
    weights = np.hstack([weights, np.zeros((len(weights), len(peak.rho)))])
    size = np.sqrt(np.abs(information.diagonal()) + 1e-300)
    scaled = information / np.outer(size, size) + 1e-10 * np.eye(count)
    errors = np.einsum("ea,ae->e", weights / size, np.linalg.solve(scaled, (weights / size).T))
    sure = _SURE_WITH_FIELDS if peak.objective.system.markov.fields else _SURE
    return np.asarray(peak.roots**4 < sure**2 * np.abs(errors))


def _other_shares(peak: Trial, first: Array) -> Iterator[Start]:
    """Each doubtful variance handing its share to the others, or taking theirs; or all gone."""
    system = peak.objective.system
    if _is_balanced(system) or len(axes := np.flatnonzero(peak.free)) - system.has_noise < 2:
        return
    variances, is_doubtful = peak.roots**2, _doubtful(peak)
    is_noise = (np.arange(len(variances)) == system.width) & system.has_noise
    even, is_gone = first.diagonal() * peak.free, peak.vanished()
    if np.count_nonzero(together := is_doubtful & peak.free & ~is_noise & ~is_gone) > 1:
        yield peak.scaled(np.where(together, 1e-6 * even, variances)), peak.rho
    for axis in axes[is_doubtful[axes]]:
        is_this = np.arange(len(variances)) == axis
        if is_gone[axis]:
            others = np.where(is_noise, variances, 0.01 * variances)
            shares = np.where(is_this, variances[~is_noise].sum() + even, others)
        else:
            shares = np.where(is_this, 1e-3 * variances, variances + variances[axis])
        yield peak.scaled(np.maximum(shares, 1e-6 * even) * peak.free), peak.rho
