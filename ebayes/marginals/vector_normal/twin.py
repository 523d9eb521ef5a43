"""The vector models in PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from ebayes.bayes import programs
from ebayes.bayes.fast import cholesky_factor, settings_of
from ebayes.bayes.twin import Twin, correlation_root, named
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.priors import Priors
from ebayes.likelihoods.counts import Counts, need_whole
from ebayes.marginals.vector_normal import fast
from ebayes.marginals.vector_normal.binomial import Vectors, working
from ebayes.numerics.arrays import Array, matrix_root
from ebayes.priors.conjugate import VectorPriors


class VectorTwin(Twin[Vectors]):
    """On the scale of the prior, the true values are `theta`; for proportions, `angle`."""

    def __init__(self, marginal: Vectors, hyperprior: Hyperprior) -> None:
        super().__init__(marginal, hyperprior)
        design, normal = self.model.design, working(marginal)
        self.cells, self.basis, self.width = normal.cells, normal.basis, normal.width
        self.categories = self.model.rows.category_names()
        self.start = normal.means(Priors.single(hyperprior.coef_shift, 0))[:, 0].T.copy()
        """The prior mean, units × categories, at the centre of the hyperprior."""
        root = hyperprior.coef_root.reshape((self.width, design.size) * 2)
        self.steps = np.array(np.einsum("cacb->cab", root))

    def add_variables(self, form: str) -> None:
        model, width, cells, counts = self.model, self.width, self.cells, self.model.likelihood
        dims, other = (named("unit"), named("category")), named("other_category")
        coords = {dims[0]: model.rows.labels[::width].to_numpy()}
        pm.modelcontext(None).add_coords(coords | dict.fromkeys((dims[1], other), self.categories))
        mean = self._mean()
        root = self.prior_sd(dims[1])[:, None] * correlation_root(width, self.hyperprior.lkj)
        cov = pm.Deterministic("covariance", pt.dot(root, root.T), dims=(dims[1], other))

        if form != "marginal":
            name = "angle" if isinstance(counts, Counts) else "theta"
            if form == "centered":
                mean = pm.MvNormal(name, mean, chol=root, dims=dims)
            else:
                standard = pm.Normal("theta_raw", dims=dims)
                mean = pm.Deterministic(name, mean + pt.dot(standard, root.T), dims=dims)
            cov = pt.zeros((width, width))
            if isinstance(counts, Counts):
                _add_probabilities(counts, mean, dims, observe=form == "exact")
        if form == "exact":
            return

        if form != "marginal" and not model.se[model.informative].all():
            raise model.rows.error(
                f"An error of zero leaves the {form} form without a density. Use form='marginal'."
            )
        pm.CustomDist(
            "y",
            mean,
            cov,
            pm.Data("sampling_covariance", cells.floored_noise().T.copy()),
            pm.Data("seen", cells.seen.T.astype(float, order="C")),
            logp=_log_density,
            random=_random,
            signature="(k),(k,k),(k,k),(k)->(k)",
            observed=pm.Data("observed", cells.y.T.copy(), dims=dims),
            dims=dims,
        )

    def _mean(self) -> Any:
        """Each cell's prior mean; also records `coef`."""
        design, hyperprior = self.model.design, self.hyperprior
        width, start = self.width, self.start
        if not design.size:
            return pm.Data("mean_start", start)
        dims = (named("category"), named("term"))
        pm.modelcontext(None).add_coord(dims[1], design.names)
        raw = (pm.Flat if hyperprior.coef_flat else pm.Normal)("coef_raw", dims=dims)
        change = (pm.Data("coef_step", self.steps) * raw[:, None, :]).sum(axis=2)
        coef = pm.Data("coef_start", hyperprior.coef_shift.reshape(width, -1)) + change
        pm.Deterministic(
            "coef", pt.dot(coef, pm.Data("to_coef", design.to_coef.T.copy())), dims=dims
        )
        return pm.Data("mean_start", start) + pt.dot(pm.Data("basis", self.basis.copy()), change.T)

    def compiled(self, form: str) -> Any:
        if form != "marginal" or not isinstance(self.hyperprior.sd_kind, str):
            return super().compiled(form)
        return programs.called_back(*self.functions())

    def functions(self) -> tuple[Array, Any, Any]:
        """The marginal form by `fast`, in `coef_raw`, log `sd_raw` and logit `partial_raw`."""
        hyperprior, width = self.hyperprior, self.width
        terms, cells = self.model.design.size, self.cells
        split, scale = width * terms, np.broadcast_to(hyperprior.sd_scale, width).astype(float)
        basis = np.einsum("na,cab->cbn", self.basis, self.steps)
        centred = cells.y - self.start.T
        arrays = (centred, basis, cells.floored_noise(), cells.seen, scale)
        data: Any = tuple(np.array(values, float, order="C") for values in arrays)
        settings = settings_of(hyperprior)

        def variables(x: Array) -> dict[str, Array]:
            root = cholesky_factor(x[split:], scale)[0]
            found = {"covariance": root @ root.T}
            return found | {"coef_raw": x[:split].reshape(width, terms).copy()} if terms else found

        origin = np.zeros(split + width * (width + 1) // 2)
        return origin, lambda x: fast.log_posterior(x, data, settings), variables

    def priors(self, raw: Mapping[str, Array]) -> VectorPriors:
        cov = raw["covariance"]
        return VectorPriors.of(self.hyperprior.coefficients(raw, len(cov)), cov)

    def variables(self, priors: VectorPriors) -> xr.Dataset:
        names, dims = self.categories, ("sample", "category", "other_category")
        found = xr.Dataset({"covariance": (dims, priors.cov)}, dict.fromkeys(dims[1:], names))
        if (design := self.model.design).size:
            coef = priors.coef.reshape(len(priors), len(names), -1) @ design.to_coef.T
            found["coef"] = xr.DataArray(coef, {"term": [*design.names]}, (*dims[:2], "term"))
        return found

    def monitored(self, priors: VectorPriors) -> dict[str, Array]:
        found, names = self.variables(priors), self.categories
        return {
            f"coef[{name}, {term}]": found["coef"].to_numpy()[:, c, a]
            for c, name in enumerate(names)
            for a, term in enumerate(self.model.design.names)
        } | {
            f"covariance[{names[c]}, {names[d]}]": found["covariance"].to_numpy()[:, c, d]
            for c, d in zip(*np.triu_indices(len(names)), strict=True)
        }


def _log_density(y: Any, mean: Any, cov: Any, noise: Any, seen: Any) -> Any:
    # PyMC gives the shared covariance a leading axis of length one.
    return VectorDensity()(y - mean, cov[0] if cov.ndim == 3 else cov, noise, seen)[0]


def _random(mean: Any, cov: Any, noise: Any, seen: Any, rng: Any = None, size: Any = None) -> Any:
    standard = rng.standard_normal((*(mean.shape[:-1] if size is None else size), cov.shape[-1], 1))
    return seen * (mean + (matrix_root(cov + noise) @ standard)[..., 0])


def _add_probabilities(counts: Counts, angle: Any, dims: Any, observe: bool) -> None:
    """θ = sin²(η/2), with exponential tails from where under 1/16 event is expected.

    Without them an angle past 0 or π would fold back, and split the posterior in two.
    """
    edge = pm.Data("edge", 0.5 / np.sqrt(counts.size.max()))
    near = pt.minimum(angle, np.pi - angle)
    log_rare = 2 * pt.log(pt.sin(pt.maximum(near, edge) / 2))
    log_rare += pt.minimum(near - edge, 0) / pt.tan(edge / 2)
    log_odds = pt.switch(angle < np.pi / 2, 1, -1) * (log_rare - pt.log1p(-pt.exp(log_rare)))
    pm.Deterministic("theta", pt.sigmoid(log_odds), dims=dims)
    if observe:
        need_whole(counts, "The exact form")
        size, count = (
            pm.Data(name, values.astype(np.int64).reshape(-1, counts.rows.width), dims=dims)
            for name, values in (("trials", counts.size), ("observed", counts.count))
        )
        pm.Binomial("y", size, logit_p=log_odds, observed=count, dims=dims)


class VectorDensity(Op):  # type: ignore[misc]
    """The marginal density of many small normal vectors, with its gradient, in one compiled pass.

    A batched `MvNormal` calls LAPACK for every unit, twice, and cannot skip missing cells.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        inputs = tuple(pt.as_tensor(value).astype("float64") for value in inputs)
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix(), pt.dtensor3()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for output, values in zip(outputs, fast.log_densities_by_row(*inputs), strict=True):
            output[0] = values

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        weight, (_, pull, bend) = cotangents[0], outputs
        fixed = [grad_not_implemented(self, i, inputs[i]) for i in (2, 3)]
        return [weight[:, None] * pull, (weight[:, None, None] * bend).sum(axis=0), *fixed]

    L_op = pullback  # its name before PyTensor 3


def _for_numba(op: Any, **kwargs: Any) -> Any:
    return fast.log_densities_by_row


register_funcify_default_op_cache_key(VectorDensity)(_for_numba)
