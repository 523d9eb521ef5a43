"""A model's twin in PyMC."""

import re
from collections.abc import Hashable
from pkgutil import resolve_name
from typing import Any

from ebayes.bayes import compat
from ebayes.core.marginal import Marginal
from ebayes.core.model import Model, check_model, refuse_earlier
from ebayes.core.progress import shows
from ebayes.data.errors import InputError, check_choice
from ebayes.data.rows import split
from ebayes.marginals.registry import join, pairing


@shows("Building the model")
def to_pymc(model: Model, form: str = "marginal", *, hyperprior: Any = "default") -> Any:
    """The equivalent `pymc.Model`, to sample or extend as you like.

    Parameters
    ----------
    model
        With `by=`, each group's variables and dimensions are named `group::name`.
    form
        `marginal` integrates the true values out, and samples best. `noncentered` and `centered`
        keep them as the variable `theta`, and differ only in the scale that NUTS sees it on.
        `MultiBinomial` also has `exact`, which is non-centred
        and uses the binomial likelihood itself.
    hyperprior
        As for `sample`.
    """
    check_model(model, "to_pymc")
    check_choice("form", form, pairing(model).forms)
    if model.rows.groups is None:
        return twin_of(model, hyperprior).build(form)
    compat.load()
    import pymc as pm

    from ebayes.bayes.styles import Textbook

    with compat.in_double_precision(), pm.Model(model=None) as whole:
        for name, at in split(model.rows).items():
            try:
                with pm.Model(name=prefix_of(name)):
                    twin = twin_of(model.take(at), hyperprior)
                    twin.add_variables(form, Textbook(twin.model, twin.hyperprior))
            except InputError as error:
                raise InputError(f"In the group {name}: {error}") from None
    return whole


def prefix_of(group: Hashable) -> str:
    """PyMC gives the slash and the colon meanings of its own."""
    return re.sub("[/:]", "_", str(group)) or "_"


def twin_of(model: Model, hyperprior: Any) -> Any:
    """The model's `bayes.twin.Twin`."""
    return twin_on(join(model), hyperprior)


def twin_on(marginal: Marginal[Any], hyperprior: Any) -> Any:
    refuse_earlier(marginal.model, "Full Bayes")
    scaled = marginal.hyperprior(hyperprior)
    compat.load()
    folder, name = pairing(marginal.model).twin.split(":")
    return resolve_name(f"ebayes.marginals.{folder}.twin:{name}")(marginal, scaled)
