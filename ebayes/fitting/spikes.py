"""Whether most true values may be at one point, as effects are that are mostly zero."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.core.priors import Prior
from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.fitting.by_name import run
from ebayes.likelihoods.normal import NormalLikelihood
from ebayes.numerics.arrays import Array
from ebayes.priors.conjugate import NormalPrior
from ebayes.priors.parametric import PointLaplace, PointNormal, StudentT
from ebayes.terms.design import fixed_design

_LEAST_UNITS, _MOST_UNITS = 30, 5000
_CLEARLY = 2.0  # log units, by which one prior must beat another


class Spike(NamedTuple):
    share: float
    prior: str
    """The one that fits it best."""


def spike_at(model: Model, point: Array) -> Spike | None:
    """For estimates with errors, a spike that holds about half of the units or more.

    It must fit clearly better than a normal prior, and not clearly worse than a heavy-tailed one.
    """
    at = np.flatnonzero(model.informative & (model.se > 0))
    if not model.likelihood.is_normal or model.rows.width > 1 or len(at) < _LEAST_UNITS:
        return None
    if len(at) > _MOST_UNITS:
        at = np.random.default_rng(0).choice(at, _MOST_UNITS, replace=False)
    gaps, se = (model.observed - point)[at], model.likelihood.noise_sd(model.observed)[at]
    if np.mean(np.abs(gaps) < se) < 0.3:  # a spike of a half would put 34% there by itself
        return None
    rows = Rows(pd.DataFrame(index=range(len(at))), pd.RangeIndex(len(at)), {"y": gaps, "se": se})

    def fitted(prior: Prior[Any]) -> tuple[float, float]:
        about_zero = Model(NormalLikelihood(rows, {}), prior, fixed_design(np.zeros(len(at))))
        fit = run(about_zero, {"interval": "plug-in"}, 0)
        return fit.log_marginal, fit.prior.get("null_share", 0.0)

    try:
        light, share = fitted(PointNormal())
        if share < 0.5 or light < fitted(NormalPrior())[0] + _CLEARLY:
            return None
        heavy, heavy_share = fitted(PointLaplace())
        if max(light, heavy) < fitted(StudentT())[0] - _CLEARLY:
            return None
    except InputError:
        return None
    # Where the two are close, the heavier tails are the safer.
    is_light = light > heavy + _CLEARLY
    spike = Spike(share, PointNormal.name) if is_light else Spike(heavy_share, PointLaplace.name)
    return spike if spike.share >= 0.4 else None
