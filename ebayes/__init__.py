"""Empirical Bayes: Stein rules and marginal-likelihood fits, each with its PyMC twin."""

from lazy_loader import attach_stub

__version__ = "0.3.0"

# The public names are listed in __init__.pyi. Each loads when it is first used.
__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
