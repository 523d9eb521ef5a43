"""Operations that stand in for PyTensor's own, in a graph that is to become machine code."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor.basic import Alloc

_BEFORE_IN_PLACE = 49.4  # among PyTensor's rewrites, after all that could make use of an `Alloc`


def portable(outputs: Sequence[Any]) -> list[Any]:
    """Without calls to addresses that hold in this process alone."""
    return list(rewrite_graph(list(outputs), include=(), custom_rewrite=in2out(_plain_digamma)))


def quick_mode() -> Any:
    """PyTensor's for Numba, but for what is slow to compile."""
    return get_mode("NUMBA").register((in2out(_filled), _BEFORE_IN_PLACE))


@node_rewriter([pt.psi])  # type: ignore[untyped-decorator]
def _plain_digamma(_: Any, node: Any) -> list[Any]:
    """For x > 0, to 1e-12. PyTensor's own would call SciPy at an address of this process."""
    x = node.inputs[0].astype("float64")
    over = (x + 8) ** -2
    series = 1 / 12 - over * (1 / 120 - over * (1 / 252 - over * (1 / 240 - over / 132)))
    steps = sum((2 * x + 7) / ((x + k) * (x + 7 - k)) for k in range(4))
    return [(pt.log(x + 8) - 0.5 / (x + 8) - over * series - steps).astype(node.outputs[0].dtype)]


class Filled(Op):  # type: ignore[misc]
    """An array of this `kind` with one number throughout, from that and its lengths.

    `Alloc` assigns to a slice, for whose error messages Numba compiles seconds of text handling.
    """

    __props__ = ("kind",)

    def __init__(self, kind: Any) -> None:
        self.kind = kind

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [self.kind()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.full(tuple(inputs[1:]), inputs[0].item(), self.kind.dtype)


@node_rewriter([Alloc])  # type: ignore[untyped-decorator]
def _filled(_: Any, node: Any) -> list[Any] | None:
    value, output = node.inputs[0], node.outputs[0]
    if not (all(value.type.broadcastable) and output.dtype == "float64" and 0 < output.ndim < 3):
        return None
    return [Filled(output.type)(*node.inputs)]


def _vector(value: Any, length: Any) -> Any:
    return np.full(length.item(), value.item(), np.float64)


def _matrix(value: Any, rows: Any, columns: Any) -> Any:
    return np.full((rows.item(), columns.item()), value.item(), np.float64)


_KERNELS = {ndim: numba.njit(fill) for ndim, fill in ((1, _vector), (2, _matrix))}
numba_funcify.register(Filled)(lambda op, **_: _KERNELS[op.kind.ndim])
