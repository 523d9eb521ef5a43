"""Searches, quadrature and special functions, with no statistics in them."""
