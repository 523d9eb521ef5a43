"""What a PyMC model's graph says about its variables. Importing this loads PyMC."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from pymc.printing import str_for_dist, str_for_potential_or_deterministic
from pytensor.graph.traversal import ancestors

from ebayes.data.errors import InputError, check_choice, listing

Shapes: TypeAlias = Mapping[str, tuple[int, ...]]
_CORNERS = {"Abs", "Sign"}
_STEPS = {"Maximum", "Minimum", "Clip", "Floor", "Ceil", "Trunc", "RoundHalfToEven", "Max", "Min"}
_STEPS |= {"RoundHalfAwayFromZero", "ScalarMaximum", "ScalarMinimum", "LT", "LE", "GT", "GE"}


def parents(graph: Any, variable: Any) -> set[str]:
    """The free variables that it depends on without passing through another."""
    free = set(graph.free_RVs)
    return {own.name for own in ancestors(variable.owner.inputs, free) if own in free}


def shapes(graph: Any) -> dict[str, tuple[int, ...]]:
    """Those of the unobserved variables, deterministics among them."""
    variables = [*graph.free_RVs, *graph.deterministics]
    found = graph.compile_fn(
        graph.replace_rvs_by_values(variables),
        inputs=graph.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )(graph.initial_point(0))
    return {variable.name: np.shape(own) for variable, own in zip(variables, found, strict=True)}


def equations(graph: Any) -> dict[str, str]:
    printers = [
        (graph.free_RVs, str_for_dist),
        (graph.deterministics, str_for_potential_or_deterministic),
        (graph.observed_RVs, str_for_dist),
        (graph.potentials, partial(str_for_potential_or_deterministic, dist_name="Potential")),
    ]
    return {own.name: printer(own) for variables, printer in printers for own in variables}


def is_standard(variable: Any) -> bool:
    """Whether it is an array about zero with a fixed scale of one, as non-centred effects are."""
    if not variable.ndim or variable.owner.op.name not in ("normal", "ZeroSumNormal"):
        return False
    if variable.owner.op.name != "normal":
        return True
    mean, sd = (own.eval(mode="FAST_COMPILE") for own in variable.owner.inputs[-2:])
    return not np.any(mean) and bool(np.all(sd == 1))


def find_hyper(graph: Any, sizes: Shapes, units: str | None) -> list[str]:
    of_free, of_others = (
        set().union(*(parents(graph, own) for own in variables))
        for variables in (graph.free_RVs, graph.deterministics)
    )
    roots = [own for own in graph.free_RVs if not parents(graph, own) and own.name != units]
    found = [own.name for own in roots if own.name in of_free | of_others]
    # An array that only deterministics use may be coefficients, or effects that are not centred.
    arrays = [name for name in found if name not in of_free and np.prod(sizes[name]) > 1]
    effects = [k for k in arrays if is_standard(graph[k]) and sizes[k] == sizes.get(units or k)]
    found = [name for name in found if name not in effects]
    if unclear := [name for name in arrays if name not in effects]:
        raise InputError(
            f"It is not clear whether {listing(unclear)} should be estimated or integrated out. "
            f"Name the variables to estimate in `hyper=`, from {listing(found)}."
        )
    if not found or len(found) == len(graph.free_RVs):
        raise InputError(
            "It is not clear which variables are the hyperparameters. Name them in `hyper=`, from "
            f"{listing(own.name for own in graph.free_RVs)}."
        )
    return found


def find_units(graph: Any, sizes: Shapes, hyper: Sequence[str]) -> str:
    latent = [own for own in graph.free_RVs if own.name not in hyper]
    found = [own.name for own in latent if parents(graph, own) or not is_standard(own)]
    found += [own.name for own in graph.deterministics if parents(graph, own) - set(hyper)]
    if len(found := [name for name in found if sizes[name]]) != 1:
        raise InputError(
            f"It is not clear which variable holds the units. Name one in `units=`, from "
            f"{listing(found or sizes)}."
        )
    return str(found[0])


def check_hyper(graph: Any, hyper: Sequence[str]) -> None:
    if not hyper:
        raise InputError("`hyper=` is empty. Name the variables to estimate.")
    for name in hyper:
        check_choice("free variable", name, [own.name for own in graph.free_RVs], "`hyper=`")
        if above := parents(graph, graph[name]) - set(hyper):
            raise InputError(
                f"The prior of {name} depends on {listing(sorted(above))}, which would be "
                "integrated out. Put both in `hyper=`, or neither."
            )


def refuse_discrete(graph: Any) -> None:
    for variable in graph.free_RVs:
        if np.dtype(variable.dtype).kind != "f":
            raise InputError(
                f"{variable.name} is discrete, and only continuous variables can be integrated "
                "out. Sum over it in the model, as pm.Mixture does."
            )


def refuse_kinks(graph: Any, hyper: Sequence[str]) -> None:
    """The densities' own bounds and branches are smooth where they count, so only corners do."""
    latent = [own for own in graph.free_RVs if own.name not in hyper]
    used = [*latent, *graph.observed_RVs]
    parameters = [own for variable in used for own in variable.owner.inputs]
    names = {own: own.name for own in latent}
    values = {graph.rvs_to_values[own]: own.name for own in latent}
    found = [
        *(own.name for own in latent if own.owner.op.name in ("triangular", "interpolated")),
        *_passing_through(
            _CORNERS, [graph.logp([*used, *graph.potentials], jacobian=False)], values
        ),
        *_passing_through(_CORNERS | _STEPS, parameters, names),
    ]
    if found:
        raise InputError(
            f"The density has a kink in {found[0]}, as from a Laplace distribution, an absolute "
            "value or a maximum, so Laplace's method does not apply. Use a smooth form, such as "
            "pm.StudentT or a softplus."
        )


def _passing_through(
    kinds: set[str], outputs: Iterable[Any], names: Mapping[Any, str]
) -> list[str]:
    """The named variables whose values reach the outputs through an operation of these kinds."""
    found = []
    for variable in ancestors(outputs, names):
        op = None if variable in names or variable.owner is None else variable.owner.op
        if kinds & {type(op).__name__, type(getattr(op, "scalar_op", None)).__name__}:
            shapes_only = [own for own in ancestors([variable]) if _is_shape(own)]
            found += [
                names[own] for own in ancestors([variable], [*names, *shapes_only]) if own in names
            ]
    return found


def _is_shape(variable: Any) -> bool:
    return variable.owner is not None and type(variable.owner.op).__name__ in ("Shape", "Shape_i")


def shared(graph: Any, hyper: Sequence[str], units: str) -> list[str]:
    """The variables that a new set of units would share with these: `hyper`, and coefficients."""
    return [
        own.name
        for own in graph.free_RVs
        if own.name in hyper or not (parents(graph, own) or is_standard(own) or own.name == units)
    ]
