"""Maximum marginal likelihood for mixture priors."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ebayes.core.arrays import Array
from ebayes.core.errors import InputError, check_count, counted
from ebayes.core.solution import Settings, Solution
from ebayes.families.mixed import shapes
from ebayes.families.mixed.belief import believed
from ebayes.families.mixed.kernel import SCANNED, Kernel, Lattice, Peak
from ebayes.families.mixed.model import Mixed
from ebayes.families.mixed.posterior import MixedPosterior
from ebayes.families.mixed.priors import Mixtures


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
        belief = believed(model, peak, lattice)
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
        scan = Kernel(model, coef, SCANNED)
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
