"""Intervals for the variances, the correlations and each ρ.

First come limits from the curvature at the adjusted peak. They are exact for a balanced design of
normal data, and good wherever a quantity is well known. The others are then profiled.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit, logit, ndtri

from ebayes.core.method import Settings
from ebayes.marginals.latent_gaussian import profile
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.objective import Trial
from ebayes.marginals.latent_gaussian.posterior import Adjusted
from ebayes.marginals.latent_gaussian.search import climb_from
from ebayes.numerics.arrays import Array
from ebayes.priors.conjugate import correlation
from ebayes.priors.levels import PHI, LevelPriors

_WELL_KNOWN = 0.12
"""The standard error of a log variance, or of Fisher's z, up to which it is not profiled."""
_AT_THE_PEAK = 1e-3  # what its climb may leave to gain, which moves a limit by 0.0005 errors


class Limits(NamedTuple):
    """Each has the lower limits, and then the upper ones."""

    variances: Array
    correlations: Array
    rho: Array


def hyperparameter_limits(
    marginal: LatentGaussian, point: LevelPriors, peak: Trial, wide: Adjusted, settings: Settings
) -> Limits:
    """Plug-in fits, which is what every refit is, keep to the curvature."""
    z = float(ndtri((1 + settings.level) / 2))
    variances, noise = _chi_square_limits(marginal, point, wide, settings.level)
    angle, angle_se = _fisher_z(wide.prior)
    place, place_se = _logit_of_rho(marginal.system.markov.lowest, wide.prior)
    sides, lowest = np.array([-z, z]), marginal.system.markov.lowest
    limits = Limits(
        variances,
        np.tanh(angle + sides[:, None, None] * angle_se),
        lowest + (1 - lowest) * expit(place + sides[:, None] * place_se),
    )
    if settings.adjusted:
        _profile(limits, _Profiler(peak, wide.peak, z), wide, noise, angle_se, place_se)
    (fitted,) = point.variances
    estimates = fitted.diagonal(), correlation(fitted), point.rhos[0]
    return Limits(
        *(
            np.array([np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])
            for ends, estimate in zip(limits, estimates, strict=True)
        )
    )


def variance_errors(wide: Adjusted) -> Array:
    """A row for each independent error, and a column for each variance."""
    assert wide.prior.errors is not None
    return np.asarray(wide.prior.errors[0].diagonal(axis1=1, axis2=2))


def _lengths(errors: Array) -> Array:
    """Standard errors, from independent errors along the first axis."""
    return np.asarray(np.sqrt((errors * errors).sum(axis=0)))


class _Profiler:
    """Finds the peak of the restricted likelihood when it is first needed."""

    def __init__(self, fitted: Trial, start: Trial, z: float) -> None:
        self.fitted, self.start, self.z = fitted, start, z
        self.objective = start.objective.changed(adjusted=False)
        self._peak = fitted if fitted.objective == self.objective else None

    def peak(self) -> Trial:
        if self._peak is None:
            self._peak = climb_from(self.start.under(self.objective), _AT_THE_PEAK).trial
        return self._peak

    def recentred(self, quantity: profile.Quantity, guesses: Array) -> Array:
        """Limits that lie about the fitted value, moved as far as the peak is from that."""
        forward, inverse = quantity.scale.forward, quantity.scale.inverse
        own, fitted = (
            quantity.measure(t.variances, t.rho).value for t in (self.peak(), self.fitted)
        )
        shift = forward(own) - forward(fitted)
        return np.array([guess and max(inverse(forward(guess) + shift), 0) for guess in guesses])

    def limits(self, quantity: profile.Quantity, guesses: Array) -> list[float]:
        for _ in range(3):
            try:
                return [
                    profile.limit(quantity, self.peak(), self.start, float(guess), z)
                    for guess, z in zip(guesses, (-self.z, self.z), strict=True)
                ]
            except profile.HigherPeak as higher:
                self._peak = climb_from(higher.trial.under(self.objective), _AT_THE_PEAK).trial
        return [float(guess) for guess in guesses]


