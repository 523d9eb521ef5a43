"""Residuals against each covariate, for a mixed model's rows: a bend, or noise that grows."""

import re
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import ndtri

from ebayes.core.display import printable
from ebayes.core.model import Model
from ebayes.evaluation.checks.parts import Check, by_p_value
from ebayes.evaluation.checks.pit import LeftOut
from ebayes.numerics.arrays import Array

_LEAST_ROWS, _LEAST_VALUES = 30, 5


def against_covariates(model: Model, tested: LeftOut) -> list[Check]:
    """Each check takes its least p-value times the number of covariates, by Bonferroni's bound."""
    design, z = model.design, ndtri(tested.pit)
    if model.prior.has_spread or model.grouped or not design.size or len(z) < _LEAST_ROWS:
        return []
    matrix = design.basis[tested.at] @ np.linalg.inv(design.to_coef)
    columns = {
        name: x for name, x in zip(design.names, matrix.T, strict=True) if name != "Intercept"
    }
    return [*_bend(model, columns, z), *_noise(model, columns, z)]


def _bend(model: Model, columns: dict[str, Array], z: Array) -> list[Check]:
    """An F test of a cubic, for the covariates that are only a straight line so far."""
    terms, p_values = (*columns, *(level.key for level in model.design.levels)), {}
    for name in columns.keys() & model.rows.kinds.keys():
        x = np.round((columns[name] - columns[name].mean()) / (columns[name].std() or 1), 8)
        is_curved = any(re.search(rf"^(?!ar1)\w+\(`?{re.escape(name)}\b", term) for term in terms)
        if is_curved or len(np.unique(x)) < _LEAST_VALUES:
            continue
        # The cubic is in the ranks, so that one far value cannot make it.
        place = stats.rankdata(x) / len(x) - 0.5
        basis = np.linalg.qr(np.column_stack([np.ones(len(x)), x, place**2, place**3]))[0]
        squares = (z @ basis) ** 2
        ratio = squares[2:].mean() / max((z @ z - squares.sum()) / (len(z) - 4), 1.0)
        p_values[name] = stats.f.sf(ratio, 2, len(z) - 4)
    if not p_values:
        return []
    name = min(sorted(p_values), key=p_values.__getitem__)
    term = f"s({name if name.isidentifier() else f'`{name}`'})"
    advice = f"The outcome bends with {printable(name)}. Add {printable(term)} to the formula."
    check = by_p_value("bend in a covariate", min(len(p_values) * p_values[name], 1), advice)
    return [replace(check, term=term)]


def _noise(model: Model, columns: dict[str, Array], z: Array) -> list[Check]:
    """The size of the residuals against each column, as in Levene's test."""
    if model.likelihood.noise_parameter is None:
        return []
    varied = {name: x for name, x in columns.items() if np.ptp(x) > 1e-9 * np.abs(x).max()}
    p_values = {name: stats.pearsonr(x, np.abs(z)).pvalue for name, x in varied.items()}
    if not p_values:
        return []
    name = min(p_values, key=p_values.__getitem__)
    term = re.sub(r"\[[^][]*\](?=:|$)", "", name)  # without the category or the spline's column
    term = f"`{term}`" if term in model.rows.frame and not term.isidentifier() else term
    earlier = model.likelihood.options.get("dispersion")
    formula = f"{earlier} + {term}" if earlier else f"~ {term}"
    advice = (
        f"The noise changes with {printable(term)}, so some errors are too small. Give "
        f"`dispersion=` the formula '{printable(formula)}', with `formula=`."
    )
    check = by_p_value("noise against a covariate", min(len(varied) * p_values[name], 1), advice)
    return [replace(check, dispersion=formula)]
