"""The likelihood of a mixture's components, and its peak over their weights."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import softmax

from ebayes.core.arrays import Array, blocks, threaded
from ebayes.core.priors import Priors
from ebayes.families.mixed import shapes, solver
from ebayes.families.mixed.model import Mixed
from ebayes.families.mixed.priors import Mixtures

SCANNED = 20_000  # with more units than this, searches start on so many
Lattice: TypeAlias = tuple[Array, Array]


@dataclass(frozen=True)
class Peak:
    prior: Mixtures
    value: float
    gap: float | None = None
    converged: bool = True


class Kernel:
    """Components' likelihoods at given coefficients. It keeps the last ones, for reuse."""

    def __init__(self, model: Mixed, coef: Array, most: int | None = None) -> None:
        self.model, self.coef = model, coef
        self.units = np.flatnonzero(model.informative)
        self.complete = most is None or len(self.units) <= most
        if most is not None and not self.complete:
            self.units = self.units[:: -(-len(self.units) // most)]
        self._key: bytes | None = None

    def at(self, shift: Any, width: Any) -> tuple[Array, float]:
        """Components × units, and the log of the factor that was taken out."""
        shift, width = np.broadcast_arrays(shift, width)
        if self._key != (key := shift.tobytes() + width.tobytes()):
            self._found = (np.empty((0, 0)), 0.0)  # frees the memory first
            coef = np.column_stack([np.tile(self.coef, (len(shift), 1)), shift])
            priors = Priors(np.ones(len(shift)), coef, width.astype(float))
            matrix = np.empty((len(shift), len(self.units)))

            def fill(part: slice) -> float:
                matrix[:, part], top = self.model.likelihoods(priors, self.units[part])
                return float(top.sum())

            total = sum(threaded(fill, blocks(len(self.units), len(shift), 1 << 16)))
            self._key, self._found = key, (matrix, total)
        return self._found

    def solved(self, shift: Any, width: Any, tolerance: float = 1e-9) -> Peak:
        matrix, total = self.at(shift, width)
        share, gap = solver.solve(matrix, tolerance)
        kept, (shift, width) = share > 0, np.broadcast_arrays(shift, width)
        prior = self.model.mixture(self.coef, share[kept], shift[kept], width[kept])
        return Peak(prior, total + np.log(share @ matrix).sum(), gap, gap < max(1e-6, tolerance))

    def parametric(self, log_scale: float, u: Array) -> tuple[Mixtures, Array]:
        """The priors with one scale and several u, and their log-likelihoods."""
        shape, scale = shapes.PARAMETRIC[self.model.prior_name], np.exp(log_scale)
        with np.errstate(divide="ignore"):
            found = [shape.components(np, self.model.lattice[1], scale, own) for own in u]
        share, width = softmax(np.array([own[0] for own in found]), axis=1), found[0][1]
        matrix, total = self.at(0.0, width)
        priors = Mixtures.of(
            self.coef, share, 0, width, np.column_stack([np.full(len(u), scale), u])
        )
        return priors, total + np.log(share @ matrix).sum(axis=1)
