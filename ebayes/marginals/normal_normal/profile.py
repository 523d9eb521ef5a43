"""The marginal likelihood of x ~ N(Xb, σ²(A + D)), as a function of A.

σ² is 1 unless the sampling variances were estimated on some degrees of freedom. Then it is
profiled out along with b, and the prior's variance is σ²A.
"""

from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy.special import gammaln

from ebayes.hyper.scan import ladder, peaks, root, smooth_root
from ebayes.likelihoods.ties import NEGLIGIBLE, negligible_ties
from ebayes.numerics.arrays import PRODUCT_ROWS, Array, blocks
from ebayes.numerics.densities import log_normal
from ebayes.numerics.grams import WIDE, definite_inverses, in_batches
from ebayes.numerics.sums import MANY, Sums, compress_residuals, joined

_EXACT = 1e-12  # an exact measurement has this share of the smallest other variance
CANCELLED = 1e-9  # a sum below this share of its largest term has too few digits left


class Products(Protocol):
    """As `Sums`. For many data sets at once, X′Wx and x′Wx have a further axis in front."""

    @property
    def count(self) -> Array: ...

    def weighted(self, weights: Array) -> tuple[Array, Array, Array]: ...


class Regression:
    """Weighted least squares of x on X at each of several values of A, with W = 1/(A + D).

    P is W, less its projection on X if `restricted`.
    """

    def __init__(self, sums: Products, weights: Array) -> None:
        self.sums, self.weights = sums, weights
        gram, moment, squares = sums.weighted(weights)
        if gram.shape[1] > 1:
            size = np.sqrt(np.einsum("jpp->jp", gram))
            outer = size[:, :, None] * size[:, None, :]
            unit = gram / outer
            inverse, log_det = definite_inverses(unit) or (
                np.linalg.inv(unit),
                np.linalg.slogdet(unit)[1],
            )
            self.inverse, self.log_det_gram = (
                inverse / outer,
                log_det + 2 * np.log(size).sum(axis=1),
            )
        else:
            self.inverse, self.log_det_gram = 1 / gram, np.log(gram).sum(axis=(1, 2))
        self.coef: Array = np.einsum("jpq,...jq->...jp", self.inverse, moment)
        self.rss: Array = np.maximum(squares - (self.coef * moment).sum(axis=-1), 0)

    @cached_property
    def _squared(self) -> tuple[Array, Array, Array]:
        return self.sums.weighted(self.weights**2)

    def log_density(self, scale: Array, restricted: bool) -> Array:
        """log N(x; Xb, scale·(A + D)) at the fitted b, or with b integrated out."""
        count = round(self.sums.count.sum()) - restricted * self.inverse.shape[1]
        log_det = count * np.log(scale) - np.log(self.weights) @ self.sums.count
        log_det += restricted * self.log_det_gram
        return np.asarray(log_normal(self.rss / scale, log_det, count))

    def slope(self, scale: Array | float, restricted: bool) -> Array:
        """Its derivative in A, (x′P²x/scale − tr P)/2."""
        gram, moment, squares = self._squared
        fitted = np.einsum("jpq,...jq->...jp", gram, self.coef)
        scatter = squares + (self.coef * (fitted - 2 * moment)).sum(axis=-1)
        return np.asarray((scatter / scale - self.trace(restricted)) / 2)

    def trace(self, restricted: bool) -> Array:
        leverage = np.einsum("jpq,jqp->j", self.inverse, self._squared[0])
        return np.asarray(self.weights @ self.sums.count - restricted * leverage)

    def trace_of_square(self, restricted: bool) -> tuple[Array, Array]:
        """tr P², and its largest term, tr W²."""
        trace = size = self.weights**2 @ self.sums.count
        if restricted:
            once, cubed = self.inverse @ self._squared[0], self.sums.weighted(self.weights**3)[0]
            trace = size + np.einsum("jpq,jqp->j", once, once)
            trace -= 2 * np.einsum("jpq,jqp->j", self.inverse, cubed)
        return trace, size


