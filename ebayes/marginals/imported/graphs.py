"""What a PyMC model's graph says about its variables. Importing this loads PyMC."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from pymc.printing import str_for_dist, str_for_potential_or_deterministic
from pytensor.raise_op import CheckAndRaise

from ebayes.bayes import compat, staged

Shapes: TypeAlias = Mapping[str, tuple[int, ...]]


def evaluated(expression: Any) -> Any:
    with compat.without_compiler():
        return expression.eval(mode="FAST_COMPILE")


def initial_point(graph: Any) -> dict[str, Any]:
    with compat.without_compiler():
        return dict(graph.initial_point(0))


def operation(variable: Any) -> str:
    """The name of the one that makes it; for one that is applied entry by entry, of its core."""
    if variable.owner is None:
        return ""
    op = variable.owner.op
    is_entrywise = type(op).__name__ == "Elemwise"
    return type(op.scalar_op if is_entrywise else getattr(op, "core_op", op)).__name__


def operands(variable: Any) -> list[Any]:
    """The inputs whose values it takes. A shape takes none, and a check only passes one on."""
    if variable.owner is None or operation(variable) in ("Shape", "Shape_i"):
        return []
    inputs = variable.owner.inputs
    return list(inputs[:1] if isinstance(variable.owner.op, CheckAndRaise) else inputs)


def upstream(
    outputs: Iterable[Any], ends: Collection[Any], inputs: Callable[[Any], list[Any]] = operands
) -> Iterator[Any]:
    """The outputs and all that they are made from, back to any of the `ends`."""
    waiting, seen = list(outputs), set()
    while waiting:
        if (variable := waiting.pop()) not in seen:
            seen.add(variable)
            yield variable
            waiting += [] if variable in ends else inputs(variable)


def sources(graph: Any, outputs: Iterable[Any]) -> set[str]:
    """The free variables that these are made from, without passing through another."""
    free = set(graph.free_RVs)
    ends = free | set(graph.observed_RVs)  # one that is observed stands for its data
    return {variable.name for variable in upstream(outputs, ends) if variable in free}


def parents(graph: Any, variable: Any) -> set[str]:
    return sources(graph, variable.owner.inputs)


def of_hyper(graph: Any, hyper: Sequence[str]) -> list[Any]:
    """The hyperparameters, and the deterministics of them alone."""
    made = [k for k in graph.deterministics if set() < parents(graph, k) <= set(hyper)]
    return [*(graph[name] for name in hyper), *made]


def shapes(graph: Any) -> dict[str, tuple[int, ...]]:
    """Those of the unobserved variables, deterministics among them."""
    variables = [*graph.free_RVs, *graph.deterministics]
    point, outputs = initial_point(graph), graph.replace_rvs_by_values(variables)
    values = staged.function(graph.value_vars, outputs, simplified=False)
    with np.errstate(all="ignore"):
        arrays = values(*(point[value.name] for value in graph.value_vars))
    return {
        variable.name: np.shape(array) for variable, array in zip(variables, arrays, strict=True)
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


def transform_name(graph: Any, name: str) -> str:
    """Empty if the variable has none."""
    transform = graph.rvs_to_transforms[graph[name]]
    return "" if transform is None else str(getattr(transform, "name", "other"))


def is_unbounded(graph: Any, name: str) -> bool:
    """Whether its transform, if any, leaves its scale to the data."""
    return transform_name(graph, name) in ("", "standardized", "zerosum")


def is_standard(variable: Any) -> bool:
    """Whether it is an array about zero with a fixed scale of one, as non-centred effects are."""
    if not variable.ndim or variable.owner.op.name not in ("normal", "ZeroSumNormal"):
        return False
    if variable.owner.op.name != "normal":
        return True
    mean, sd = (evaluated(parameter) for parameter in variable.owner.inputs[-2:])
    return not np.any(mean) and bool(np.all(sd == 1))
