"""Estimates with standard errors, under a normal prior."""

from ebayes.families.normal.model import Normal

__all__ = ["Normal"]
