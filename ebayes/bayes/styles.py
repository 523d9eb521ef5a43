"""Two ways to write a twin's priors. Both give one density on one unconstrained space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from ebayes.bayes import transforms
from ebayes.bayes.fields import FieldTransform
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.model import Model
from ebayes.numerics.arrays import Array
from ebayes.numerics.correlations import Lkj


def named(dimension: str) -> str:
    """A dimension's name, prefixed like the variables inside a named model such as a group's."""
    return str(pm.modelcontext(None).name_for(dimension))


def all_named(dims: Sequence[Any]) -> tuple[str, ...] | None:
    return tuple(map(named, dims)) or None


class Style(ABC):
    """Its methods add to the PyMC model that is open."""

    def __init__(self, model: Model, hyperprior: Hyperprior) -> None:
        self.design, self.width, self.hyperprior = model.design, model.rows.width, hyperprior
        self.category = () if model.rows.categories is None else ("category",)

    @abstractmethod
    def number(self, name: str, value: Any) -> Any:
        """One that is part of the model, and not of the data."""

    @abstractmethod
    def coefficients(self) -> Any:
        """Adds `coef`, and gives it in the design's basis."""

    @abstractmethod
    def mean(self) -> Any:
        """Adds `coef`, and gives each unit's prior mean on the link scale."""

    @abstractmethod
    def sd(self, name: str, scale: Any, dims: Sequence[str] = ()) -> Any: ...

    @abstractmethod
    def correlation_root(self, name: str, lkj: Lkj, dims: Sequence[str]) -> Any:
        """Adds the matrix, and gives its Cholesky factor."""

    @abstractmethod
    def noncentered(self, name: str, mean: Any, spread: Any, dims: Sequence[str]) -> Any:
        """Normal values about a mean. `spread` is an sd, or for vectors a Cholesky factor."""

    @abstractmethod
    def autocorrelation(self, name: str, lowest: float) -> Any:
        """Its place between `lowest` and 1 is beta, with the LKJ prior's shape on both sides."""

    @abstractmethod
    def field(
        self, name: str, transform: FieldTransform, inputs: Sequence[Any], dims: Sequence[str]
    ) -> Any:
        """Effects in space or time, given the rows' own sd, their sd, and ρ."""

    def normal(self, name: str, mean: Any, spread: Any, dims: Sequence[str], form: str) -> Any:
        if form == "centered":
            return _normal(name, mean, spread, dims)
        return self.noncentered(name, mean, spread, dims)

    def _half(self, name: str, scale: Any, dims: Sequence[str]) -> Any:
        kind, twin, shape = self.hyperprior.sd_kind, pm.modelcontext(None), all_named(dims)
        if not isinstance(kind, str):
            dist = kind.owner.clone().default_output()
            if shape:
                dist = change_dist_size(dist, len(twin.coords[shape[0]]))
            return twin.register_rv(dist, name, dims=shape)
        if kind == "half-t":
            df = self.number(f"{name}_df", self.hyperprior.sd_df)
            return pm.HalfStudentT(name, nu=df, sigma=scale, dims=shape)
        if kind == "half-normal":
            return pm.HalfNormal(name, scale, dims=shape)
        if kind == "exponential":
            return pm.Exponential(name, scale=scale, dims=shape)
        # Unlike PyMC's own HalfFlat, this starts where the data lie.
        return pm.CustomDist(
            name,
            np.asarray(scale, float),
            logp=lambda x, _: pt.switch(x < 0, -np.inf, pt.zeros_like(x)),
            support_point=lambda rv, size, start: start + pt.zeros(rv.shape),
            class_name="HalfFlat",
            default_transform=pm.distributions.transforms.log,
            dims=shape,
        )


