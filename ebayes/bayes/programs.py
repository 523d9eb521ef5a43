"""A twin, in the compiled form that nutpie runs."""

from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any

import numpy as np

from ebayes.numerics.arrays import Array

_compiled: dict[tuple[Any, ...], Any] = {}


def through_numba(twin: Any, structure: Hashable | None) -> Any:
    """Compiling takes far longer than sampling.

    All numbers enter a twin as data, so one compilation serves every later twin with the same
    variables and `structure`, in this process. Without that, it is compiled afresh.
    """
    import nutpie
    from pytensor.graph.traversal import ancestors

    used = set(ancestors([*twin.basic_RVs, *twin.potentials, *twin.deterministics]))
    used |= set(ancestors([twin.rvs_to_values[rv] for rv in twin.observed_RVs]))
    data = {variable.name: variable.get_value() for variable in twin.data_vars if variable in used}
    key = (
        structure,
        tuple((name, np.asarray(values).dtype) for name, values in data.items()),
        tuple((rv.name, rv.owner.op.name) for rv in twin.basic_RVs),
        tuple(
            len(twin.coords[dimension])
            for variable in (*twin.free_RVs, *twin.deterministics)
            for dimension in twin.named_vars_to_dims.get(variable.name, ())
        ),
    )
    if key in _compiled:
        return _compiled[key].with_data(**data)
    found = nutpie.compile_pymc_model(twin, freeze_model=False)
    if structure is not None:
        _compiled[key] = found
    return found


def through_c(twin: Any) -> Any:
    """For a twin so cheap that calling it from Python is quicker than compiling with Numba."""
    import pymc as pm

    start, names = twin.initial_point(), [v.name for v in (*twin.free_RVs, *twin.deterministics)]
    outputs = [twin.logp(), twin.dlogp(), *twin.replace_rvs_by_values([twin[n] for n in names])]
    outputs, point = pm.pytensorf.join_nonshared_inputs(start, outputs, twin.value_vars)
    function, recorded = pm.compile([point], outputs[:2]), pm.compile([point], outputs[2:])
    function.trust_input, lock = True, Lock()

    def density(x: Array) -> tuple[float, Array]:
        with lock:  # the chains' threads share the function's storage
            value, gradient = function(x)
        return float(value), gradient

    def expand(x: Array) -> dict[str, Array]:
        with lock:
            return dict(zip(names, recorded(x), strict=True))

    origin = np.concatenate([start[variable.name].ravel() for variable in twin.value_vars])
    return called_back(origin, density, expand)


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
        make_initial_point_fn=lambda seed: (
            origin + np.random.default_rng(seed).uniform(-1, 1, len(origin))
        ),
    )
