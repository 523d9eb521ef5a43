"""Successes out of trials, under a beta prior."""

from ebayes.families.binomial.model import Binomial

__all__ = ["Binomial"]
