"""What format 1 took for granted: its intervals, and the basis of its coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebayes.core.distributions import Gaussian
from ebayes.numerics.arrays import Array
from ebayes.posteriors.reconciled import Wrapped
from ebayes.terms.design import Design


@dataclass(frozen=True)
class EarlierLimits(Wrapped):
    """The estimate ± z·sd if `symmetric`; otherwise the limits, reaching out to the estimate."""

    symmetric: bool

    def summary(self, level: float) -> dict[str, Array]:
        summary = self.inner.summary(level)
        estimate, (lower, upper) = summary["estimate"], self.inner.limits(summary, level)
        if self.symmetric:
            reach = summary["sd"] * Gaussian.standard_quantile((1 + level) / 2)
            lower, upper = estimate - reach, estimate + reach
        return summary | {
            "lower": np.minimum(lower, estimate),
            "upper": np.maximum(upper, estimate),
        }


def basis(design: Design) -> Array:
    """The one triangular `to_coef` with a positive diagonal that gives orthonormal columns."""
    if np.array_equal(design.to_coef, np.triu(design.to_coef)) and all(np.diag(design.to_coef) > 0):
        return design.to_coef
    triangle = np.linalg.qr(np.linalg.inv(design.to_coef), mode="r")
    return np.asarray(np.linalg.inv(triangle) * np.sign(np.diag(triangle)), dtype=float)


def upgraded(state: dict[str, Any], normal: bool) -> dict[str, Any]:
    """A saved posterior in format 2. `normal` says whether its model is on a normal scale."""
    kind = state["kind"]
    if kind == "grouped":
        by_group = {group: upgraded(part, normal) for group, part in state["own"].items()}
        return state | {
            "own": by_group,
            "pooled": state["pooled"] and upgraded(state["pooled"], normal),
        }
    if kind == "drawn":
        return state | {"approximate": upgraded(state["approximate"], normal)}
    if kind in ("transformed", "angle"):
        state, normal = state | {"inner": upgraded(state["inner"], True), "level": None}, False
    elif kind == "mixed":
        state, normal = state | {"level": None}, False
    elif state["point"] is None:
        return state
    symmetric = normal and state["moments"] is None
    return {"kind": "earlier limits", "inner": state, "symmetric": symmetric}
