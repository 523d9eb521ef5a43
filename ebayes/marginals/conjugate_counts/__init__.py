"""Counts under a beta or a gamma prior.

Both measure the prior by its spread s, the reciprocal of the concentration or the shape, so that
complete pooling is the ordinary point s = 0.
"""
