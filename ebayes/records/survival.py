"""Statistics of censored times, in the weighted form of `statistics`."""

import numpy as np

from ebayes.data.errors import InputError
from ebayes.numerics.arrays import Array


def _risk_sets(w: Array, time: Array, event: Array) -> tuple[Array, Array, Array]:
    """The distinct times, and at each the weight that dies and the weight that is at risk."""
    order = np.argsort(time)
    times, starts = np.unique(time[order], return_index=True)
    deaths, leaving = (np.add.reduceat(v[:, order], starts, axis=1) for v in (w * event, w))
    return times, deaths, leaving[:, ::-1].cumsum(axis=1)[:, ::-1]


def kaplan_meier(w: Array, time: Array, event: Array, *, at: float) -> Array:
    times, deaths, at_risk = _risk_sets(w, time, event)
    return np.asarray(np.prod(1 - deaths / np.where(at_risk > 0, at_risk, 1), 1, where=times <= at))


def greenwood(time: Array, event: Array, at: float) -> float:
    ones = np.ones((1, len(time)))
    times, deaths, at_risk = _risk_sets(ones, time, event)
    terms = deaths / (at_risk * (at_risk - deaths))
    return float(kaplan_meier(ones, time, event, at=at)[0] * terms[0, times <= at].sum() ** 0.5)


def self_consistent(w: Array, start: Array, end: Array, *, at: float) -> Array:
    """Turnbull's (1976) survival curve. A time is in (start, end], or is start if that is end.

    Inside an interval that carries mass, the curve is not determined; it is taken as straight.
    """
    start = np.where(start == end, np.nextafter(start, -np.inf), start)
    # Mass can only lie where some record's start is directly followed by some record's end.
    points = np.unique(np.r_[start, end])
    inner = np.isin(points[:-1], start) & np.isin(points[1:], end)
    left, right = points[:-1][inner], points[1:][inner]
    inside = ((start[:, None] <= left) & (right <= end[:, None])).astype(float)
    mass, share = np.full((len(w), len(left)), 1 / len(left)), w / w.sum(axis=1, keepdims=True)
    active = np.arange(len(w))
    for _ in range(200_000):
        factor = share[active] / np.maximum(mass[active] @ inside.T, 1e-300) @ inside
        mass[active] *= factor
        # The largest factor, less one, bounds what each record's log-likelihood can still gain.
        active = active[factor.max(axis=1) > 1 + (1e-9 if len(w) == 1 else 1e-4)]
        if not len(active):
            passed = np.where(np.isfinite(right), (at - left) / (right - left), 0)
            return np.asarray(np.clip(1 - mass @ np.clip(passed, 0, 1), 0, 1))
    raise InputError("The survival curve did not settle. Round the times to fewer values.")


def cox(w: Array, time: Array, x: Array, *, event: Array) -> Array:
    return cox_fit(w, time, x, event)[0]


def cox_fit(w: Array, time: Array, x: Array, event: Array) -> tuple[Array, Array]:
    """The log hazard ratio and its information, with Breslow's rule for ties. NaN if infinite."""
    sd = x.std() or 1.0
    x, deaths = (x - x.mean()) / sd, _risk_sets(w, time, event)[1]
    beta = np.zeros(len(w))
    for _ in range(60):
        hazard = w * np.exp(np.clip(beta[:, None] * x, -300, 300))
        total, first, second = (_risk_sets(hazard * x**n, time, event)[2] for n in range(3))
        total = np.maximum(total, 1e-300)
        information = (deaths * (second / total - (first / total) ** 2)).sum(axis=1)
        score = (w * event) @ x - (deaths * first / total).sum(axis=1)
        step = score / np.maximum(information, 1e-300)
        beta += step / np.maximum(1, np.abs(step))
        if np.all((np.abs(step) < 1e-11) | (information < 1e-9)):
            break
    is_settled = (np.abs(step) < 1e-8) & (information > 1e-9)
    return np.where(is_settled, beta / sd, np.nan), information * sd**2
