"""Which variables of a PyMC model are hyperparameters, and which hold units."""

from collections.abc import Collection, Iterable, Sequence
from math import prod
from typing import Any

import numpy as np

from ebayes.data.errors import InputError, check_choice, listing
from ebayes.marginals.imported import graphs
from ebayes.marginals.imported.graphs import Shapes, operands, operation, parents, sources

LEAST_EFFECTS = 8
"""A shorter array under a fixed prior is taken for coefficients."""
MOST_ESTIMATED = 30
"""A longer array of coefficients or scales is integrated out, under its prior."""
_FEW = 5
_LINEAR = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Identity", "Cast", "Second"}


class Roles:
    """A root is a free variable whose prior has no random parameter."""

    def __init__(self, graph: Any, shapes: Shapes) -> None:
        self.graph, self.shapes = graph, shapes
        self.parents = {variable.name: parents(graph, variable) for variable in graph.free_RVs}
        self.imputed = {name for name in self.parents if name.endswith("_unobserved")}
        self.scales: dict[str, set[str]] = {}
        """For each array that is multiplied by something random, the variables in that factor."""
        self.weights: set[str] = set()
        """The arrays that a matrix of data multiplies."""
        random, ends = [*graph.free_RVs, *graph.observed_RVs], set(graph.free_RVs)
        outputs = [parameter for variable in random for parameter in variable.owner.inputs]
        for variable in graphs.upstream([*outputs, *graph.potentials], ends):
            self._read_product(variable)

    def size(self, name: str) -> int:
        return prod(self.shapes[name])

    def _read_product(self, product: Any) -> None:
        is_dot = any(word in operation(product) for word in ("Dot", "Einsum"))
        if not is_dot and operation(product) not in ("Mul", "TrueDiv"):
            return
        factors = operands(product)
        for place, factor in enumerate(factors):
            others = sources(self.graph, factors[:place] + factors[place + 1 :]) - self.imputed
            for name in self._linear_arrays(factor):
                if others and name not in others:
                    self.scales.setdefault(name, set()).update(others)
                elif not others and (is_dot or self._is_broadcast(factor, name)):
                    self.weights.add(name)

    def _is_broadcast(self, factor: Any, name: str) -> bool:
        """As β is in (X * β).sum(axis=1)."""
        return operation(factor) == "DimShuffle" and operands(factor)[0].name == name

    def _linear_arrays(self, expression: Any) -> set[str]:
        def linear_operands(variable: Any) -> list[Any]:
            is_entrywise = variable.owner and type(variable.owner.op).__name__ == "Elemwise"
            is_curved = is_entrywise and operation(variable) not in _LINEAR
            return [] if is_curved or "Softmax" in operation(variable) else operands(variable)

        free = set(self.graph.free_RVs)
        ends = free | set(self.graph.observed_RVs)
        reached = graphs.upstream([expression], ends, linear_operands)
        return {k.name for k in reached if k in free and self.size(k.name) > 1}

    def _used(self) -> set[str]:
        """The free variables on which the data depend, at any remove."""
        graph = self.graph
        used = sources(graph, graph.potentials).union(
            *(parents(graph, variable) for variable in graph.observed_RVs)
        )
        for name in reversed(self.parents):
            used |= self.parents[name] if name in used or name in self.imputed else set()
        return used

    def _is_effect(self, root: str) -> bool:
        size, is_parent = self.size(root), any(root in above for above in self.parents.values())
        if size == 1 or "cholesky" in graphs.transform_name(self.graph, root).lower():
            return False
        if not graphs.is_unbounded(self.graph, root) or is_parent:
            return size > MOST_ESTIMATED
        if root in self.scales:
            return True
        return size > MOST_ESTIMATED if root in self.weights else size >= LEAST_EFFECTS

    def hyper(self, units: str | None) -> list[str]:
        """The roots that are not effects, and single scales whose own parents are such roots."""
        used, names = self._used() - self.imputed - {units}, list[str]()
        for name, above in self.parents.items():
            is_scale = self.size(name) == 1 and not graphs.is_unbounded(self.graph, name)
            is_hyper = is_scale and above <= set(names) if above else not self._is_effect(name)
            if is_hyper and name in used:
                names.append(name)
        if not any(self.size(name) > 1 for name in self.parents if name not in names):
            # Something must be integrated out, and the longest array is the likeliest units.
            longest = max(names, key=self.size, default=None)
            names = [name for name in names if name != longest or self.size(name) == 1]
        if not names:  # as in Rasch's model, where the items are estimated and the persons are not
            roots = sorted((k for k in used if not self.parents[k]), key=self.size)
            names = [name for name in self.parents if name in roots[:-1]]
        if not names or len(names) == len(self.parents):
            raise InputError(
                "Empirical Bayes needs hyperparameters, and an array of unobserved values that "
                f"share a prior. Name the former in `hyper=`, from {listing(self.parents)}, or use "
                "pm.sample."
            )
        return names

    def of_data_alone(self, hyper: Sequence[str]) -> list[str]:
        """The hyperparameters that are no part of the effects' prior, and their children."""
        latent = [name for name in self.parents if name not in hyper]
        of_prior = set[str]().union(
            *(self.parents[name] | self.scales.get(name, set()) for name in latent)
        )
        loose = set(hyper) - of_prior
        return [name for name in hyper if name in loose or self.parents[name] & loose]

    def locations(self, hyper: Sequence[str]) -> list[str]:
        """If the hyperparameters are many, the unbounded ones that are no part of any scale."""
        if sum(map(self.size, hyper)) <= _FEW:
            return []
        graph, spreads = self.graph, set[str]().union(*self.scales.values())
        for variable in (*graph.free_RVs, *graph.observed_RVs):
            if variable.name in hyper:
                spreads |= self.parents[variable.name]
            elif variable.owner.op.name in ("normal", "MvNormal", "multivariate_normal"):
                spreads |= sources(graph, variable.owner.inputs[-1:])
            elif variable in graph.free_RVs:
                spreads |= self.parents[variable.name]
        spreads |= {name for name in hyper if not graphs.is_unbounded(graph, name)}
        spreads |= sources(graph, [graph[name] for name in potentials_of_hyper(graph, hyper)])
        return [name for name in hyper if name not in spreads] if spreads & set(hyper) else []

    def candidates(self, hyper: Sequence[str]) -> list[str]:
        """The variables that could hold the units, with the likeliest first."""
        latent = {name for name in self.parents if name not in hyper} - self.imputed
        made = {
            variable.name: above
            for variable in self.graph.deterministics
            if self.shapes[variable.name] and (above := parents(self.graph, variable) & latent)
        }
        # One that is longer than the arrays it is made from belongs to rows, and not to groups.
        of_groups = [k for k in made if self.size(k) <= sum(map(self.size, made[k])) + 1]
        covered = set[str]().union(*(made[name] for name in of_groups))
        arrays = [name for name in self.parents if name in latent and self.shapes[name]]
        named = [name for name in arrays if self.parents[name]] + of_groups
        roots = [k for k in arrays if not self.parents[k] and k not in covered | self.weights]
        curves = [name for name in made if made[name] <= self.weights - covered]
        if len(named) == 1:
            return named + roots + curves
        names = named + roots + (curves if named or curves else list(made)) or arrays
        if not names:
            raise InputError(
                "No unobserved array could hold the units. Name a variable in `units=`, from "
                f"{listing(self.shapes)}."
            )
        steps = set[str]().union(*(self._made_from(name, names) for name in names))
        return sorted(names, key=lambda name: (-self.size(name), name in steps))

    def _made_from(self, name: str, names: Collection[str]) -> set[str]:
        if name in self.parents:
            return set()
        reached = graphs.upstream(operands(self.graph[name]), set(self.graph.free_RVs))
        return {variable.name for variable in reached if variable.name in names}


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


