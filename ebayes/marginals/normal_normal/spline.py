"""A cubic smoothing spline as the prior mean, its smoothness chosen by cross-validation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebayes.core.hyperprior import Hyperprior
from ebayes.core.method import Settings, Solution
from ebayes.core.priors import Priors
from ebayes.data.basis import orthonormalizer
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.hyper import scan
from ebayes.marginals.normal_normal import rules
from ebayes.marginals.normal_normal.hyperposterior import flat_hyperposterior
from ebayes.marginals.normal_normal.marginal import NormalNormal, informative_data
from ebayes.marginals.normal_normal.methods import ZERO_VARIANCE, paule_mandel
from ebayes.numerics.arrays import Array
from ebayes.posteriors.averaged import AveragedPosterior
from ebayes.terms.design import Design

_MOST_KNOTS = 30


@dataclass(frozen=True)
class Curve:
    """The model's own terms, what they lack of a straight line, then curves of roughness one."""

    own: Design
    along: Any
    knots: Array
    line: tuple[int, ...] = (0, 1)

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        from scipy.interpolate import CubicSpline

        knots = (self.knots - self.knots[0]) / np.ptp(self.knots)
        x = (rows.finite("along", self.along) - self.knots[0]) / np.ptp(self.knots)
        # A natural spline's second derivative is linear between knots and zero at the ends.
        spline, gap = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), np.diff(knots)
        bend, inside = spline(knots[1:-1], 2), np.clip(x, 0, 1)
        overlap = (
            np.diag(gap[:-1] + gap[1:]) / 3 + (np.diag(gap[1:-1], 1) + np.diag(gap[1:-1], -1)) / 6
        )
        curves = np.linalg.pinv(np.linalg.cholesky(overlap).T @ bend, rcond=1e-14)
        values = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
        design_rows = self.own.for_rows(rows)
        return design_rows.offset, np.column_stack(
            [design_rows.basis, *(x**n for n in self.line), values @ curves]
        )

    def applied(self, marginal: NormalNormal) -> NormalNormal:
        model = marginal.model
        offset, matrix = self(model.rows)
        names = (*self.own.names, *(f"spline[{n}]" for n in range(matrix.shape[1] - self.own.size)))
        to_coef = orthonormalizer(matrix[model.informative], names, model.rows, "along")
        design = Design(offset, matrix @ to_coef, to_coef, names, self)
        return marginal.on(model.with_design(design))


def spline(marginal: NormalNormal, settings: Settings, *, along: Any = None) -> Solution:
    """Minimises Σ(x − μ)²/(A + D) + λ∫μ″². Leaving out one unit at a time chooses λ."""
    if along is None:
        raise InputError("The method spline needs a covariate. Name its column in `along=`.")
    model, k = marginal.model, rules.independent(marginal, "spline")[1]
    used = model.informative
    distinct = np.unique(model.rows.finite("along", along)[used])
    count = min(_MOST_KNOTS, len(distinct), (k - model.design.size + 1) // 2)
    if count < 4:
        raise model.rows.error(
            "A spline needs at least 8 units, at 4 values of `along=`. Add units, or use a formula."
        )
    curve = Curve(
        model.design, along, distinct[np.linspace(0, len(distinct) - 1, count).round().astype(int)]
    )
    matrix, coefficients = curve(model.rows)[1][used], model.design.size
    ranks = [
        np.linalg.matrix_rank(matrix[:, : coefficients + n], rtol=1e-9) if coefficients + n else 0
        for n in range(3)
    ]
    curve = replace(curve, line=tuple(n for n in (0, 1) if ranks[n + 1] > ranks[n]))
    whole, free = curve.applied(marginal), coefficients + len(curve.line)
    (x, noise, basis), profile = informative_data(whole), whole.profile
    to_coef = whole.model.design.to_coef
    noise, rough = np.maximum(noise, profile.smallest), to_coef[free:]

    variance = paule_mandel(profile)
    for _ in range(4):
        # In this basis each coefficient is simply divided by 1 + λ × its roughness.
        root = (variance + noise) ** -0.5
        axes, triangle = np.linalg.qr(basis * root[:, None])
        _, size, turn = np.linalg.svd(rough @ np.linalg.inv(triangle))
        axes, roughness = axes @ turn.T, np.r_[size**2, np.zeros(free)]
        penalties = np.geomspace(0.01 / size[0] ** 2, 1000 / size[-1] ** 2, 120)
        kept, raw = 1 / (1 + penalties[:, None] * roughness), (x * root) @ axes
        scores = [
            np.sum(((x * root - axes @ (s * raw)) / (1 - axes**2 @ s + 1e-12)) ** 2) for s in kept
        ]
        best = int(np.argmin(scores))
        coef = np.linalg.solve(triangle, turn.T @ (kept[best] * raw))
        squares, spare = (x - basis @ coef) ** 2, k - kept[best] @ (2 - kept[best])
        variance = scan.falling_root(
            lambda a, r=squares, n=spare: np.array([np.sum(r / (v + noise)) - n for v in a]),  # type: ignore[misc]
            profile.grid[[0, *range(1, len(profile.grid), 8), -1]],
        )

    # The penalty is a normal prior on the curves (Wahba 1983), which gives the intervals.
    sd = np.r_[
        np.full(free, 1e4 * profile.data_variance**0.5),
        np.full(len(rough), penalties[best] ** -0.5),
    ]
    straight = np.r_[(to_coef @ coef)[:free], np.zeros(len(rough))]
    center = np.linalg.solve(to_coef, straight).astype(float)
    penalty = Hyperprior("flat", 1.0, 1.0, center, np.asarray(np.linalg.inv(to_coef) * sd, float))
    point = Priors.single(coef, variance)
    priors = flat_hyperposterior(profile, penalty) if settings.adjusted else point
    return Solution(
        AveragedPosterior(whole, priors, point),
        {"coef": model.design.coefficients((to_coef @ coef)[:coefficients]), "variance": variance},
        float(whole.log_marginal(point)[0]),
        boundary=variance == 0,
        warnings=(ZERO_VARIANCE,) * (variance == 0),
        diagnostics={
            "effective_df": float(kept[best].sum()),
            "smoothing": float(penalties[best] * np.ptp(distinct) ** 3),
        },
    )
