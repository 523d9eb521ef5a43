"""Interactions with empty cells. As in R, a column that the earlier ones determine is dropped."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ebayes.data.coding import Product
from ebayes.data.errors import listing
from ebayes.data.factor_kinds import Factor
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array

DEPENDENT = 1e-10
"""A column depends on others if no more than this share of its length lies outside them."""


@dataclass(frozen=True)
class Aliased:
    products: tuple[Product, ...]
    weights: Array
    """In the fitted rows, their columns are the kept ones times this matrix."""

    def note(self, argument: str) -> str:
        return (
            f"Some combinations of categories in `{argument}=` have no rows, so these "
            f"coefficients are left out: {listing((p.name for p in self.products), 6)}."
        )

    def refuse_empty_cells(self, kept: Array, dropped: Array, rows: Rows) -> None:
        """The mean of a new row is known only if that relation holds for it too."""
        size = np.abs(kept) @ np.abs(self.weights) + np.abs(dropped)
        apart = np.abs(dropped - kept @ self.weights) > 1e-6 * size
        rows.refuse(
            np.asarray(apart.any(axis=1)),
            lambda i: (
                "no fitted row has this combination of categories, so it would need "
                + self.products[apart[i].argmax()].name
            ),
            "Leave the row out, or fit without that interaction.",
        )


def find_aliased(
    products: tuple[Product, ...], factors: Mapping[str, Factor], matrix: Array
) -> Aliased | None:
    crossings = [
        tuple(alias for alias, _ in product.parts if factors[alias].categories)
        for product in products
    ]
    has_gaps = {
        crossing: _has_empty_cell([factors[a] for a in crossing]) for crossing in set(crossings)
    }
    if not any(has_gaps.values()):
        return None
    # Gram-Schmidt on the triangle, whose columns have the lengths and angles of the matrix's.
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    basis, dropped = np.zeros((len(triangle), 0)), np.zeros(len(products), bool)
    for j, left in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes the rounding error of the first
            left = left - basis @ (basis.T @ left)
        if np.linalg.norm(left) > DEPENDENT * lengths[j]:
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
        elif has_gaps[crossings[j]]:
            dropped[j] = True
        else:
            return None  # the terms are collinear for another reason, and are refused for that
    if not dropped.any():
        return None
    weights = np.linalg.lstsq(triangle[:, ~dropped] / lengths[~dropped], triangle[:, dropped])[0]
    weights[np.abs(weights) < 1e-8 * lengths[dropped]] = 0
    aliased = tuple(product for product, out in zip(products, dropped, strict=True) if out)
    return Aliased(aliased, weights / lengths[~dropped, None])


def _has_empty_cell(crossed: list[Factor]) -> bool:
    parts = [factor.categories for factor in crossed if factor.categories]
    if len(parts) < 2:
        return False
    seen = pd.MultiIndex.from_arrays([part.codes for part in parts]).nunique()
    return bool(seen < np.prod([float(len(part.levels)) for part in parts]))
