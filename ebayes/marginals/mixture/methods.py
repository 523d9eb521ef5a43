"""Maximum marginal likelihood for mixture priors."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from ebayes.core.method import Settings, Solution
from ebayes.data.errors import InputError, check_count, counted
from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts
from ebayes.marginals.mixture.components import SCANNED, Components, Lattice, Matrix, Peak
from ebayes.marginals.mixture.marginal import Mixture
from ebayes.marginals.mixture.posterior import MixturePosterior
from ebayes.marginals.scalar import full_bayes
from ebayes.numerics.arrays import Array
from ebayes.numerics.blas import one_thread
from ebayes.priors.mixture import Mixtures, scale_range

_DROP = 3.0
"""The intervals of `npmle` rest on the smoothest prior this close to it in log-likelihood."""
_ALONE = 16
"""A lone unit's component has so many times its variance, which leaves it 97% of its error."""
_SHARES = np.array([0, 0.2, 0.5, 0.8, 0.95, 0.99])  # the values of u that a scan tries
_STEP, _CROSS = 6e-6, np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])  # for slopes


@one_thread()
def ml(marginal: Mixture, settings: Settings, *, grid: int | None = None) -> Solution:
    """Maximum marginal likelihood. For `npmle`, `grid` asks for so many evenly spaced atoms."""
    model, components, name = marginal.model, marginal.components, marginal.model.prior.name
    model.need_units(f"The prior {name}", 3)
    if grid is not None and not components.prior.located:
        raise InputError(f"`grid=` is for the prior npmle, not {name}. Leave it out.")
    lattice, notes = (components.lattice, ()) if grid is None else _even(components, grid)
    peak, coef_cov = _over_coefficients(marginal, lattice)
    if grid is None and components.prior.is_free:
        peak, lattice = _no_worse_than_conjugate(components, peak, lattice)
    point = peak.prior
    posterior = MixturePosterior(marginal, point, point, level=settings.level)
    if settings.adjusted:
        priors = _hyperposterior(components, peak, lattice)
        if coef_cov is not None:
            priors = replace(priors, coef_cov=np.tile(coef_cov, (len(priors), 1, 1)))
        posterior = MixturePosterior(
            marginal, priors, point, components.softening(), settings.level
        )
    boundary = bool(point.spread[0] <= 1e-2 * components.residuals[1].min() ** 2)
    notes += (
        "The fitted prior has almost no spread: the units differ no more than chance explains. "
        "The default intervals and full Bayes allow for the spread that the data cannot rule out.",
    ) * boundary
    if not peak.converged:
        notes += (
            "The search for the prior did not settle. Simplify the mean, or change the prior.",
        )
    return Solution(
        posterior,
        _describe(components, point),
        float(peak.value),
        boundary=boundary,
        converged=peak.converged,
        warnings=notes,
        diagnostics={}
        if peak.gap is None
        else {"optimality_gap": peak.gap, "grid": len(lattice[0])},
    )


def _even(components: Components, count: int) -> tuple[Lattice, tuple[str, ...]]:
    model, (residual, se) = components.model, components.residuals
    atoms = np.linspace(residual.min(), residual.max(), check_count("grid", count, 2, 5000))
    sharp = np.zeros(len(model), bool)
    sharp[model.informative] = 2 * se < atoms[1] - atoms[0]
    note = (
        f"The atoms are over two standard errors apart for {counted(int(sharp.sum()), 'unit')} "
        f"({model.rows.names(sharp)}), whose estimates may be drawn far from their data. Leave out "
        "`grid=`, and the atoms will follow the data's precision."
    )
    return (atoms, np.zeros(count)), (note,) * bool(sharp.any())


def _no_worse_than_conjugate(
    components: Components, peak: Peak, lattice: Lattice
) -> tuple[Peak, Lattice]:
    """If a grid misses the fitted conjugate prior by a hair, that joins it as a component."""
    if peak.value >= components.single.log_marginal(components.single_fit)[0]:
        return peak, lattice
    shift, width = np.r_[lattice[0], 0], np.r_[lattice[1], components.single_fit.spread]
    order = np.lexsort((width, shift))
    lattice = shift[order], width[order]
    return Matrix(components, components.start).solved(*lattice), lattice


def mixture_bayes(marginal: Mixture, priors: Mixtures, level: float) -> Solution:
    solution, components = full_bayes(marginal, priors, level), marginal.components
    posterior = MixturePosterior(marginal, priors, softening=components.softening(), level=level)
    prior = {**solution.prior, **_describe(components, priors.average())}
    return replace(solution, posterior=posterior, prior=prior)


