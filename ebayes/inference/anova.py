"""`anova`: a test of each term of a fit, or of nested fits against each other."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ebayes.core.model import Model
from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.data.errors import InputError, listing
from ebayes.data.factor_kinds import Categories
from ebayes.data.factors import Factors, name_of
from ebayes.fitting.by_name import run
from ebayes.inference.linear import check_one_prior, fitted_part
from ebayes.inference.sandwich import with_errors
from ebayes.inference.wald import joint_test
from ebayes.numerics.arrays import Array

_MANY_GROUPS = 30  # with fewer, χ² flatters a coefficient that varies between them


def anova(*fits: Fit, errors: str = "model", cluster: Any = None) -> pd.DataFrame:
    """For one fit, a type III test of each term. For nested fits, their likelihood ratios.

    Parameters
    ----------
    errors, cluster
        For one fit, as for `coefficients`.

    Returns
    -------
    For one fit, a row for each term but the intercept: F as `statistic`, `df`, `residual_df` and
    `p`. A term is tested with other categories weighted equally, and other numbers at zero.
    For several, from the smallest, a row for each as fitted by ml: `parameters`, `log_marginal`,
    `aic` and `bic`; and against the one before, χ² as `statistic`, `df` and `p`.
    """
    for fit in fits or (None,):
        check_one_prior(fit, "anova")  # type: ignore[arg-type]
    if len(fits) > 1:
        if errors != "model" or cluster is not None:
            raise InputError("Likelihood ratios take no `errors=`. Give the largest fit alone.")
        return _nested(fits)
    linear = with_errors(fits[0], errors, cluster)
    spare = len(linear.estimate) - linear.model.design.size
    tests = {
        term: joint_test(linear, np.pad(weights, ((0, 0), (0, spare))))
        for term, weights in _hypotheses(linear.model).items()
    }
    if not tests:
        raise InputError("The mean has no terms to test. Add one, or give anova two fits.")
    columns = ["statistic", "df", "residual_df", "p"]
    return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="term"), columns)


def _hypotheses(model: Model) -> dict[str, Array]:
    """Each term's coefficients, as they would be with contrasts that sum to zero."""
    design, terms = model.design, model.design.terms
    reader = Factors(model.rows, "mean", terms.learned, new=True)
    factors = {alias: reader.factor(node) for alias, node in terms.factors.items()}
    products = {product.name: product for product in terms.products}
    by_term: dict[Any, list[int]] = {}
    for place, name in enumerate(design.names):
        key = tuple(alias for alias, _ in products[name].parts) if name in products else name
        by_term.setdefault(key, []).append(place)
    matrix = design.basis @ np.linalg.inv(design.to_coef)
    centred = matrix.copy()
    for key, places in by_term.items():
        parts = [products[design.names[at]].parts for at in places] if type(key) is tuple else []
        for place, of_column in zip(places, parts, strict=False):
            centred[:, place] = 1
            for nth, (alias, field) in enumerate(of_column):
                fields = len({other[nth][1] for other in parts})
                centred[:, place] *= factors[alias].column(field) - _mean(
                    factors[alias], field, fields
                )
    scale = np.linalg.norm(centred, axis=0)
    change = np.linalg.lstsq(centred / scale, matrix)[0] / scale[:, None]
    if terms.aliased or np.abs(centred @ change - matrix).max() > 1e-6 * np.abs(matrix).max():
        raise InputError(
            "Type III tests cannot be estimated, since some combinations of categories have no "
            "rows, or a term lacks its margins. Give anova two fits, without and with the term."
        )
    labels = {alias: name_of(node) for alias, node in terms.factors.items()}
    return {
        ":".join(labels[alias] for alias in key) if type(key) is tuple else key: change[places]
        for key, places in by_term.items()
        if key
    }


def _mean(factor: Any, field: int, fields: int) -> float:
    """That of a contrast over the categories; zero for numbers, and for a column for each."""
    if type(factor) is not Categories or fields >= (count := len(factor.levels)):
        return 0.0
    return float(
        np.mean(Categories(np.arange(count), factor.levels, factor.contrasts).column(field))
    )


