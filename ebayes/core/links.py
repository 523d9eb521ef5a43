"""The links between a true value θ and the linear predictor η."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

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
}
