"""A model's twin in PyMC, and its compiled form."""

import re
from threading import Lock
from typing import Any

import numpy as np

from ebayes.bayes import compat
from ebayes.core.arrays import Array
from ebayes.core.errors import InputError, check_choice
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.model import Model, check_model
from ebayes.families.grouped import split

_compiled: dict[tuple[Any, ...], Any] = {}


def to_pymc(model: Model, form: str = "marginal", *, hyperprior: Any = "default") -> Any:
    """The equivalent `pymc.Model`, to sample or extend as you like.

    Parameters
    ----------
    model
        With `by=`, each group's variables and dimensions are named `group::name`.
    form
        `marginal` integrates the true values out, and samples best. `noncentered` and `centered`
        keep them as the variable `theta`. `MultiBinomial` also has `exact`, which is non-centred
        and uses the binomial likelihood itself.
    hyperprior
        As for `sample`.
    """
    check_model(model)
    check_choice("form", form, model.forms)
    if model.rows.groups is None:
        return build(model, model.hyperprior(hyperprior), form)
    compat.load()
    import pymc as pm

    with pm.Model(model=None) as whole:
        for name, at in split(model.rows).items():
            try:
                part = model.take(at)
                with pm.Model(name=re.sub("[/:]", "_", str(name)) or "_"):
                    part.twin(part.hyperprior(hyperprior), form)
            except InputError as error:
                raise InputError(f"In the group {name}: {error}") from None
    return whole


def build(model: Model, hyperprior: Hyperprior, form: str) -> Any:
    compat.load()
    import pymc as pm

    with pm.Model(model=None) as twin:
        model.twin(hyperprior, form)
    return twin


def compiled(twin: Any, model: Model, reusable: bool) -> Any:
    """A twin, ready for nutpie.

    Compiling takes far longer than sampling. All numbers enter a twin as data, so one
    compilation serves every later twin with the same variables, in this process.
    """
    import nutpie

    if model.form_to_sample("marginal") == "summed" and compat.keeps_only_c_code():
        return _called_back(twin)
    data = {variable.name: variable.get_value() for variable in twin.data_vars}
    key = (
        type(model),
        model.prior_name,
        tuple(data),
        tuple((rv.name, rv.owner.op.name) for rv in twin.basic_RVs),
        tuple(
            len(twin.coords[dimension])
            for variable in (*twin.free_RVs, *twin.deterministics)
            for dimension in twin.named_vars_to_dims.get(variable.name, ())
        ),
    )
    if reusable and key in _compiled:
        return _compiled[key].with_data(**data)
    program = nutpie.compile_pymc_model(twin, freeze_model=False)
    if reusable:
        _compiled[key] = program
    return program


def _called_back(twin: Any) -> Any:
    """For a twin so cheap that calling it from Python is quicker than compiling with Numba."""
    import pymc as pm
    from nutpie.compiled_pyfunc import from_pyfunc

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
    return from_pyfunc(
        len(origin),
        lambda: density,
        lambda *seeds: expand,
        [np.dtype(float)] * len(names),
        [values.shape for values in evaluate(origin)[2:]],
        names,
        make_initial_point_fn=lambda seed: (
            origin + np.random.default_rng(seed).uniform(-1, 1, len(origin))
        ),
    )
