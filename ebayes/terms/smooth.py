"""s(x): a penalised spline, whose smoothness is fitted as a variance (Eilers and Marx 1996).

The curve is a sum of cubic B-splines on equally spaced knots. Their coefficients' second
differences are normal, which leaves a straight line free: that is fitted among the coefficients.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from ebayes.data.errors import InputError
from ebayes.numerics.arrays import Array
from ebayes.terms.term import Term

_INTERVALS = 20  # more than the curve needs, since the penalty decides how much it bends
_LEAST_VALUES = 4


class Smooth(Term):
    name, is_curve = "s", True
    words = "they weight cubic B-splines, with normal second differences, no mean and no trend"

    def learn(self, table: pd.DataFrame) -> Array:
        """Each effect is labelled by the middle of its B-spline, and is near the curve there."""
        if table.shape[1] != 1 or table.dtypes.iloc[0].kind != "f":
            raise InputError("a smooth needs one column of numbers or dates, as in s(age).")
        x = table.iloc[:, 0]
        if x.nunique() < _LEAST_VALUES:
            raise InputError(
                f"a smooth needs {_LEAST_VALUES} different values, and there are {x.nunique()}. "
                f"Write {x.name} for a line, or C({x.name}) for categories."
            )
        self.low, self.step = x.min(), (x.max() - x.min()) / _INTERVALS
        middles = self.low + self.step * np.arange(-1, _INTERVALS + 2)
        return np.asarray(middles.round(3 - int(np.floor(np.log10(self.step)))))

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
        index = first[:, None] + np.arange(4)
        starts = 4 * np.arange(len(place) + 1)
        return csr_array((values.ravel(), index.ravel(), starts), (len(place), len(self.labels)))

    def penalty(self) -> Any:
        size = len(self.labels)
        return diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))

    def covariates(self, table: pd.DataFrame) -> dict[str, Any]:
        return {str(name): values for name, values in table.items()}
