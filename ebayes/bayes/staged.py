"""A PyTensor graph run by NumPy, which needs no compiler. Importing this loads PyMC.

A model's second derivatives take a minute to compile, where the whole fit takes a second or two.
The operations are grouped by the last input that they depend on, and a call repeats only those
whose inputs have changed. So a Hessian's products with many vectors share one forward pass.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import basic
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import special

from ebayes.bayes import compat

_LARGE = 1_000_000
_FOR_COMPILERS = ["fusion", "inplace", "BlasOpt", "cxx_only", "numba", "add_destroy_handler"]
_FAULTY = ["local_subtensor_merge"]  # it overflows on long vectors, and logs that as an error
_UFUNCS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Second": lambda shaped, values: np.broadcast_arrays(shaped, values)[1],
    "Switch": np.where,
    "Clip": np.clip,
    "Reciprocal": lambda x: 1 / x,
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -0.693, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": lambda x: special.zeta(2, x),
    "PolyGamma": special.polygamma,
}
"""For the entrywise operations that do not name a function of NumPy or SciPy themselves."""


class _Step(NamedTuple):
    function: Callable[..., Any]
    inputs: list[int]
    output: int
    spent: list[int]
    """The places in memory that are not needed after it."""


class NeedsCompiler(Exception):
    """The graph has a loop, which would be slow in Python."""


def function(inputs: Sequence[Any], outputs: Any, simplified: bool = True) -> Any:
    """As `pm.compile`, with `pm.Data` fixed as it is now. The inputs that change most come last.

    One that is called seldom need not be `simplified`, which takes a moment.
    """
    listed = with_fixed_data(outputs if isinstance(outputs, list) else [outputs])
    query = RewriteDatabaseQuery(
        ["fast_run" if simplified else "fast_compile"], None, _FOR_COMPILERS + _FAULTY
    )
    arguments = list(inputs), listed if isinstance(outputs, list) else listed[0]
    options = {"on_unused_input": "ignore", "allow_input_downcast": True}
    with compat.without_compiler():
        plain = pm.compile(*arguments, mode=Mode("py", query), **options)
    try:
        return Staged(plain.maker.fgraph, len(inputs), isinstance(outputs, list))
    except NeedsCompiler:
        with compat.compiling():
            return pm.compile(*arguments, **options) if simplified else plain


def stabilised(expression: Any) -> Any:
    """In the forms that keep their digits, such as softplus, before it is differentiated."""
    with compat.without_compiler():
        return rewrite_graph(expression, ("canonicalize", "stabilize"), exclude=_FAULTY)


def with_fixed_data(outputs: Sequence[Any]) -> list[Any]:
    """Each `pm.Data` becomes a constant, and what follows from large constants is worked out.

    PyTensor would do the latter again for every function, as for the links of a map's matrix.
    """
    data = {
        k: k.type.filter_variable(pt.constant(k.get_value()))
        for k in graph_inputs(outputs)
        if isinstance(k, SharedVariable) and isinstance(k.type, pt.TensorType)
    }
    outputs = list(graph_replace(outputs, data) if data else outputs)
    constants = {k for k in graph_inputs(outputs) if isinstance(k, basic.Constant)}
    large = {constant for constant in constants if np.size(constant.data) > _LARGE}
    if not large:
        return outputs
    wanted: dict[Any, None] = {}
    for node in FunctionGraph(outputs=outputs, clone=False).toposort():
        if not constants.issuperset(node.inputs):
            wanted |= dict.fromkeys(k for k in node.inputs if k in large and k.owner)
            continue
        constants.update(node.outputs)
        large.update(() if large.isdisjoint(node.inputs) else node.outputs)
    tensors = [variable for variable in wanted if isinstance(variable.type, pt.TensorType)]
    try:
        with compat.without_compiler():
            values = Staged(FunctionGraph([pt.dscalar()], tensors), 1, True)(0.0)
    except NeedsCompiler:
        return outputs
    known = (k.type.filter_variable(pt.constant(v)) for k, v in zip(tensors, values, strict=True))
    return list(graph_replace(outputs, dict(zip(tensors, known, strict=True)), strict=False))


class Staged:
    def __init__(self, graph: Any, count: int, is_list: bool) -> None:
        if len(graph.inputs) > count:  # it has a state, such as a random generator's
            raise NeedsCompiler
        self.is_list, self.dtypes = is_list, [variable.dtype for variable in graph.inputs]
        self.memory: list[Any] = [None] * count
        self.places = {variable: place for place, variable in enumerate(graph.inputs)}
        stage_of = {place: place for place in range(count)}
        self.stages: list[list[_Step]] = [[] for _ in range(count)]
        for node in graph.toposort():
            inputs = [self._place(variable) for variable in node.inputs]
            stage = max((stage_of.get(place, 0) for place in inputs), default=0)
            for step in self._steps(node, inputs):
                stage_of[step.output] = stage
                self.stages[stage].append(step)
        self.outputs = [self._place(variable) for variable in graph.outputs]
        needed = {*self.outputs, *range(count)}
        for stage, steps in reversed(list(enumerate(self.stages))):
            for step in reversed(steps):
                step.spent.extend(k for k in set(step.inputs) - needed if stage_of.get(k) == stage)
                needed.update(step.inputs)
        self.ready = 0
        """So many stages hold the results of the inputs in memory."""

    def _place(self, variable: Any) -> int:
        if variable not in self.places:
            self.places[variable] = len(self.memory)
            self.memory.append(variable.data if isinstance(variable, basic.Constant) else None)
        return self.places[variable]

    def _steps(self, node: Any, inputs: list[int]) -> list[_Step]:
        if len(node.outputs) == 1:
            return [_Step(_runner(node), inputs, self._place(node.outputs[0]), [])]
        together = self._place(node)
        return [_Step(_runner(node), inputs, together, [])] + [
            _Step(itemgetter(number), [together], self._place(output), [])
            for number, output in enumerate(node.outputs)
        ]

    def __call__(self, *arguments: Any) -> Any:
        memory = self.memory
        with np.errstate(all="ignore"):
            for stage, argument in enumerate(arguments):
                if stage < self.ready and (argument == memory[stage]).all():
                    continue
                self.ready, memory[stage] = stage, np.array(argument, self.dtypes[stage])
                for run, inputs, output, spent in self.stages[stage]:
                    memory[output] = run(*[memory[place] for place in inputs])
                    for place in spent:
                        memory[place] = None
                self.ready = stage + 1
        results = [np.array(memory[place]) for place in self.outputs]
        return results if self.is_list else results[0]


def _runner(node: Any) -> Callable[..., Any]:
    op, kind = node.op, type(node.op).__name__
    if kind == "Scan":
        raise NeedsCompiler
    if kind == "Elemwise":
        return _entrywise(node)
    if kind == "Sum" and node.inputs[0].dtype == "float64":
        return lambda values: np.asarray(np.add.reduce(values, op.axis))
    if kind == "DimShuffle" and list(op.shuffle) == list(range(node.inputs[0].ndim)):
        return itemgetter((*(None if k == "x" else slice(None) for k in op.new_order), ...))
    if kind == "Subtensor" and all(isinstance(k, basic.Constant) for k in node.inputs[1:]):
        numbers = [int(constant.data) for constant in node.inputs[1:]]
        index = (*indices_from_subtensor(numbers, op.idx_list), ...)
        return lambda values, *numbers: values[index]
    if kind == "SpecifyShape":
        return lambda values, *shape: values
    if kind == "Reshape":
        return lambda values, shape: values.reshape(shape)
    if type(op).perform is Op.perform:
        raise NeedsCompiler
    return partial(_performed, node)


def _performed(node: Any, *inputs: Any) -> Any:
    results: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), results)
    return results[0][0] if len(results) == 1 else [result[0] for result in results]


def _entrywise(node: Any) -> Callable[..., Any]:
    scalar, output = node.op.scalar_op, node.outputs[0]
    name = type(scalar).__name__
    if name in ("Add", "Mul") and len(node.inputs) == 2:
        ufunc: Any = np.add if name == "Add" else np.multiply
    elif name in _UFUNCS:
        ufunc = _UFUNCS[name]
    elif (specification := getattr(scalar, "nfunc_spec", None)) and len(node.outputs) == 1:
        module, _, short = specification[0].rpartition(".")
        ufunc = getattr(special if "special" in module else np, short)
    else:
        raise NeedsCompiler
    dtypes = {variable.dtype for variable in (*node.inputs, output)}
    if dtypes == {"float64"} and output.ndim:
        return ufunc  # type: ignore[no-any-return]
    if output.dtype == "float64" and name not in ("Switch", "PolyGamma"):
        return lambda *inputs: np.asarray(ufunc(*[np.asarray(x, float) for x in inputs]))
    return lambda *inputs: np.asarray(ufunc(*inputs), output.dtype)
