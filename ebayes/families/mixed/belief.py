"""The priors that the default intervals of a mixture average over."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ebayes.core.priors import stacked
from ebayes.families.counts.model import Counts
from ebayes.families.mixed import shapes
from ebayes.families.mixed.kernel import SCANNED, Kernel, Lattice, Peak
from ebayes.families.mixed.model import Mixed
from ebayes.families.mixed.priors import Mixtures

_DROP = 3.0
"""The intervals of `npmle` believe the smoothest prior this close to it in log-likelihood."""
_ALONE = 16
"""A lone unit's component has so many times its variance, which leaves it 97% of its error."""


def believed(model: Mixed, peak: Peak, lattice: Lattice) -> Mixtures:
    kernel = Kernel(model, peak.prior.coef[0], SCANNED)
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
