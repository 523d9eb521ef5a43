"""The marginal density of many small normal vectors, as one PyTensor operation.

A batched `MvNormal` calls LAPACK for every unit, again for its gradient, and cannot skip missing
cells. This does one compiled pass that returns the gradient with the value.
"""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from ebayes.core.arrays import Array


def _sweep(residual: Array, cov: Array, noise: Array, seen: Array) -> tuple[Array, Array, Array]:
    """Each unit's log density, and its derivatives in the residual and in the covariance."""
    size, width = residual.shape
    value, pull, bend = np.zeros(size), np.zeros((size, width)), np.zeros((size, width, width))
    total, row = np.empty((width + 1, width + 1)), np.empty(width + 1)
    for i in range(size):
        # Sweeping [[Σ + D, r], [r′, 0]] leaves [[−W, Wr], [r′W, −r′Wr]].
        total[width, width] = 0
        for a in range(width):
            total[width, a] = total[a, width] = residual[i, a] * seen[i, a]
            for b in range(width):
                total[a, b] = (cov[a, b] + noise[i, a, b]) * seen[i, a] * seen[i, b]
        for c in range(width):
            if seen[i, c]:
                inverse = 1 / total[c, c]
                value[i] += np.log(inverse / (2 * np.pi)) / 2
                for a in range(width + 1):
                    row[a] = total[c, a]
                for a in range(width + 1):
                    for b in range(width + 1):
                        total[a, b] -= row[a] * inverse * row[b]
                for a in range(width + 1):
                    total[a, c] = total[c, a] = row[a] * inverse
                total[c, c] = -inverse
        value[i] += total[width, width] / 2
        for a in range(width):
            pull[i, a] = -total[width, a]
            for b in range(width):
                bend[i, a, b] = (total[width, a] * total[width, b] + total[a, b]) / 2
    return value, pull, bend


_compiled = numba.njit(_sweep, cache=True, error_model="numpy")


class VectorDensity(Op):  # type: ignore[misc]
    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        inputs = tuple(pt.as_tensor(value).astype("float64") for value in inputs)
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix(), pt.dtensor3()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for output, values in zip(outputs, _compiled(*inputs), strict=True):
            output[0] = values

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        weight, (_, pull, bend) = cotangents[0], outputs
        fixed = [grad_not_implemented(self, i, inputs[i]) for i in (2, 3)]
        return [weight[:, None] * pull, (weight[:, None, None] * bend).sum(axis=0), *fixed]

    L_op = pullback  # its name before PyTensor 3


def _for_numba(op: Any, **kwargs: Any) -> Any:
    return _compiled


register_funcify_default_op_cache_key(VectorDensity)(_for_numba)
