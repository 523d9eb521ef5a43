"""`variance_components`: how much the true values vary at each level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.model import Model
from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError
from ebayes.data.rows import split
from ebayes.priors.levels import shares


def variance_components(fit: Fit) -> pd.DataFrame:
    """A row for each term of each grouping, and last one for the rows' own spread or noise.

    Returns
    -------
    `level`, `term` and `groups`; `sd` with its limits `lower` and `upper`, on the scale of the
    link; and `share`, the whole level's part of the variance in an average row. For a beta or gamma
    prior, the rows' `sd` is 1/√concentration or 1/√shape. Trials that have no spread of their own
    share the whole with their noise on the latent scale, whose variance is π²/3.
    """
    check_fit(fit, "variance_components")
    if not fit.model.design.levels:
        raise InputError("This fit has one level. Add a term such as (1 | group) to `mean=`.")
    if not fit.model.grouped:
        return _table(fit.prior, fit.model)
    parts = {g: _table(fit.prior[g], fit.model.take(at)) for g, at in split(fit.model.rows).items()}
    return pd.concat(parts, names=["group", None]).reset_index("group").reset_index(drop=True)


def _table(prior: Mapping[str, Any], model: Model) -> pd.DataFrame:
    rows, sides, share = [], ("", "_lower", "_upper"), shares(prior, model, latent=True)
    for key in (level.key for level in model.design.levels):
        level_prior = prior["levels"][key]
        for term in level_prior["sd"]:
            ends = (level_prior[f"sd{side}"][term] for side in sides)
            rows.append([key, term, level_prior["groups"], *ends, share[key]])
    if (named := model.row_parameter).name in prior:
        sd, *limits = np.sqrt(named.phi([prior[named.name + side] for side in sides]))
        term = "noise" if model.likelihood.noise else "own"
        rows.append(["rows", term, len(model), sd, *sorted(limits), share[None]])
    return pd.DataFrame(rows, columns=["level", "term", "groups", "sd", "lower", "upper", "share"])
