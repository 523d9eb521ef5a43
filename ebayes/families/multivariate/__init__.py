"""Vectors: each unit is scored in several categories (Brier, Zacks and Marlow 1984)."""

from ebayes.families.multivariate.binomial import MultiBinomial
from ebayes.families.multivariate.normal import MultiNormal

__all__ = ["MultiBinomial", "MultiNormal"]
