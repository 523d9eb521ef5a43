"""The peak of the marginal likelihood, whether the data fix it, and the peak for the intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebayes.data.errors import InputError, listing
from ebayes.hyper.newton import Gradient, Peak, ascend, differences_of_slopes, newton
from ebayes.marginals.imported.laplace import FOR_SLOPES, FOR_VALUES, Integrator
from ebayes.numerics.arrays import Array, Mask


@dataclass(frozen=True)
class Objective:
    """The log marginal likelihood, with some log priors and Jacobians added."""

    integrator: Integrator
    extra: Callable[[Array], tuple[float, Array]]
    nodes: int = 1

    @classmethod
    def of(
        cls,
        integrator: Integrator,
        densities: Sequence[str],
        jacobians: Sequence[str],
        tilt: Array | None = None,
    ) -> "Objective":
        """Those of the named variables, and tilt·h."""
        program = integrator.program
        slope = 0 * program.start if tilt is None else tilt
        log_prior = program.log_prior(densities, jacobians) if densities or jacobians else None

        def extra(h: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                value, gradient = log_prior(h) if log_prior else (0.0, 0.0)
            return float(np.nan_to_num(value + slope @ h, nan=-np.inf)), gradient + slope

        return cls(integrator, extra)

    def height(self, h: Array) -> float:
        return self.integrator.log_marginal(h, self.nodes) + self.extra(h)[0]

    @property
    def gradient(self) -> Gradient | None:
        if self.integrator.program.outer_derivatives is None:
            return None
        return lambda h: self.integrator.slope(h, self.nodes) + self.extra(h)[1]

    def peak(self, start: Array, near: Peak | None = None) -> Peak:
        logs = self.integrator.program.logarithms()
        if self.gradient is not None:
            near = ascend(self.height, start, logs, near, self.gradient)
            if near.converged:
                return near
            # Near a spread of zero, the slopes lose their digits before the values do.
            start = near.x
        self.integrator.tolerance = FOR_VALUES
        return ascend(self.height, start, logs, near)


@dataclass(frozen=True)
class Peaks:
    fitted: Peak
    objective: Objective
    adjusted: Peak
    adjustment: Objective
    """Each peak is followed by what it maximises."""
    notes: tuple[str, ...] = ()


def find_peaks(integrator: Integrator, with_prior: bool, nodes: int) -> Peaks:
    program, kept, notes = integrator.program, (), tuple[str, ...]()
    everything = program.prior_terms[0]
    objective = Objective.of(integrator, everything if with_prior else (), ())
    fitted = first_peak(objective)
    loose = _unidentified(objective, fitted)
    if loose is not None and not with_prior and (kept := program.source.reserved):
        notes = (
            f"The data alone cannot identify {program.names[loose]}, so the priors of "
            f"{listing(kept)} were kept.",
        )
        objective = Objective.of(integrator, kept, kept)
        loose = _unidentified(objective, fitted := first_peak(objective))
    if loose is not None:
        raise InputError(
            f"The data cannot identify {program.names[loose]}: other values fit as well. Fix it or "
            "leave it out of the model, or use the method map, which keeps its prior."
        )
    shift = np.zeros(len(fitted.x))  # quadrature moves the adjusted peak much as it does this one
    rough = fitted
    if needs_nodes(integrator, fitted, nodes):
        objective = replace(objective, nodes=nodes)
        better = objective.peak(fitted.x, fitted)
        shift += 0 if fitted.edge.any() or better.edge.any() else better.x - fitted.x
        fitted = replace(better, steps=fitted.steps + better.steps)
    fitted = _sharpened(objective, fitted)

    adjusted = None
    if not with_prior:
        adjustment = Objective.of(integrator, kept, everything, _tilt(integrator, fitted))
        if (adjusted := _inner_peak(adjustment, rough)) is None:
            notes += (
                "The data alone do not bound the hyperparameters, so the intervals use their "
                "priors.",
            )
    if adjusted is None:
        adjustment = Objective.of(integrator, everything, everything)
        adjusted = _inner_peak(adjustment, rough)
    if adjusted is None:
        raise InputError(
            f"Neither the data nor the priors bound {', '.join(program.source.hyper)}. Give them "
            "proper priors, or add units."
        )
    return Peaks(fitted, objective, replace(adjusted, x=adjusted.x + shift), adjustment, notes)


def first_peak(objective: Objective) -> Peak:
    """From the model's initial point."""
    integrator, program = objective.integrator, objective.integrator.program
    integrator.last, integrator.tolerance = None, FOR_SLOPES
    if integrator.expand(program.start) is None:
        names = ", ".join(variable.name for variable in program.latent)
        raise InputError(
            f"The density has no peak in {names} at the model's initial point. Give each a proper "
            "prior or data of its own, and the hyperparameters an initval near their likely values."
        )
    peak = objective.peak(program.start)
    while (at := integrator.expand(peak.x)) is not None and integrator.widen_pattern(at):
        peak = objective.peak(peak.x)
    return peak


def needs_nodes(integrator: Integrator, peak: Peak, nodes: int) -> bool:
    """Whether quadrature is possible, and would correct Laplace's method."""
    if nodes == 1 or not integrator.hessian.is_diagonal:
        return False
    # At an edge the values may look normal only because they have no spread.
    inside = integrator.expand(peak.x - 6 * peak.edge) or integrator.expand(peak.x)
    assert inside is not None
    integrator.find_owners(inside.h, inside.u)
    if integrator.owners is None:
        return False
    return abs(integrator.nodes(inside, nodes).correction) > 1e-10 * integrator.size


