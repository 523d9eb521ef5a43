"""A PyMC model as functions of two flat, unconstrained vectors. Importing this loads PyMC.

`h` holds the hyperparameters, and `u` all other free variables.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from ebayes.bayes import compat
from ebayes.core.imported import Source
from ebayes.data.errors import InputError, listing
from ebayes.marginals.imported import roles
from ebayes.numerics.arrays import Array, Positions

_PLAIN = {"mode": "FAST_COMPILE"}  # for functions too cheap to be worth compiling


class Program:
    def __init__(self, source: Source) -> None:
        self.source, self.graph, graph = source, source.graph, source.graph
        self.hyper = [graph[name] for name in source.hyper]
        self.latent = [variable for variable in graph.free_RVs if variable.name not in source.hyper]
        self.h, self.u = pt.dvector("h"), pt.dvector("u")
        with compat.compiling():
            point = graph.initial_point(0)
        self.pieces: dict[Any, Any] = {}
        self.places: dict[str, Positions] = {}
        """Where each variable is in its vector."""
        starts = []
        for vector, variables in ((self.h, self.hyper), (self.u, self.latent)):
            starts.append(np.empty(0))
            for member in variables:
                value, first = graph.rvs_to_values[member], len(starts[-1])
                shape, starts[-1] = (
                    point[value.name].shape,
                    np.append(starts[-1], point[value.name]),
                )
                piece = vector[first : len(starts[-1])].reshape(shape).astype(value.dtype)
                self.pieces[value] = value.type.filter_variable(piece)
                self.places[member.name] = np.arange(first, len(starts[-1])).reshape(shape)
        self.start, self.latent_start = starts
        self.names = [
            variable.name for variable in self.hyper for _ in range(self.places[variable.name].size)
        ]
        """The variable that each entry of `h` belongs to."""

    def _flat(self, outputs: Sequence[Any]) -> list[Any]:
        return list(clone_replace(list(outputs), self.pieces))

    def _compile(self, inputs: list[Any], outputs: Any, **options: Any) -> Any:
        with compat.compiling():
            function = pm.compile(inputs, outputs, on_unused_input="ignore", **options)
        function.trust_input = True
        return function

    @cached_property
    def _terms(self) -> list[Any]:
        counted = [*self.latent, *self.graph.observed_RVs, *self.graph.potentials]
        return self._flat(self.graph.logp(counted, sum=False))

    @cached_property
    def terms(self) -> Any:
        """The log density of all but the hyperparameters, term by term."""
        return self._compile(
            [self.h, self.u], pt.concatenate([term.ravel() for term in self._terms])
        )

    @cached_property
    def derivatives(self) -> Any:
        """That density, its gradient in u, and its Hessian in u times a third vector."""
        value = pm.pytensorf.rewrite_pregrad(pt.add(0.0, *(term.sum() for term in self._terms)))
        vector, quiet = pt.dvector("vector"), {"disconnected_inputs": "ignore"}
        try:
            gradient = pytensor.grad(value, self.u, **quiet)
            product = pytensor.grad((gradient * vector).sum(), self.u, **quiet)
        except (NullTypeGradError, NotImplementedError) as error:
            names, reason = (
                listing(variable.name for variable in self.latent),
                str(error).strip()[:200],
            )
            raise InputError(
                f"PyTensor has no second derivative of the density in {names}. Write the model "
                f"otherwise, or use eb.sample. It says: {reason}"
            ) from None
        return self._compile([self.h, self.u, vector], [value, gradient, product])

    @cached_property
    def log_prior(self) -> Any:
        """The hyperparameters' log density on their own scale, and their transforms' Jacobian."""
        graph, slope = self.graph, pt.zeros(())
        for variable in self.hyper:
            if (transform := graph.rvs_to_transforms[variable]) is not None:
                slope += transform.log_jac_det(
                    graph.rvs_to_values[variable], *variable.owner.inputs
                ).sum()
        outputs = [graph.logp(self.hyper, jacobian=False), *graph.replace_rvs_by_values([slope])]
        return self._compile([self.h], self._flat(outputs), **_PLAIN)

    @cached_property
    def _of_hyper(self) -> tuple[list[str], Any]:
        graph, hyper = self.graph, set(self.source.hyper)
        made = [
            variable
            for variable in graph.deterministics
            if hyper >= roles.parents(graph, variable) > set()
        ]
        variables = [*self.hyper, *made]
        outputs = self._flat(graph.replace_rvs_by_values(variables))
        return [variable.name for variable in variables], self._compile([self.h], outputs, **_PLAIN)

    def parameters(self, h: Array) -> dict[str, Array]:
        """The hyperparameters, and the deterministics of them alone."""
        names, function = self._of_hyper
        with np.errstate(all="ignore"):
            return {k: np.array(v, float) for k, v in zip(names, function(h), strict=True)}

    @cached_property
    def _of_latent(self) -> tuple[list[str], Any]:
        variables = list(dict.fromkeys([*self.latent, self.graph[self.source.units]]))
        outputs = self._flat(self.graph.replace_rvs_by_values(variables))
        return [variable.name for variable in variables], self._compile([self.h, self.u], outputs)

    def values(self, h: Array, u: Array) -> dict[str, Array]:
        """The other free variables, and the units."""
        names, function = self._of_latent
        return dict(zip(names, function(h, u), strict=True))

    def log_priors(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """Each hyperparameter's log density, at draws of them all on their own scales."""
        inputs = {variable: variable.type() for variable in self.hyper}
        outputs = [
            clone_replace(pm.logp(variable, value, warn_rvs=False).sum(), inputs)
            for variable, value in inputs.items()
        ]
        function = pm.compile(list(inputs.values()), outputs, **_PLAIN)
        rows = zip(*(draws[variable.name] for variable in self.hyper), strict=True)
        return dict(
            zip(self.source.hyper, np.array([function(*row) for row in rows]).T, strict=True)
        )

    def unconstrained(self, values: Mapping[str, Array]) -> Array:
        known, pieces = (
            {
                variable: pt.constant(values[variable.name], dtype=variable.dtype)
                for variable in self.hyper
            },
            [],
        )
        for known_variable, value in known.items():
            if (transform := self.graph.rvs_to_transforms[known_variable]) is not None:
                value = clone_replace(transform.forward(value, *known_variable.owner.inputs), known)
            pieces.append(np.ravel(value.eval(**_PLAIN)))
        return np.concatenate(pieces, dtype=float)

    def transform_names(self) -> list[str]:
        """That of each entry of `h`; empty where it has none."""
        transforms = (self.graph.rvs_to_transforms[self.graph[name]] for name in self.names)
        return ["" if transform is None else str(transform.name) for transform in transforms]


