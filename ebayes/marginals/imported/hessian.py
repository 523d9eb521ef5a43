"""H, the density's curvature in the latent values: its pattern, its entries and its factor."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, eye_array

from ebayes.data import limits
from ebayes.data.errors import listing
from ebayes.numerics.arrays import Array, Positions
from ebayes.numerics.constrained import ConstrainedFactor, Elimination
from ebayes.numerics.sparsity import Colouring, Product, TooDense, find_pattern


def _check_dense(names: str, count: float) -> None:
    limits.check(
        names,
        count,
        limits.JOINT_VARIABLES,
        "latent values that all depend on each other",
        "Write a chain or a map in its centred form, put some variables in `hyper=`, or use "
        "eb.sample.",
    )


def hessian_pattern(program: Any, product: Product) -> Any:
    size = len(program.latent_start)
    groups = list(program.groups.values())
    try:
        pattern = find_pattern(product, (size, size), groups, limits.JOINT_VARIABLES, True)
    except TooDense as dense:
        _check_dense(list(program.groups)[dense.group], dense.degree)
        raise
    return pattern + eye_array(size, dtype=bool)


class Hessian:
    """`wanted` lists further pairs of latent values whose covariance will be asked for."""

    def __init__(self, program: Any, pattern: Any, wanted: Positions) -> None:
        self.pattern, self.size = pattern, pattern.shape[0]
        self.colouring = colouring = Colouring(pattern, symmetric=True)
        self.count, self.wanted = len(colouring.rows), len(wanted)
        is_diagonal = colouring.rows == colouring.columns
        self.diagonal = np.flatnonzero(is_diagonal)[np.argsort(colouring.rows[is_diagonal])]
        self.times = np.where(is_diagonal, 1.0, 2.0)
        """How often each entry stands in the matrix."""
        pairs = np.vstack([np.column_stack([colouring.rows, colouring.columns]), wanted])
        no_rows = np.empty((0, 1), np.int32)
        self.plan = Elimination(no_rows, pairs, program.totals.constraints(), self.size)
        is_dense = self.plan.place[: self.size] >= self.plan.pattern.head
        names = [name for name, places in program.groups.items() if is_dense[places].any()]
        _check_dense(listing(names), max(is_dense.sum(), colouring.count))

    @property
    def is_diagonal(self) -> bool:
        return self.count == self.size and not self.plan.extra

    def factor(self, entries: Array) -> ConstrainedFactor:
        values = np.r_[entries * self.times, np.zeros(self.wanted)]
        return ConstrainedFactor(self.plan, np.empty((0, 1)), np.empty(0), values)

    def damped_factor(self, entries: Array) -> ConstrainedFactor | None:
        """That of a like matrix that is definite, with a larger diagonal (Marquardt 1963)."""
        sizes = np.abs(entries[self.diagonal])
        sizes = np.where(sizes > 0, sizes, sizes.max(initial=0))
        for damping in 1.1 * 4.0 ** np.arange(-5, 30):
            damped = entries.copy()
            damped[self.diagonal] += damping * sizes
            if (factor := self.factor(damped)).definite:
                return factor
        return None

    def covariances(self, factor: ConstrainedFactor) -> tuple[Array, Array]:
        """H⁻¹ at the entries of H, and at the pairs that were wanted."""
        inverse = factor.inverse(self.size).at_pairs()
        return inverse[: self.count], inverse[self.count :]

    def is_whole(self, entries: Array, product: Product) -> bool:
        """Whether the entries give the true product with a random vector."""
        places = self.colouring.rows, self.colouring.columns
        half = coo_array((entries * self.times / 2, places), (self.size, self.size)).tocsr()
        scale = np.sqrt(np.abs(entries[self.diagonal])) + 1e-150
        vector = np.random.default_rng(0).uniform(1, 2, self.size) / scale
        gap = product(vector) - half @ vector - vector @ half
        return bool(np.all(np.abs(gap) <= 1e-6 * (abs(half) @ vector + vector @ abs(half))))
