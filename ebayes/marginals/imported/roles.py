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
    return {
        ancestor.name for ancestor in ancestors(variable.owner.inputs, free) if ancestor in free
    }


def shapes(graph: Any) -> dict[str, tuple[int, ...]]:
    """Those of the unobserved variables, deterministics among them."""
    variables = [*graph.free_RVs, *graph.deterministics]
    lengths = graph.compile_fn(
        graph.replace_rvs_by_values(variables),
        inputs=graph.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )(graph.initial_point(0))
    return {
        variable.name: np.shape(shape) for variable, shape in zip(variables, lengths, strict=True)
    }


def equations(graph: Any) -> dict[str, str]:
    printers = [
        (graph.free_RVs, str_for_dist),
        (graph.deterministics, str_for_potential_or_deterministic),
        (graph.observed_RVs, str_for_dist),
        (graph.potentials, partial(str_for_potential_or_deterministic, dist_name="Potential")),
    ]
    return {
        variable.name: printer(variable)
        for variables, printer in printers
        for variable in variables
    }


def is_standard(variable: Any) -> bool:
    """Whether it is an array about zero with a fixed scale of one, as non-centred effects are."""
    if not variable.ndim or variable.owner.op.name not in ("normal", "ZeroSumNormal"):
        return False
    if variable.owner.op.name != "normal":
        return True
    mean, sd = (parameter.eval(mode="FAST_COMPILE") for parameter in variable.owner.inputs[-2:])
    return not np.any(mean) and bool(np.all(sd == 1))


def find_hyper(graph: Any, sizes: Shapes, units: str | None) -> list[str]:
    of_free, of_others = (
        set().union(*(parents(graph, variable) for variable in variables))
        for variables in (graph.free_RVs, graph.deterministics)
    )
    roots = [
        variable
        for variable in graph.free_RVs
        if not parents(graph, variable) and variable.name != units
    ]
    names = [variable.name for variable in roots if variable.name in of_free | of_others]
    # An array that only deterministics use may be coefficients, or effects that are not centred.
    arrays = [name for name in names if name not in of_free and np.prod(sizes[name]) > 1]
    effects = [k for k in arrays if is_standard(graph[k]) and sizes[k] == sizes.get(units or k)]
    names = [name for name in names if name not in effects]
    if unclear := [name for name in arrays if name not in effects]:
        raise InputError(
            f"It is not clear whether {listing(unclear)} should be estimated or integrated out. "
            f"Name the variables to estimate in `hyper=`, from {listing(names)}."
        )
    if not names or len(names) == len(graph.free_RVs):
        raise InputError(
            "It is not clear which variables are the hyperparameters. Name them in `hyper=`, from "
            f"{listing(variable.name for variable in graph.free_RVs)}."
        )
    return names


def find_units(graph: Any, sizes: Shapes, hyper: Sequence[str]) -> str:
    latent = [variable for variable in graph.free_RVs if variable.name not in hyper]
    candidates = [
        variable.name
        for variable in latent
        if parents(graph, variable) or not is_standard(variable)
    ]
    candidates += [
        variable.name for variable in graph.deterministics if parents(graph, variable) - set(hyper)
    ]
    if len(candidates := [name for name in candidates if sizes[name]]) != 1:
        raise InputError(
            f"It is not clear which variable holds the units. Name one in `units=`, from "
            f"{listing(candidates or sizes)}."
        )
    return str(candidates[0])


def check_hyper(graph: Any, hyper: Sequence[str]) -> None:
    if not hyper:
        raise InputError("`hyper=` is empty. Name the variables to estimate.")
    for name in hyper:
        check_choice(
            "free variable", name, [variable.name for variable in graph.free_RVs], "`hyper=`"
        )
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
    latent = [free_variable for free_variable in graph.free_RVs if free_variable.name not in hyper]
    used = [*latent, *graph.observed_RVs]
    parameters = [parameter for variable in used for parameter in variable.owner.inputs]
    names = {unit: unit.name for unit in latent}
    values = {graph.rvs_to_values[unit]: unit.name for unit in latent}
    kinked = [
        *(unit.name for unit in latent if unit.owner.op.name in ("triangular", "interpolated")),
        *_passing_through(
            _CORNERS, [graph.logp([*used, *graph.potentials], jacobian=False)], values
        ),
        *_passing_through(_CORNERS | _STEPS, parameters, names),
    ]
    if kinked:
        raise InputError(
            f"The density has a kink in {kinked[0]}, as from a Laplace distribution, an absolute "
            "value or a maximum, so Laplace's method does not apply. Use a smooth form, such as "
            "pm.StudentT or a softplus."
        )


def _passing_through(
    kinds: set[str], outputs: Iterable[Any], names: Mapping[Any, str]
) -> list[str]:
    """The named variables whose values reach the outputs through an operation of these kinds."""
    passing = []
    for variable in ancestors(outputs, names):
        op = None if variable in names or variable.owner is None else variable.owner.op
        if kinds & {type(op).__name__, type(getattr(op, "scalar_op", None)).__name__}:
            shapes_only = [ancestor for ancestor in ancestors([variable]) if _is_shape(ancestor)]
            passing += [
                names[ancestor]
                for ancestor in ancestors([variable], [*names, *shapes_only])
                if ancestor in names
            ]
    return passing


def _is_shape(variable: Any) -> bool:
    return variable.owner is not None and type(variable.owner.op).__name__ in ("Shape", "Shape_i")


def shared(graph: Any, hyper: Sequence[str], units: str) -> list[str]:
    """The variables that a new set of units would share with these: `hyper`, and coefficients."""
    return [
        variable.name
        for variable in graph.free_RVs
        if variable.name in hyper
        or not (parents(graph, variable) or is_standard(variable) or variable.name == units)
    ]