def _is_sharp(objective: Objective, peak: Peak) -> bool:
    """Whether every scale is so well known that the height is as good as quadratic."""
    errors = np.linalg.norm(peak.axes[objective.integrator.program.logarithms()], axis=1)
    return peak.converged and not peak.edge.any() and 0 < errors.max(initial=0) < 0.04


def _sharpened(objective: Objective, peak: Peak) -> Peak:
    """With the curvature by central differences, for the standard errors."""
    if objective.gradient is None or peak.edge.any() or not peak.converged:
        return peak
    if _is_sharp(objective, peak):
        return peak
    step = 0.01 / max(
        1, np.abs(peak.axes[objective.integrator.program.logarithms()]).max(initial=0)
    )
    sides = (
        differences_of_slopes(objective.gradient, peak.x, s * peak.axes) for s in (step, -step)
    )
    curvature, turn = np.linalg.eigh(np.nan_to_num(sum(bend for _, bend in sides) / (2 * step**2)))
    is_alike = np.all((curvature > 0.5) & (curvature < 2))
    return replace(peak, axes=peak.axes @ turn / np.sqrt(curvature)) if is_alike else peak


def _tilt(integrator: Integrator, fitted: Peak) -> Array:
    """A flat prior on each one's own scale keeps a spread off zero, as ADM does.

    For a precision, whose likelihood levels off upwards, it is flat on the reciprocal instead.
    That multiplies the density by exp(−2h).
    """
    tilt, logs = np.zeros(len(fitted.x)), np.array(integrator.program.transform_names()) == "log"
    for i in np.flatnonzero(logs):
        step = 3 * np.eye(len(tilt))[i]
        up, down = (integrator.log_marginal(fitted.x + sign * step) for sign in (1, -1))
        is_upward = fitted.edge[i] > 0 if fitted.edge[i] else up > down
        tilt[i] = -2 * is_upward
    return tilt


def _inner_peak(objective: Objective, fitted: Peak) -> Peak | None:
    """One that is away from every edge, and narrow enough to be averaged over."""
    program = objective.integrator.program
    if objective.gradient is not None and _is_sharp(objective, fitted):
        step = objective.gradient(fitted.x) @ fitted.axes
        if np.linalg.norm(step) < 0.3:
            return replace(fitted, x=fitted.x + fitted.axes @ step)
    start = np.where(fitted.edge != 0, program.start, fitted.x)
    peak = objective.peak(start, None if fitted.edge.any() else fitted)
    is_narrow = np.linalg.norm(peak.axes[program.logarithms()], axis=1).max(initial=0) < 3
    return peak if peak.converged and is_narrow and not peak.edge.any() else None


def _unidentified(objective: Objective, peak: Peak) -> int | None:
    """An entry of h whose move costs nothing, or that the others can make up for."""
    logs: Mask = objective.integrator.program.logarithms()
    cov, size = peak.axes @ peak.axes.T, len(peak.x)
    sd, is_free = np.sqrt(np.diag(cov)), peak.edge == 0
    is_suspect = ~is_free | (logs & (sd > 3)) | (not peak.converged)
    if is_free.any():
        related = cov[np.ix_(is_free, is_free)] / np.outer(sd[is_free], sd[is_free])
        inflation = np.diag(np.linalg.inv(related + 1e-12 * np.eye(is_free.sum())))
        is_suspect[is_free] |= inflation > 1e3
    for i in np.flatnonzero(is_suspect).tolist():
        losses = []
        for sign in [-peak.edge[i]] if peak.edge[i] else [1, -1]:
            move, loss = _least_costly_move(objective, peak, i, sign, sd[i])
            losses.append(loss)
            if loss and np.isfinite(loss) and size > 1 and _is_made_up(objective, peak, i, move):
                return i
        if not any(losses) or not (logs[i] or all(losses)):
            return i
    return None


def _least_costly_move(
    objective: Objective, peak: Peak, i: int, sign: float, sd: float
) -> tuple[float, float]:
    """The shortest move of one entry that lowers the height, and by how much; or zeros."""
    if objective.integrator.program.logarithms()[i]:
        moves = np.arange(1, 160) / 4
    else:
        moves = min(sd, 1) * 1e-9 * 2.0 ** np.arange(0, 110, 2)
    for move in sign * moves:
        loss = peak.value - objective.height(peak.x + move * np.eye(len(peak.x))[i])
        if not loss < 1e-3:
            return move, loss
    return 0.0, 0.0


def _is_made_up(objective: Objective, peak: Peak, i: int, move: float) -> bool:
    """Whether the others can win back all that this move of one entry costs."""
    logs, cov = objective.integrator.program.logarithms(), peak.axes @ peak.axes.T
    one, sd = np.eye(len(peak.x))[i], np.sqrt(np.diag(cov))
    x, allowed = peak.x + move * one, 1e-7
    if logs[i]:
        allowed += 1e-6 * (peak.value - objective.height(x))
    else:
        # An intercept at the year zero is nearly made up for by the slope, but not far along the
        # ridge. One that is not identified is.
        x, allowed = peak.x + cov[i] / cov[i, i] * np.sign(move) * min(sd[i], 1e7 * abs(move)), 1e-4
    rest = np.delete(np.diag(np.where(logs | (sd == 0), 0.3, np.minimum(sd, 1))), i, axis=1)
    start = Peak(x, objective.height(x), rest, peak.edge)
    best = newton(objective.height, start, logs, gradient=objective.gradient)
    return peak.value - best.value < allowed
