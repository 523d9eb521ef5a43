"""A family's distribution as a model changes it: by another link, truncation, or extra zeros.

A row's true value θ is always its expected raw value, after those changes. `given` holds the values
of the auxiliary parameters: the family's shapes, and then the logit of an extra zero.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from ebayes.core.links import CHANGES, LINKS, Scale, scale_of
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import NUMPY

GIVEN = "auxiliary {}"
"""The columns in which a fit's rows keep those values."""
_FARTHEST = 60.0  # no θ that a float can hold needs an η beyond this, on a logit or a log
_GRID = 30_001  # a table of so many means is quicker than solving for more
_REDRAWS, _LARGEST_WALK = 30, 100_000


class Response:
    def __init__(self, family: Any) -> None:
        """`family` is a `Likelihood`, whose options say what is changed."""
        self.family, options = family, family.options
        self.link_name: str = options.get("link") or family.link_name
        self.change = CHANGES.get((self.link_name, family.link_name))
        self.truncated, self.has_zeros = bool(options.get("truncated")), "zero" in options
        self.is_hurdle = self.has_zeros and (self.truncated or not family.is_discrete)
        """Whether every zero is an extra one."""
        self.is_bent = self.truncated or self.has_zeros or family.is_latent
        """Whether θ is something other than the inverse link of η."""
        self.is_changed = self.is_bent or self.change is not None
        self.is_bounded = family.link_name != "identity" and self.link_name in ("identity", "log")
        self.is_bounded &= self.change is not None
        """Whether some values of η are off the support."""

    @cached_property
    def known(self) -> list[Array]:
        """`given`, as it was fitted; or before that, as the search begins."""
        family = self.family
        first = [value for block in family.shapes for value in block.by_row(np.zeros(block.size))]
        first += [-np.ones(1)] * self.has_zeros
        return [family.rows.columns.get(GIVEN.format(k), value) for k, value in enumerate(first)]

    @cached_property
    def scale(self) -> Scale:
        """One on which θ is nearly linear in η, and which is the same for all rows and priors."""
        low, high = self.family.support
        if self.is_bent:
            is_above_one = self.truncated and not self.has_zeros and high == np.inf
            return scale_of(1.0 if is_above_one else low, high)
        return Scale(self.link, self.inverse_link, (low, high))

    def link(self, theta: Array) -> Array:
        link = self.family.link if self.change is None else LINKS[self.link_name].forward
        return np.asarray(link(theta))

    def inverse_link(self, eta: Array) -> Array:
        if self.change is None:
            return np.asarray(self.family.inverse_link(eta))
        low, high = self.family.support
        return np.clip(LINKS[self.link_name].inverse(eta), low + 1e-100, high - 1e-15)

    def _shapes(self, given: Sequence[Any]) -> Sequence[Any]:
        return given[: len(given) - self.has_zeros]

    def without_zeros(self, given: Sequence[Any]) -> list[Any]:
        """The same values, but with no chance of an extra zero."""
        return [*self._shapes(given), *[-np.inf] * self.has_zeros]

    def _plain(self, xp: Any, y: Any, size: Any, eta: Any, given: Sequence[Any]) -> Any:
        eta = eta if self.change is None else self.change(xp, eta)
        return self.family.log_density(xp, y, size, eta, *self._shapes(given))

    def log_density(self, xp: Any, y: Any, size: Any, eta: Any, given: Sequence[Any]) -> Any:
        is_zero = xp.eq(y, 0) if self.has_zeros else 0
        if self.is_hurdle:  # any possible value stands in for a zero, and is then multiplied away
            y = y + is_zero * (1.0 if self.family.is_discrete else 0.5)
        value = self._plain(xp, y, size, eta, given)
        if self.truncated:
            value = value - xp.log(-xp.expm1(self._plain(xp, 0.0, size, eta, given)))
        if not self.has_zeros:
            return value
        # A zero has the chance π + (1 − π)·p(0), with p(0) = 0 past a hurdle, and π = expit(odds).
        odds = given[-1]
        lift = odds - value if self.is_hurdle else xp.softplus(odds - value)
        return value + is_zero * lift - xp.softplus(odds)

    def _kept(self, xp: Any, size: Any, eta: Any, given: Sequence[Any]) -> Any:
        """What truncation and extra zeros multiply the chance of each other value by."""
        kept = xp.sigmoid(-given[-1]) if self.has_zeros else 1
        return kept / -xp.expm1(self._plain(xp, 0.0, size, eta, given)) if self.truncated else kept

    def mean(self, xp: Any, size: Any, eta: Any, given: Sequence[Any]) -> Any:
        if self.family.is_latent:
            return self.family.moments(xp, size, eta, *given)[0]
        if xp is NUMPY:
            return self.inverse_link(eta) * self._kept(xp, size, eta, given)
        return LINKS[self.link_name].symbolic_inverse(xp, eta) * self._kept(xp, size, eta, given)

    def variance(self, size: Array, eta: Array, given: Sequence[Array]) -> Array:
        """That of each raw value."""
        family, theta = self.family, self.inverse_link(eta)
        if family.moments is not None:
            theta, variance = family.moments(NUMPY, size, theta, *self._shapes(given))
        else:
            noise = family.noise_parameter
            variance = family.sampling_variance(theta) * (noise.phi(size) if noise else 1 / size)
        kept = self._kept(NUMPY, size, eta, given)
        return np.asarray(np.maximum(kept * (variance + theta**2 * (1 - kept)), 1e-300))

    def information(self, size: Array, eta: Array, given: Sequence[Array]) -> Array:
        """What the mean and the variance alone tell of η, as in quasi-likelihood."""
        step = 1e-6 * np.fmax(np.abs(eta), 1e-3)
        up, down = (self.mean(NUMPY, size, eta + side * step, given) for side in (1, -1))
        return np.asarray(((up - down) / (2 * step)) ** 2 / self.variance(size, eta, given))

    def predictor(self, size: Array, theta: Array, given: Sequence[Array]) -> Array:
        """The η that has this mean."""
        if not (self.truncated or self.family.is_latent):
            # A normal raw value can be below zero, which no mean is under a log link.
            least = 1e-300 if self.link_name == "log" else -np.inf
            most = self.family.support[1] - 1e-12
            return self.link(np.clip(theta / self._kept(NUMPY, size, 0, given), least, most))
        is_alike = all(np.ptp(values) == 0 for values in (size, *given))
        if is_alike and np.size(theta) > _GRID and self.link_name != "identity":
            eta = np.linspace(-_FARTHEST, _FARTHEST, _GRID)
            size, *given = (np.ravel(values)[:1] for values in (size, *given))
            with np.errstate(all="ignore"):
                means = np.fmax.accumulate(np.nan_to_num(self.mean(NUMPY, size, eta, given)))
            return np.asarray(np.interp(theta, means, eta))
        low = np.full(np.shape(theta), 1e-9 if self.link_name == "identity" else -_FARTHEST)
        width = np.asarray(theta + 1 if self.link_name == "identity" else 2 * _FARTHEST)
        for _ in range(36):  # by bisection, since the mean rises with η
            width = width / 2
            with np.errstate(all="ignore"):
                low += width * (self.mean(NUMPY, size, low + width, given) < theta)
        return np.asarray(low + width / 2)

    def rough(self, size: Array) -> tuple[Array, Array]:
        """Each raw value and its error on the scale of η. One at an end is moved inside."""
        family, raw, (low, high) = self.family, self.family.observed, self.family.support
        if family.is_discrete:
            margin = 0.25 if family.size is None else 0.25 / size
            raw = np.clip(raw, low + margin, high - margin)
        elif (self.has_zeros or self.link_name == "log") and (raw > 0).any():
            raw = np.where(raw <= 0, np.median(raw[raw > 0]), raw)
        eta = self.predictor(size, raw, self.known) if family.is_latent else self.link(raw)
        return eta, np.maximum(self.information(size, eta, self.known), 1e-200) ** -0.5

    def random(
        self, rng: np.random.Generator, size: Array, eta: Array, given: Sequence[Array]
    ) -> Array:
        size, eta, *given = np.broadcast_arrays(size, eta, *given)
        theta, shapes = self.inverse_link(eta), self._shapes(given)
        y = np.array(self.family.random(rng, size, theta, *shapes), float)
        for _ in range(_REDRAWS if self.truncated else 0):
            at = y == 0
            y[at] = self.family.random(rng, size[at], theta[at], *(shape[at] for shape in shapes))
        if self.truncated and (at := y == 0).any():
            y[at] = self._above_zero(rng, size[at], eta[at], [values[at] for values in given])
        return y * (rng.random(y.shape) > expit(given[-1])) if self.has_zeros else y

    def _above_zero(
        self, rng: np.random.Generator, size: Array, eta: Array, given: Sequence[Array]
    ) -> Array:
        """By inverting the distribution function, for rows that are nearly always zero."""
        left = rng.random(len(eta)) * -np.expm1(self._plain(NUMPY, 0.0, size, eta, given))
        y, at = np.zeros(len(eta)), np.arange(len(eta))
        for _ in range(_LARGEST_WALK):
            y[at] += 1
            chance = np.exp(self._plain(NUMPY, y[at], size[at], eta[at], [v[at] for v in given]))
            left[at] -= chance
            if not len(at := at[(left[at] > 0) & (chance > 1e-9 * left[at])]):
                break
        return y

    def observe(
        self, pm: Any, xp: Any, size: Any, eta: Any, given: Sequence[Any], **data: Any
    ) -> None:
        """Adds `y` to the open model, given PyMC and PyTensor."""

        def logp(y: Any, size: Any, eta: Any, *given: Any) -> Any:
            return self.log_density(xp, y, size, eta, given)

        def random(sizes: Any, eta: Any, *given: Any, rng: Any = None, size: Any = None) -> Any:
            return self.random(rng, sizes, eta + np.zeros(() if size is None else size), given)

        name = self.family.name.replace(" ", "_")
        pm.CustomDist("y", size, eta, *given, logp=logp, random=random, class_name=name, **data)
