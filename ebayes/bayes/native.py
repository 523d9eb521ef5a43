"""A PyTensor graph as machine code, which can be kept and loaded without the compiler."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor
from numba.extending import intrinsic

from ebayes.numerics.compiling import helper

_C_TYPE = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6)


class Entry(NamedTuple):
    """A function as nutpie calls it. `table` points to the arrays' shapes, then to each array."""

    arguments: str
    signature: str
    if_failed: int
    """What it returns then."""
    ending: Callable[[list[int]], list[str]]
    """Its last lines, which copy out what was `found`, given the dimensions of each output."""


def _density_lines(ndims: list[int]) -> list[str]:
    """The outputs are the log density, and then its slopes in each variable."""
    return [
        "value[0], out, at = found[0].item(), carray(gradient, count), np.int64(0)",
        *(f"at = put(found[{j}], out, at)" for j in range(1, len(ndims))),
        "is_finite = abs(value[0]) < np.inf",
        "for i in range(count): is_finite &= abs(out[i]) < np.inf",
        "return 0 if is_finite else 3",  # on which the sampler turns back
    ]


def _values_lines(ndims: list[int]) -> list[str]:
    """A zero and the outputs' shapes come before their values. It says if it needs other `room`."""
    lengths = [f"found[{j}].shape[{k}]" for j, ndim in enumerate(ndims) for k in range(ndim)]
    sizes = "".join(f" + found[{j}].size" for j in range(len(ndims)))
    return [
        f"out, at = carray(values, room), np.int64({1 + len(lengths)})",
        f"if at{sizes} != room: return at{sizes}",
        *(f"out[{k}] = {length}" for k, length in enumerate(["0", *lengths])),
        *(f"at = put(found[{j}], out, at)" for j in range(len(ndims))),
        "return 0",
    ]


_FLOATS, _TABLE = "CPointer(float64)", "CPointer(voidptr)"
DENSITY = Entry(
    "count, x, gradient, value, table",
    f"int64(int64, {_FLOATS}, {_FLOATS}, {_FLOATS}, {_TABLE})",
    1,
    _density_lines,
)
VALUES = Entry(
    "count, room, x, values, table",
    f"int64(int64, int64, {_FLOATS}, {_FLOATS}, {_TABLE})",
    -1,
    _values_lines,
)


@helper
def _put(values: Any, out: Any, at: int) -> int:
    """By a loop, since an assignment to a slice takes Numba seconds to compile."""
    for value in values.flat:
        out[at] = value
        at += 1
    return at


@intrinsic  # type: ignore[untyped-decorator]
def _beyond(_: Any, pointer: Any, count: Any) -> tuple[Any, Any]:
    """The pointer to the entry so many further on. Slicing and reshaping are slow to compile."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, count), emit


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


def table_of(variables: Sequence[Any], data: Sequence[Any]) -> tuple[Any, list[Any]]:
    """With the arrays that it points to, which must be kept alive. Of variables it takes shapes."""
    arrays = [np.array(array, order="C") for array in data]
    lengths = [length for array in (*variables, *arrays) for length in array.shape]
    arrays.insert(0, np.array(lengths, np.int64))
    return np.array([array.ctypes.data for array in arrays], np.uintp), arrays


def compile_graph(
    variables: Sequence[Any], data: Sequence[Any], outputs: Sequence[Any], entry: Entry
) -> Native:
    """The `variables` follow each other in the vector x. All arrays may be of any size."""
    from ebayes.bayes import rewrites  # and with it the compiler, which stored code does not need

    inputs, outputs = [*variables, *data], rewrites.portable(outputs)
    # The entry copies the results out, so that the graph need not copy any that is an input.
    inputs = [pytensor.In(variable, borrow=True) for variable in inputs]
    shown = [pytensor.Out(output, borrow=True) for output in outputs]
    with pm.Model(model=None, check_bounds=False):  # the transforms keep every parameter in range
        graph = pm.compile(inputs, shown, mode=rewrites.quick_mode(), on_unused_input="ignore")
    function = graph.vm.jit_fn
    # PyTensor may have wrapped it for its own cache, and Numba would compile all of it twice.
    function = function.py_func.__globals__.get("jitable_func", function)
    lines = [
        *_arguments_lines(variables, data),
        # Numba's time to compile a `try` grows steeply with its length, so little stands inside it.
        "try: found = function(*arguments)",
        f"except: return {entry.if_failed}",
        *entry.ending([output.ndim for output in outputs]),
    ]
    scope: dict[str, Any] = {"function": function, "put": _put, "beyond": _beyond}
    scope |= {"carray": numba.carray, "np": np}
    exec("\n    ".join([f"def entry({entry.arguments}):", *lines]), scope)
    options = {"no_cpython_wrapper": True, "error_model": "numpy"}
    (signature,) = numba.njit(entry.signature, **options)(scope["entry"]).overloads.values()
    library, name, code = signature.library, signature.fndesc.llvm_cfunc_wrapper_name, None
    if not library.has_dynamic_globals:
        code = Code(name.encode(), *library.serialize_using_object_code()[2])
    return Native(library.get_pointer_to_function(name), signature, code)


def _arguments_lines(variables: Sequence[Any], data: Sequence[Any]) -> list[str]:
    """Lines that make the graph's `arguments`, as views of x and of the table's arrays."""
    ndims = [array.ndim for array in (*variables, *data)]
    lines = [f"shapes = carray(table[0], {sum(ndims)}, np.int64)"]
    for j, ndim in enumerate(ndims):
        lengths = [f"shapes[{sum(ndims[:j]) + k}]" for k in range(ndim)]
        shape, size = f"({''.join(f'{n}, ' for n in lengths)})", " * ".join(["1", *lengths])
        if j < len(variables):
            lines.append(f"a{j}, x = carray(x, {shape}), beyond(x, {size})")
        else:
            place, dtype = j - len(variables) + 1, data[j - len(variables)].dtype
            lines.append(f"a{j} = carray(table[{place}], {shape}, np.dtype('{dtype}'))")
    return [*lines, f"arguments = {''.join(f'a{j}, ' for j in range(len(ndims)))}"]


def loaded(code: Code) -> Native:
    """Into a linker of its own, since those of two processes may use one name for two things."""
    from numba.core.codegen import JITCPUCodegen
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    rtsys.initialize(cpu_target.target_context)
    name, codegen = code.name.decode(), JITCPUCodegen("ebayes")
    library = codegen.unserialize_library((name, "object", (code.machine, code.shared)))
    return Native(library.get_pointer_to_function(name), library, code)
