"""The names under which users know the rows' own hyperparameter."""

from typing import Any, NamedTuple

import numpy as np


class Named(NamedTuple):
    """Inside, it is always a variance φ, which is zero for no spread. Users see φ to a power."""

    name: str
    power: float

    def of(self, phi: Any) -> Any:
        if self.power > 0:
            return phi**self.power
        with np.errstate(divide="ignore"):
            return 1 / phi if self.power == -1 else phi**self.power

    def phi(self, value: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.asarray(value, float) ** (1 / self.power)


NOISES = {
    kind: Named(f"noise_{kind}", power)
    for kind, power in (("sd", 0.5), ("variance", 1), ("shape", -1), ("precision", -1))
}