def _describe(components: Components, prior: Mixtures) -> dict[str, Any]:
    """`Fit.prior`. Atoms are distances from the mean, on the link scale."""
    coef = components.model.design.coefficients(prior.coef[0])
    described: dict[str, Any] = {"family": components.prior.name, "coef": coef}
    described |= {
        name: float(values[0]) for name, values in components.prior.parameters(prior).items()
    }
    if components.prior.located:
        shift, width = prior.shift[0], prior.width[0]
        sds = {"sds": np.sqrt(width / components.widths(shift, np.ones(len(shift))))}
        return described | {
            "atoms": shift,
            "weights": prior.share[0],
            **(sds if width.any() else {}),
        }
    if components.prior.is_free:
        return described | {"sds": np.sqrt(prior.width[0]), "weights": prior.share[0]}
    return described


def _peak(components: Components, coef: Array, lattice: Lattice, near: Peak | None) -> Peak:
    """The best prior about a given mean."""
    matrix = Matrix(components, coef)
    if components.prior.is_free:
        return matrix.solved(*lattice)
    bounds = np.log(scale_range(*components.residuals))
    if near is None:
        scales, u = _pairs(np.linspace(bounds[0], bounds[1], 24), _SHARES)
        best = Matrix(components, coef, SCANNED).heights(scales, u).argmax()
        start = [scales[best], u[best]]
    else:
        start = [np.log(near.prior.values[0, 0]), near.prior.values[0, 1]]
    first, size = matrix.heights(*np.array(start)[:, None])[0], len(matrix.units)

    def at(x: Array) -> tuple[Array, Array]:
        # The sine stretches both ends of u's range.
        return x[:, 0] + start[0], np.sin(x[:, 1]) ** 2

    def depth(x: Array) -> tuple[float, Array]:
        values = (first - matrix.heights(*at(x + _STEP * _CROSS))) / size
        return values[0], (values[1:3] - values[3:]) / (2 * _STEP)

    search = minimize(
        depth,
        [0, np.arcsin(np.clip(start[1], 1e-3, 1 - 1e-3) ** 0.5)],
        jac=True,
        bounds=[(bounds[0] - start[0], bounds[1] - start[0]), (0, np.pi / 2 - 1e-6)],
        options={"ftol": 1e-15, "gtol": 1e-9},
    )
    end = at(search.x[None])
    return Peak(matrix.parametric(*end), matrix.heights(*end)[0], converged=search.status != 1)


def _pairs(first: Array, second: Array) -> tuple[Array, Array]:
    return first.repeat(len(second)), np.tile(second, len(first))


def _scores(marginal: Mixture, prior: Mixtures) -> Array:
    """Each informative unit's slope of log-likelihood in its mean."""
    largest = np.abs(marginal.model.design.predictor(prior.coef)).max()
    step = max(1e-4 * marginal.components.residuals[1].min(), 1e-11 * largest)
    up, down = (replace(prior, shift=prior.shift + s) for s in (step, -step))
    return np.asarray((marginal.log_likelihood(up) - marginal.log_likelihood(down))[0] / (2 * step))


def _over_coefficients(marginal: Mixture, lattice: Lattice) -> tuple[Peak, Array | None]:
    """The peak over the mean too, and the covariance of the coefficients."""
    model, components = marginal.model, marginal.components
    basis, coef = model.design.basis[model.informative], components.start
    free = np.eye(len(coef))
    if components.prior.located:  # the atoms themselves take the place of an intercept
        values, vectors = np.linalg.eigh(free - np.outer(components.constant, components.constant))
        free = vectors[:, values > 0.5]
    else:  # a sparse prior sits at the mode, which the median is nearer to
        coef = coef + np.median(components.residuals[0]) * components.constant
    best = _peak(components, coef, lattice, None)
    if not free.size:
        return best, None

    def information(prior: Mixtures) -> Array:
        scores, weighted = _scores(marginal, prior), basis @ free
        # A floor of one unit's worth keeps it invertible.
        weight = scores**2 + 1 / (len(scores) * (components.residuals[1] ** 2 + prior.spread[0]))
        return np.asarray(weighted.T * weight @ weighted)

    axes = free @ np.linalg.inv(np.linalg.cholesky(information(best.prior))).T
    first = best.value

    def depth(x: Array) -> tuple[float, Array]:
        nonlocal best
        peak = _peak(components, coef + axes @ x, lattice, best)
        best = peak if peak.value >= best.value else best
        return first - peak.value, -_scores(marginal, peak.prior) @ basis @ axes

    search = minimize(
        depth,
        np.zeros(axes.shape[1]),
        jac=True,
        method="L-BFGS-B",
        options={"gtol": 1e-5, "ftol": 1e-13},
    )
    best = replace(best, converged=best.converged and search.status != 1)
    return best, free @ np.linalg.inv(information(best.prior)) @ free.T


