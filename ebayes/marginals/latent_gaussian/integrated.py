"""Estimates or records with all their effects integrated out, as a PyMC variable."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from ebayes.bayes.styles import named
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics.arrays import Array
from ebayes.priors.levels import PHI, LevelPriors


def add_integrated(
    marginal: LatentGaussian, root: Any, phi: Any, coef: Any, rho: Any, psi: Any, dimension: str
) -> None:
    """`y`, given the Cholesky factor of the effects' covariance, φ, the coefficients, ρ and ψ."""
    model, op = marginal.model, IntegratedEffects(marginal)

    def random(*parameters: Array, rng: Any, size: Any = None) -> Array:
        root, phi, coef, rho, psi, _ = parameters
        shape, width = () if size is None else tuple(size), root.shape[-1]
        count, variances = int(np.prod(shape)), np.zeros((*shape, width + 1, width + 1))
        variances[..., :PHI, :PHI], variances[..., PHI, PHI] = root @ root.swapaxes(-1, -2), phi
        coef, rho, psi = (
            np.broadcast_to(parameter, (*shape, parameter.shape[-1])).reshape(
                count, parameter.shape[-1]
            )
            for parameter in (coef, rho, psi)
        )
        variances = variances.reshape(count, width + 1, -1)
        priors = LevelPriors.of(coef, variances, marginal.records, rho, psi)
        data = marginal.observe(marginal.draw_population(priors, rng), priors, rng)
        return data[:, model.informative].reshape(*shape, -1)

    pm.CustomDist(
        "y",
        *(root, phi, coef, rho, psi, np.zeros(model.informative.sum())),
        logp=lambda y, *parameters: op(*parameters[:-1], y)[0],
        random=random,
        signature="(w,w),(),(p),(r),(q),(n)->(n)",
        class_name="MvNormal",
        observed=pm.modelcontext(None)["observed"],
        dims=named(dimension),
    )


class IntegratedEffects(Op):  # type: ignore[misc]
    """The log density of all the data, with its slopes in the root, φ, coefficients, ρ and ψ."""

    def __init__(self, marginal: LatentGaussian) -> None:
        self.marginal = marginal

    def system_of(self, observed: Array) -> System:
        model = self.marginal.model
        if not np.array_equal(observed, model.observed[model.informative]):  # after `pm.set_data`
            data = model.observed.copy()
            data[model.informative] = observed
            self.marginal = LatentGaussian(model.with_data(data))
        return self.marginal.system

    def make_node(self, *inputs: Any) -> Any:
        inputs = tuple(pt.as_tensor(value).astype("float64") for value in inputs)
        slopes = pt.dmatrix(), pt.dscalar(), pt.dvector(), pt.dvector(), pt.dvector()
        return Apply(self, inputs, [pt.dscalar(), *slopes])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        (root, phi, coef, rho, psi, _), system = inputs, self.system_of(inputs[-1])
        back, start = system.unwhiten[:-1, :-1], np.concatenate([np.zeros(system.count), coef])
        try:
            with np.errstate(all="ignore"):
                mode = Mode(system, back @ root, float(phi), start, rho=rho, psi=psi)
                slopes, shift = mode.laplace(system.count, system.count)
            in_root, in_rho = back.T @ slopes.root, mode.rho_slopes(shift)
            results = mode.value, in_root, slopes.phi, slopes.coef, in_rho, slopes.psi
        except (np.linalg.LinAlgError, ArithmeticError):  # the sampler has strayed, and turns back
            results = -np.inf, 0 * root, 0.0, 0 * coef, 0 * rho, 0 * psi
        for output, values in zip(outputs, results, strict=True):
            output[0] = np.asarray(values)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        slopes = [cotangents[0] * slope for slope in outputs[1:]]
        return [*slopes, grad_not_implemented(self, 5, inputs[5])]

    L_op = pullback  # its name before PyTensor 3
