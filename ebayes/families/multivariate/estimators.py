"""Fits of the multivariate normal prior."""

from dataclasses import dataclass, replace

import numpy as np

from ebayes.core.arrays import Array, Selection
from ebayes.core.errors import InputError
from ebayes.core.solution import Settings, Solution
from ebayes.families.multivariate import em as search
from ebayes.families.multivariate.model import Vectors
from ebayes.families.multivariate.normal import MultiNormal
from ebayes.families.multivariate.priors import VectorPriors
from ebayes.families.normal.rules import james_stein as scalar_rule
from ebayes.families.posterior import MixturePosterior

_SEVERAL_STARTS = 5000  # with more cells than this, the likelihood has one peak that matters
_FAR = 5  # standard errors, which no sound prior moves a unit by


def em(model: Vectors, settings: Settings) -> Solution:
    """Maximum marginal likelihood, by accelerated EM."""
    return _by_likelihood(model, settings, "em", restricted=False)


def reml(model: Vectors, settings: Settings) -> Solution:
    """The same with the coefficients integrated out, which removes most of the bias."""
    return _by_likelihood(model, settings, "reml", restricted=True)


def _by_likelihood(model: Vectors, settings: Settings, name: str, restricted: bool) -> Solution:
    model.need_units(name, 1)
    working, likelihood = model.working, model.working.likelihood
    lift = np.diag(likelihood.mean_noise / likelihood.size)
    starts = [likelihood.nearest_covariance(likelihood.moment_estimate()) + lift]
    exact = not working.se[working.informative].all()  # see `Likelihood.peak` for their spike
    if exact or len(model) <= _SEVERAL_STARTS:
        apart = [part.likelihood.peak(restricted) for part in working.apart()]
        starts = [np.diag(apart)] if exact else [*starts, np.diag(apart)]
    found = [search.maximize(likelihood, start, restricted) for start in starts]
    highest = max(ascent.point.value for ascent in found)
    best = next(ascent for ascent in found if ascent.point.value > highest - 1e-7)
    solution = _solution(model, settings, best.point.coef, best.point.cov, best.point.coef_cov)
    notes: tuple[str, ...] = ()
    if not best.converged:
        notes = ("The likelihood was still rising. Drop a category, or use full Bayes.",)
    return replace(
        solution,
        converged=best.converged,
        warnings=(*notes, *solution.warnings),
        diagnostics={
            **solution.diagnostics,
            "iterations": len(best.trace) - 1,
            "trace": best.trace,
        },
    )


def moments(model: Vectors, settings: Settings) -> Solution:
    """The residuals' covariance less the mean sampling covariance."""
    model.need_units("moments", 1)
    likelihood = model.working.likelihood
    estimate = likelihood.moment_estimate()
    cov = _allowing(model.working, likelihood.origin, likelihood.nearest_covariance(estimate))
    solution = _solution(model, settings, likelihood.origin, cov)
    if not likelihood.rank(-estimate):
        return solution
    note = (
        "The moment estimate was not a covariance, so its negative eigenvalues were set to zero. "
        "The method em needs no such repair."
    )
    return replace(solution, warnings=(note, *solution.warnings))


def _allowing(model: MultiNormal, coef: Array, cov: Array) -> Array:
    """A singular covariance, widened in any direction in which precise units plainly differ."""
    width = len(cov)
    for _ in range(width * (model.likelihood.rank(cov) < width)):
        estimate = model.conditional(VectorPriors.of(coef, cov[None]))[0].mean[0]
        move = np.where(model.informative, model.observed - estimate, 0)
        far = (np.abs(move) > _FAR * model.se + 1e-9 * np.abs(estimate)).reshape(-1, width)
        if not len(moves := move.reshape(-1, width)[far.any(axis=1)]):
            break
        cov = cov + moves.T @ moves / len(moves)
    return cov