def _profile(
    limits: Limits,
    profiler: _Profiler,
    wide: Adjusted,
    noise: Array,
    angle_se: Array,
    place_se: Array,
) -> None:
    """Replaces the limits that the curvature cannot be trusted with."""
    system, variances = profiler.objective.system, wide.prior.variances[0].diagonal()
    se = _lengths(variance_errors(wide))
    is_irregular = np.full(len(se), bool(system.markov.fields) or not system.rows.linear)
    is_irregular |= bool(system.rows.auxiliary)
    for block in system.blocks:  # a faint variance is bounded by those that it is correlated with
        is_irregular[block] |= (block.stop - block.start > 1) & (noise > variances / 2)[block]
    for column in np.flatnonzero(is_irregular & (se > _WELL_KNOWN * variances)).tolist():
        quantity = profile.variance(system, column, max(noise[column], se[column] / 10))
        guesses = profiler.recentred(quantity, limits.variances[:, column])
        limits.variances[:, column] = profiler.limits(quantity, guesses)
    # Where a variance may be zero, so may any correlation that goes with it.
    may_vanish = limits.variances[0] == 0
    for block in system.blocks:
        for c, d in combinations(range(block.start, block.stop), 2):
            ends = limits.correlations[:, c, d]
            if may_vanish[c] or may_vanish[d]:
                ends[:] = -1, 1
            elif angle_se[c, d] > _WELL_KNOWN:
                ends[:] = profiler.limits(profile.correlation(system, c, d), ends)
            limits.correlations[:, d, c] = ends
    for number, term in enumerate(system.markov.serial):
        ends = limits.rho[:, number]
        if may_vanish[system.columns[term].start]:
            ends[:] = system.markov.lowest[number], 1
        elif place_se[number] > 2 * _WELL_KNOWN:  # the logit is twice Fisher's z
            ends[:] = profiler.limits(profile.autocorrelation(system, number), ends)


def _chi_square_limits(
    marginal: LatentGaussian, point: LevelPriors, wide: Adjusted, level: float
) -> tuple[Array, Array]:
    """The limits, and the noise whose sum with each variance is taken as a multiple of χ²."""
    fields, prior = marginal.system.markov.fields, wide.prior
    moves, adjusted = variance_errors(wide), prior.variances[0].diagonal()
    se = _lengths(moves)
    df = np.maximum(_degrees_of_freedom(marginal, wide), 1)
    if prior.rho_errors is not None:  # doubt about ρ stretches a variance, and is no such noise
        moves = moves - prior.rho_errors[0] @ np.linalg.lstsq(prior.rho_errors[0], moves)[0]
    noise = np.maximum(_lengths(moves) * np.sqrt(df / 2) - adjusted, 0)
    if marginal.records and not (
        fields or marginal.rows.may_vanish
    ):  # a field can stand in for the noise
        noise[PHI] = 0
    df = np.maximum(np.minimum(df, 2 * ((adjusted + noise) / np.maximum(se, 1e-300)) ** 2 + 2), 1)
    tails = np.array([[1 - level], [1 + level]]) / 2
    # A field and the rows' own spread trade places, so that either is often fitted far too small.
    centers = np.array([point.variances[0].diagonal()] * 2)
    if fields:
        centers[1] = np.maximum(centers[1], adjusted)
    return np.maximum((centers + noise) * df / chdtri(df, tails) - noise, 0), noise


def _degrees_of_freedom(marginal: LatentGaussian, wide: Adjusted) -> Array:
    """Satterthwaite's, from the share of each effect's variance that the data have resolved."""
    system, prior, peak = marginal.system, wide.prior, wide.peak
    if peak.dense:
        total, squares = peak.dense.resolved(system.whiten, peak.variances)
    else:
        total, squares = marginal.resolved(prior)
    df = list(total[:-1] ** 2 / np.maximum(squares[:-1], 1e-300) - 1)
    if system.markov.fields:  # their effective numbers of effects
        posterior = marginal.under(prior)
        precision, inverse = posterior.mode.precision, posterior.mode.inverse(posterior.count)
        left = precision.by_field(inverse.at_pairs() * precision.entries)
        df += [f.rank - part.sum() for (_, f), part in zip(system.markov.fields, left, strict=True)]
    return np.array([*df, total[-1] - (system.size - system.count)])


def _fisher_z(prior: LevelPriors) -> tuple[Array, Array]:
    """That of each correlation, and its standard error by the delta method."""
    assert prior.errors is not None
    variances, errors = prior.variances[0], prior.errors[0]
    related, own = 0.999999 * correlation(variances), variances.diagonal()
    own = np.where(own > 0, own, np.inf)
    # r = c/√(ab), so dr = dc/√(ab) − r·(da/a + db/b)/2.
    relative = errors.diagonal(axis1=1, axis2=2) / own / 2
    moves = 0.999999 * errors / np.sqrt(own[:, None] * own)
    moves -= related * (relative[:, :, None] + relative[:, None])
    return np.arctanh(related), _lengths(moves) / (1 - related**2)


def _logit_of_rho(lowest: Array, prior: LevelPriors) -> tuple[Array, Array]:
    """That of each ρ's place in its range, and its standard error."""
    if prior.rho_errors is None:
        return np.empty(0), np.empty(0)
    place = (prior.rhos[0] - lowest) / (1 - lowest)
    se = _lengths(prior.rho_errors[0]) / (1 - lowest)
    return logit(place), se / place / (1 - place)
