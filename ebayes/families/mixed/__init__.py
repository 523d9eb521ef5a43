"""Priors that are mixtures of a family's conjugate ones: sparse, heavy-tailed or of any shape."""
