"""A model's twin in PyMC, and its compiled form."""

import re
from typing import Any

from ebayes.bayes import compat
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
