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
        self.latent = [own for own in graph.free_RVs if own.name not in source.hyper]
        self.h, self.u = pt.dvector("h"), pt.dvector("u")
        with compat.compiling():
            point = graph.initial_point(0)
        self.pieces: dict[Any, Any] = {}
        self.places: dict[str, Positions] = {}
        """Where each variable is in its vector."""
        starts = []
        for vector, variables in ((self.h, self.hyper), (self.u, self.latent)):
            starts.append(np.empty(0))
            for own in variables:
                value, first = graph.rvs_to_values[own], len(starts[-1])
                shape, starts[-1] = (
                    point[value.name].shape,
                    np.append(starts[-1], point[value.name]),
                )
                piece = vector[first : len(starts[-1])].reshape(shape).astype(value.dtype)
                self.pieces[value] = value.type.filter_variable(piece)
                self.places[own.name] = np.arange(first, len(starts[-1])).reshape(shape)
        self.start, self.latent_start = starts
        self.names = [own.name for own in self.hyper for _ in range(self.places[own.name].size)]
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
        return self._compile([self.h, self.u], pt.concatenate([own.ravel() for own in self._terms]))

    @cached_property
    def derivatives(self) -> Any:
        """That density, its gradient in u, and its Hessian in u times a third vector."""
        value = pm.pytensorf.rewrite_pregrad(pt.add(0.0, *(own.sum() for own in self._terms)))
        vector, quiet = pt.dvector("vector"), {"disconnected_inputs": "ignore"}
        try:
            gradient = pytensor.grad(value, self.u, **quiet)
            product = pytensor.grad((gradient * vector).sum(), self.u, **quiet)
        except (NullTypeGradError, NotImplementedError) as error:
            names, reason = listing(own.name for own in self.latent), str(error).strip()[:200]
            raise InputError(
                f"PyTensor has no second derivative of the density in {names}. Write the model "
                f"otherwise, or use eb.sample. It says: {reason}"
            ) from None
        return self._compile([self.h, self.u, vector], [value, gradient, product])

    @cached_property
    def log_prior(self) -> Any:
        """The hyperparameters' log density on their own scale, and their transforms' Jacobian."""
        graph, slope = self.graph, pt.zeros(())
        for own in self.hyper:
            if (transform := graph.rvs_to_transforms[own]) is not None:
                slope += transform.log_jac_det(graph.rvs_to_values[own], *own.owner.inputs).sum()
        outputs = [graph.logp(self.hyper, jacobian=False), *graph.replace_rvs_by_values([slope])]
        return self._compile([self.h], self._flat(outputs), **_PLAIN)

    @cached_property
    def _of_hyper(self) -> tuple[list[str], Any]:
        graph, hyper = self.graph, set(self.source.hyper)
        made = [own for own in graph.deterministics if hyper >= roles.parents(graph, own) > set()]
        variables = [*self.hyper, *made]
        outputs = self._flat(graph.replace_rvs_by_values(variables))
        return [own.name for own in variables], self._compile([self.h], outputs, **_PLAIN)

    def parameters(self, h: Array) -> dict[str, Array]:
        """The hyperparameters, and the deterministics of them alone."""
        names, function = self._of_hyper
        with np.errstate(all="ignore"):
            return {k: np.array(v, float) for k, v in zip(names, function(h), strict=True)}

    @cached_property
    def _of_latent(self) -> tuple[list[str], Any]:
        variables = list(dict.fromkeys([*self.latent, self.graph[self.source.units]]))
        outputs = self._flat(self.graph.replace_rvs_by_values(variables))
        return [own.name for own in variables], self._compile([self.h, self.u], outputs)

    def values(self, h: Array, u: Array) -> dict[str, Array]:
        """The other free variables, and the units."""
        names, function = self._of_latent
        return dict(zip(names, function(h, u), strict=True))

    def log_priors(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """Each hyperparameter's log density, at draws of them all on their own scales."""
        inputs = {own: own.type() for own in self.hyper}
        outputs = [
            clone_replace(pm.logp(own, value, warn_rvs=False).sum(), inputs)
            for own, value in inputs.items()
        ]
        function = pm.compile(list(inputs.values()), outputs, **_PLAIN)
        rows = zip(*(draws[own.name] for own in self.hyper), strict=True)
        return dict(
            zip(self.source.hyper, np.array([function(*row) for row in rows]).T, strict=True)
        )

    def unconstrained(self, values: Mapping[str, Array]) -> Array:
        known, found = (
            {own: pt.constant(values[own.name], dtype=own.dtype) for own in self.hyper},
            [],
        )
        for own, value in known.items():
            if (transform := self.graph.rvs_to_transforms[own]) is not None:
                value = clone_replace(transform.forward(value, *own.owner.inputs), known)
            found.append(np.ravel(value.eval(**_PLAIN)))
        return np.concatenate(found, dtype=float)

    def transform_names(self) -> list[str]:
        """That of each entry of `h`; empty where it has none."""
        transforms = (self.graph.rvs_to_transforms[self.graph[name]] for name in self.names)
        return ["" if own is None else str(own.name) for own in transforms]


def center(source: Source, values: Mapping[str, Array]) -> Array:
    """What the units would be without their data, with the shared variables at these values."""
    graph, known = source.graph, dict[Any, Any]()
    shared = roles.shared(graph, source.hyper, source.units)
    for own in graph.free_RVs:
        value = values[own.name]
        if own.name not in shared:
            with suppress(NotImplementedError):
                value = clone_replace(support_point(own), known).eval(**_PLAIN)
        known[own] = pt.constant(value, dtype=own.dtype)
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
    given = [draws[own.name].to_numpy().reshape(-1, *draws[own.name].shape[2:]) for own in inputs]
    picks = rng.integers(len(given[0]), size=count)
    rows = (function(*(values[j] for values in given)) for j in picks)
    return np.array([np.concatenate([np.ravel(own) for own in row])[at] for row in rows], float)
