"""Vectors under a mixture of covariance patterns (Urbut, Wang, Carbonetto and Stephens 2019)."""