def center(source: Source, values: Mapping[str, Array]) -> Array:
    """What the units would be without their data, with the shared variables at these values."""
    graph, known = source.graph, dict[Any, Any]()
    shared = roles.shared(graph, source.hyper, source.units)
    for variable in graph.free_RVs:
        value = values[variable.name]
        if variable.name not in shared:
            with suppress(NotImplementedError):
                value = clone_replace(support_point(variable), known).eval(**_PLAIN)
        known[variable] = pt.constant(value, dtype=variable.dtype)
    return np.ravel(clone_replace(graph[source.units] + 0.0, known).eval(**_PLAIN))


def replicates(
    source: Source, draws: Any, count: int, at: Positions, rng: np.random.Generator
) -> Array:
    """Some new observations, a row for each of so many draws of the shared variables."""
    graph = source.graph
    inputs = {graph[k]: graph[k].type() for k in roles.shared(graph, source.hyper, source.units)}
    outputs = clone_replace(list(dict.fromkeys(graph.observed_RVs)), inputs)
    options: dict[str, Any] = {
        "random_seed": int(rng.integers(1 << 31)),
        "on_unused_input": "ignore",
    }
    options |= _PLAIN if len(at) < 500 else {}
    with compat.compiling():
        function = pm.compile(list(inputs.values()), outputs, **options)
    given = [
        draws[variable.name].to_numpy().reshape(-1, *draws[variable.name].shape[2:])
        for variable in inputs
    ]
    picks = rng.integers(len(given[0]), size=count)
    rows = (function(*(values[j] for values in given)) for j in picks)
    return np.array([np.concatenate([np.ravel(value) for value in row])[at] for row in rows], float)