def _nested(fits: tuple[Fit, ...]) -> pd.DataFrame:
    fits = tuple(
        fit if fit.method == "ml" else run(fit.model, {"method": "ml", **_nodes(fit)}, 0)
        for fit in fits
    )
    counts = np.array([_parameters(fit) for fit in fits])
    notes: dict[str, None] = {}
    for (small, large), added in zip(pairwise(fits), np.diff(counts), strict=True):
        notes |= dict.fromkeys(_check_nested(small, large, added))
    height = np.array([fit.log_marginal for fit in fits])
    statistic, df = np.maximum(2 * np.diff(height), 0), np.diff(counts)
    columns = {
        "parameters": counts,
        "log_marginal": height,
        "aic": 2 * counts - 2 * height,
        "bic": np.log(fits[0].model.informative.sum()) * counts - 2 * height,
    }
    of_pairs = {"statistic": statistic, "df": df, "p": chdtrc(df, statistic)}
    columns |= {name: np.r_[np.nan, values] for name, values in of_pairs.items()}
    names = pd.Index([fit.model.formula or "a known mean" for fit in fits], name="model")
    notes |= dict.fromkeys(text for fit in fits if not fit.converged for text in fit.warnings)
    summary = "Each model is fitted by ml, and tested against the one before."
    return annotated(pd.DataFrame(columns, names), summary, notes)


def _nodes(fit: Fit) -> dict[str, Any]:
    return {"interval": "plug-in"} | {k: v for k, v in fit.internal.options.items() if k == "nodes"}


def _parameters(fit: Fit) -> int:
    (marginal, point, _), model = fitted_part(fit), fit.model
    if model.prior.is_mixture or model.rows.width > 1:
        raise InputError("anova takes no mixtures or vectors. Use cross_validate for those.")
    of_levels = sum(
        sum(len(block) * (len(block) + 1) // 2 for block in level.blocks)
        + (not level.is_plain and level.term.field.has_rho)
        for level in model.design.levels
    )
    is_known = isinstance(model.likelihood.options.get("spread"), float)
    of_rows = (model.prior.has_spread and not is_known) + (point.scale is not None)
    others = point.trends.shape[1] + getattr(point, "psis", np.empty((1, 0))).shape[1]
    return int(marginal.model.design.size + of_levels + of_rows + others)


def _check_nested(small: Fit, large: Fit, added: int) -> list[str]:
    """With notes on how far the test can be trusted."""
    first, second = small.model, large.model
    if not np.array_equal(first.observed, second.observed, equal_nan=True):
        raise InputError("The fits have other rows or outcomes. Fit each model to the same table.")
    links = [
        (m.name, m.likelihood.response.link_name, m.likelihood.response.truncated)
        for m in (first, second)
    ]
    basis, used = second.design.basis[second.informative], second.informative
    gaps = first.design.offset - second.design.offset + np.zeros(len(used))
    columns = np.column_stack([first.design.basis, gaps])[used]
    left = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    effects = [
        {(level.key, name) for level in m.design.levels for name in level.names}
        | {(key, name) for key, side in m.design.predictors.items() for name in side.terms.names}
        | ({("prior", m.prior.name)} if m.prior.has_spread else set())
        for m in (first, second)
    ]
    lacks = {
        "its family and link": links[0] != links[1],
        "its covariates": np.abs(left).max() > 1e-6 * max(np.abs(columns).max(), 1),
        f"its {listing(sorted({key for key, _ in effects[0] - effects[1]}))}": effects[0]
        - effects[1],
    }
    for what in (what for what, is_lacking in lacks.items() if is_lacking):
        raise InputError(
            f"The models are not nested: the one after {first.formula} lacks {what}. Give them "
            "from the smallest; or use cross_validate, which needs no nesting."
        )
    if added < 1:
        raise InputError("The two models are the same. Give a smaller one first.")
    notes = []
    if any(key not in ("dispersion", "spread") for key, _ in effects[1] - effects[0]):
        notes.append(
            "The smaller model has a variance or a chance of zero, which is on the boundary of the "
            "larger one. So p is cautious: about twice what it should be."
        )
    fewest = min((len(level.labels) for level in second.design.levels), default=_MANY_GROUPS)
    if second.design.size > first.design.size and min(fewest, used.sum()) < _MANY_GROUPS:
        notes.append(
            f"With under {_MANY_GROUPS} groups, this p can be too small for a coefficient. "
            "anova of the larger fit alone allows for that."
        )
    return notes
