"""The integral over the latent variables at given hyperparameters, and its slope in them.

By Laplace's method its logarithm is f(h, û) − ½ log|H| and a constant, with H = −∂²f/∂u² at û.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.data.errors import InputError
from ebayes.marginals.imported.hessian import Hessian, hessian_pattern
from ebayes.marginals.imported.linearised import Jacobian
from ebayes.marginals.imported.quadrature import Nodes, owners
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.constrained import ConstrainedFactor
from ebayes.numerics.sparsity import Product

FOR_SLOPES, FOR_VALUES = 1e-15, 1e-20
"""Differences of the determinant need the mode to nearly all its digits."""
_NUDGE = 3e-4  # in posterior sds, for third derivatives by central differences of second ones


@dataclass(frozen=True)
class Expansion:
    """The log density about its mode in u, to second order."""

    h: Array
    u: Array
    top: float
    hessian: Hessian
    entries: Array
    factor: ConstrainedFactor

    @property
    def log_integral(self) -> float:
        size = len(self.u) - self.hessian.plan.extra  # each total is bound by its constraint
        return self.top + float(size * np.log(2 * np.pi) - self.factor.log_det(len(self.u))) / 2

    @cached_property
    def covariances(self) -> tuple[Array, Array]:
        return self.hessian.covariances(self.factor)

    @property
    def sd(self) -> Array:
        return np.sqrt(np.abs(self.covariances[0][self.hessian.diagonal]))

    def solve(self, right: Array) -> Array:
        return _solve(self.factor, right)

    def quadratic(self, vector: Array) -> float:
        """v′Hv."""
        colouring = self.hessian.colouring
        products = vector[colouring.rows] * vector[colouring.columns]
        return float(np.sum(self.entries * self.hessian.times * products))

    def spread(self, standard: Array) -> Array:
        """Turns each row of standard normal values into one whose covariance is H⁻¹."""
        return self.factor.solve(standard.T, len(self.u), forward=False).T


def _solve(factor: ConstrainedFactor, right: Array) -> Array:
    return factor.solve(right[:, None], len(right))[:, 0]


class Integrator:
    """It starts each search for a mode from the last one that it found."""

    def __init__(self, program: Any) -> None:
        self.program, self.size = program, len(program.latent_start)
        self.last: Expansion | None = None
        self.tolerance = FOR_SLOPES
        """What a further step towards the mode may still gain, for each latent value."""
        self.owners: Positions | None = None
        """If each term of the density has at most one latent value, which that is."""
        h, u = self._near_start()
        pattern = hessian_pattern(program, self._curvature(h, u))
        self.jacobian = Jacobian(program, h, u)
        self.hessian = Hessian(program, pattern, self.jacobian.pairs)
        self.find_owners(h, u)

    def _near_start(self) -> tuple[Array, Array]:
        """A point where no derivative is zero by accident."""
        program, rng = self.program, np.random.default_rng(0)
        for reach in (1e-3, 1e-7, 0):
            h, u = (
                x + rng.uniform(-reach, reach, len(x)) * (1 + 1e-4 * np.abs(x))
                for x in (program.start, program.latent_start)
            )
            u = program.totals.appended(u)
            with np.errstate(all="ignore"):
                parts = program.derivatives(h, u, np.ones(len(u)))
            if all(np.isfinite(part).all() for part in parts):
                return h, u
        bad = [k for k, v in program.graph.point_logps().items() if not np.isfinite(v)]
        raise InputError(
            f"The density of {', '.join(bad) or 'the model'} or its slope is not finite at the "
            "model's initial point. Check the data, or give the variables an initval."
        )

    def _curvature(self, h: Array, u: Array) -> Product:
        return lambda vector: -self.program.derivatives(h, u, vector)[2]

    def widen_pattern(self, at: Expansion) -> bool:
        """Adds any entries that had underflowed at the start, and says whether there were some."""
        product = self._curvature(at.h, at.u)
        if self.hessian.is_whole(at.entries, product):
            return False
        pattern = self.hessian.pattern + hessian_pattern(self.program, product)
        if pattern.nnz == self.hessian.pattern.nnz:
            return False
        self.hessian, self.last = Hessian(self.program, pattern, self.jacobian.pairs), None
        return True

    def find_owners(self, h: Array, u: Array) -> None:
        """From small moves about this point, on each value's own scale there."""
        self.owners = None
        if self.hessian.is_diagonal and self.size:
            with np.errstate(all="ignore"):
                bend = self._curvature(h, u)(np.ones(len(u)))
                sd = np.nan_to_num(np.abs(bend) ** -0.5, posinf=1)
                self.owners = owners(lambda moved: self.program.terms(h, moved), u, sd)

    def expand(self, h: Array) -> Expansion | None:
        """None if there is no mode to be found."""
        last, expansion = self.last, None
        if last is not None and np.array_equal(last.h, h):
            return last
        with np.errstate(all="ignore"):
            if last is not None:
                expansion = self._newton(h, last.u, last.factor)
            expansion = expansion or self._newton(h, self.program.latent_start, None)
        self.last = expansion or last
        return expansion

    def _first_order(self, h: Array, u: Array) -> tuple[Array, float, Array]:
        u = self.program.totals.appended(u)
        value, gradient, _ = self.program.derivatives(h, u, u)
        return u, float(value), gradient

    def _newton(self, h: Array, u: Array, factor: ConstrainedFactor | None) -> Expansion | None:
        """`factor` is that of a like Hessian."""
        enough, previous = self.tolerance * (self.size + 1), np.inf
        u, value, gradient = self._first_order(h, u)
        for _ in range(200):
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return None
            if factor is not None:
                u, value, gradient = self._chords(h, (u, value, gradient), factor, enough)
            entries = self.hessian.colouring.read(self._curvature(h, u))
            if not np.isfinite(entries).all():
                return None
            is_definite = (factor := self.hessian.factor(entries)).definite
            if not is_definite and (factor := self.hessian.damped_factor(entries)) is None:
                return None
            move = _solve(factor, gradient)
            if (gain := float(gradient @ move)) < enough or previous / 4 < gain < 1e-8:
                return (
                    Expansion(h, u, value, self.hessian, entries, factor) if is_definite else None
                )
            for share in 0.5 ** np.arange(60):
                trial = self._first_order(h, u + share * move)
                if trial[1] > value or (gain < 1e-6 and np.isfinite(trial[1])):
                    break
            else:
                return None
            previous, (u, value, gradient) = gain, trial
        return None

    def _chords(
        self, h: Array, here: tuple[Array, float, Array], factor: ConstrainedFactor, enough: float
    ) -> tuple[Array, float, Array]:
        """Steps by a factor that is at hand, for as long as they close in fast."""
        gain = float(here[2] @ (move := _solve(factor, here[2])))
        while gain >= enough:
            trial = self._first_order(h, here[0] + move)
            left = float(trial[2] @ (move := _solve(factor, trial[2])))
            if not (left < gain and trial[1] > here[1] - 1e-6):
                break
            here, gain = trial, left if left < gain / 30 else 0
        return here

    def log_marginal(self, h: Array, nodes: int = 1) -> float:
        if (at := self.expand(h)) is None:
            return -np.inf
        return at.log_integral + (self.nodes(at, nodes).correction if nodes > 1 else 0)

    def slope(self, h: Array, nodes: int = 1) -> Array:
        """That of `log_marginal`."""
        if (at := self.expand(h)) is None:
            return np.full(len(h), np.nan)
        with np.errstate(all="ignore"):
            if nodes > 1:
                return self._expected_slope(at, nodes)
            in_h, in_u = self._slopes_of_determinant(at, True)
            # The mode moves by H⁻¹∂²f/∂u∂h. What is left of ∂f/∂u corrects its rounding.
            shift = at.solve(self._first_order(h, at.u)[2] + in_u)
            direct, through_mode = self.program.outer_derivatives(h, at.u, shift)
        return np.asarray(direct + through_mode + in_h)

    def mean_shift(self, at: Expansion) -> Array:
        """How far the mean of u is from its mode, to first order in the third derivatives."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(at.solve(self._slopes_of_determinant(at, False)[1]))

    def _slopes_of_determinant(self, at: Expansion, with_h: bool) -> tuple[Array, Array]:
        """Those of −½ log|H| in h and in u, which are those of −½ tr(ΣH) with Σ = H⁻¹ held.

        The trace is the sum over the colours of w′Hv, where v marks the columns of a colour and w
        holds their entries of Σ. The slope of w′Hv is that of Hv along w.
        """
        program, colouring, sd = self.program, self.hessian.colouring, at.sd
        weights = at.covariances[0] * self.hessian.times / sd[colouring.columns]
        in_h, in_u = np.zeros(len(at.h)), np.zeros(self.size)
        for marks, entries in colouring.probes():
            v, w = marks * sd, np.zeros(self.size)
            w[colouring.rows[entries]] = weights[entries]
            for sign in (1, -1):
                moved = at.u + sign * _NUDGE * w
                in_u += sign * program.derivatives(at.h, moved, v)[2]
                if with_h:
                    in_h += sign * program.outer_derivatives(at.h, moved, v)[1]
        return in_h / (4 * _NUDGE), in_u / (4 * _NUDGE)

    def _expected_slope(self, at: Expansion, count: int) -> Array:
        """Fisher's identity: the posterior mean of ∂f/∂h, over the nodes."""
        nodes, slope = self.nodes(at, count), np.zeros(len(at.h))
        for t, weight in zip(nodes.t, nodes.mass / nodes.mass.sum(axis=0), strict=True):
            if (is_felt := weight > 1e-15).any():  # further out the slope may overflow
                of_terms = np.r_[weight * is_felt, t == 0][self.owners]
                slope += self.program.weighted_slope(at.h, at.u + t * nodes.sd * is_felt, of_terms)
        return slope

    def nodes(self, at: Expansion, count: int) -> Nodes:
        sd = at.entries[self.hessian.diagonal] ** -0.5
        return Nodes(lambda u: self.by_value(at.h, u), at.u, sd, count)

    def by_value(self, h: Array, u: Array) -> Array:
        """The terms of the density that each latent value has."""
        assert self.owners is not None
        with np.errstate(all="ignore"):
            totals = np.bincount(self.owners, self.program.terms(h, u), len(u) + 1)
        return np.asarray(totals[:-1], float)
