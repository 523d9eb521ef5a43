"""Priors on the prior: one description that both quadrature and the PyMC twins read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebayes.data.errors import InputError, check_choice
from ebayes.numerics.arrays import Array

# Each is a scale family, so that a twin samples a standard variable and multiplies it.
_SD_FORMS = {
    "half-normal": "half-normal(scale)",
    "half-cauchy": "half-cauchy(scale)",
    "half-t": "half-t(df, scale)",
    "exponential": "exponential(mean)",
    "flat": "flat",
}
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

    @property
    def coef_precision(self) -> Array:
        inverse = np.linalg.inv(self.coef_root)
        return np.asarray(inverse.T @ inverse * (not self.coef_flat), dtype=float)

    def log_density(self, spread: Array) -> Array:
        """The log density of the spread less its floor, up to a constant."""
        s = np.sqrt(spread) / self.sd_scale
        if not isinstance(self.sd_kind, str):
            import pymc as pm

            density = pm.logp(self.sd_kind, s.ravel()).eval().reshape(s.shape)
        elif self.sd_kind == "half-t":
            density = -(self.sd_df + 1) / 2 * np.log1p(s**2 / self.sd_df)
        else:
            density = {"half-normal": -(s**2) / 2, "exponential": -s, "flat": 0 * s}[self.sd_kind]
        return np.asarray(density - np.log(s))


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
