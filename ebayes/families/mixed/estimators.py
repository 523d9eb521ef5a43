"""Maximum marginal likelihood for mixture priors, and what their default intervals believe."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from ebayes.core.arrays import Array, blocks, threaded
from ebayes.core.errors import InputError, check_count, counted
from ebayes.core.priors import Priors, stacked
from ebayes.core.solution import Settings, Solution
from ebayes.families.counts.model import Counts
from ebayes.families.mixed import shapes, solver
from ebayes.families.mixed.model import Mixed
from ebayes.families.mixed.posterior import MixedPosterior
from ebayes.families.mixed.priors import Mixtures

_SCANNED = 20_000  # with more units than this, searches start on so many
_DROP = 3.0
"""The intervals of `npmle` believe the smoothest prior this close to it in log-likelihood."""
_ALONE = 16
"""A lone unit's component has so many times its variance, which leaves it 97% of its error."""
Lattice: TypeAlias = tuple[Array, Array]


@dataclass(frozen=True)
class Peak:
    prior: Mixtures
    value: float
    gap: float | None = None
    converged: bool = True


class Kernel:
    """Components' likelihoods at given coefficients. It keeps the last ones, for reuse."""

    def __init__(self, model: Mixed, coef: Array, most: int | None = None) -> None:
        self.model, self.coef = model, coef
        self.units = np.flatnonzero(model.informative)
        self.complete = most is None or len(self.units) <= most
        if most is not None and not self.complete:
            self.units = self.units[:: -(-len(self.units) // most)]
        self._key: bytes | None = None

    def at(self, shift: Any, width: Any) -> tuple[Array, float]:
        """Components × units, and the log of the factor that was taken out."""
        shift, width = np.broadcast_arrays(shift, width)
        if self._key != (key := shift.tobytes() + width.tobytes()):
            self._found = (np.empty((0, 0)), 0.0)  # frees the memory first
            coef = np.column_stack([np.tile(self.coef, (len(shift), 1)), shift])
            priors = Priors(np.ones(len(shift)), coef, width.astype(float))
            matrix = np.empty((len(shift), len(self.units)))

            def fill(part: slice) -> float:
                matrix[:, part], top = self.model.likelihoods(priors, self.units[part])
                return float(top.sum())

            total = sum(threaded(fill, blocks(len(self.units), len(shift), 1 << 16)))
            self._key, self._found = key, (matrix, total)
        return self._found

    def solved(self, shift: Any, width: Any, tolerance: float = 1e-9) -> Peak:
        matrix, total = self.at(shift, width)
        share, gap = solver.solve(matrix, tolerance)
        kept, (shift, width) = share > 0, np.broadcast_arrays(shift, width)
        prior = self.model.mixture(self.coef, share[kept], shift[kept], width[kept])
        return Peak(prior, total + np.log(share @ matrix).sum(), gap, gap < max(1e-6, tolerance))

    def parametric(self, log_scale: float, u: Array) -> tuple[Mixtures, Array]:
        """The priors with one scale and several u, and their log-likelihoods."""
        shape, scale = shapes.PARAMETRIC[self.model.prior_name], np.exp(log_scale)
        with np.errstate(divide="ignore"):
            found = [shape.components(np, self.model.lattice[1], scale, own) for own in u]
        share, width = softmax(np.array([own[0] for own in found]), axis=1), found[0][1]
        matrix, total = self.at(0.0, width)
        priors = Mixtures.of(
            self.coef, share, 0, width, np.column_stack([np.full(len(u), scale), u])
        )
        return priors, total + np.log(share @ matrix).sum(axis=1)


def ml(model: Mixed, settings: Settings, *, grid: int | None = None) -> Solution:
    """Maximum marginal likelihood. For `npmle`, `grid` asks for so many evenly spaced atoms."""
    name = model.prior_name
    model.need_units(f"The prior {name}", 3)
    if grid is not None and name != "npmle":
        raise InputError(f"`grid=` is for the prior npmle, not {name}. Leave it out.")
    lattice, notes = (model.lattice, ()) if grid is None else _even(model, grid)
    peak, coef_cov = _over_coefficients(model, lattice)
    if grid is None and name not in shapes.PARAMETRIC:
        peak, lattice = _no_worse_than_conjugate(model, peak, lattice)
    point = peak.prior
    posterior = MixedPosterior(model, point, point, level=settings.level)
    if settings.adjusted:
        belief = _belief(model, peak, lattice)
        if coef_cov is not None:
            belief = replace(belief, coef_cov=np.tile(coef_cov, (len(belief), 1, 1)))
        posterior = MixedPosterior(model, belief, point, model.softening(), settings.level)
    boundary = bool(point.spread[0] <= 1e-2 * model.residuals[1].min() ** 2)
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
        describe(model, point),
        float(peak.value),
        boundary=boundary,
        converged=peak.converged,
        warnings=notes,
        diagnostics={}
        if peak.gap is None
        else {"optimality_gap": peak.gap, "grid": len(lattice[0])},
    )


def _even(model: Mixed, count: int) -> tuple[Lattice, tuple[str, ...]]:
    residual, se = model.residuals
    atoms = np.linspace(residual.min(), residual.max(), check_count("grid", count, 2, 5000))
    sharp = np.zeros(len(model), bool)
    sharp[model.informative] = 2 * se < atoms[1] - atoms[0]
    note = (
        f"The atoms are over two standard errors apart for {counted(int(sharp.sum()), 'unit')} "
        f"({model.rows.names(sharp)}), whose estimates may be drawn far from their data. Leave out "
        "`grid=`, and the atoms will follow the data's precision."
    )
    return (atoms, np.zeros(count)), (note,) * bool(sharp.any())


def _no_worse_than_conjugate(model: Mixed, peak: Peak, lattice: Lattice) -> tuple[Peak, Lattice]:
    """If a grid misses the fitted conjugate prior by a hair, that joins it as a component."""
    own = model.conjugate_fit
    if peak.value >= model.with_prior(model.conjugate).log_marginal(own)[0]:
        return peak, lattice
    shift, width = np.r_[lattice[0], 0], np.r_[lattice[1], own.spread]
    order = np.lexsort((width, shift))
    lattice = shift[order], width[order]
    return Kernel(model, model.start).solved(*lattice), lattice


def describe(model: Mixed, prior: Mixtures) -> dict[str, Any]:
    """`Fit.prior`. Atoms are distances from the mean, on the link scale."""
    found: dict[str, Any] = {"family": model.prior_name, "coef": model.coefficients(prior.coef[0])}
    found |= {name: float(values[0]) for name, values in model.parameters(prior).items()}
    if model.prior_name == "npmle":
        shift, width = prior.shift[0], prior.width[0]
        sds = {"sds": np.sqrt(width / model.widths(shift, np.ones(len(shift))))}
        return found | {"atoms": shift, "weights": prior.share[0], **(sds if width.any() else {})}
    if model.prior_name == "scale-mixture":
        return found | {"sds": np.sqrt(prior.width[0]), "weights": prior.share[0]}
    return found


def _peak(model: Mixed, coef: Array, lattice: Lattice, near: Peak | None) -> Peak:
    """The best prior about a given mean."""
    kernel = Kernel(model, coef)
    if model.prior_name not in shapes.PARAMETRIC:
        return kernel.solved(*lattice)
    bounds = np.log(shapes.scale_range(*model.residuals))
    if near is None:
        scales, u = np.linspace(bounds[0], bounds[1], 24), np.r_[0, 0.2, 0.5, 0.8, 0.95, 0.99]
        scan = Kernel(model, coef, _SCANNED)
        heights = np.array([scan.parametric(s, u)[1] for s in scales])
        i, j = np.unravel_index(heights.argmax(), heights.shape)
        start = [scales[i], u[j]]
    else:
        start = [np.log(near.prior.values[0, 0]), near.prior.values[0, 1]]
    first, size = kernel.parametric(start[0], np.array([start[1]]))[1][0], len(kernel.units)

    def at(x: Array) -> tuple[Mixtures, Array]:
        # The sine stretches both ends of u's range.
        return kernel.parametric(x[0] + start[0], np.sin(x[1:]) ** 2)

    found = minimize(  # type: ignore[call-overload]
        lambda x: float(first - at(x)[1][0]) / size,
        [0, np.arcsin(np.clip(start[1], 1e-3, 1 - 1e-3) ** 0.5)],
        jac="3-point",
        bounds=[(bounds[0] - start[0], bounds[1] - start[0]), (0, np.pi / 2 - 1e-6)],
        options={"ftol": 1e-15, "gtol": 1e-9},
    )
    prior, value = at(found.x)
    return Peak(prior, value[0], converged=found.status != 1)


def _scores(model: Mixed, prior: Mixtures) -> Array:
    """Each informative unit's slope of log-likelihood in its mean."""
    step = max(
        1e-4 * model.residuals[1].min(), 1e-11 * np.abs(model.design.predictor(prior.coef)).max()
    )
    up, down = (
        model.log_likelihood(replace(prior, shift=prior.shift + s))[0] for s in (step, -step)
    )
    return np.asarray((up - down) / (2 * step))


def _over_coefficients(model: Mixed, lattice: Lattice) -> tuple[Peak, Array | None]:
    """The peak over the mean too, and the covariance of the coefficients."""
    basis, coef = model.design.basis[model.informative], model.start
    free = np.eye(len(coef))
    if model.prior_name == "npmle":  # the atoms themselves take the place of an intercept
        values, vectors = np.linalg.eigh(free - np.outer(model.constant, model.constant))
        free = vectors[:, values > 0.5]
    else:  # a sparse prior sits at the mode, which the median is nearer to
        coef = coef + np.median(model.residuals[0]) * model.constant
    best = _peak(model, coef, lattice, None)
    if not free.size:
        return best, None

    def information(prior: Mixtures) -> Array:
        scores, weighted = _scores(model, prior), basis @ free
        # A floor of one unit's worth keeps it invertible.
        weight = scores**2 + 1 / (len(scores) * (model.residuals[1] ** 2 + prior.spread[0]))
        return np.asarray(weighted.T * weight @ weighted)

    axes = free @ np.linalg.inv(np.linalg.cholesky(information(best.prior))).T
    first = best.value

    def depth(x: Array) -> tuple[float, Array]:
        nonlocal best
        peak = _peak(model, coef + axes @ x, lattice, best)
        best = peak if peak.value >= best.value else best
        return first - peak.value, -_scores(model, peak.prior) @ basis @ axes

    found = minimize(
        depth,
        np.zeros(axes.shape[1]),
        jac=True,
        method="L-BFGS-B",
        options={"gtol": 1e-5, "ftol": 1e-13},
    )
    best = replace(best, converged=best.converged and found.status != 1)
    return best, free @ np.linalg.inv(information(best.prior)) @ free.T


def _belief(model: Mixed, peak: Peak, lattice: Lattice) -> Mixtures:
    kernel = Kernel(model, peak.prior.coef[0], _SCANNED)
    if model.prior_name in shapes.PARAMETRIC:
        return _flat_belief(kernel) if kernel.complete else peak.prior
    prior, (residual, se) = peak.prior, model.residuals
    if model.prior_name == "npmle":
        whole, width = Kernel(model, kernel.coef), _smoothest(kernel, lattice)
        prior = _unsure(model, whole.solved(lattice[0], lattice[1] + width, 1e-6).prior)
    # Two units' worth of a broad component stand for what the data have not shown.
    unseen, middle = 2 / (len(residual) + 2), prior.share[0] @ prior.shift[0]
    if isinstance(model, Counts) and not model.events(model.count, model.size).any():
        # The atoms have run off. Half an event says how far from that end the rates may be.
        level = model.link(np.array(model.pooled_rate))
        middle = level - model.design.predictor(kernel.coef).mean()
    broad = model.link_spread(float(np.mean((residual - middle) ** 2 + np.median(se) ** 2)))
    share = np.r_[(1 - unseen) * prior.share[0], unseen]
    return Mixtures.of(
        kernel.coef, share, np.r_[prior.shift[0], middle], np.r_[prior.width[0], broad]
    )


def _unsure(model: Mixed, prior: Mixtures) -> Mixtures:
    """A component is no narrower than its own units can place it.

    One that rests on a unit or two was put there by their data, and so tells them nothing more.
    """
    kernel, share, se = Kernel(model, prior.coef[0]), prior.share[0], model.residuals[1]
    matrix, precision = kernel.at(prior.shift[0], prior.width[0])[0], (se.min() / se) ** 2
    total, square = share * (np.array([precision, precision**2]) / (share @ matrix) @ matrix.T)
    total = np.maximum(total, 1e-100)
    least = se.min() ** 2 / total * (1 + _ALONE * square / total**2)
    least = model.widths(prior.shift[0], np.minimum(least, _ALONE * se.max() ** 2))
    return replace(prior, width=np.maximum(prior.width, least))


def _smoothest(kernel: Kernel, lattice: Lattice) -> float:
    """The widest components that fit nearly as well as atoms do, by bisection."""
    (residual, se), size = kernel.model.residuals, len(kernel.units)
    best = kernel.solved(*lattice, 0.02 / size)
    # Each atom fits some noise, and with many of them that adds up.
    floor = best.value - max(_DROP, 1.5 * (best.prior.share.size - 12))
    low, high = np.log(
        [1e-3 * np.quantile(se, 0.1) ** 2, 2 * (residual.var() + np.median(se) ** 2)]
    )
    for _ in range(7):
        middle = (low + high) / 2
        width = kernel.model.link_spread(float(np.exp(middle)))
        fits = kernel.solved(lattice[0], lattice[1] + width, 0.02 / size).value >= floor
        low, high = (middle, high) if fits else (low, middle)
    return float(kernel.model.link_spread(float(np.exp(low))))


def _flat_belief(kernel: Kernel) -> Mixtures:
    """The likelihood as a distribution, flat in the scale and in u, on a grid that zooms in."""
    box = np.array([np.log(shapes.scale_range(*kernel.model.residuals)), [0, np.pi / 2]])
    for _ in range(6):
        edges = np.linspace(box[:, 0], box[:, 1], 15).T
        scales, angles = (edges[:, 1:] + edges[:, :-1]) / 2
        found = [kernel.parametric(s, np.sin(angles) ** 2) for s in scales]
        mass = (
            np.array([value for _, value in found]) + scales[:, None] + np.log(np.sin(2 * angles))
        )
        inside = np.nonzero(mass > mass.max() - 7)
        spans = [(max(at.min() - 1, 0), min(at.max() + 2, 14)) for at in inside]
        if min(stop - start for start, stop in spans) >= 9:
            break
        box = np.array([own[list(span)] for own, span in zip(edges, spans, strict=True)])
    priors, weight = stacked([own for own, _ in found]), softmax(mass).ravel()
    kept = replace(priors, weight=weight).take(np.flatnonzero(weight > 1e-5))
    return replace(kept, weight=kept.weight / kept.weight.sum())
