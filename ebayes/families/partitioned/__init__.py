"""Fits of data that are never loaded whole."""

from ebayes.families.partitioned.fitting import fit_partitions

__all__ = ["fit_partitions"]
