"""The statistics by name: what each needs, and which errors are valid for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ebayes.numerics.arrays import Array
from ebayes.records import statistics as s
from ebayes.records import survival
from ebayes.records.errors import RESAMPLING, Sample

Records = Mapping[str, Any]
"""One unit's columns, and the options."""

_BOOTSTRAPS = ("bootstrap", "bootstrap-68", "smoothed-bootstrap")
_ON_WEIGHTS = tuple(name for name in RESAMPLING if name != "smoothed-bootstrap")


@dataclass(frozen=True)
class Entry:
    sample: Callable[[Records], Sample]
    least: int
    """So many records are needed for an error."""
    analytic: Callable[[Records], float] | None = None
    resampling: tuple[str, ...] = tuple(RESAMPLING)
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()

    @property
    def errors(self) -> tuple[str, ...]:
        """The first is the default."""
        return ("analytic",) * (self.analytic is not None) + self.resampling


def _plain(statistic: s.Statistic, records: Records) -> Sample:
    return Sample(statistic, records["value"], records.get("x", 0 * records["value"]))


def _ones(records: Records) -> Array:
    return np.ones((1, len(records["value"])))


def _huber(records: Records) -> Sample:
    clip = records.get("clip") or s.HUBER * s.robust_sd(records["value"])
    return _plain(partial(s.huber, clip=clip), records)


def _robust_slope(records: Records) -> Sample:
    residual = s.robust_residuals(_ones(records), records["value"], records["x"], None)[1]
    clip = records.get("clip") or s.HUBER * s.robust_sd(residual)
    return _plain(partial(s.robust_slope, clip=clip), records)


def _correlation_error(records: Records) -> float:
    r = s.correlation(_ones(records), records["value"], records["x"])[0]
    return float((1 - r**2) / (len(records["x"]) - 3) ** 0.5)


def _slope_error(records: Records) -> float:
    x, residual = records["x"], s.residuals(_ones(records), records["value"], records["x"])
    return float(np.sqrt(np.sum(residual**2) / (len(x) - 2) / (len(x) * x.var())))


def _welch_error(records: Records) -> float:
    arms = [records["value"][records["arm"] == arm] for arm in (0, 1)]
    if min(map(len, arms)) < 2:
        return np.nan
    return float(np.sqrt(sum(arm.var(ddof=1) / len(arm) for arm in arms)))


def _cox_error(records: Records) -> float:
    x = records.get("x", records.get("arm"))
    return float(
        survival.cox_fit(_ones(records), records["value"], x, records["event"])[1][0] ** -0.5
    )


def of_function(function: Callable[..., float]) -> Entry:
    """The user's own, which is called with a resample's values (and x, if that is given)."""

    def sample(records: Records) -> Sample:
        def statistic(w: Array, y: Array, x: Array) -> Array:
            columns = np.broadcast_arrays(w, y, x)[1 : 2 + ("x" in records)]
            rows = zip(w.astype(np.intp), *columns, strict=True)
            return np.array(
                [float(function(*(c.repeat(n) for c in record))) for n, *record in rows]
            )

        return _plain(statistic, records)

    ordered = getattr(function, "__name__", "").removeprefix("nan") in ("median", "min", "max")
    return Entry(sample, 2, None, _BOOTSTRAPS + ("jackknife",) * (not ordered), takes=("x",))


STATISTICS = {
    "mean": Entry(
        partial(_plain, s.mean), 2, lambda r: r["value"].std(ddof=1) / len(r["value"]) ** 0.5
    ),
    "pooled-mean": Entry(partial(_plain, s.mean), 1, lambda _: np.nan, ()),
    "median": Entry(partial(_plain, s.median), 3, None, _BOOTSTRAPS),
    "huber": Entry(_huber, 3, None, (*_BOOTSTRAPS, *_ON_WEIGHTS[:2]), takes=("clip",)),
    "correlation": Entry(partial(_plain, s.correlation), 4, _correlation_error, needs=("x",)),
    "fisher-z": Entry(
        partial(_plain, s.fisher_z), 4, lambda r: (len(r["x"]) - 3) ** -0.5, needs=("x",)
    ),
    "slope": Entry(partial(_plain, s.slope), 3, _slope_error, needs=("x",)),
    "robust-slope": Entry(
        _robust_slope, 4, None, (*_BOOTSTRAPS, *_ON_WEIGHTS[:2]), ("x",), ("clip",)
    ),
    "difference": Entry(
        lambda r: Sample(s.difference, r["value"], r["arm"], arms=True),
        4,
        _welch_error,
        needs=("arm",),
        takes=("alternative",),
    ),
    "survival": Entry(
        lambda r: Sample(partial(survival.kaplan_meier, at=r["at"]), r["value"], r["event"]),
        2,
        lambda r: survival.greenwood(r["value"], r["event"], r["at"]),
        _ON_WEIGHTS,
        ("event", "at"),
    ),
    "cox": Entry(
        lambda r: Sample(
            partial(survival.cox, event=r["event"]), r["value"], r.get("x", r.get("arm"))
        ),
        3,
        _cox_error,
        _ON_WEIGHTS,
        ("event",),
        ("x", "arm"),
    ),
}
SELF_CONSISTENT = Entry(
    lambda r: Sample(partial(survival.self_consistent, at=r["at"]), r["value"], r["until"]),
    2,
    None,
    _BOOTSTRAPS[:2],
    ("until", "at"),
)
