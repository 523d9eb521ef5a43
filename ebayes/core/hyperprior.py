"""Priors on the prior: one description that both quadrature and the PyMC twins read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln

from ebayes.core.priors import Priors
from ebayes.core.quiet import ignoring
from ebayes.data.errors import InputError, check_choice
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal

# Each is a scale family, so that a twin samples a standard variable and multiplies it.
_SD_FORMS = {
    "half-normal": "half-normal(scale)",
    "half-cauchy": "half-cauchy(scale)",
    "half-t": "half-t(df, scale)",
    "exponential": "exponential(mean)",
    "flat": "flat",
}
TREND_SD = 2.0
"""That of the normal hyperprior on each slope of `spread=`, for one sd of its covariate."""
_COEF_FORMS = {"normal": "normal(mean, sd)", "flat": "flat"}


@dataclass(frozen=True)
class Hyperprior:
    """sd² = floor + (sd_scale · s)² with s from `sd_kind`, and b = coef_shift + coef_root · z.

    Here sd is the square root of the prior's spread, b is in the design's basis, and z is
    standard normal unless `coef_flat`.
    """

    sd_kind: Any  # a key of _SD_FORMS, or a PyMC distribution
    sd_scale: float | Array  # for vectors, one for each category
    sd_df: float
    coef_shift: Array
    coef_root: Array
    coef_flat: bool = False
    lkj: float = 1.0  # for vectors, the shape of the correlations' LKJ prior
    floor: float = 0.0  # above zero only where the likelihood is infinite at zero
    notes: tuple[str, ...] = ()

    def coefficients(self, raw: Mapping[str, Array], count: int) -> Array:
        """b, from `count` draws of a twin's free variables."""
        standard = raw["coef_raw"].reshape(count, -1) if "coef_raw" in raw else np.empty((count, 0))
        return self.coef_shift + standard @ self.coef_root.T

    @property
    def sd_flat(self) -> bool:
        return isinstance(self.sd_kind, str) and self.sd_kind == "flat"

    @cached_property
    def coef_precision(self) -> Array:
        inverse = np.linalg.inv(self.coef_root)
        return np.asarray(inverse.T @ inverse * (not self.coef_flat), dtype=float)

    def integrated_coef(self, coef: Array, cov: Any) -> tuple[float, Array, Array]:
        """For a likelihood that is one at `coef`, and normal about it with that covariance.

        Gives the log of its integral over the hyperprior, up to a constant, and the coefficients'
        posterior mean and covariance.
        """
        information, precision = np.linalg.inv(cov), self.coef_precision
        gap, cov = self.coef_shift - coef, np.linalg.inv(information + precision).astype(float)
        move = cov @ precision @ gap
        return float(np.linalg.slogdet(cov)[1] - gap @ information @ move) / 2, coef + move, cov

    def log_density(self, spread: Array) -> Array:
        """The log density of the spread less its floor, up to a constant."""
        return np.asarray(self.log_density_of_sds(np.sqrt(spread)) - np.log(spread) / 2)

    def sds(self, priors: Priors) -> Array:
        """What `log_density_of_sds` takes, a row for each prior."""
        return np.sqrt(np.maximum(priors.variances_of_parts() - self.floor, 0))

    def log_density_of_sds(self, sd: Array) -> Array:
        s, df = sd / self.sd_scale, self.sd_df
        if not isinstance(self.sd_kind, str):
            import pymc as pm

            with ignoring("PyTensor could not link to a BLAS"):
                density = pm.logp(self.sd_kind, s.ravel()).eval().reshape(s.shape)
        elif self.sd_kind == "half-t":
            density = np.log(2 / df**0.5) - betaln(0.5, df / 2) - (df + 1) / 2 * np.log1p(s**2 / df)
        elif self.sd_flat:
            return np.zeros(s.shape)
        else:
            density = -s if self.sd_kind == "exponential" else np.log(2) + log_normal(s**2, 0)
        return np.asarray(density - np.log(self.sd_scale))

    def log_density_of_coef(self, coef: Array, to_coef: Array) -> dict[str, Array]:
        """That of the user's coefficients, under the key `coef` if there are any."""
        if not coef.size:
            return {}
        standard = np.linalg.solve(self.coef_root, (coef - self.coef_shift).T)
        log_det = np.linalg.slogdet(to_coef)[1] * len(standard) / len(to_coef)
        log_det += np.linalg.slogdet(self.coef_root)[1]
        density = log_normal((standard**2).sum(axis=0), 2 * log_det, len(standard))
        return {"coef": density * (not self.coef_flat)}

    def draw(
        self, count: int, rng: np.random.Generator, sds: tuple[int, ...] = ()
    ) -> dict[str, Array]:
        """`coef_raw`, and as `tau` so many sds, if the hyperprior is proper."""
        shape = (count, *sds)
        if not isinstance(self.sd_kind, str):
            import pymc as pm
            from pymc.distributions.shape_utils import change_dist_size

            s = pm.draw(change_dist_size(self.sd_kind, shape), random_seed=rng, mode="FAST_COMPILE")
        elif self.sd_kind == "half-t":
            s = rng.standard_t(self.sd_df, shape)
        else:
            normal = self.sd_kind == "half-normal"
            s = rng.standard_normal(shape) if normal else rng.exponential(1, shape)
        standard = rng.standard_normal((count, len(self.coef_shift)))
        return {
            "tau": self.sd_scale * np.abs(s),
            **({"coef_raw": standard} if standard.size else {}),
        }


