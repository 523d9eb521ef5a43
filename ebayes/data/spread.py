"""`spread=`, `dispersion=` and `zero=`: a logarithm or a logit that is linear in covariates."""

from dataclasses import dataclass, replace

import numpy as np

from ebayes.data.bars import split_bars
from ebayes.data.basis import orthonormalizer
from ebayes.data.formula import Terms, build_terms
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask


@dataclass(frozen=True)
class SpreadDesign:
    """Its terms other than the intercept, about their `center` and over their `scale`."""

    terms: Terms
    center: Array
    scale: Array
    matrix: Array
    """In the user's units."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.terms.names[1:]

    @property
    def basis(self) -> Array:
        return (self.matrix - self.center) / self.scale

    @property
    def to_coef(self) -> Array:
        """From the log spread at the centre and the slopes in `basis`, to the user's terms."""
        change = np.diag(np.r_[1, 1 / self.scale])
        change[0, 1:] = -self.center / self.scale
        return change

    def for_rows(self, rows: Rows) -> "SpreadDesign":
        return replace(self, matrix=self.terms.matrix(rows)[:, 1:])


def spread_design(
    formula: str, rows: Rows, informative: Mask, argument: str = "spread"
) -> SpreadDesign:
    if split_bars(formula)[1]:
        raise rows.error(
            f"`{argument}=` takes no grouping terms. Write C(group) for a {argument} in each."
        )
    terms, matrix = build_terms(formula, rows, argument)
    if terms.names[:1] != ("Intercept",):
        raise rows.error(
            f"`{argument}=` needs its intercept. Take the 0 or the -1 out of the formula."
        )
    orthonormalizer(used := matrix[informative], terms.names, rows, argument)
    return SpreadDesign(terms, used[:, 1:].mean(axis=0), used[:, 1:].std(axis=0), matrix[:, 1:])