def _hyperposterior(components: Components, peak: Peak, lattice: Lattice) -> Mixtures:
    """The priors that the default intervals average over."""
    rough = components.prior.located and len(components.model) > SCANNED
    matrix = Matrix(components, peak.prior.coef[0], SCANNED, rough)
    if not components.prior.is_free:
        return _flat(matrix) if matrix.complete else peak.prior
    prior, (residual, se) = peak.prior, components.residuals
    if components.prior.located:
        whole, width = Matrix(components, matrix.coef, None, rough), _smoothest(matrix, lattice)
        whole.near = matrix.near
        prior = _unsure(components, whole.solved(lattice[0], lattice[1] + width, 1e-6).prior)
    # Two units' worth of a broad component stand for what the data have not shown.
    unseen, middle = 2 / (len(residual) + 2), prior.share[0] @ prior.shift[0]
    if (
        isinstance(single := components.single, ConjugateCounts)
        and not single.counts.events().any()
    ):
        # The atoms have run off. Half an event says how far from that end the rates may be.
        level = single.counts.link(np.array(single.pair.pooled_rate))
        middle = level - single.model.design.predictor(matrix.coef).mean()
    broad = single.link_spread(float(np.mean((residual - middle) ** 2 + np.median(se) ** 2)))
    share, shift = np.r_[(1 - unseen) * prior.share[0], unseen], np.r_[prior.shift[0], middle]
    return Mixtures.of(matrix.coef, share, shift, np.r_[prior.width[0], broad])


def _unsure(components: Components, prior: Mixtures) -> Mixtures:
    """A component is no narrower than its own units can place it.

    One that rests on a unit or two was put there by their data, and so tells them nothing more.
    """
    share, se = prior.share[0], components.residuals[1]
    matrix = Matrix(components, prior.coef[0]).at(prior.shift[0], prior.width[0])[0]
    precision = (se.min() / se) ** 2
    scaled = np.array([precision, precision**2]) / np.einsum("j,jn->n", share, matrix)
    total, square = share * np.einsum("kn,jn->kj", scaled, matrix)
    total = np.maximum(total, 1e-100)
    least = se.min() ** 2 / total * (1 + _ALONE * square / total**2)
    least = components.widths(prior.shift[0], np.minimum(least, _ALONE * se.max() ** 2))
    return replace(prior, width=np.maximum(prior.width, least))


def _smoothest(matrix: Matrix, lattice: Lattice) -> float:
    """The widest components that fit nearly as well as atoms do, by bisection."""
    (residual, se), size = matrix.components.residuals, len(matrix.units)
    best = matrix.solved(*lattice, 0.02 / size)
    # Each atom fits some noise, and with many of them that adds up.
    floor = best.value - max(_DROP, 1.5 * (best.prior.share.size - 12))
    low, high = np.log(
        [1e-3 * np.quantile(se, 0.1) ** 2, 2 * (residual.var() + np.median(se) ** 2)]
    )
    for _ in range(7):
        middle = (low + high) / 2
        width = matrix.components.single.link_spread(float(np.exp(middle)))
        fits = matrix.solved(lattice[0], lattice[1] + width, 0.02 / size, floor).value >= floor
        low, high = (middle, high) if fits else (low, middle)
    return float(matrix.components.single.link_spread(float(np.exp(low))))


def _flat(matrix: Matrix) -> Mixtures:
    """The likelihood as a distribution, flat in the scale and in u, on a grid that zooms in."""
    box = np.array([np.log(scale_range(*matrix.components.residuals)), [0, np.pi / 2]])
    for _ in range(6):
        edges = np.linspace(box[:, 0], box[:, 1], 15).T
        scales, angles = _pairs(*(edges[:, 1:] + edges[:, :-1]) / 2)
        mass = matrix.heights(scales, np.sin(angles) ** 2) + scales + np.log(np.sin(2 * angles))
        mass = mass.reshape(14, 14)
        inside = np.nonzero(mass > mass.max() - 7)
        spans = [(max(at.min() - 1, 0), min(at.max() + 2, 14)) for at in inside]
        if min(stop - start for start, stop in spans) >= 9:
            break
        box = np.array([axis[list(span)] for axis, span in zip(edges, spans, strict=True)])
    return matrix.parametric(scales, np.sin(angles) ** 2).weighted(softmax(mass).ravel(), 1e-5)
