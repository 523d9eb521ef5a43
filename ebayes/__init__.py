"""Empirical Bayes: Stein rules and marginal-likelihood fits, each with its PyMC twin."""

from ebayes import datasets
from ebayes.core.errors import InputError
from ebayes.core.result import Fit
from ebayes.families.fitting import fit
from ebayes.families.normal import Normal
from ebayes.stein.targets import Target

__version__ = "0.1.0"

__all__ = ["Fit", "InputError", "Normal", "Target", "datasets", "fit"]
