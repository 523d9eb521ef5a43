"""The prior precision Q of the standardised effects: I for plain groups, and each field's own."""

from functools import cached_property
from typing import Any

import numpy as np

from ebayes.numerics import tall
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.constrained import Constraints
from ebayes.numerics.fields import Field
from ebayes.terms.placed import Placed


class Markov:
    """The fields among some groupings, each at its place in the latent vector."""

    def __init__(self, levels: tuple[Placed, ...], effects: list[slice], shared: slice) -> None:
        """The values at `shared` come last, and are independent too."""
        placed = zip(levels, effects, strict=True)
        self.fields: list[tuple[slice, Field]] = [
            (at, level.term.field) for level, at in placed if not level.is_plain
        ]
        self.count, self.shared = shared.stop, shared
        self.plain = self.fields[0][0].start if self.fields else shared.start
        """So many effects, the first, are independent."""
        serial = {
            term: field
            for term, (_, field) in enumerate(self.fields, len(levels) - len(self.fields))
            if field.has_rho
        }
        self.serial = list(serial)
        """The terms that have a ρ."""
        self.lowest = np.array([field.lowest for field in serial.values()])

    @cached_property
    def independent(self) -> Positions:
        return np.asarray(np.r_[: self.plain, self.shared])

    @cached_property
    def pairs(self) -> Positions:
        diagonal = self.independent.repeat(2).reshape(-1, 2)
        return np.vstack([diagonal, *(at.start + field.pairs for at, field in self.fields)])

    @cached_property
    def constraints(self) -> Constraints:
        parts, count = [], 0
        for at, (row, column, value, rank) in ((at, f.constraints) for at, f in self.fields):
            parts.append((row + count, column + at.start, value, rank))
            count += row.max(initial=-1) + 1
        return Constraints(*map(np.concatenate, zip(*parts, strict=True)))


class Precision:
    """Under one ρ for each autoregression. Vectors may have coefficients after their effects."""

    def __init__(self, markov: Markov, rho: Any) -> None:
        self.markov, self.rho, each = markov, np.asarray(rho, float), iter(rho)
        self.roots = [
            (at, field.at(next(each) if field.has_rho else 0)) for at, field in markov.fields
        ]
        self.serial = [placed for placed in self.roots if placed[1].field.has_rho]

    @cached_property
    def entries(self) -> Array:
        """At the `pairs` of the fields."""
        return np.concatenate(
            [np.ones(len(self.markov.independent)), *(root.entries() for _, root in self.roots)]
        )

    @cached_property
    def log_det(self) -> float:
        return sum(root.log_det()[0] for _, root in self.roots)

    def times(self, latent: Array) -> Array:
        """Q·u, for the effects alone."""
        product = latent[: self.markov.count].copy() if self.roots else latent[: self.markov.count]
        for at, root in self.roots:
            product[at] = root.times(latent[at, None])[:, 0]
        return product

    def square(self, latent: Array) -> float:
        """u′Qu, as a sum of squares, which keeps its digits."""
        plain, shared = latent[: self.markov.plain], latent[self.markov.shared]
        square = tall.dot(plain, plain) + tall.dot(shared, shared)
        for at, root in self.roots:
            square += root.square(latent[at])
        return square

    def solve(self, x: Array) -> Array:
        """The covariance times each column."""
        product = x.copy() if self.roots else x
        for at, root in self.roots:
            product[at] = root.solve(x[at])
        return product

    def by_field(self, at_pairs: Array) -> list[Array]:
        sizes = [len(field.pairs) for _, field in self.markov.fields]
        return np.split(at_pairs, len(self.markov.independent) + np.cumsum([0, *sizes[:-1]]))[1:]

    def slopes(self, latent: Array, shift: Array, covariance: Array) -> Array:
        """The log marginal likelihood's in each ρ, given the posterior covariance at the pairs."""
        slopes = []
        for (at, root), at_pairs in zip(self.roots, self.by_field(covariance), strict=True):
            if root.field.has_rho:
                pushed = root.times(latent[at, None], slope=True)[:, 0]
                square = np.einsum("i,i->", latent[at] + 2 * shift[at], pushed)
                trace = np.einsum("i,i->", at_pairs, root.entries(slope=True))
                slopes.append((root.log_det()[1] - square - trace) / 2)
        return np.array(slopes)

    def moves(self, spread: Array) -> list[Array]:
        """The slope of Q⁻¹x in each ρ, given Q⁻¹x."""
        changes = [np.zeros(spread.shape) for _ in self.serial]
        for change, (at, root) in zip(changes, self.serial, strict=True):
            change[at] = -root.solve(root.times(spread[at], slope=True))
        return changes
