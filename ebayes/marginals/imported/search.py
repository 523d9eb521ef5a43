"""The peak of the marginal likelihood, whether the data fix it, and the peak for the intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ebayes.data.errors import InputError
from ebayes.hyper.newton import Height, Peak, ascend, newton
from ebayes.marginals.imported.laplace import Integrator
from ebayes.numerics.arrays import Array, Mask

_UNBOUNDED = ("", "standardized", "zerosum")
"""The names of transforms that leave a variable's scale to the data."""


@dataclass(frozen=True)
class Peaks:
    fitted: Peak
    adjusted: Peak
    adjustment: Height
    """What is added to the log marginal likelihood to give the latter."""
    nodes: int
    notes: tuple[str, ...] = ()


def find_peaks(integrator: Integrator, with_prior: bool, nodes: int) -> Peaks:
    program = integrator.program
    transforms = np.array(program.transform_names())
    logs = ~np.isin(transforms, _UNBOUNDED)

    def prior(h: Array, weights: tuple[float, float]) -> float:
        """Weighs the log of the hyperprior, and that of the transforms' Jacobian."""
        with np.errstate(all="ignore"):
            parts = zip(weights, program.log_prior(h), strict=True) if any(weights) else ()
            return float(np.nan_to_num(sum(w * part for w, part in parts if w), nan=-np.inf))

    def height(extra: Callable[[Array], float], nodes: int, h: Array) -> float:
        return integrator.log_marginal(h, nodes) + extra(h)

    of_prior = partial(prior, weights=(with_prior, 0))
    if not np.isfinite(integrator.log_marginal(program.start)):
        names = ", ".join(variable.name for variable in program.latent)
        raise InputError(
            f"The density has no peak in {names} at the model's initial point. Give each a proper "
            "prior or data of its own, and the hyperparameters an initval near their likely values."
        )
    fitted = ascend(partial(height, of_prior, 1), program.start, logs)
    if (loose := _unidentified(partial(height, of_prior, 1), fitted, logs)) is not None:
        raise InputError(
            f"The data cannot identify {program.names[loose]}: other values fit as well. Fix it or "
            "leave it out of the model, centre any covariate that it multiplies, or use the method "
            "map, which keeps its prior."
        )
    at, correction = integrator.expand(fitted.x), 0.0
    if nodes > 1 and at is not None:
        # At an edge the values may look normal only because they have no spread.
        inside = integrator.expand(fitted.x - 6 * fitted.edge) or at
        correction = abs(integrator.nodes(inside, nodes).correction) / len(at.u)
    shift = np.zeros(len(logs))  # quadrature moves the adjusted peak much as it does this one
    if correction > 1e-10:
        better = ascend(partial(height, of_prior, nodes), fitted.x, logs, fitted)
        shift += 0 if fitted.edge.any() or better.edge.any() else better.x - fitted.x
        fitted = replace(better, steps=fitted.steps + better.steps)
    else:
        nodes = 1

    # A flat prior on each one's own scale keeps a spread off zero, as ADM does. For a precision,
    # whose likelihood levels off upwards, it is flat on the reciprocal.
    upward = np.zeros(len(logs), bool)
    for i in np.flatnonzero((transforms == "log") & (not with_prior)):
        up, down = (
            integrator.log_marginal(fitted.x + s * 3 * np.eye(len(logs))[i]) for s in (1, -1)
        )
        upward[i] = fitted.edge[i] > 0 if fitted.edge[i] else up > down

    def flat(h: Array) -> float:
        return prior(h, (0, 1)) - 2 * float(h[upward].sum())

    notes: tuple[str, ...] = ()
    for extra in [flat] * (not with_prior) + [partial(prior, weights=(1, 1))]:
        start = np.where(fitted.edge != 0, program.start, fitted.x)
        adjusted = ascend(
            partial(height, extra, 1), start, logs, None if fitted.edge.any() else fitted
        )
        narrow = np.linalg.norm(adjusted.axes[logs], axis=1).max(initial=0) < 3
        if adjusted.converged and narrow and not adjusted.edge.any():
            break
        notes = (
            "The data alone do not bound the hyperparameters, so the intervals use their priors.",
        )
    else:
        raise InputError(
            f"Neither the data nor the priors bound {', '.join(program.source.hyper)}. Give them "
            "proper priors, or add units."
        )
    adjusted = replace(adjusted, x=adjusted.x + shift)
    return Peaks(fitted, adjusted, extra, nodes, notes)


def _unidentified(height: Height, peak: Peak, logs: Mask) -> int | None:
    """One whose move the others can make up for, all but a millionth; or that costs nothing."""
    cov, size = peak.axes @ peak.axes.T, len(peak.x)
    sd, free = np.sqrt(np.diag(cov)), peak.edge == 0
    suspect = ~free | (logs & (sd > 3)) | (not peak.converged)
    if free.any():
        related = cov[np.ix_(free, free)] / np.outer(sd[free], sd[free])
        suspect[free] |= np.diag(np.linalg.inv(related + 1e-12 * np.eye(free.sum()))) > 1e3
    for i in range(size):
        one, losses = np.eye(size)[i], []
        for sign in [-peak.edge[i]] if peak.edge[i] else [1, -1]:
            # The least move, in doublings, that costs something.
            moves = sign * (
                np.arange(1, 160) / 4
                if logs[i]
                else min(sd[i], 1) * 1e-9 * 2.0 ** np.arange(0, 110, 2)
            )
            if not suspect[i]:
                moves = [sign * min(sd[i], 40 if logs[i] else 1e12)]
            trials = ((peak.x + m * one, peak.value - height(peak.x + m * one)) for m in moves)
            x, loss = next(((x, loss) for x, loss in trials if not loss < 1e-3), (None, 0.0))
            losses.append(loss)
            if suspect[i] and x is not None and np.isfinite(loss) and size > 1:
                rest = np.delete(
                    np.diag(np.where(logs | (sd == 0), 0.3, np.minimum(sd, 1))), i, axis=1
                )
                best = newton(height, Peak(x, peak.value - loss, rest, peak.edge), logs)
                if peak.value - best.value < 1e-6 * loss + 1e-7:
                    return i
        if not any(losses) or not (logs[i] or all(losses)):
            return i
    return None
