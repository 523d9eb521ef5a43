"""Units that have an estimate, or a proportion, in each of several categories."""

from typing import Any

import numpy as np

from ebayes.data.covariances import checked_covariances
from ebayes.data.rows import Rows
from ebayes.likelihoods import nulls
from ebayes.likelihoods.binomial import BinomialLikelihood
from ebayes.likelihoods.cells import Cells
from ebayes.likelihoods.errors import read_estimates, read_variances
from ebayes.likelihoods.normal import Estimates
from ebayes.numerics.arrays import Array, Mask

_LAYOUT = ("unit", "by", "category")


class MultiNormalLikelihood(Estimates):
    """Yᵢ ~ N(θᵢ, Dᵢ)."""

    name, arguments, layout = "MultiNormal", ("y", "se", "var", "cov"), _LAYOUT
    extras = ("confidence", "log", "error_correlation")
    equation = "yᵢ ~ Normal(θᵢ, Dᵢ), for vectors whose errors have the covariance Dᵢ"
    correction = nulls.ErrorCorrelation()

    def check(self, rows: Rows) -> None:
        (self.observed, y), width = read_estimates(rows), rows.width
        if "cov" not in rows.columns:
            self.se, noise = read_variances(rows)
            self.informative = np.isfinite(noise) & ~np.isnan(y)
            noise = np.where(self.informative, noise, 0).reshape(-1, width).T
        else:
            self.informative = ~np.isnan(y)
            cov = checked_covariances(rows.columns["cov"].reshape(-1, width, width), rows)
            sd, used = np.einsum("ncc->nc", cov).ravel() ** 0.5, self.informative.reshape(-1, width)
            self.se = np.where(np.isnan(self.observed), np.nan, sd)
            noise = (cov * used[:, None] * used[..., None]).transpose(1, 2, 0)
        seen = self.informative.reshape(-1, width).T.copy()
        y = np.nan_to_num(y).reshape(-1, width).T.copy()
        self.cells = Cells(y * seen, seen, noise.copy(), np.zeros(width))
        counted = self.cells.telling() & (self.cells.variance > 0)
        total = (self.cells.variance * counted).sum(axis=1)
        self.mean_noise = total / np.maximum(counted.sum(axis=1), 1)
        self.mean_noise[self.mean_noise == 0] = 1e-10 * (np.mean(y**2) or 1)
        smallest = np.where(self.cells.variance > 0, self.cells.variance, np.inf).min(axis=1)
        self.cells.floor[:] = 1e-12 * np.minimum(smallest, self.mean_noise)

    def simulate(self, truth: Array, rng: np.random.Generator, scale: Array | None = None) -> Array:
        errors = self.cells.errors(len(truth), rng).transpose(1, 2, 0).reshape(len(truth), -1)
        return np.where(self.informative, truth + errors, np.nan)


class MultiBinomialLikelihood(BinomialLikelihood):
    """Xᵢc ~ Binomial(nᵢc, θᵢc), with the link η = 2·arcsin√θ of Brier, Zacks and Marlow."""

    name, layout = "MultiBinomial", _LAYOUT
    extras, link_name = ("per",), "angle"
    equation = "successesᵢ ~ Binomial(trialsᵢ, θᵢ), in each category"

    @staticmethod
    def log_density(xp: Any, y: Any, n: Any, eta: Any) -> Any:
        return BinomialLikelihood.log_density(xp, y, n, 2 * xp.log(xp.tan(eta / 2)))

    def faint(self) -> Mask:
        return np.zeros(len(self.rows), bool)

    def notes(self) -> tuple[str, ...]:
        return ()
