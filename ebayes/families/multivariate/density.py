"""The marginal density of many small normal vectors, as one PyTensor operation.

A batched `MvNormal` calls LAPACK for every unit, again for its gradient, and cannot skip missing
cells. This does one compiled pass that returns the gradient with the value.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from ebayes.families.multivariate.compiled import sweep_rows


class VectorDensity(Op):  # type: ignore[misc]
    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        inputs = tuple(pt.as_tensor(value).astype("float64") for value in inputs)
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix(), pt.dtensor3()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for output, values in zip(outputs, sweep_rows(*inputs), strict=True):
            output[0] = values

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        weight, (_, pull, bend) = cotangents[0], outputs
        fixed = [grad_not_implemented(self, i, inputs[i]) for i in (2, 3)]
        return [weight[:, None] * pull, (weight[:, None, None] * bend).sum(axis=0), *fixed]

    L_op = pullback  # its name before PyTensor 3


def _for_numba(op: Any, **kwargs: Any) -> Any:
    return sweep_rows


register_funcify_default_op_cache_key(VectorDensity)(_for_numba)
