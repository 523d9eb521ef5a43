"""A PyMC model as functions of two flat, unconstrained vectors. Importing this loads PyMC.

`h` holds the hyperparameters, and `u` all other free variables. f is the log density of all but
the hyperparameters.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from ebayes.bayes import staged
from ebayes.core.imported import Source
from ebayes.data.errors import InputError, listing
from ebayes.marginals.imported import graphs
from ebayes.marginals.imported.totals import with_totals
from ebayes.numerics.arrays import Array, Positions

_NO_DERIVATIVE = (NullTypeGradError, NotImplementedError)


def _gradient(value: Any, vector: Any) -> Any:
    return pytensor.grad(value, vector, disconnected_inputs="ignore", return_disconnected="zero")


class Program:
    """`integrated` names any hyperparameters of the source that are to be in `u` instead."""

    def __init__(self, source: Source, integrated: Sequence[str] = ()) -> None:
        self.source, self.graph, graph = source, source.graph, source.graph
        self.hyper = [graph[name] for name in source.hyper if name not in integrated]
        self.latent = [variable for variable in graph.free_RVs if variable not in self.hyper]
        self.h, self.u = pt.dvector("h"), pt.dvector("u")
        point = graphs.initial_point(graph)
        self._log_priors: dict[Any, Any] = {}
        self.pieces: dict[Any, Any] = {}
        self.places: dict[str, Positions] = {}
        """Where each variable is in its vector."""
        self.start = self._lay_out(self.h, self.hyper, point)
        own_start = self._lay_out(self.u, self.latent, point)
        self.names = [k.name for k in self.hyper for _ in self.places[k.name]]
        """The variable that each entry of `h` belongs to."""
        self.targets = list(dict.fromkeys([source.units, *source.effects, *integrated]))
        """The variables whose entries get tables."""
        self.reported = list(dict.fromkeys([*(k.name for k in self.latent), *self.targets]))

        potentials = [k for k in graph.potentials if k.name not in (source.priors or ())]
        terms = graph.logp([*self.latent, *graph.observed_RVs, *potentials], sum=False)
        values = graph.replace_rvs_by_values([graph[name] for name in self.reported])
        outputs, self.totals = with_totals(
            self._flat([*terms, *values]), self.h, self.u, (self.start, own_start)
        )
        self._terms = outputs[: len(terms)]
        self._values = dict(zip(self.reported, outputs[len(terms) :], strict=True))
        self.latent_start = self.totals.appended(own_start)
        self.groups = {k.name: self.places[k.name] for k in self.latent if self.places[k.name].size}
        """The entries of `u` by variable."""
        for place in range(len(own_start), len(self.latent_start)):
            self.groups[f"total {place}"] = np.array([place])

    def _lay_out(self, vector: Any, variables: Sequence[Any], point: Mapping[str, Array]) -> Array:
        start = np.empty(0)
        for variable in variables:
            value, first = self.graph.rvs_to_values[variable], len(start)
            start = np.append(start, point[value.name])
            piece = vector[first : len(start)].reshape(point[value.name].shape)
            self.pieces[value] = value.type.filter_variable(piece.astype(value.dtype))
            self.places[variable.name] = np.arange(first, len(start))
        return start

    def _flat(self, outputs: Sequence[Any]) -> list[Any]:
        return staged.with_fixed_data(clone_replace(list(outputs), self.pieces))

    @cached_property
    def terms(self) -> Any:
        """f, term by term."""
        flat = pt.concatenate([term.ravel() for term in self._terms])
        return staged.function([self.h, self.u], flat)

    @cached_property
    def _second_order(self) -> tuple[Any, Any, Any, Any]:
        """f, ∂f/∂u, a vector v, and the slope along it."""
        value = staged.stabilised(pt.add(0.0, *(term.sum() for term in self._terms)))
        gradient, vector = _gradient(value, self.u), pt.dvector("vector")
        return value, gradient, vector, (gradient * vector).sum()

    @cached_property
    def derivatives(self) -> Any:
        """Of h, u and v: f, ∂f/∂u and (∂²f/∂u²)v."""
        try:
            value, gradient, vector, along = self._second_order
            product = _gradient(along, self.u)
        except _NO_DERIVATIVE as error:
            names = listing(variable.name for variable in self.latent)
            raise InputError(
                f"PyTensor has no second derivative of the density in {names}. Write the model "
                f"otherwise, or use eb.sample. It says: {str(error).strip()[:200]}"
            ) from None
        return staged.function([self.h, self.u, vector], [value, gradient, product])

    @cached_property
    def outer_derivatives(self) -> Any:
        """Of h, u and v: ∂f/∂h and (∂²f/∂h∂u)v. None if PyTensor lacks them."""
        value, _, vector, along = self._second_order
        try:
            outputs = [_gradient(value, self.h), _gradient(along, self.h)]
        except _NO_DERIVATIVE:
            return None
        return staged.function([self.h, self.u, vector], outputs)

    @cached_property
    def weighted_slope(self) -> Any:
        """Of h, u and a weight for each term: the slope of their weighted sum in h."""
        weights = pt.dvector("weights")
        flat = staged.stabilised(pt.concatenate([term.ravel() for term in self._terms]))
        return staged.function([self.h, self.u, weights], _gradient((weights * flat).sum(), self.h))

    @cached_property
    def _of_latent(self) -> Any:
        return staged.function([self.h, self.u], list(self._values.values()))

    def values(self, h: Array, u: Array) -> dict[str, Array]:
        """Those of the variables in `u`, and of the targets."""
        return dict(zip(self.reported, self._of_latent(h, u), strict=True))

    @cached_property
    def target_slopes(self) -> Any:
        """Of h, u and v: the slopes of all the targets' entries along v. None if they have none."""
        flat = pt.concatenate([self._values[name].ravel() for name in self.targets])
        # The slope of w′g(u) along v is linear in w, with the wanted slopes as its gradient.
        weights, vector = pt.dvector("weights"), pt.dvector("vector")
        try:
            along = (_gradient((weights * flat).sum(), self.u) * vector).sum()
            slopes = clone_replace(_gradient(along, weights), {weights: pt.zeros(flat.shape, "d")})
        except _NO_DERIVATIVE:
            return None
        return staged.function([self.h, self.u, vector], slopes)

    @cached_property
    def prior_terms(self) -> tuple[list[str], Any]:
        """Names; and of h, each one's log density on its own scale, and its Jacobian."""
        graph = self.graph
        variables = [*self.hyper, *(graph[name] for name in self.source.priors or ())]
        densities = [term.sum() for term in graph.logp(variables, jacobian=False, sum=False)]
        jacobians = [pt.zeros(()) for _ in variables]
        for place, variable in enumerate(self.hyper):
            if (transform := graph.rvs_to_transforms[variable]) is not None:
                value = graph.rvs_to_values[variable]
                jacobians[place] = transform.log_jac_det(value, *variable.owner.inputs).sum()
        parts = [*densities, *graph.replace_rvs_by_values(jacobians)]
        return [variable.name for variable in variables], self._flat(parts)

    def log_prior(self, densities: Sequence[str], jacobians: Sequence[str]) -> Any:
        """Of h: the sum of these variables' log densities and of those ones' Jacobians, and its
        slope."""
        if (key := (tuple(densities), tuple(jacobians))) not in self._log_priors:
            self._log_priors[key] = self._log_prior(*key)
        return self._log_priors[key]

    def _log_prior(self, densities: Sequence[str], jacobians: Sequence[str]) -> Any:
        names, parts = self.prior_terms
        is_counted = [name in chosen for chosen in (densities, jacobians) for name in names]
        total = pt.add(0.0, 0.0, *(k for k, kept in zip(parts, is_counted, strict=True) if kept))
        total = staged.stabilised(total)
        return staged.function([self.h], [total, _gradient(total, self.h)])

    @cached_property
    def _of_hyper(self) -> tuple[list[str], Any]:
        variables = graphs.of_hyper(self.graph, [variable.name for variable in self.hyper])
        outputs = self._flat(self.graph.replace_rvs_by_values(variables))
        names = [variable.name for variable in variables]
        return names, staged.function([self.h], outputs)

    def parameters(self, h: Array) -> dict[str, Array]:
        """The hyperparameters, and the deterministics of them alone."""
        names, function = self._of_hyper
        with np.errstate(all="ignore"):
            return {k: np.array(v, float) for k, v in zip(names, function(h), strict=True)}

    def unconstrained(self, values: Mapping[str, Array]) -> Array:
        known = {k: pt.constant(values[k.name], dtype=k.dtype) for k in self.hyper}
        pieces = []
        for variable, value in known.items():
            if (transform := self.graph.rvs_to_transforms[variable]) is not None:
                value = clone_replace(transform.forward(value, *variable.owner.inputs), known)
            pieces.append(np.ravel(graphs.evaluated(value)))
        return np.concatenate(pieces, dtype=float)

    def transform_names(self) -> list[str]:
        """That of each entry of `h`; empty where it has none."""
        return [graphs.transform_name(self.graph, name) for name in self.names]

    def logarithms(self) -> Any:
        """Whether each entry of `h` is a logarithm or the like, whose scale is one."""
        is_log = np.array([not graphs.is_unbounded(self.graph, k) for k in self.names], bool)
        for variable in self.hyper:
            places, transform = (
                self.places[variable.name],
                graphs.transform_name(self.graph, variable.name),
            )
            if transform == "ordered":  # the first is a location, and the others are log steps
                is_log[places[0]] = False
            elif transform == "cholesky-cov-packed":  # only the diagonal is in logarithms
                rows, columns = np.tril_indices(int(np.sqrt(2 * len(places))))
                is_log[places] = rows == columns
        return is_log
