"""A posterior in the form that NUTS takes it."""

from collections.abc import Callable
from dataclasses import dataclass

from ebayes.core.arrays import Array


@dataclass(frozen=True)
class Target:
    """Functions of one vector of unconstrained parameters."""

    origin: Array
    """Chains start near this."""
    density: Callable[[Array], tuple[float, Array]]
    """The log density, up to a constant, and its gradient."""
    variables: Callable[[Array], dict[str, Array]]
    """Those of the twin's variables that `from_draws` reads."""
