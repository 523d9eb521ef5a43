"""The vector models in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ebayes.core.arrays import matrix_root
from ebayes.core.hyperprior import Hyperprior
from ebayes.families import twin
from ebayes.families.counts.checks import need_whole
from ebayes.families.multivariate.binomial import MultiBinomial
from ebayes.families.multivariate.density import VectorDensity
from ebayes.families.multivariate.model import Vectors


def build(model: Vectors, hyperprior: Hyperprior, form: str) -> None:
    """On the scale of the prior, the true values are `theta`; for proportions, `angle`."""
    width, cells = model.rows.width, model.working.cells
    dims, other = (twin.named("unit"), twin.named("category")), twin.named("other_category")
    coords = {dims[0]: model.rows.labels[::width].to_numpy()}
    pm.modelcontext(None).add_coords(coords | dict.fromkeys((dims[1], other), model.categories))
    mean = _mean(model, hyperprior)
    root = twin.prior_sd(hyperprior, dims[1])[:, None] * _correlation_root(width, hyperprior.lkj)
    cov = pm.Deterministic("covariance", pt.dot(root, root.T), dims=(dims[1], other))

    if form != "marginal":
        name = "angle" if isinstance(model, MultiBinomial) else "theta"
        if form == "centered":
            mean = pm.MvNormal(name, mean, chol=root, dims=dims)
        else:
            standard = pm.Normal("theta_raw", dims=dims)
            mean = pm.Deterministic(name, mean + pt.dot(standard, root.T), dims=dims)
        cov = pt.zeros((width, width))
        if isinstance(model, MultiBinomial):
            _add_probabilities(model, mean, dims, observe=form == "exact")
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


def _log_density(y: Any, mean: Any, cov: Any, noise: Any, seen: Any) -> Any:
    # PyMC gives the shared covariance a leading axis of length one.
    return VectorDensity()(y - mean, cov[0] if cov.ndim == 3 else cov, noise, seen)[0]


def _random(mean: Any, cov: Any, noise: Any, seen: Any, rng: Any = None, size: Any = None) -> Any:
    standard = rng.standard_normal((*(mean.shape[:-1] if size is None else size), cov.shape[-1], 1))
    return seen * (mean + (matrix_root(cov + noise) @ standard)[..., 0])


def _mean(model: Vectors, hyperprior: Hyperprior) -> Any:
    """Each cell's prior mean; also records `coef`."""
    design, width, start = model.design, model.rows.width, model.mean_start(hyperprior)
    if not design.size:
        return pm.Data("mean_start", start)
    dims = (twin.named("category"), twin.named("term"))
    pm.modelcontext(None).add_coord(dims[1], design.names)
    raw = (pm.Flat if hyperprior.coef_flat else pm.Normal)("coef_raw", dims=dims)
    change = (pm.Data("coef_step", model.coef_steps(hyperprior)) * raw[:, None, :]).sum(axis=2)
    coef = pm.Data("coef_start", hyperprior.coef_shift.reshape(width, -1)) + change
    pm.Deterministic("coef", pt.dot(coef, pm.Data("to_coef", design.to_coef.T.copy())), dims=dims)
    return pm.Data("mean_start", start) + pt.dot(
        pm.Data("basis", model.unit_basis.copy()), change.T
    )


def _correlation_root(width: int, shape: float) -> Any:
    """The Cholesky factor of an LKJ correlation matrix, from its partial correlations.

    These are independent betas (Lewandowski, Kurowicka and Joe 2009), which sample well even when
    the matrix is nearly singular.
    """
    if width == 1:
        return np.ones((1, 1))
    row, column = np.tril_indices(width, -1)
    pm.modelcontext(None).add_coord(twin.named("pair"), range(len(row)))
    beta = pm.Data("lkj_shape", shape + (width - 2 - column) / 2)
    share = pm.Beta("partial_raw", beta, beta, dims=twin.named("pair"))
    # Sums with constant matrices put each pair in its place, and compile faster than indexing.
    place, later = np.zeros((2, len(row), width, width))
    place[np.arange(len(row)), row, column] = 1
    later[np.arange(len(row)), row] = np.arange(width) > column[:, None]
    partial = ((2 * share - 1)[:, None, None] * place).sum(axis=0) + np.eye(width)
    log_rest = (pt.log(share) + pt.log1p(-share) + np.log(4)) / 2
    return partial * pt.exp((log_rest[:, None, None] * later).sum(axis=0))


def _add_probabilities(model: MultiBinomial, angle: Any, dims: Any, observe: bool) -> None:
    """θ = sin²(η/2), with exponential tails from where under 1/16 event is expected.

    Without them an angle past 0 or π would fold back, and split the posterior in two.
    """
    edge = pm.Data("edge", 0.5 / np.sqrt(model.size.max()))
    near = pt.minimum(angle, np.pi - angle)
    log_rare = 2 * pt.log(pt.sin(pt.maximum(near, edge) / 2))
    log_rare += pt.minimum(near - edge, 0) / pt.tan(edge / 2)
    log_odds = pt.switch(angle < np.pi / 2, 1, -1) * (log_rare - pt.log1p(-pt.exp(log_rare)))
    pm.Deterministic("theta", pt.sigmoid(log_odds), dims=dims)
    if observe:
        need_whole(model, "The exact form")
        size, count = (
            pm.Data(name, values.astype(np.int64).reshape(-1, model.rows.width), dims=dims)
            for name, values in (("trials", model.size), ("observed", model.count))
        )
        pm.Binomial("y", size, logit_p=log_odds, observed=count, dims=dims)
