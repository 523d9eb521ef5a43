"""Which kind of rows a model has."""

from ebayes.core.auxiliary import Regression
from ebayes.core.model import Model
from ebayes.core.shared_errors import own_variance
from ebayes.marginals.latent_gaussian.density_rows import DensityRows
from ebayes.marginals.latent_gaussian.rows import (
    EstimateRows,
    RecordRows,
    RowModel,
)
from ebayes.marginals.latent_gaussian.spread_rows import ConjugateRows, LinkNormalRows
from ebayes.marginals.latent_gaussian.varying_rows import VaryingRows
from ebayes.numerics.arrays import Mask


def row_model(model: Model, used: Mask) -> RowModel:
    rows, has_spread = _alike(model, used), model.prior.has_spread
    name = "spread" if has_spread else "dispersion"
    design, weights = model.design.predictors.get(name), model.rows.columns.get("weights")
    if design is None and (has_spread or weights is None):
        return rows
    trend = None if design is None else Regression(name, design)
    return VaryingRows(rows, None if has_spread else weights, trend)


def _alike(model: Model, used: Mask) -> RowModel:
    """With one φ for all."""
    likelihood, has_spread = model.likelihood, model.prior.has_spread
    if not likelihood.is_normal:
        if not has_spread:
            return DensityRows(model, used)
        return (ConjugateRows if model.prior.conjugate else LinkNormalRows)(model, used)
    y, variance = likelihood.filled()
    if likelihood.noise:
        return RecordRows(y, used)
    return EstimateRows(y, own_variance(model.rows, variance), used, has_spread)
