"""Long sums of latent values, taken as further latent values. Importing this loads PyMC.

Effects that are centred on their mean, or held to a zero sum, all depend on each other, but only
through that sum. With t = Au + b as a variable of its own, and that equation as a constraint, the
Hessian is sparse again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from ebayes.bayes import staged
from ebayes.marginals.imported import graphs
from ebayes.numerics.arrays import Array
from ebayes.numerics.constrained import NO_CONSTRAINTS, Constraints

LONG, _MOST = 100, 12
"""Shorter sums are left as they are, and so are any beyond so many."""


class Totals(NamedTuple):
    """They follow the model's own values in u."""

    weights: Array
    offset: Array

    def appended(self, values: Array) -> Array:
        """The model's own values, and then their totals."""
        own = values[: self.weights.shape[1]]
        return np.r_[own, self.weights @ own + self.offset] if len(self.offset) else values

    def constraints(self) -> Constraints:
        if not (count := len(self.offset)):
            return NO_CONSTRAINTS
        matrix = np.hstack([self.weights, -np.eye(count)])
        row, column = np.nonzero(matrix)
        return Constraints(row, column, matrix[row, column], np.full(len(row), 2 * count))


def with_totals(
    outputs: Sequence[Any], h: Any, u: Any, start: tuple[Array, Array]
) -> tuple[list[Any], Totals]:
    """The outputs, with each long sum that is linear in u, and free of h, read from u's end."""
    size, rows, replaced = len(start[1]), list[Array](), {}
    sums = [k for k in graphs.upstream(outputs, ()) if graphs.operation(k) == "Sum"]
    for total in sums if size >= LONG else ():
        leaves = set(graphs.upstream([total], ()))
        if u not in leaves or h in leaves or (form := _linear_form(total, h, u, start)) is None:
            continue
        shape, equations = form
        places = []
        for equation in equations:
            same = (j for j, row in enumerate(rows) if np.allclose(row, equation, 1e-12, 0))
            if (place := next(same, len(rows))) == len(rows):
                rows.append(equation)
            places.append(size + place)
        piece = u[np.array(places)].reshape(shape).astype(total.dtype)
        replaced[total] = total.type.filter_variable(piece)
    if not 0 < len(rows) <= _MOST:
        return list(outputs), Totals(np.empty((0, size)), np.empty(0))
    matrix = np.array(rows)
    cut = graph_replace(list(outputs), replaced, strict=False)
    return list(cut), Totals(matrix[:, :-1], matrix[:, -1])


def _linear_form(
    total: Any, h: Any, u: Any, start: tuple[Array, Array]
) -> tuple[tuple[int, ...], Array] | None:
    """Its shape, and for each entry the row of A with b appended. None if it is no such sum."""
    direction = total.type()
    try:
        slope = pytensor.grad(pt.sum(total * direction), u, disconnected_inputs="ignore")
    except (TypeError, NotImplementedError):
        return None
    value = staged.function([h, u], total, simplified=False)
    points = start[1] + np.random.default_rng(0).uniform(-1, 1, (2, len(start[1])))
    with np.errstate(all="ignore"):
        if (at_zero := np.array(value(start[0], 0 * start[1]))).size > _MOST:
            return None
        gradient = staged.function([h, u, direction], slope, simplified=False)
        each = np.eye(at_zero.size, dtype=total.dtype).reshape(-1, *at_zero.shape)
        first, second = (np.array([gradient(start[0], x, one) for one in each]) for x in points)
    is_linear = np.isfinite(first).all() and np.allclose(first, second, 1e-10, 0)
    if not is_linear or np.count_nonzero(first, axis=1).min() < LONG - 1:
        return None
    return at_zero.shape, np.column_stack([first, at_zero.ravel()])