class Textbook(Style):
    """For people. Variables are in the data's units, and transforms scale them for NUTS."""

    def number(self, name: str, value: Any) -> Any:
        return pt.constant(np.asarray(value, getattr(value, "dtype", float)))

    def _coef(self) -> Any:
        hyperprior, dims = self.hyperprior, all_named((*self.category, "term"))
        to_coef = np.kron(np.eye(self.width), self.design.to_coef)
        shape = (self.width, -1) if self.category else (-1,)
        center, root = to_coef @ hyperprior.coef_shift, to_coef @ hyperprior.coef_root
        sd, center = np.linalg.norm(root, axis=1), center.reshape(shape)
        related = (root / sd[:, None]) @ (root.T / sd)
        if not hyperprior.coef_flat and np.allclose(related, np.eye(len(sd)), 0, 1e-12):
            scaled = transforms.Standardized()
            return pm.Normal("coef", center, sd.reshape(shape), dims=dims, default_transform=scaled)
        # PyMC's MvNormal would square the root, and lose the digits of a covariate such as a date.
        transform = transforms.Affine(center, root)
        return pm.CustomDist(
            "coef",
            center,
            logp=lambda x, _: pt.zeros(()) * x.sum() if hyperprior.coef_flat else transform.logp(x),
            random=None if hyperprior.coef_flat else transform.random,
            support_point=lambda rv, size, start: start,
            signature="(k,p)->(k,p)" if self.category else "(p)->(p)",
            class_name="Flat" if hyperprior.coef_flat else "MvNormal",
            default_transform=transform,
            dims=dims,
        )

    def coefficients(self) -> Any:
        return (np.linalg.inv(self.design.to_coef) * self._coef()).sum(axis=1)

    def mean(self) -> Any:
        twin = pm.modelcontext(None)
        if not self.design.size:
            return twin["offset"]
        if named("X") in twin.named_vars:
            return pt.dot(twin["X"], self._coef().T)
        units = twin.dim_lengths[named("unit")]
        return pt.full((units, *[self.width] * len(self.category)), self._coef()[..., 0])

    def sd(self, name: str, scale: Any, dims: Sequence[str] = ()) -> Any:
        return self._half(name, scale, dims)

    def correlation_root(self, name: str, lkj: Lkj, dims: Sequence[str]) -> Any:
        def log_density(matrix: Any, _: Any) -> Any:
            return lkj.log_density(2 * pt.log(pt.diagonal(pt.linalg.cholesky(matrix))).sum())

        def random(eye: Array, rng: Any = None, size: Any = None) -> Array:
            shape = () if size is None else tuple(size)
            return lkj.draw(int(np.prod(shape)), rng).reshape(*shape, *eye.shape[-2:])

        matrix = pm.CustomDist(
            name,
            np.eye(lkj.width),
            logp=log_density,
            random=random,
            support_point=lambda rv, size, eye: eye,
            signature="(k,k)->(k,k)",
            class_name="LKJ",
            default_transform=transforms.PartialCorrelations(lkj),
            dims=all_named(dims),
        )
        return pt.linalg.cholesky(matrix)

    def noncentered(self, name: str, mean: Any, spread: Any, dims: Sequence[str]) -> Any:
        transform = transforms.Standardized() if len(dims) == 1 else transforms.Whitened()
        return _normal(name, mean, spread, dims, default_transform=transform)

    def autocorrelation(self, name: str, lowest: float) -> Any:
        shape, width = self.hyperprior.lkj, 1 - lowest
        place = pm.Beta.dist(shape, shape)
        return pm.CustomDist(
            name,
            logp=lambda x: pm.logp(place, (x - lowest) / width) - np.log(width),
            random=lambda rng, size: lowest + width * rng.beta(shape, shape, size),
            support_point=lambda rv, size: pt.constant(lowest + width / 2, dtype="float64"),
            class_name="Beta",
            default_transform=pm.distributions.transforms.Interval(lowest, 1),
        )

    def field(
        self, name: str, transform: FieldTransform, inputs: Sequence[Any], dims: Sequence[str]
    ) -> Any:
        return pm.CustomDist(
            name,
            *(*inputs, np.zeros((transform.field.size, 1))),
            logp=transform.logp,
            random=transform.random,
            support_point=lambda rv, size, *given: given[-1],
            signature="(),(),(),(n,k)->(n,k)",
            class_name="MarkovField",
            default_transform=transform,
            dims=all_named(dims),
        )


