"""From a twin's variables to values of about unit size, which is what NUTS moves in.

`inputs` are those of the variable itself, and end with its parameters.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from ebayes.numerics.arrays import Array
from ebayes.numerics.correlations import Lkj
from ebayes.numerics.densities import log_normal


class Standardized(Transform):  # type: ignore[misc]
    """A normal value, as its distance from the mean in sds."""

    name, ndim_supp = "standardized", 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)


class Whitened(Transform):  # type: ignore[misc]
    """The same for normal vectors that share a covariance."""

    name, ndim_supp = "standardized", 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.linalg.solve_triangular(_root(inputs), (value - inputs[-2]).T, lower=True).T

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + pt.dot(value, _root(inputs).T)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.diagonal(_root(inputs))).sum() + pt.zeros_like(value[:, 0])


def _root(inputs: Any) -> Any:
    cov = inputs[-1]  # PyMC gives it a leading axis of length one
    return pt.linalg.cholesky(cov[0] if cov.ndim == 3 else cov)


class Affine(Transform):  # type: ignore[misc]
    """center + root · z, for a whole array at once; with its distribution if z is standard."""

    name = "standardized"

    def __init__(self, center: Array, root: Array) -> None:
        self.center, self.root, self.inverse = center, root, np.linalg.inv(root)
        self.ndim_supp, self.log_det = center.ndim, np.linalg.slogdet(root)[1]

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (self.inverse * (value - self.center).ravel()).sum(axis=1).reshape(self.center.shape)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.center + (self.root * value.ravel()).sum(axis=1).reshape(self.center.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.constant(self.log_det, dtype="float64")

    def logp(self, value: Any) -> Any:
        return log_normal((self.forward(value) ** 2).sum(), 2 * self.log_det, self.center.size)

    def random(self, center: Array, rng: Any = None, size: Any = None) -> Array:
        shape = () if size is None else tuple(size)
        moved = rng.standard_normal((*shape, self.center.size)) @ self.root.T
        return np.asarray(center + moved.reshape(*shape, *self.center.shape))


class PartialCorrelations(Transform):  # type: ignore[misc]
    """A correlation matrix, as the logits of its partial correlations."""

    name, ndim_supp = "partial", 2

    def __init__(self, lkj: Lkj) -> None:
        self.lkj = lkj

    def forward(self, value: Any, *inputs: Any) -> Any:
        share = self.lkj.share(pt, pt.linalg.cholesky(value))
        return pt.log(share) - pt.log1p(-share)

    def backward(self, value: Any, *inputs: Any) -> Any:
        root = self.lkj.root(pt, pt.sigmoid(value))
        return pt.dot(root, root.T)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        log_rest = np.log(4) - pt.softplus(value) - pt.softplus(-value)
        return ((self.lkj.beta - self.lkj.shape + 1) * log_rest - np.log(2)).sum()
