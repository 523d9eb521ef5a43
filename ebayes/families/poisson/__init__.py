"""Events over an exposure, under a gamma prior."""

from ebayes.families.poisson.model import Poisson

__all__ = ["Poisson"]