def potentials_of_hyper(graph: Any, hyper: Sequence[str]) -> list[str]:
    """Those that depend on hyperparameters alone, and so may be a prior or a likelihood."""
    return [k.name for k in graph.potentials if set() < sources(graph, [k]) <= set(hyper)]


def check_priors(graph: Any, priors: Iterable[str], hyper: Sequence[str]) -> None:
    for name in priors:
        check_choice("potential", name, [k.name for k in graph.potentials], "`priors=`")
        if latent := sources(graph, [graph[name]]) - set(hyper):
            raise InputError(
                f"The potential {name} depends on {listing(sorted(latent))}, which would be "
                "integrated out, so it is no hyperprior. Leave it out of `priors=`."
            )


def refuse_discrete(graph: Any) -> None:
    for variable in graph.free_RVs:
        if np.dtype(variable.dtype).kind != "f":
            cure = "Sum over it in the model, as pm.Mixture does."
            if variable.name.endswith("_unobserved"):
                cure = "Leave the rows whose counts are missing out of the model."
            raise InputError(
                f"{variable.name} is discrete, and only continuous variables can be integrated "
                f"out. {cure}"
            )


def shared(graph: Any, hyper: Sequence[str], units: Collection[str]) -> list[str]:
    """The variables that a new set of units would share with these: `hyper`, and coefficients."""
    return [
        variable.name
        for variable in graph.free_RVs
        if variable.name in hyper
        or not (parents(graph, variable) or graphs.is_standard(variable) or variable.name in units)
    ]
