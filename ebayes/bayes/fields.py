"""Effects in space or time as one PyMC variable, with a transform on which NUTS moves well.

In a basis that nearly diagonalises the field, each coordinate is standardised by what its prior
and the data would make of it. So it is centred where the data are strong, and non-centred where
they are weak (Papaspiliopoulos, Roberts and Sköld 2007). The density itself is exact.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from ebayes.numerics import bases
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal
from ebayes.numerics.fields import Field


class Guess(NamedTuple):
    """A rough fit: the effects, their prior, and the sd of the rows about them."""

    effects: Array
    sd: float
    rho: float
    own_sd: float
    weights: Array
    """The precision of each effect's own data: without that spread of the rows, and with it."""


class FieldTransform(Transform):  # type: ignore[misc]
    """The variable has one column. Its last inputs are the rows' own sd, its sd, ρ, and zeros."""

    name, ndim_supp = "standardized", 2

    def __init__(self, field: Field, guess: Guess | None, number: Callable[..., Any]) -> None:
        """Without a `guess` it is centred. `number` puts a named array into the graph."""
        self.field, self.size, self.centered = field, field.rank, guess is None
        blocks = bases.blocks_of(field)
        self.basis, self.serial = bases.whole_basis(blocks), field.has_rho
        blocks.sort(key=lambda block: not _suits_blas(block))
        few = sum(map(_suits_blas, blocks[:3]))
        self.dense = [
            [number(f"block_{j}_{k}", np.array(part, order="C")) for k, part in enumerate(block)]
            for j, block in enumerate(blocks[:few])
        ]
        entries = map(
            np.concatenate, zip(*(block.entries() for block in blocks[few:]), strict=True)
        )
        self.sparse = [number(f"entries_{j}", entry) for j, entry in enumerate(entries)]
        self.index, self.values = number("index", field.index), number("root", field.values)

        squares = self.basis.multiply(self.basis)
        steps = bases.differences(field)
        rough = np.asarray((steps @ self.basis).power(2).sum(axis=0))
        ends = (2 - np.asarray(abs(steps).sum(axis=0))) @ squares
        self.rough, self.ends = number("roughness", rough), number("ends", ends)
        if guess is not None:
            sharp, blurred = guess.weights @ squares + 1e-300
            told = blurred + self._precision(rough, ends, guess.rho) / guess.sd**2
            loss = np.maximum(sharp / blurred, 1)
            self.weight = number("weight", blurred * loss)
            self.pull = number("pull", guess.effects @ self.basis * told * loss)
            self.blur = number("blur", (loss - 1) / (guess.own_sd**2 or 1))

    def _precision(self, rough: Any, ends: Any, rho: Any) -> Any:
        """The diagonal of Q in the basis; for an autoregression, as if it had no gaps."""
        if not self.serial:
            return rough
        return ((1 - rho) ** 2 + rho * rough + rho * (1 - rho) * ends) / (1 - rho**2)

    def _normal(self, inputs: Any) -> tuple[Any, Any]:
        if self.centered:
            return 0.0, pt.ones(self.size)
        own_sd, sd, rho, _ = inputs[-4:]
        loss = 1 + self.blur * own_sd**2
        total = self.weight / loss + self._precision(self.rough, self.ends, rho) / sd**2
        return self.pull / loss / total, total**-0.5

    def forward(self, value: Any, *inputs: Any) -> Any:
        (mean, sd), basis_entries = self._normal(inputs), self.basis.tocoo()
        return (
            pt.zeros(self.size)[basis_entries.col].inc(
                basis_entries.data * value[basis_entries.row, 0]
            )
            - mean
        ) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        (mean, sd), effects = self._normal(inputs), pt.zeros(self.field.size)
        free = mean + sd * value
        for basis, values, columns in self.dense:
            coordinates = free[columns.ravel()].reshape(columns.shape)
            effects = effects[values.ravel()].inc(pt.dot(coordinates, basis.T).ravel())
        if self.sparse:
            data, row, column = self.sparse
            effects = effects[row].inc(data * free[column])
        return effects[:, None]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._normal(inputs)[1]).sum()

    def logp(self, value: Any, own_sd: Any, sd: Any, rho: Any, zeros: Any) -> Any:
        """Within the field's constraints."""
        field, effects = self.field, value[:, 0]
        parts = [effects[self.index[:, c]] for c in range(field.index.shape[1])]
        if self.serial:
            gap = self.values[:, 0]
            tie = pt.switch(gap > 0, rho ** pt.switch(gap > 0, gap, 1), 0)
            steps, log_det = (parts[1] - tie * parts[0]) ** 2 / (1 - tie**2), -pt.log1p(-(tie**2))
            square, log_det = steps.sum(), log_det.sum()
        else:
            square = (pt.add(*(self.values[:, c] * v for c, v in enumerate(parts))) ** 2).sum()
            lengths = np.bincount(field.constraints.row, field.constraints.value**2)
            log_det = field.at(0).log_det()[0] - np.log(lengths).sum()
        return log_normal(square / sd**2, 2 * self.size * pt.log(sd) - log_det, self.size)

    def random(self, *inputs: Array, rng: Any, size: Any = None) -> Array:
        shape = () if size is None else tuple(size)
        each = np.broadcast(*inputs[1:3], np.empty(shape))
        draws = np.array([scale * self.field.at(rho).draw(1, rng) for scale, rho, _ in each])
        return draws.reshape(*shape, -1, 1)


def _suits_blas(block: bases.Block) -> bool:
    return isinstance(block.basis, np.ndarray) and len(block.basis) > 12