def brier_zacks(model: Vectors, settings: Settings) -> Solution:
    """Their equations 26 to 28 as printed. They leave out the posterior covariance: not EM."""
    model.need_units("brier-zacks", 1)
    working, likelihood = model.working, model.working.likelihood
    coef, cov = likelihood.origin, likelihood.moment_estimate()
    used, outer = working.cells.seen.any(axis=0), np.outer(likelihood.scale, likelihood.scale)
    trace: list[float] = []
    for _ in range(5000):
        prior = VectorPriors.of(coef, cov[None])
        pulled = working.conditional(prior)[0].mean - working.population(prior).mean
        pulled = pulled.reshape(-1, len(cov))[used].T
        change = likelihood.least_squares(pulled, np.ones_like(pulled), likelihood.basis)
        pulled -= change @ likelihood.basis.T
        before, cov, coef = cov, pulled @ pulled.T / likelihood.size, coef + change
        trace.append(float(working.log_marginal(VectorPriors.of(coef, cov[None]))[0]))
        moves = np.hstack([(cov - before) / outer, change / likelihood.scale[:, None]])
        if settled := bool(np.abs(moves).max() < 1e-9):
            break
    solution = _solution(model, settings, coef, cov)
    notes = model.approximation_notes()
    if solution.boundary:
        notes += (
            f"The covariance collapsed to rank {likelihood.rank(cov)} of {len(cov)}, as this "
            "iteration tends to make it. The method em fits the same model properly.",
        )
    if not settled:
        notes += ("The iteration did not settle. Use em.",)
    diagnostics = {**solution.diagnostics, "iterations": len(trace), "trace": tuple(trace)}
    return replace(solution, converged=settled, warnings=notes, diagnostics=diagnostics)


@dataclass(frozen=True)
class ApartPosterior(MixturePosterior):
    """Each category is shrunk by its own one factor, whatever the other categories say."""

    model: MultiNormal
    factors: Array | None = None

    def _estimate(self, units: Selection) -> tuple[Array, Array]:
        assert self.factors is not None
        assert self.point is not None
        model = self.model
        at = np.arange(*units.indices(len(model))) if isinstance(units, slice) else units
        seen, category = model.informative[at], at % len(self.factors)
        whole = np.arange(at[0] // len(self.factors), at[-1] // len(self.factors) + 1)
        center = model.means(self.point, whole)[category, 0, at // len(self.factors) - whole[0]]
        shrinkage = np.where(seen, self.factors[category] * (model.se[at] > 0), 1)
        raw = np.where(seen, model.observed[at], 0)
        return raw + shrinkage * (center - raw), shrinkage


def james_stein(model: Vectors, settings: Settings) -> Solution:
    """Stein's rule for each category apart: the baseline that ignores their correlation."""
    model.need_units("james-stein", 3)
    found = []
    for name, part in zip(model.categories, model.working.apart(), strict=True):
        try:
            found.append(scalar_rule(part, replace(settings, adjusted=False)))
        except InputError as error:
            raise InputError(f"In the category {name}: {error}") from None
    priors = [solution.posterior.priors() for solution in found]
    coef, variance = np.vstack([p.coef for p in priors]), np.hstack([p.spread for p in priors])
    factors = np.array([solution.diagnostics["factor"] for solution in found])
    solution = _solution(model, settings, coef, np.diag(variance), factors=factors)
    return replace(solution, diagnostics={"factors": factors})


def _solution(
    model: Vectors,
    settings: Settings,
    coef: Array,
    cov: Array,
    coef_cov: Array | None = None,
    factors: Array | None = None,
) -> Solution:
    working, likelihood = model.working, model.working.likelihood
    working.has_spike()  # which refuses data without any other peak
    rank = likelihood.rank(cov)
    point = VectorPriors.of(coef, cov[None] * (rank > 0))
    belief = working.adjusted_belief(point) if settings.adjusted else point
    posterior = MixturePosterior(working, belief, point)
    if factors is not None:
        posterior = ApartPosterior(working, belief, point, factors)
    notes = model.approximation_notes()
    if rank < len(cov):
        notes += (
            f"The fitted covariance has rank {rank} of {len(cov)}: in some combinations of the "
            "categories, the units differ no more than chance explains and are pooled completely. "
            "The default intervals allow for that, and full Bayes (sample) avoids it.",
        )
    seen = working.cells.seen.astype(float)
    for c, d in np.argwhere(np.triu(seen @ seen.T == 0))[:1]:
        notes += (
            f"No unit has data in both {model.categories[c]} and {model.categories[d]}, so the "
            "data say little about their correlation.",
        )
    return Solution(
        model.presented(posterior, settings),
        model.describe(point, coef_cov),
        float(working.log_marginal(point)[0]),
        boundary=rank < len(cov),
        warnings=notes,
        diagnostics={"rank": rank},
    )


METHODS = {
    "em": em,
    "ml": em,
    "reml": reml,
    "moments": moments,
    "brier-zacks": brier_zacks,
    "james-stein": james_stein,
}
