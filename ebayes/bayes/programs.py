"""A twin, in the compiled form that nutpie runs."""

import math
from collections.abc import Callable, Hashable
from dataclasses import fields
from functools import partial
from importlib.metadata import version
from threading import Lock
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.replace import graph_replace

from ebayes.bayes import native, store
from ebayes.numerics.arrays import Array

_compiled: dict[str, list[native.Native]] = {}
_ANY_LENGTH = ("unit", "measured", "term", "_level")
"""The ends of the names of those dimensions whose lengths no twin builds into its graph."""


def through_numba(twin: Any, structure: Hashable | None, lasting: bool = False) -> Any:
    """Compiling takes far longer than sampling.

    All numbers enter a twin as data, so one compilation serves every later twin with the same
    variables and `structure`: in this process, and if it is `lasting` in others. Without a
    structure, it is compiled afresh.
    """
    try:
        return _as_native_code(twin, structure, lasting)
    except (ImportError, AttributeError):  # the private names of Numba or nutpie have changed
        return through_c(twin)


def _as_native_code(twin: Any, structure: Hashable | None, lasting: bool) -> Any:
    start, recorded = _start(twin), [*twin.free_RVs, *twin.deterministics]
    lengths = [length for length in twin.dim_lengths.values() if hasattr(length, "get_value")]
    shared = [*twin.data_vars, *lengths]
    fixed = {
        name: len(twin.coords[name])
        for variable in recorded
        for name in twin.named_vars_to_dims.get(variable.name, ())
        if not name.endswith(_ANY_LENGTH)
    }
    variables = [
        (variable.name, variable.dtype, variable.ndim)
        for variable in (*shared, *recorded, *twin.basic_RVs)
    ]
    key = repr(
        (structure, variables, fixed, [variable.owner.op.name for variable in twin.basic_RVs])
    )
    if (functions := _compiled.get(key)) is None:
        if lasting and (parts := store.read(store.path_of(key))):
            functions = [native.loaded(native.Code(*half)) for half in (parts[:3], parts[3:])]
        else:
            functions = _compile(twin, shared, recorded)
            if lasting and all(function.code for function in functions):
                store.write(
                    store.path_of(key), [p for function in functions for p in function.code or ()]
                )
        _compiled.update({} if structure is None else {key: functions})

    table = native.table_of(start, [variable.get_value() for variable in shared])
    origin = np.concatenate([variable.ravel() for variable in start]).astype(float)
    return _from_native(origin, functions, table, recorded)


def _start(twin: Any) -> list[Array]:
    """As `twin.initial_point`, without waiting for a compiler."""
    graphs = make_initial_point_expression(
        free_rvs=twin.free_RVs,
        rvs_to_transforms=twin.rvs_to_transforms,
        initval_strategies=twin.rvs_to_initial_values,
        return_transformed=True,
    )
    return list(pytensor.function([], graphs, mode=pytensor.compile.Mode("py", None))())


def _compile(twin: Any, shared: list[Any], recorded: list[Any]) -> list[native.Native]:
    """The density with its gradient; and the values of the variables."""
    inputs = {variable: variable.type(name=variable.name) for variable in shared}
    logp = pm.pytensorf.rewrite_pregrad(twin.logp())
    slopes = pytensor.grad(logp, twin.value_vars, disconnected_inputs="ignore")
    graphs = {native.DENSITY: [logp, *slopes], native.VALUES: twin.replace_rvs_by_values(recorded)}
    return [
        native.compile_graph(
            twin.value_vars, [*inputs.values()], graph_replace(outputs, inputs, strict=False), entry
        )
        for entry, outputs in graphs.items()
    ]


def _from_native(
    origin: Array, functions: list[native.Native], data: tuple[Any, Any], recorded: list[Any]
) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    (density, values), (table, arrays), count = functions, data, len(origin)
    first = np.empty(values(count, 0, origin, origin, table))
    values(count, len(first), origin, first, table)
    lengths = map(int, first[1:])
    shapes = {"shapes": (1 + sum(variable.ndim for variable in recorded),)}
    shapes |= {
        variable.name: tuple(next(lengths) for _ in range(variable.ndim)) for variable in recorded
    }
    if version("nutpie").startswith("0.16."):  # known to take C functions so, which is faster
        known = {
            "compiled_logp_func": density,
            "compiled_expand_func": values,
            "initial_point_func": partial(_near, origin),
            "user_data": table,
            "shared_data": dict(enumerate(arrays)),
            "n_expanded": len(first),
            "shape_info": (list(shapes), None, list(shapes.values())),
            "dims": {},
            "_n_dim": count,
            "_shapes": shapes,
            "_coords": {},
        }
        return CompiledPyMCModel(**dict.fromkeys(f.name for f in fields(CompiledPyMCModel)) | known)

    def in_python(x: Array, alive: Any = arrays) -> tuple[float, Array]:
        gradient, value = np.zeros(count), np.zeros(1)
        return -np.inf if density(count, x.copy(), gradient, value, table) else value[0], gradient

    def variables(x: Array) -> dict[str, Array]:
        values(count, len(first), x.copy(), expanded := np.full(len(first), np.nan), table)
        parts = np.split(expanded, np.cumsum([*map(math.prod, shapes.values())])[:-1])
        return {
            k: piece.reshape(shape) for (k, shape), piece in zip(shapes.items(), parts, strict=True)
        }

    return called_back(origin, in_python, variables)


def through_c(twin: Any) -> Any:
    """By public means alone. It suits a twin whose work is done by an operation in Python."""
    start, names = twin.initial_point(), [v.name for v in (*twin.free_RVs, *twin.deterministics)]
    outputs = [twin.logp(), twin.dlogp(), *twin.replace_rvs_by_values([twin[n] for n in names])]
    outputs, point = pm.pytensorf.join_nonshared_inputs(start, outputs, twin.value_vars)
    function, recorded = pm.compile([point], outputs[:2]), pm.compile([point], outputs[2:])
    function.trust_input, lock = True, Lock()

    def density(x: Array) -> tuple[float, Array]:
        with lock:  # the chains' threads share the function's storage
            value, gradient = function(np.asarray(x, point.dtype))
        return float(value), np.asarray(gradient, float)

    def expand(x: Array) -> dict[str, Array]:
        with lock:
            values = recorded(np.asarray(x, point.dtype))
        return {
            name: np.asarray(variable, float) for name, variable in zip(names, values, strict=True)
        }

    origin = np.concatenate([start[variable.name].ravel() for variable in twin.value_vars])
    return called_back(origin.astype(float), density, expand)


def called_back(
    origin: Array,
    density: Callable[[Array], tuple[float, Array]],
    variables: Callable[[Array], dict[str, Array]],
) -> Any:
    """From functions of one unconstrained vector, near whose `origin` the chains start.

    They give the log density with its gradient, and the variables that `Twin.priors` reads.
    """
    from nutpie.compiled_pyfunc import from_pyfunc

    first = variables(origin)
    return from_pyfunc(
        len(origin),
        lambda: density,
        lambda *seeds: variables,
        [np.dtype(float)] * len(first),
        [values.shape for values in first.values()],
        list(first),
        make_initial_point_fn=partial(_near, origin),
    )


def _near(origin: Array, seed: int) -> Array:
    return origin + np.random.default_rng(seed).uniform(-1, 1, len(origin))
