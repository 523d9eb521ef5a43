"""Solves, log determinants and roots of a definite matrix S that is known by its products."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import eigh_tridiagonal

from ebayes.numerics.arrays import Array

Times: TypeAlias = Callable[[Array], Array]
_MOST_STEPS = 5000


class Solved(NamedTuple):
    x: Array
    lengths: Array
    turns: Array
    """The steps' α and β, a row for each. A column that has converged has zeros."""

    def spectrum(self, column: int) -> tuple[Array, Array]:
        """Nodes and weights of Gauss's rule for b′f(S)b / b′b (Golub and Meurant 2010).

        They come from Lanczos's tridiagonal matrix, which the steps give (Saad 2003, §6.7.3).
        """
        is_taken = self.lengths[:, column] > 0
        alpha, beta = self.lengths[is_taken, column], self.turns[is_taken, column][:-1]
        diagonal = 1 / alpha + np.r_[0, beta / alpha[:-1]]
        nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])
        return np.asarray(nodes, float), np.asarray(vectors[0] ** 2, float)


def dots(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("im,im->m", left, right))


def conjugate_gradients(times: Times, right: Array, tolerance: float) -> Solved:
    """S⁻¹ times each column, until its residual is that share of it."""
    x, residual, direction = np.zeros(right.shape), right.copy(), right.copy()
    square, lengths, turns = dots(right, right), list[Array](), list[Array]()
    enough = tolerance**2 * square
    while (is_open := square > enough).any():
        product = times(direction)
        bend = np.where(is_open, dots(direction, product), 1)
        if not np.all(bend > 0) or len(lengths) == _MOST_STEPS:
            raise np.linalg.LinAlgError("conjugate gradients have not converged")
        lengths.append(is_open * square / bend)
        x += lengths[-1] * direction
        residual -= np.multiply(lengths[-1], product, out=product)
        before, square = square, dots(residual, residual)
        turns.append(np.divide(square, before, out=np.zeros(len(square)), where=is_open))
        direction *= turns[-1]
        direction += residual
    shape = len(lengths), right.shape[1]
    return Solved(x, np.reshape(lengths, shape), np.reshape(turns, shape))


def inverse_root_times(times: Times, right: Array, low: float, high: float) -> Array:
    """S^(−½) times each column, to about four digits, if S has its eigenvalues in that range."""
    degree = int(5 * np.sqrt(high / low)) + 2
    series = Chebyshev.interpolate(lambda value: value**-0.5, degree, (low, high)).coef

    def centred(x: Array) -> Array:
        return (2 * times(x) - (high + low) * x) / (high - low)

    before, term = right, centred(right)
    total = series[0] * before + series[1] * term
    for coefficient in series[2:]:
        before, term = term, 2 * centred(term) - before
        total += coefficient * term
    return np.asarray(total)
