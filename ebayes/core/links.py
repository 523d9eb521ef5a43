"""The links between a true value θ and the linear predictor η."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from ebayes.numerics.arrays import Array


class Link(NamedTuple):
    words: str
    """For the report, with a place for θ."""
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    """It stays inside the support, however wild η is."""
    symbolic_inverse: Callable[[Any, Any], Any]
    """The same for a twin, from PyTensor and η."""


LINKS = {
    "identity": Link("{}", lambda theta: theta, lambda eta: eta, lambda xp, eta: eta),
    "log": Link(
        "log({})", np.log, lambda eta: np.exp(np.clip(eta, -150, 150)), lambda xp, eta: xp.exp(eta)
    ),
    "angle": Link(
        "2 arcsin √{}",
        lambda theta: 2 * np.arcsin(np.sqrt(theta)),
        lambda eta: np.sin(np.clip(eta, 0, np.pi) / 2) ** 2,
        lambda xp, eta: xp.sin(eta / 2) ** 2,
    ),
    "logit": Link(
        "logit({})",
        logit,
        lambda eta: expit(np.clip(eta, -150, 34)),
        lambda xp, eta: xp.sigmoid(eta),
    ),
    "probit": Link("Φ⁻¹({})", ndtri, ndtr, lambda xp, eta: xp.erfc(-eta / 2**0.5) / 2),
    "cloglog": Link(
        "log(−log(1 − {}))",
        lambda theta: np.log(-np.log1p(-theta)),
        lambda eta: -np.expm1(-np.exp(np.minimum(eta, 150))),
        lambda xp, eta: -xp.expm1(-xp.exp(eta)),
    ),
}


def _probit_as_logit(xp: Any, eta: Any) -> Any:
    return xp.log(xp.erfc(-eta / 2**0.5)) - xp.log(xp.erfc(eta / 2**0.5))


def _cloglog_as_logit(xp: Any, eta: Any) -> Any:
    return xp.exp(eta) + xp.log(-xp.expm1(-xp.exp(eta)))


def _log_as_logit(xp: Any, eta: Any) -> Any:
    return eta - xp.log(-xp.expm1(eta))


def _logit(xp: Any, eta: Any) -> Any:
    return xp.log(eta) - xp.log1p(-eta)


def _log(xp: Any, eta: Any) -> Any:
    return xp.log(eta)


def _exp(xp: Any, eta: Any) -> Any:
    return xp.exp(eta)


CHANGES: dict[tuple[str, str], Callable[[Any, Any], Any]] = {
    ("probit", "logit"): _probit_as_logit,
    ("cloglog", "logit"): _cloglog_as_logit,
    ("log", "logit"): _log_as_logit,
    ("identity", "logit"): _logit,
    ("identity", "log"): _log,
    ("log", "identity"): _exp,
}
"""From η under the first link to η under the second, against `xp`. Off the support it is NaN."""


class Scale(NamedTuple):
    """A link with its inverse, for values within `support`."""

    link: Callable[[Array], Array]
    inverse_link: Callable[[Array], Array]
    support: tuple[float, float]


def scale_of(low: float, high: float) -> Scale:
    """The logarithm above `low`, or if there is a `high`, the logit between the two."""
    return Scale(partial(_unbounded, low, high), partial(_bounded, low, high), (low, high))


def _unbounded(low: float, high: float, theta: Array) -> Array:
    above = np.log(np.maximum(theta - low, 1e-14 * abs(low) + 1e-300))
    below = np.log(np.maximum(high - theta, 1e-14 * (high - low))) if np.isfinite(high) else 0
    return np.asarray(above - below)


def _bounded(low: float, high: float, eta: Array) -> Array:
    if np.isfinite(high):
        return low + (high - low) * LINKS["logit"].inverse(eta)
    return low + LINKS["log"].inverse(eta)
