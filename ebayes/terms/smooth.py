"""s(x): a penalised spline, whose smoothness is fitted as a variance (Eilers and Marx 1996).

The curve is a sum of cubic B-splines on equally spaced knots. Their coefficients' second
differences are normal, which leaves a straight line free: that is fitted among the coefficients.

s(x, by=g) has a curve for each category of g, and they share one smoothness. If g holds numbers,
the one curve is multiplied by them, as in mgcv.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array, diags_array

from ebayes.data.errors import InputError, listing
from ebayes.data.labels import label_text, positions
from ebayes.terms.term import Term

_INTERVALS = 20  # more than the curve needs, since the penalty decides how much it bends
_SPLINES, _LEAST_VALUES = _INTERVALS + 3, 4


class Smooth(Term):
    name, is_curve, takes_by = "s", True, True
    words = "they weight cubic B-splines, with normal second differences, no mean and no trend"

    def learn(self, table: pd.DataFrame) -> Any:
        """Each effect is labelled by the middle of its B-spline, and is near the curve there."""
        if table.shape[1] != 1 + bool(self.by) or table.dtypes.iloc[0].kind != "f":
            raise InputError(
                "a smooth needs one column of numbers or dates, as in s(age) or s(age, by=sex)."
            )
        x = table.iloc[:, 0]
        if x.nunique() < _LEAST_VALUES:
            raise InputError(
                f"a smooth needs {_LEAST_VALUES} different values, and there are {x.nunique()}. "
                f"Write {x.name} for a line, or C({x.name}) for categories."
            )
        self.low, self.step = x.min(), (x.max() - x.min()) / _INTERVALS
        middles = self.low + self.step * np.arange(-1, _INTERVALS + 2)
        middles, last = middles.round(3 - int(np.floor(np.log10(self.step)))), table.iloc[:, -1]
        self.curves = None
        if last.dtype.kind == "f" and not self.by.startswith("factor("):
            return middles
        self.curves = pd.Categorical(last).remove_unused_categories().categories
        return [
            f"{label_text(curve)}: {middle:.12g}" for curve in self.curves for middle in middles
        ]

    def _curve_of(self, table: pd.DataFrame) -> Any:
        """Each row's number."""
        if self.curves is None:
            return np.zeros(len(table), int)
        numbers = positions(self.curves, table.iloc[:, -1])
        if (numbers < 0).any():
            label = label_text(table.iloc[int(numbers.argmin()), -1])
            raise InputError(
                f"{self.key} has no curve for {label!r}. New rows can only have the fitted "
                f"categories: {listing(self.curves)}."
            )
        return numbers

    def columns(self, table: pd.DataFrame) -> Any:
        """Beyond the fitted range, the curve goes on as a straight line."""
        place = (table.iloc[:, 0].to_numpy() - self.low) / self.step
        inside = np.clip(place, 0, _INTERVALS)
        first = np.minimum(inside.astype(int), _INTERVALS - 1)
        t, s = inside - first, 1 - (inside - first)
        # The four B-splines that are above zero in an interval, and their slopes.
        heights = np.array([s**3, 3 * t**3 - 6 * t**2 + 4, 3 * s**3 - 6 * s**2 + 4, t**3]) / 6
        slopes = np.array([-(s**2), 3 * t**2 - 4 * t, 4 * s - 3 * s**2, t**2]) / 2
        values = (heights + (place - inside) * slopes).T
        if self.curves is None and table.shape[1] == 2:
            values = values * table.iloc[:, 1:].to_numpy()
        index = (first + _SPLINES * self._curve_of(table))[:, None] + np.arange(4)
        starts = 4 * np.arange(len(place) + 1)
        return csr_array((values.ravel(), index.ravel(), starts), (len(place), len(self.labels)))

    def penalty(self) -> Any:
        second = diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(_SPLINES - 2, _SPLINES))
        return block_diag([second] * (len(self.labels) // _SPLINES))

    def covariates(self, table: pd.DataFrame) -> dict[str, Any]:
        """Each curve's own level and slope."""
        (along, x), (by, last) = (list(table.items())[at] for at in (0, -1))
        if table.shape[1] == 1:
            return {str(along): x}
        if self.curves is None:
            return {str(by): last, f"{along}:{by}": x * last}
        columns, numbers = {str(along): x}, self._curve_of(table)
        for number, curve in enumerate(self.curves[1:], 1):
            name, is_it = f"{by}[T.{label_text(curve)}]", numbers == number
            columns |= {name: is_it, f"{along}:{name}": x * is_it}
        return columns
