"""The vector models in PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from ebayes.bayes import programs
from ebayes.bayes.fast import cholesky_factor, settings_of
from ebayes.bayes.styles import Style, all_named
from ebayes.bayes.twin import Twin, add_data, mean_data
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.priors import Priors
from ebayes.likelihoods.counts import need_whole
from ebayes.likelihoods.vectors import MultiBinomialLikelihood
from ebayes.marginals.vector_normal import fast
from ebayes.marginals.vector_normal.binomial import Vectors
from ebayes.numerics.arrays import Array, matrix_root
from ebayes.numerics.correlations import Lkj, split_covariance
from ebayes.priors.conjugate import VectorPriors


class VectorTwin(Twin[Vectors]):
    """On the scale of the prior, the true values are `theta`; for proportions, `angle`."""

    def __init__(self, marginal: Vectors, hyperprior: Hyperprior) -> None:
        super().__init__(marginal, hyperprior)
        design, normal = self.model.design, marginal.working
        self.cells, self.basis, self.width = normal.cells, normal.basis, normal.width
        self.categories = self.model.rows.category_names()
        self.start = normal.means(Priors.single(hyperprior.coef_shift, 0))[:, 0].T.copy()
        """The prior mean, units × categories, at the centre of the hyperprior."""
        root = hyperprior.coef_root.reshape((self.width, design.size) * 2)
        self.steps = np.array(np.einsum("cacb->cab", root))

    def add_variables(self, form: str, style: Style) -> None:
        model, counts, twin = self.model, self.counts, add_data(self.data())
        dims, square = ("unit", "category"), ("category", "other_category")
        mean, lkj = style.mean(), self._lkj()
        root = style.sd("tau", self.hyperprior.sd_scale, square[:1])[:, None]
        if self.width > 1:
            root = root * style.correlation_root("correlation", lkj, square)
        cov = pm.Deterministic("covariance", pt.dot(root, root.T), dims=all_named(square))
        data = {"observed": twin["observed"], "dims": all_named(dims)}
        if form != "marginal":
            if not model.se[model.informative].all():
                raise model.rows.error(
                    f"An error of zero leaves the {form} form without a density. "
                    "Use form='marginal'."
                )
            name = "angle" if self.are_counts else "theta"
            mean, cov = style.normal(name, mean, root, dims, form), pt.zeros((self.width,) * 2)
            if self.are_counts:
                log_odds = _log_odds(mean, style.number("edge", 0.5 / counts.size.max() ** 0.5))
                pm.Deterministic("theta", pt.sigmoid(log_odds), dims=data["dims"])
                if form == "exact":
                    need_whole(counts, "The exact form")
                    pm.Binomial("y", pt.cast(twin["trials"], "int64"), logit_p=log_odds, **data)
                    return
        floor = style.number("least_variance", self.cells.floor)
        if self.are_counts:
            errors, signature = twin["trials"], "(k),(k,k),(k),(k)->(k)"
            density = {"logp": _log_density_of_angles, "random": _random_counts}
            data["dtype"] = "float64" if counts.fractional.any() else "int64"
        else:
            errors = twin["cov"] if self.cells.noise.ndim == 3 else _diagonal(twin["se"] ** 2)
            density, signature = (
                {"logp": _log_density, "random": _random},
                "(k),(k,k),(k,k),(k)->(k)",
            )
        data["class_name"] = "NormalOnAngles" if self.are_counts else "MvNormal"
        pm.CustomDist("y", mean, cov, errors, floor, signature=signature, **density, **data)

    @property
    def are_counts(self) -> bool:
        return not self.model.likelihood.is_normal

    @property
    def counts(self) -> Any:
        """The likelihood, if it is of those."""
        return self.model.likelihood

    def data(self) -> xr.Dataset:
        """A missing cell has an infinite error, or no trials."""
        counts, cells, dims = self.counts, self.cells, ("unit", "category")
        data = mean_data(self.model).assign_coords(other_category=self.categories)
        if self.are_counts:
            data["trials"] = dims, counts.size.reshape(-1, self.width)
            data["observed"] = dims, counts.count.reshape(-1, self.width)
            return data
        if cells.noise.ndim == 2:
            data["se"] = dims, np.where(cells.seen, cells.noise**0.5, np.inf).T
        else:
            unseen = np.eye(self.width, dtype=bool)[..., None] & ~cells.seen
            data["cov"] = (*dims, "other_category"), np.where(unseen, np.inf, cells.noise).T
        return data.assign(observed=(dims, cells.y.T))

    def _lkj(self) -> Lkj:
        return Lkj([range(self.width)], self.hyperprior.lkj)

    def compiled(self, form: str) -> Any:
        if form != "marginal" or not isinstance(self.hyperprior.sd_kind, str):
            return super().compiled(form)
        return programs.called_back(*self.functions())

    def functions(self) -> tuple[Array, Any, Any]:
        """The marginal form by `fast`: where chains start, the density, and the variables."""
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
            named_values = {"covariance": root @ root.T}
            return (
                named_values | {"coef_raw": x[:split].reshape(width, terms).copy()}
                if terms
                else named_values
            )

        origin = np.zeros(split + width * (width + 1) // 2)
        return origin, lambda x: fast.log_posterior(x, data, settings), variables

    def priors(self, raw: Mapping[str, Array]) -> VectorPriors:
        cov = raw["covariance"]
        return VectorPriors.of(self.hyperprior.coefficients(raw, len(cov)), cov)

    def draw_priors(self, count: int, rng: np.random.Generator) -> VectorPriors:
        raw = self.hyperprior.draw(count, rng, (self.width,))
        cov = self._lkj().draw(count, rng) * raw["tau"][:, None] * raw["tau"][..., None]
        return self.priors(raw | {"covariance": cov})

    def log_prior(self, priors: VectorPriors) -> dict[str, Array]:
        densities, log_det = (
            super().log_prior(priors),
            np.linalg.slogdet(split_covariance(priors.cov)[1])[1],
        )
        return densities | (
            {"correlation": self._lkj().log_density(log_det)} if self.width > 1 else {}
        )

    def true_values(self, theta: xr.DataArray) -> dict[str, xr.DataArray]:
        if not self.are_counts:
            return {"theta": theta}
        return {
            "theta": theta,
            "angle": theta.copy(data=self.model.likelihood.link(theta.to_numpy())),
        }

    def variables(self, priors: VectorPriors) -> xr.Dataset:
        names, dims = self.categories, ("sample", "category", "other_category")
        variables = xr.Dataset({"covariance": (dims, priors.cov)}, dict.fromkeys(dims[1:], names))
        sd, related = split_covariance(priors.cov)
        variables["tau"] = dims[:2], sd
        if self.width > 1:
            variables["correlation"] = dims, related
        if (design := self.model.design).size:
            coef = priors.coef.reshape(len(priors), len(names), -1) @ design.to_coef.T
            variables["coef"] = xr.DataArray(coef, {"term": [*design.names]}, (*dims[:2], "term"))
        return variables

    def monitored(self, priors: VectorPriors) -> dict[str, Array]:
        variables, names = self.variables(priors), self.categories
        return {
            f"coef[{name}, {term}]": variables["coef"].to_numpy()[:, c, a]
            for c, name in enumerate(names)
            for a, term in enumerate(self.model.design.names)
        } | {
            f"covariance[{names[c]}, {names[d]}]": variables["covariance"].to_numpy()[:, c, d]
            for c, d in zip(*np.triu_indices(len(names)), strict=True)
        }


def _diagonal(values: Any) -> Any:
    return pt.switch(pt.eye(values.shape[-1]), values[..., None], 0)


def _log_density(y: Any, mean: Any, cov: Any, noise: Any, floor: Any) -> Any:
    seen = 1.0 * ~pt.isinf(noise.diagonal(axis1=-2, axis2=-1))
    noise = pt.switch(pt.isinf(noise), 0, noise) + _diagonal(floor)
    # PyMC gives the shared covariance a leading axis of length one.
    return VectorDensity()(y - mean, cov[0] if cov.ndim == 3 else cov, noise, seen)[0]


def _log_density_of_angles(y: Any, mean: Any, cov: Any, trials: Any, floor: Any) -> Any:
    """Brier, Zacks and Marlow take these as normal."""
    angle = 2 * pt.arcsin(pt.sqrt((y + 0.5) / (trials + 1)))
    return _log_density(angle, mean, cov, _diagonal(1 / trials), floor)


def _normal_draws(mean: Any, cov: Any, rng: Any, size: Any) -> Any:
    standard = rng.standard_normal((*(mean.shape[:-1] if size is None else size), cov.shape[-1], 1))
    return mean + (matrix_root(cov) @ standard)[..., 0]


def _random(mean: Any, cov: Any, noise: Any, _: Any, rng: Any = None, size: Any = None) -> Any:
    seen = np.isfinite(np.einsum("...cc->...c", noise))
    return seen * _normal_draws(mean, cov + np.where(np.isinf(noise), 0, noise), rng, size)


def _random_counts(mean: Any, cov: Any, n: Any, _: Any, rng: Any = None, size: Any = None) -> Any:
    theta = MultiBinomialLikelihood.inverse_link(_normal_draws(mean, cov, rng, size))
    return MultiBinomialLikelihood.random(rng, n, theta)


def _log_odds(angle: Any, edge: Any) -> Any:
    """Of θ = sin²(η/2), with exponential tails from where under 1/16 event is expected.

    Without them an angle past 0 or π would fold back, and split the posterior in two.
    """
    near = pt.minimum(angle, np.pi - angle)
    log_rare = 2 * pt.log(pt.sin(pt.maximum(near, edge) / 2))
    log_rare += pt.minimum(near - edge, 0) / pt.tan(edge / 2)
    return pt.switch(angle < np.pi / 2, 1, -1) * (log_rare - pt.log1p(-pt.exp(log_rare)))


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
        if isinstance(cotangents[1].type, DisconnectedType):
            return [weight[:, None] * pull, (weight[:, None, None] * bend).sum(axis=0), *fixed]
        # For a second derivative in the residual. The precision is pull·pull′ − 2·bend.
        slopes = ((2 * bend - pull[:, None] * pull[..., None]) * cotangents[1][:, None]).sum(axis=2)
        slopes += 0 if isinstance(weight.type, DisconnectedType) else weight[:, None] * pull
        return [slopes, grad_not_implemented(self, 1, inputs[1]), *fixed]

    L_op = pullback  # its name before PyTensor 3


def _for_numba(op: Any, **kwargs: Any) -> Any:
    return fast.log_densities_by_row


register_funcify_default_op_cache_key(VectorDensity)(_for_numba)