class NormalProfile:
    def __init__(
        self,
        x: Array,
        variance: Array,
        basis: Array,
        df: float | None = None,
        extremes: tuple[float, float] | None = None,
    ) -> None:
        """`extremes` are those of `variance`, if they are at hand."""
        self.k, self.p = map(int, basis.shape)
        self.df = df
        smallest, largest = extremes or (float(variance.min()), float(variance.max()))
        self.exact = smallest == 0
        if 0 < smallest < NEGLIGIBLE * largest and (tied := negligible_ties(x, variance)).any():
            self.exact, variance = True, np.where(tied, 0, variance)
        if self.exact:
            others = [*variance[variance > 0], float(np.var(x)) or 1.0]
            smallest = _EXACT * min(others)
            variance = np.maximum(variance, smallest)
        self.smallest = smallest

        # Sums of squares cancel unless x is already a residual, and very uneven weights spoil
        # X′WX unless it is already diagonal. So fit once at A = 0, and work relative to that.
        self._axes: Array = np.eye(self.p)
        self._origin: Array = np.zeros(self.p)
        # Turning a wide basis would fill in its zeros, so that waits for uneven weights.
        self._turned = self.p > 1 and (self.p < WIDE or largest > 1e6 * smallest)
        if self.p:
            # Among very many units of like weight, some of them place that fit well enough.
            alike = self.p == 1 and self.k >= MANY and largest < 1e4 * smallest
            some = slice(None, None, 512 if alike and basis[::512].any() else 1)
            gram, moment = _normal_equations(x[some], variance[some], basis[some])
            if self._turned:
                self._axes = np.linalg.eigh(gram)[1]
                basis = (self._axes.T @ basis.T).T
                gram, moment = _normal_equations(x, variance, basis)
            self._origin = np.linalg.solve(gram, moment).astype(float)
        self._scan(compress_residuals(variance, basis, x, self._origin), largest)

    def sums_of(self, x: Array, variance: Array, basis: Array) -> Sums:
        """Those of other units, in the form that `extend` takes."""
        basis, floor = basis @ self._axes, self.smallest * (1 if self.exact else _EXACT)
        variance = np.where(variance > 0, variance, floor)
        return compress_residuals(variance, basis, x, self._origin)

    def extend(self, parts: list[Sums]) -> None:
        """Become the likelihood of those units together."""
        sums = joined(parts)
        self.k, smallest = round(sums.count.sum()), float(sums.variance.min())
        self.exact |= smallest < 1e3 * _EXACT * self.smallest
        self.smallest = min(self.smallest, smallest)
        self._scan(sums, float(sums.variance.max()))

    def _scan(self, sums: Sums, largest: float) -> None:
        self.sums = sums
        plain = Regression(sums, np.ones((1, len(self.sums.count))))
        typical = np.exp(self.sums.count @ np.log(self.sums.variance) / self.k)
        self.data_variance = float(plain.rss[0] / self.k + typical)
        """The size of the data's scatter, to which searches and hyperpriors are scaled."""
        self.grid = ladder(1e-4 * self.smallest, max(1e5 * self.data_variance, largest), 0.25)
        self.floor = self._trough() if self.exact else 0.0
        """Searches for a peak and averages over A start here. Infinite if there is no peak."""

    def _trough(self) -> float:
        """Exact measurements that agree make the likelihood infinite at zero. That ends here."""
        grid = self.grid[self.grid > 1e3 * self.smallest]
        slope = self.curve(grid, True)[1]
        if slope[0] * grid[0] > -0.25:  # each one that the mean does not use up adds −½ log A
            return 0.0
        if not (rising := slope > 0).any():
            return np.inf
        return root(lambda a: self.curve(a, True)[1], *grid[rising.argmax() + np.array([-1, 0])])

    @property
    def beyond_floor(self) -> Array:
        return np.r_[self.floor, self.grid[self.grid > self.floor]] if self.floor else self.grid

    def peak(self, restricted: bool = True) -> float:
        maxima = peaks(partial(self.curve, restricted=restricted), self.beyond_floor, smooth_root)
        if self.floor or (self.exact and not restricted):
            # A mean through the exact measurements makes the likelihood infinite at zero, whatever
            # the other units say. That spike is no evidence, so any true peak comes first.
            maxima.sort(key=lambda spread: spread < max(1.001 * self.floor, 1e3 * self.smallest))
        return maxima[0]

    def plausible_sd(self) -> float:
        """The root of the fitted variance plus a typical sampling variance, (k − p)/tr P.

        That is Higgins and Thompson's (2002). Like a harmonic mean it follows the precise units,
        but it passes over those that only fix the mean.
        """
        spread = np.zeros(1)
        while True:
            fit = self.regression(spread)
            trace = fit.trace(True)[0]
            if trace > CANCELLED * (fit.weights @ self.sums.count)[0]:
                break
            spread = 2 * spread + self.smallest  # as in `information`
        peak = np.array([self.peak()])
        scale = self.scale(self.regression(peak), True)[0]
        return float(np.sqrt(scale * (peak[0] + (self.k - self.p) / trace)))

    def regression(self, spread: Array) -> Regression:
        return Regression(self.sums, 1 / (spread[:, None] + self.sums.variance))

    def coefficients(self, fit: Regression) -> tuple[Array, Array]:
        """The estimate of b and its covariance at σ² = 1, in the design's basis."""
        if not self._turned:
            return self._origin + fit.coef, fit.inverse
        return (self._origin + fit.coef) @ self._axes.T, self._axes @ fit.inverse @ self._axes.T

    def coef_at(self, spread: float) -> Array:
        return np.asarray(self.coefficients(self.regression(np.array([spread])))[0][0])

    def contrast(self, shift: Array, step: Array) -> Array:
        """For b = shift + step·z: the C with which (X, x)·C·(z, 1) is the residual."""
        change = np.eye(self.p + 1)
        change[:-1] = np.column_stack([-self._axes.T @ step, self._origin - self._axes.T @ shift])
        return change

    def dimension(self, restricted: bool) -> float:
        return self.k - restricted * self.p + (self.df or 0)

    def scale(self, fit: Regression, restricted: bool) -> Array:
        if self.df is None:
            return np.ones(len(fit.rss))
        return (fit.rss + self.df) / self.dimension(restricted)

    def log_density(self, fit: Regression, scale: Array, restricted: bool) -> Array:
        return fit.log_density(scale, restricted) + log_density_of_scale(scale, self.df)

    def curve(self, spread: Array, restricted: bool) -> tuple[Array, Array]:
        """The profile log-likelihood and its slope."""
        if len(parts := in_batches(spread, self.p)) > 1:
            values, slopes = zip(*(self.curve(part, restricted) for part in parts), strict=True)
            return np.concatenate(values), np.concatenate(slopes)
        fit = self.regression(spread)
        scale = self.scale(fit, restricted)
        return self.log_density(fit, scale, restricted), fit.slope(scale, restricted)

    def information(self, spread: Array, restricted: bool) -> Array:
        """Fisher's information about A at known σ², ½ tr P².

        Where a few very precise units fix the mean, the terms of tr P² cancel. Those units then
        hardly count, so A is raised, still far below the other variances, until digits are left.
        """
        trace, size = self.regression(spread).trace_of_square(restricted)
        for _ in range(200 * (self.k > self.p)):
            if not (lost := trace < CANCELLED * size).any():
                break
            spread = np.where(lost, 2 * spread + self.smallest, spread)
            trace, size = self.regression(spread).trace_of_square(restricted)
        return np.maximum(trace, 0) / 2

    def standard_error(self, spread: float, restricted: bool) -> float:
        """That of the prior's variance, from Fisher's information."""
        at = np.array([spread])
        information = float(self.information(at, restricted)[0])
        if self.df is None:
            return information**-0.5 if information > 0 else np.inf
        # The information about (A, log σ²), carried to their product by the delta method.
        fit = self.regression(at)
        cross = fit.trace(restricted)[0] / 2
        matrix = [[information, cross], [cross, self.dimension(restricted) / 2]]
        gradient = self.scale(fit, restricted)[0] * np.array([1, spread])
        return float(np.sqrt(gradient @ np.linalg.solve(matrix, gradient)))


def _normal_equations(x: Array, variance: Array, basis: Array) -> tuple[Array, Array]:
    gram, moment = np.zeros((basis.shape[1],) * 2), np.zeros(basis.shape[1])
    for part in blocks(len(x), budget=PRODUCT_ROWS):
        weighted = basis[part].T / variance[part]
        gram, moment = gram + weighted @ basis[part], moment + weighted @ x[part]
    return gram, moment


def log_density_of_scale(scale: Array, df: float | None) -> Array:
    """The density at 1 of a variance estimate that is `scale`·χ²/df; nothing if it is known."""
    if df is None:
        return np.zeros_like(scale)
    half = df / 2
    return np.asarray(half * np.log(half / scale) - half / scale - gammaln(half))