class Reusable(Style):
    """For `sample`. Every number is `pm.Data`, so that one compiled graph serves all data of a
    kind, and the free variables, named `..._raw`, are standardised ones."""

    def number(self, name: str, value: Any) -> Any:
        return pm.Data(name, value)

    def _raw(self) -> Any:
        family = pm.Flat if self.hyperprior.coef_flat else pm.Normal
        return family("coef_raw", dims=all_named((*self.category, "term")))

    def coefficients(self) -> Any:
        change = pm.Data("coef_step", self.hyperprior.coef_root) * self._raw()
        return pm.Data("coef_start", self.hyperprior.coef_shift) + change.sum(axis=1)

    def mean(self) -> Any:
        design, shift, root = self.design, self.hyperprior.coef_shift, self.hyperprior.coef_root
        if not design.size:
            return pm.modelcontext(None)["offset"]
        if not self.category:
            change = pm.Data("mean_step", design.basis @ root) * self._raw()
            return pm.Data("mean_start", design.basis @ shift) + change.sum(axis=1)
        steps = np.array(np.einsum("cacb->cab", root.reshape((self.width, design.size) * 2)))
        change = (pm.Data("coef_step", steps) * self._raw()[:, None, :]).sum(axis=2)
        coef = pm.Data("coef_start", shift.reshape(self.width, -1)) + change
        return pt.dot(pm.Data("basis", design.basis[:: self.width].copy()), coef.T)

    def sd(self, name: str, scale: Any, dims: Sequence[str] = ()) -> Any:
        sd = pm.Data(f"{name}_scale", scale) * self._half(f"{name}_raw", 1, dims)
        return pm.Deterministic(name, sd, dims=all_named(dims))

    def correlation_root(self, name: str, lkj: Lkj, dims: Sequence[str]) -> Any:
        pm.modelcontext(None).add_coord(f"{name}_pair", range(len(lkj.beta)))
        beta = pm.Data(f"{name}_shape", lkj.beta)
        root = lkj.root(pt, pm.Beta(f"{name}_raw", beta, beta, dims=f"{name}_pair"))
        pm.Deterministic(name, (root[:, None] * root).sum(axis=2), dims=all_named(dims))
        return root

    def noncentered(self, name: str, mean: Any, spread: Any, dims: Sequence[str]) -> Any:
        standard = pm.Normal(f"{name}_raw", dims=all_named(dims))
        moved = spread * standard if len(dims) == 1 else (standard[:, None] * spread).sum(axis=2)
        return pm.Deterministic(name, mean + moved, dims=all_named(dims))

    def autocorrelation(self, name: str, lowest: float) -> Any:
        shape = pm.Data(f"{name}_shape", float(self.hyperprior.lkj))
        return pm.Deterministic(name, lowest + (1 - lowest) * pm.Beta(f"{name}_raw", shape, shape))

    def field(
        self, name: str, transform: FieldTransform, inputs: Sequence[Any], dims: Sequence[str]
    ) -> Any:
        pm.modelcontext(None).add_coord(f"{name}_free", range(transform.size))
        raw, inputs = pm.Flat(f"{name}_raw", dims=f"{name}_free"), (*inputs, None)
        effects = transform.backward(raw, *inputs)
        pm.Potential(
            f"{name}_density",
            transform.logp(effects, *inputs) + transform.log_jac_det(raw, *inputs),
        )
        return pm.Deterministic(name, effects, dims=all_named(dims))


def _normal(name: str, mean: Any, spread: Any, dims: Sequence[str], **options: Any) -> Any:
    if len(dims) == 1:
        return pm.Normal(name, mean, spread, dims=all_named(dims), **options)
    return pm.MvNormal(name, mean, chol=spread, dims=all_named(dims), **options)
