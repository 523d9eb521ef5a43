"""Solves with the sparse head of a Cholesky factor LSL′, in place, for each column of x.

A few columns are taken one at a time. Many are taken together, by vector instructions.
"""

import numpy as np

from ebayes.numerics.arrays import Array
from ebayes.numerics.compiling import ONE, Unsigned, compiled
from ebayes.numerics.pattern import Pattern, Small
from ebayes.numerics.tall import FEW_COLUMNS


def forward(pattern: Pattern, factor: Array, x: Array) -> None:
    """With LS."""
    kernel = forward_each if x.shape[1] <= FEW_COLUMNS else _forward_together
    kernel(*pattern.unsigned, pattern.signs, factor, x)


def backward(pattern: Pattern, factor: Array, x: Array) -> None:
    """With L′."""
    kernel = backward_each if x.shape[1] <= FEW_COLUMNS else _backward_together
    kernel(*pattern.unsigned, factor, x)


def balance(pattern: Pattern, factor: Array, x: Array) -> None:
    """Replaces the noise at each negative pivot, so that LSx is zero in its row.

    The draws then keep to the constraint of which that pivot is the multiplier.
    """
    x[np.flatnonzero(pattern.signs < 0)] = 0
    _balance(*pattern.unsigned, pattern.signs, factor, x)


@compiled
def forward_each(starts: Unsigned, rows: Small, signs: Array, factor: Array, x: Array) -> None:
    for m in range(x.shape[1]):
        for j in range(len(signs)):
            solved = x[j, m] / factor[starts[j]]
            for a in range(starts[j] + ONE, starts[j + 1]):
                x[rows[a], m] -= factor[a] * solved
            x[j, m] = signs[j] * solved


@compiled
def backward_each(starts: Unsigned, rows: Small, factor: Array, x: Array) -> None:
    for m in range(x.shape[1]):
        for j in range(len(starts) - 2, -1, -1):
            rest = x[j, m]
            for a in range(starts[j] + ONE, starts[j + 1]):
                rest -= factor[a] * x[rows[a], m]
            x[j, m] = rest / factor[starts[j]]


@compiled
def _forward_together(starts: Unsigned, rows: Small, signs: Array, factor: Array, x: Array) -> None:
    for j in range(len(signs)):
        for m in range(x.shape[1]):
            x[j, m] /= factor[starts[j]]
        for a in range(starts[j] + ONE, starts[j + 1]):
            for m in range(x.shape[1]):
                x[rows[a], m] -= factor[a] * x[j, m]
        for m in range(x.shape[1]):
            x[j, m] *= signs[j]


@compiled
def _backward_together(starts: Unsigned, rows: Small, factor: Array, x: Array) -> None:
    for j in range(len(starts) - 2, -1, -1):
        for a in range(starts[j] + ONE, starts[j + 1]):
            for m in range(x.shape[1]):
                x[j, m] -= factor[a] * x[rows[a], m]
        for m in range(x.shape[1]):
            x[j, m] /= factor[starts[j]]


@compiled
def _balance(starts: Unsigned, rows: Small, signs: Array, factor: Array, x: Array) -> None:
    for j in range(len(signs)):
        if signs[j] < 0:
            for m in range(x.shape[1]):
                x[j, m] /= factor[starts[j]]
        for a in range(starts[j] + ONE, starts[j + 1]):
            if rows[a] < len(signs) and signs[rows[a]] < 0:
                for m in range(x.shape[1]):
                    x[rows[a], m] += signs[j] * factor[a] * x[j, m]