def default_df(spare: int) -> float:
    """The default half-t's degrees of freedom, for so many more units than coefficients.

    Its scale is small, since the precise units set it. A very heavy tail keeps the intervals honest
    when those few agree by chance. With under three spare units, the data would not tame that tail.
    """
    return 0.5 if spare >= 3 else 3.0


def read_hyperprior(
    choice: Any,
    to_coef: Array,
    center: Array,
    coef_sd: float | Array,
    sd_scale: float | Array,
    df: float,
    floor: float = 0.0,
) -> Hyperprior:
    """The user's choice; the arguments from `center` to `df` place the default."""
    if isinstance(choice, Hyperprior):
        return choice
    parts = _parts(choice, ("sd", "coef", "correlation") if np.ndim(sd_scale) else ("sd", "coef"))
    sd = parts.get("sd", "default")
    if not isinstance(sd, str):
        if not hasattr(sd, "owner"):
            raise InputError(
                f"`hyperprior=`: the sd is {sd!r}. Give text such as 'half-cauchy(5)', "
                "or a PyMC distribution made with .dist()."
            )
        sd_scale = 1.0
    elif sd == "default":
        sd = "half-t"
    else:
        sd, numbers = _distribution(sd, _SD_FORMS)
        sd_scale = numbers[-1] if numbers else sd_scale
        if sd in ("half-cauchy", "half-t"):
            sd, df = "half-t", numbers[0] if sd == "half-t" else 1.0

    shift, root, kind = center, coef_sd * np.eye(len(center)), parts.get("coef", "default")
    if kind != "default":
        kind, numbers = _distribution(str(kind), _COEF_FORMS)
        if kind == "normal":
            to_basis = np.asarray(np.linalg.inv(to_coef), dtype=float)
            shift, root = to_basis.sum(axis=1) * numbers[0], to_basis * numbers[1]
    (lkj,) = _distribution(str(parts.get("correlation", "lkj(1)")), {"lkj": "lkj(shape)"})[1]
    return Hyperprior(sd, sd_scale, df, shift, root, kind == "flat", lkj, floor)


def _parts(choice: Any, known: tuple[str, ...]) -> Mapping[str, Any]:
    if isinstance(choice, str):
        if "(" not in choice and "=" not in choice and choice not in _SD_FORMS.keys() - {"flat"}:
            name = check_choice("hyperprior", choice, ["default", "flat", *_SD_FORMS.values()])
            return {"sd": name, "coef": name}
        pairs = (part.rpartition("=") for part in choice.split(";") if part.strip())
        choice = {key.strip() or "sd": value.strip() for key, _, value in pairs}
    if not isinstance(choice, Mapping):
        return {"sd": choice}
    for key in choice:
        check_choice("part", key, known, "`hyperprior=`")
    return choice


def _distribution(text: str, forms: Mapping[str, str]) -> tuple[str, list[float]]:
    name, _, inside = text.strip().lower().partition("(")
    form = forms[check_choice("distribution", name.strip(), forms, "`hyperprior=`")]
    try:
        numbers = [float(part) for part in inside.rstrip(")").split(",")] if inside else []
    except ValueError:
        numbers = [np.nan]
    positive = numbers[1:] if form.startswith("normal") else numbers
    wanted = len(re.findall(r"[(,]", form))
    if len(numbers) != wanted or not np.isfinite(numbers).all() or min(positive, default=1) <= 0:
        raise InputError(
            f"`hyperprior=`: cannot read {text!r}. Write it as {form}, with a scale above zero."
        )
    return name.strip(), numbers
