"""Plain loops in place of PyTensor's commonest operations on arrays, which compile in less time.

Its own serve every shape and layout, through NumPy functions that Numba has to compile first.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum

from ebayes.numerics.arrays import Array
from ebayes.numerics.compiling import helper

Loop = Callable[..., Array]


class ByLoop(Op):  # type: ignore[misc]
    """Another operation, which Numba is to do by this `loop`. Its result is of this `kind`."""

    __props__ = ("op", "loop", "kind")

    def __init__(self, op: Any, loop: Loop, kind: Any) -> None:
        self.op, self.loop, self.kind = op, loop, kind
        self.view_map, self.destroy_map = op.view_map, op.destroy_map

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [self.kind()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        self.op.perform(node, inputs, outputs)


numba_funcify.register(ByLoop)(lambda op, **_: op.loop)


@node_rewriter(None)  # type: ignore[untyped-decorator]
def by_loops(_: Any, node: Any) -> list[Any] | None:
    output, choose = node.outputs[0], _CHOICES.get(type(node.op))
    if choose is None or not output.dtype == node.inputs[0].dtype == "float64":
        return None
    loop = choose(node.op, *node.inputs)
    return None if loop is None else [ByLoop(node.op, loop, output.type)(*node.inputs)]


def _for_filling(_: Any, value: Any, *lengths: Any) -> Loop | None:
    return _FILLS.get(len(lengths)) if all(value.type.broadcastable) else None


def _for_new_axes(op: Any, x: Any) -> Loop | None:
    is_kept = [axis for axis in op.new_order if axis != "x"] == list(range(x.ndim))
    if not is_kept or len(op.new_order) == x.ndim:
        return None
    return _with_new_axes(tuple(axis == "x" for axis in op.new_order))


def _for_sum(op: Any, x: Any) -> Loop | None:
    axes = range(x.ndim) if op.axis is None else sorted(op.axis)
    return _SUMS.get((x.ndim, *axes))


def _for_adding_at(op: Any, x: Any, y: Any, places: Any) -> Loop | None:
    is_plain = x.ndim == y.ndim == 1 and not y.type.broadcastable[0]
    return _add_at if is_plain and op.inplace and not op.set_instead_of_inc else None


@helper
def _vector(value: Array, length: Any) -> Array:
    filled, number = np.empty(length.item()), value.item()
    for i in range(len(filled)):
        filled[i] = number
    return filled


@helper
def _matrix(value: Array, rows: Any, columns: Any) -> Array:
    filled, number = np.empty((rows.item(), columns.item())), value.item()
    for i in range(filled.shape[0]):
        for j in range(filled.shape[1]):
            filled[i, j] = number
    return filled


@cache
def _with_new_axes(is_new: tuple[bool, ...]) -> Loop:
    index = tuple(None if new else slice(None) for new in is_new)

    def expanded(x: Array) -> Array:
        return x[index]

    return helper(expanded)


@helper
def _sum_of_vector(x: Array) -> Array:
    total = 0.0
    for i in range(len(x)):
        total += x[i]
    return np.array(total)


@helper
def _sum_of_matrix(x: Array) -> Array:
    total = 0.0
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            total += x[i, j]
    return np.array(total)


@helper
def _row_sums(x: Array) -> Array:
    sums = np.empty(x.shape[0])
    for i in range(x.shape[0]):
        total = 0.0
        for j in range(x.shape[1]):
            total += x[i, j]
        sums[i] = total
    return sums


@helper
def _column_sums(x: Array) -> Array:
    sums = np.empty(x.shape[1])
    for j in range(x.shape[1]):
        sums[j] = 0.0
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            sums[j] += x[i, j]
    return sums


@helper
def _last_axis_sums(x: Array) -> Array:
    sums = np.empty(x.shape[:2])
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            total = 0.0
            for k in range(x.shape[2]):
                total += x[i, j, k]
            sums[i, j] = total
    return sums


@helper
def _add_at(x: Array, y: Array, places: Any) -> Array:
    for i in range(len(places)):
        x[places[i]] += y[i]
    return x


_FILLS: dict[int, Loop] = {1: _vector, 2: _matrix}
_SUMS: dict[tuple[int, ...], Loop] = {  # by the number of axes, and then those that are summed
    (1, 0): _sum_of_vector,
    (2, 0, 1): _sum_of_matrix,
    (2, 1): _row_sums,
    (2, 0): _column_sums,
    (3, 2): _last_axis_sums,
}
_CHOICES: dict[type, Callable[..., Loop | None]] = {
    Alloc: _for_filling,
    DimShuffle: _for_new_axes,
    Sum: _for_sum,
}
if hasattr(subtensor, "AdvancedIncSubtensor1"):  # which PyTensor 3 does without
    _CHOICES[subtensor.AdvancedIncSubtensor1] = _for_adding_at
