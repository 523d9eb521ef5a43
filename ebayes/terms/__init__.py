"""The terms that add effects to a prior mean. Importing one gives formulas its name."""

from ebayes.terms import groups, smooth, space, time

__all__ = ["groups", "smooth", "space", "time"]
