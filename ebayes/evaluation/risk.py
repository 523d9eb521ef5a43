"""Risks and probabilities given the data, as in Efron and Morris (1975, section 3).

The data, the prior mean and the estimates are held fixed. Only the variance of the true values
about that mean is varied. With grouping terms, the mean is not held but integrated out.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.imported import need_raw_values
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.progress import shows
from ebayes.core.result import Fit
from ebayes.data.errors import InputError, generator, read_amounts, unknown
from ebayes.data.rows import split
from ebayes.evaluation.checks.parts import ungrouped
from ebayes.fitting.by_name import run
from ebayes.marginals.registry import join, spread_prior
from ebayes.numerics.arrays import Array, Positions, Seed
from ebayes.posteriors.grouped import posterior_of
from ebayes.posteriors.reconciled import at_level

_DEPTH = 10.0  # the likelihood is drawn until its logarithm has fallen this far


@dataclass(frozen=True)
class Conditional:
    """Units that share a prior, with its mean fixed at the fitted one."""

    marginal: Marginal[Priors]
    alone: Marginal[Priors]
    """The same, without any dependence between the units."""
    center: Array
    estimate: Array
    fitted: Priors
    shape: Priors
    """The prior that is stretched to each variance."""

    @classmethod
    def of(cls, fit: Fit, at: Positions, center: Array, group: Hashable) -> "Conditional":
        need_raw_values(fit.model, "A risk at a given variance")
        posterior = posterior_of(fit.internal.posterior, group)
        ((_, fitted_marginal, fitted),) = posterior.plug_in()
        model = fit.model.with_known_mean(center, at)
        if not model.prior.has_spread:  # the question is what if the rows did have one
            model = model.with_prior(spread_prior(type(model.likelihood)))
        marginal, shape = posterior.joint(alone := join(model)), fitted
        if fit.method == "brier-zacks":
            # Under its own covariance, which collapses, its estimates would seem to have no error.
            with suppress(InputError):
                default = run(ungrouped(model), {}, 0).internal.posterior
                shape = default.hyperposterior().average()
        # Units are ordered about their mean without any effects.
        center = center[at] if marginal is alone else fitted_marginal.population(fitted).mean[0]
        return cls(marginal, alone, center, fit.internal["estimate"][at], fitted, shape)

    @property
    def model(self) -> Model:
        return self.marginal.model

    def marginal_at(self, variance: float) -> Marginal[Priors]:
        """Units of infinite variance say nothing of their mean, which must then be held."""
        return self.alone if np.isinf(variance) else self.marginal

    def priors(self, variance: Array) -> Priors:
        return self.marginal.rescaled(self.shape, variance / self.model.variance_stretch)

    def variance_of(self, spread: Array) -> Array:
        """Every variance here is in the users' own terms."""
        return self.marginal.variance_of(spread) * self.model.variance_stretch

    @property
    def largest(self) -> float:
        return float(self.variance_of(self.priors(np.array([np.inf])).spread)[0])

    @cached_property
    def plausible(self) -> tuple[Array, Array]:
        """Variances that cover the likelihood, and its logarithm at each.

        The likelihood levels off towards zero variance, and so has no finite area in log
        variance. The range therefore starts where shrinkage is as good as complete.
        """
        model, used = self.model, self.model.informative
        noise = model.se[used & (model.se > 0)] ** 2
        scatter = float(np.mean((model.observed - self.center)[used] ** 2)) or 1.0
        typical = 1 / np.mean(1 / noise) if len(noise) else scatter
        scatter, typical = (value * model.variance_stretch for value in (scatter, typical))
        high = min(1e6 * (scatter + typical), 0.999 * self.largest)
        low = min(typical, high / 100) * min(0.01, 0.1 / np.sqrt(used.sum()))
        size = self.marginal.grid_size
        for _ in range(8):
            grid = np.geomspace(low, high, size)
            value = self.marginal.log_marginal(self.priors(grid))
            first, last = np.flatnonzero(value > value.max() - _DEPTH)[[0, -1]]
            if last - first >= 0.75 * size:
                break
            low, high = grid[max(first - 1, 0)], grid[min(last + 1, len(grid) - 1)]
        return grid, value

    def default_variances(self) -> Array:
        """The plausible range, widened where the likelihood is narrow."""
        grid, value = self.plausible
        wide = grid[value.argmax()] * np.geomspace(1 / 8, 8, len(grid) // 2 + 1)
        wide = wide[((wide < grid[0]) & (value[0] < value.max() - 1)) | (wide > grid[-1])]
        return np.union1d(grid, wide[wide < self.largest])

    @cached_property
    def default_curves(self) -> pd.DataFrame:
        return self.curves(self.default_variances(), generator(0))

    def likelihood(self, variance: Array) -> Array:
        grid, value = self.plausible
        area = np.trapezoid(np.exp(value - value.max()), np.log(grid))
        relative = self.marginal.log_marginal(self.priors(variance)) - value.max()
        return np.where(np.isinf(variance), 0, np.exp(np.minimum(relative, 700)) / area)

    def curves(self, variance: Array, rng: np.random.Generator) -> pd.DataFrame:
        model, used = self.model, self.model.informative
        raw = np.where(used, model.observed, self.estimate)
        total = float(np.sum(model.se[used] ** 2))
        if total == 0:
            raise model.rows.error("Every error is zero, so no estimate has any risk.")
        weights, bounds = contests(self.estimate, raw, self.center, used)
        priors, rows = self.priors(variance), []
        for j in range(len(variance)):
            prior = priors.take(slice(j, j + 1))
            marginal = self.marginal_at(variance[j])
            dist = marginal.conditional(prior)[0]
            mean, floor = dist.mean[0, used], dist.var[0, used].sum()
            risks = [np.sum((e[used] - mean) ** 2) for e in (self.estimate, dist.mean[0], raw)]
            chance, error = marginal.probability_above(prior, weights, bounds, rng)
            # Ties count a half: nothing moved, or at zero variance there is no order to find.
            tied = ~weights.any(axis=1) | np.array([False, variance[j] == 0])
            chance, error = np.where(tied, 0.5, chance), np.where(tied, 0, error)
            rows.append([*(np.array(risks) + floor) / total, *chance, *error])
        columns = ["eb_risk", "bayes_risk", "raw_risk", "p_closer", "p_better_order"]
        frame = pd.DataFrame(rows, columns=[*columns, "p_closer_se", "p_better_order_se"])
        frame.insert(0, "likelihood", self.likelihood(variance))
        frame.insert(0, "variance", variance)
        if self.marginal.exact_probabilities:
            frame = frame[["variance", "likelihood", *columns]]
        name = model.prior.spread_name
        parameter = model.parameters(priors).get(name) if model.prior.conjugate else None
        if parameter is None:  # no one number describes this prior
            with np.errstate(divide="ignore", invalid="ignore"):
                multiple = variance / self.fitted.spread
            return frame.assign(multiple=np.where(variance == 0, 0, multiple))
        return frame.assign(**{name: parameter}).assign(variance=variance)


def contests(estimate: Array, raw: Array, center: Array, used: Any) -> tuple[Array, Array]:
    """Being closer and ordering better, each as an event w·θ > bound."""

    def direction(values: Array) -> Array:
        gap = np.where(used, values - center, 0)
        gap[np.abs(gap) <= 1e-14 * (np.abs(center) + np.abs(raw))] = 0  # rounding error
        return np.asarray(gap / (np.linalg.norm(gap) or 1))

    # θ² cancels between the two squared errors, which leaves an event that is linear in θ.
    move, turn = estimate - raw, direction(estimate) - direction(raw)
    turn *= np.linalg.norm(turn) > 1e-9
    return np.array([move, turn]), np.array([move @ (estimate + raw) / 2, turn @ center])


def conditionals(fit: Fit) -> dict[Hashable, Conditional]:
    """One for each group that has any data."""
    need_raw_values(fit.model, "A risk curve")
    if not fit.model.informative.any():
        raise InputError(
            "No group has a finite raw effect, so there is nothing to set the estimates against. "
            "Leave out `of=` for the risks of the rows."
        )
    center, model = fit.internal.posterior.center(), fit.model
    groups = split(model.rows).items()
    return {
        g: Conditional.of(fit, at, center, g) for g, at in groups if model.informative[at].any()
    }


@shows("Finding the risks")
def risk_curves(fit: Fit, at: Any = None, *, of: str | None = None, seed: Seed = 0) -> pd.DataFrame:
    """How the estimates would fare if the true values had each of several variances.

    Parameters
    ----------
    at
        Variances of the true values about the prior mean; zero and infinity are allowed. The
        default covers the range that the data leave plausible.
    of
        A grouping term of the mean, whose groups then take the place of the rows. Those without a
        finite raw effect, such as a group with no events, are left out of the sums.
    seed
        For counts, whose probabilities are simulated.

    Returns
    -------
    One row for each variance (and group). `eb_risk`, `bayes_risk` and `raw_risk` are the expected
    squared errors of the fit, of the best estimates at that variance and of the raw values, over
    Σse². `p_closer` is the chance that the fit is closer to the truth than the raw values are,
    and `p_better_order` that it correlates better with it. `likelihood` has unit area in log
    variance. Counts also get their prior's own parameter and the probabilities' errors. For vectors
    the fitted covariance is scaled by `multiple`, and `variance` is the mean of its diagonal;
    for `brier-zacks`, the covariance has the shape that the default fit finds.
    """
    fit = at_level(fit, of)
    variance, rng = None if at is None else read_amounts("at", at), generator(seed)
    frames = {
        group: part.curves(part.default_variances() if variance is None else variance, rng)
        for group, part in conditionals(fit).items()
    }
    if fit.model.rows.groups is None:
        return frames[None]
    joined = pd.concat(frames.values(), ignore_index=True)
    joined.insert(0, "group", [group for group, frame in frames.items() for _ in frame.index])
    return joined


@shows("Finding the chance")
def probability_exceeds(
    fit: Fit, first: Any, second: Any, at: Any = None, *, of: str | None = None, seed: Seed = 0
) -> Any:
    """The probability that the true value of the unit `first` is above that of `second`.

    Units are named by label, or by `(group, label)` where a label is in several groups; a
    vector's cell is `(label, category)` or `(group, label, category)`. By default
    the answer allows for the fitted prior's error, and is simulated to within 0.001.
    With `at`, it is given that variance of the true values, as in `risk_curves`; several
    variances give an array. With `of`, the two are groups of that grouping term.
    """
    fit = at_level(fit, of)
    pair, rng = np.array([_position(fit, first), _position(fit, second)]), generator(seed)
    if pair[0] == pair[1]:
        raise InputError(f"Both units are {first!r}. Name two different ones.")
    if at is None:
        draws = (fit.internal.posterior.draw(25_000, rng, pair) for _ in range(10))
        return float(np.mean([np.sign(d[:, 0] - d[:, 1]).mean() for d in draws]) + 1) / 2
    groups = fit.model.rows.groups
    group = None if groups is None else groups[pair[0]]
    units = np.arange(len(fit.model))
    if groups is not None and groups[pair[1]] == group:
        units = units[groups == group]
    whole = Conditional.of(fit, units, fit.internal.posterior.center(), group)
    variances = read_amounts("at", at)
    priors, weights = whole.priors(variances), np.zeros((2, len(units)))
    weights[:, np.searchsorted(units, pair)] = [[1, -1], [-1, 1]]
    chances = []
    for j, marginal in enumerate(map(whole.marginal_at, variances)):
        above = marginal.probability_above(priors.take(np.r_[j]), weights, np.zeros(2), rng)
        chances.append(float(1 + above[0][0] - above[0][1]) / 2)  # a tie counts a half
    return np.array(chances) if np.ndim(at) else chances[0]


def _position(fit: Fit, name: Any) -> int:
    rows, offset = fit.model.rows, 0
    if rows.categories is not None:
        if not isinstance(name, tuple) or len(name) not in (2, 3):
            raise InputError(f"{name!r} is not one cell. Name it as (unit, category).")
        offset, name = rows.category(name[-1]), name[0] if len(name) == 2 else name[:2]
    if isinstance(name, tuple) and len(name) == 2 and rows.groups is not None:
        matches = np.flatnonzero((rows.groups == name[0]) & (rows.labels == name[1]))
    else:
        matches = np.flatnonzero(rows.labels.isin([name]))
    if not len(matches):
        raise unknown("unit", name, rows.labels[:10_000])
    if len(matches) > rows.width:
        raise InputError(f"Several groups have a unit {name!r}. Name it as (group, label).")
    return int(matches[offset])
