"""A PyTensor graph as machine code, which can be kept and loaded without the compiler."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph

_C_TYPE = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6)
# The entries are as nutpie calls them. `table` points to the arrays' shapes, then to each array.
# Numba's time to compile a `try` grows steeply with its length, so little stands inside it.
DENSITY = (
    """
def entry(count, x, gradient, value, table):
    shapes = carray(table[0], {lengths}, np.int64)
    arguments = carray(x, count), {arrays}
    try:
        found = function(*arguments)[0]
    except Exception:
        return 1
    value[0] = found[0]
    carray(gradient, count)[:] = found[1:]
    return 0 if np.isfinite(found).all() else 3  # the sampler turns back
""",
    "int64(int64, CPointer(float64), CPointer(float64), CPointer(float64), CPointer(voidptr))",
)
VALUES = (
    """
def entry(count, room, x, out, table):
    shapes = carray(table[0], {lengths}, np.int64)
    arguments = carray(x, count), {arrays}
    try:
        found = function(*arguments)[0]
    except Exception:
        return -1
    if len(found) != room:
        return len(found)
    carray(out, room)[:] = found
    return 0
""",
    "int64(int64, int64, CPointer(float64), CPointer(float64), CPointer(voidptr))",
)


class Code(NamedTuple):
    """The name of its entry, the object code, and what Numba links with it."""

    name: bytes
    machine: bytes
    shared: bytes


class Native(NamedTuple):
    """Without `code`, it holds addresses of this process, and cannot be kept."""

    address: int
    owner: Any
    code: Code | None

    def __call__(self, *arguments: Any) -> int:
        """Of whole numbers and arrays."""
        words = (
            argument.ctypes.data if isinstance(argument, np.ndarray) else argument
            for argument in arguments
        )
        return int(_C_TYPE(self.address)(*words))


def table_of(data: Sequence[Any]) -> tuple[Any, list[Any]]:
    """With the arrays that it points to, which must be kept alive."""
    arrays = [np.array(array, order="C") for array in data]
    arrays.insert(0, np.array([length for array in arrays for length in array.shape], np.int64))
    return np.array([array.ctypes.data for array in arrays], np.uintp), arrays


def compile_graph(inputs: Sequence[Any], output: Any, entry: tuple[str, str]) -> Native:
    """From the vector x and arrays of any size, to one vector."""
    output = rewrite_graph(output, include=(), custom_rewrite=in2out(_plain_digamma))
    function = pm.compile(inputs, [output], mode="NUMBA", on_unused_input="ignore").vm.jit_fn
    arrays, start = [], 0
    for j, graph_input in enumerate(inputs[1:], 1):
        shape, start = (
            "".join(f"shapes[{start + k}], " for k in range(graph_input.ndim)),
            start + graph_input.ndim,
        )
        arrays.append(f"carray(table[{j}], ({shape}), np.dtype('{graph_input.dtype}'))")
    scope: dict[str, Any] = {"function": function, "carray": numba.carray, "np": np}
    exec(entry[0].format(arrays=", ".join(arrays), lengths=start), scope)
    options = {"no_cpython_wrapper": True, "error_model": "numpy"}
    (signature,) = numba.njit(entry[1], **options)(scope["entry"]).overloads.values()
    library, name, code = signature.library, signature.fndesc.llvm_cfunc_wrapper_name, None
    if not library.has_dynamic_globals:
        code = Code(name.encode(), *library.serialize_using_object_code()[2])
    return Native(library.get_pointer_to_function(name), signature, code)


def loaded(code: Code) -> Native:
    """Into a linker of its own, since those of two processes may use one name for two things."""
    from numba.core.codegen import JITCPUCodegen
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    rtsys.initialize(cpu_target.target_context)
    name, codegen = code.name.decode(), JITCPUCodegen("ebayes")
    library = codegen.unserialize_library((name, "object", (code.machine, code.shared)))
    return Native(library.get_pointer_to_function(name), library, code)


@node_rewriter([pt.psi])  # type: ignore[untyped-decorator]
def _plain_digamma(_: Any, node: Any) -> list[Any]:
    """For x > 0, to 1e-12. PyTensor's own would call SciPy at an address of this process."""
    x = node.inputs[0].astype("float64")
    over = (x + 8) ** -2
    series = 1 / 12 - over * (1 / 120 - over * (1 / 252 - over * (1 / 240 - over / 132)))
    steps = sum((2 * x + 7) / ((x + k) * (x + 7 - k)) for k in range(4))
    return [(pt.log(x + 8) - 0.5 / (x + 8) - over * series - steps).astype(node.outputs[0].dtype)]
