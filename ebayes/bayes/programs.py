"""A twin, in the compiled form that nutpie runs."""

from threading import Lock
from typing import Any

import numpy as np

from ebayes.bayes import compat
from ebayes.bayes.twins import build
from ebayes.core.arrays import Array
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.model import Model
from ebayes.core.target import Target

_compiled: dict[tuple[Any, ...], Any] = {}


def program(model: Model, hyperprior: Hyperprior, form: str) -> Any:
    compat.load()
    if (target := model.compiled_twin(hyperprior, form)) is not None:
        return _called_back(target)
    form = model.form_to_sample(form)
    twin = build(model, hyperprior, form)
    if form == "summed" and compat.keeps_only_c_code():
        return _called_back(_through_c(twin))
    return _through_numba(twin, model, reusable=isinstance(hyperprior.sd_kind, str))


def _through_numba(twin: Any, model: Model, reusable: bool) -> Any:
    """Compiling takes far longer than sampling.

    All numbers enter a twin as data, so one compilation serves every later twin with the same
    variables, in this process.
    """
    import nutpie

    data = {variable.name: variable.get_value() for variable in twin.data_vars}
    key = (
        type(model),
        model.prior_name,
        tuple((name, np.asarray(values).dtype) for name, values in data.items()),
        tuple((rv.name, rv.owner.op.name) for rv in twin.basic_RVs),
        tuple(
            len(twin.coords[dimension])
            for variable in (*twin.free_RVs, *twin.deterministics)
            for dimension in twin.named_vars_to_dims.get(variable.name, ())
        ),
    )
    if reusable and key in _compiled:
        return _compiled[key].with_data(**data)
    found = nutpie.compile_pymc_model(twin, freeze_model=False)
    if reusable:
        _compiled[key] = found
    return found


def _through_c(twin: Any) -> Target:
    """For a twin so cheap that calling it from Python is quicker than compiling with Numba."""
    import pymc as pm

    start, names = twin.initial_point(), [rv.name for rv in twin.free_RVs]
    outputs = [twin.logp(), twin.dlogp(), *twin.replace_rvs_by_values(twin.free_RVs)]
    outputs, point = pm.pytensorf.join_nonshared_inputs(start, outputs, twin.value_vars)
    function, lock = pm.compile([point], outputs), Lock()
    function.trust_input = True

    def evaluate(x: Array) -> list[Array]:
        with lock:  # the chains' threads share the function's storage
            return list(function(x))

    def density(x: Array) -> tuple[float, Array]:
        value, gradient, *_ = evaluate(x)
        return float(value), gradient

    def expand(x: Array) -> dict[str, Array]:
        return dict(zip(names, evaluate(x)[2:], strict=True))

    origin = np.concatenate([start[variable.name].ravel() for variable in twin.value_vars])
    return Target(origin, density, expand)


def _called_back(target: Target) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    origin, first = target.origin, target.variables(target.origin)
    return from_pyfunc(
        len(origin),
        lambda: target.density,
        lambda *seeds: target.variables,
        [np.dtype(float)] * len(first),
        [values.shape for values in first.values()],
        list(first),
        make_initial_point_fn=lambda seed: (
            origin + np.random.default_rng(seed).uniform(-1, 1, len(origin))
        ),
    )
