"""The integral over the latent variables at given hyperparameters, and draws of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ebayes.data import limits
from ebayes.data.errors import InputError
from ebayes.marginals.imported.quadrature import Nodes, owners
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.arrowhead import ArrowFactor, find_arrow
from ebayes.numerics.densities import log_normal


@dataclass(frozen=True)
class Expansion:
    """The log density about its mode in u, to second order."""

    h: Array
    u: Array
    top: float
    factor: ArrowFactor

    @property
    def log_integral(self) -> float:
        return float(self.top + (len(self.u) * np.log(2 * np.pi) - self.factor.log_det) / 2)


class Integrator:
    """It starts each search for a mode from the last one that it found."""

    def __init__(self, program: Any) -> None:
        self.program, self.rng = program, np.random.default_rng(0)
        self.last = program.latent_start
        h, u = self._somewhere()
        arrays = [program.places[variable.name] for variable in program.latent]
        self.arrow = find_arrow(lambda v: program.derivatives(h, u, v)[2], arrays, self.rng)
        tied = [
            k.name
            for k, at in zip(program.latent, arrays, strict=True)
            if at.flat[0] in self.arrow.border
        ]
        cure = "Put some in `hyper=`, or use eb.sample."
        limits.check(
            ", ".join(tied),
            len(self.arrow.border),
            limits.JOINT_VARIABLES,
            "latent values that depend on each other",
            cure,
        )

    def _somewhere(self) -> tuple[Array, Array]:
        """A point near the start, where no derivative is zero by accident."""
        program = self.program
        for reach in (0.3, 1e-3, 0):
            h, u = (x + self.rng.uniform(-reach, reach, len(x)) for x in (program.start, self.last))
            if all(np.isfinite(part).all() for part in program.derivatives(h, u, np.ones(len(u)))):
                return h, u
        bad = [k for k, v in program.graph.point_logps().items() if not np.isfinite(v)]
        raise InputError(
            f"The density of {', '.join(bad) or 'the model'} or its slope is not finite at the "
            "model's initial point. Check the data, or give the variables an initval."
        )

    @cached_property
    def owners(self) -> Positions | None:
        """If each term of the density has at most one latent value, which that is."""
        if self.arrow.blocks.shape[1] != 1 or len(self.arrow.border):
            return None
        h, u = self._somewhere()
        return owners(lambda moved: self.program.terms(h, moved), u, self.rng)

    def expand(self, h: Array) -> Expansion | None:
        """None if there is no mode to be found."""
        with np.errstate(all="ignore"):
            expansion = self._newton(h, self.last) or self._newton(h, self.program.latent_start)
        self.last = self.last if expansion is None else expansion.u
        return expansion

    def _newton(self, h: Array, u: Array) -> Expansion | None:
        derivatives, previous = self.program.derivatives, np.inf
        first = next(self.arrow.probes(), u)
        value, gradient, product = derivatives(h, u, first)
        for _ in range(200):
            probes = self.arrow.probes()
            products = -np.array(
                [product, *(derivatives(h, u, v)[2] for v in islice(probes, 1, None))]
            )
            if not (
                np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(products).all()
            ):
                return None
            factor = ArrowFactor(self.arrow, products[: len(u)])
            move = factor.solve(gradient)
            # The determinant needs the mode to nearly all its digits, or as many as there are.
            if (gain := gradient @ move) < 1e-20 * (len(u) + 1) or previous / 4 < gain < 1e-8:
                return Expansion(h, u, float(value), factor) if factor.definite else None
            for share in 0.5 ** np.arange(40):
                trial = derivatives(h, u + share * move, first)
                if trial[0] > value or (gain < 1e-6 and np.isfinite(trial[0])):
                    break
            else:
                return None
            u, previous, (value, gradient, product) = u + share * move, gain, trial
        return None

    def nodes(self, at: Expansion, count: int) -> Nodes:
        assert self.owners is not None
        sd = at.factor.spread(np.ones((1, len(at.u))))[0]
        return Nodes(lambda u: self.by_value(at.h, u), at.u, sd, count)

    def by_value(self, h: Array, u: Array) -> Array:
        """The terms of the density that each latent value has."""
        assert self.owners is not None
        with np.errstate(all="ignore"):
            totals = np.bincount(self.owners, self.program.terms(h, u), len(u) + 1)
        return np.asarray(totals[:-1], float)

    def log_marginal(self, h: Array, nodes: int = 1) -> float:
        if (expansion := self.expand(h)) is None:
            return -np.inf
        return expansion.log_integral + (
            self.nodes(expansion, nodes).correction if nodes > 1 else 0
        )

    def sampler(self, at: Expansion, nodes: int) -> Callable[[Array], Array]:
        """Turns rows of standard normal values into draws."""
        if nodes == 1:
            return lambda standard: at.u + at.factor.spread(standard)
        quadrature = self.nodes(at, nodes)
        return lambda standard: quadrature.at_scores(standard)[0]

    def log_ratios(self, at: Expansion, count: int, nodes: int, rng: np.random.Generator) -> Array:
        """Of the density to its approximation, at draws from that. Independent values have a column
        each under quadrature, which integrates them one at a time."""
        count = min(count, 200) if nodes > 1 else count
        standard = rng.standard_normal((count, len(at.u)))
        with np.errstate(all="ignore"):
            if nodes > 1:
                some = rng.permutation(len(at.u))[:100]
                u, slope = self.nodes(at, nodes).at_scores(standard)
                densities = np.array([self.by_value(at.h, row)[some] for row in u])
                densities += np.log(slope[:, some]) - log_normal(standard[:, some] ** 2, 0)
            else:
                densities = np.array(
                    [[self.program.terms(at.h, u).sum()] for u in self.sampler(at, 1)(standard)]
                )
                densities += (standard**2).sum(axis=1, keepdims=True) / 2
        return np.nan_to_num(densities, nan=-1e300, neginf=-1e300)
