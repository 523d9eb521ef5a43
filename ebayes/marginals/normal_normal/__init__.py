"""Estimates with standard errors, under a normal prior."""
