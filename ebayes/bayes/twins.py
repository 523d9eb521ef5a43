"""A model's twin in PyMC."""

import re
from typing import Any

from ebayes.bayes import compat
from ebayes.core.errors import InputError, check_choice
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.model import Model, check_model
from ebayes.families.grouped import split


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
