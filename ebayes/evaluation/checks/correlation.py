"""Whether residuals go with those of their neighbours, in space or in time.

Smoothing leaves neighbouring residuals negatively correlated even if the model is right. So
Moran's statistic is set against its values in data simulated from the fit.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtr

from ebayes.core.model import Model
from ebayes.data.codes import crossed, first_rows
from ebayes.data.formula import columns_of
from ebayes.data.kinds import as_numbers
from ebayes.data.neighbours import areas_of
from ebayes.evaluation.checks.parts import Check, Part, by_p_value
from ebayes.numerics.arrays import Array, Positions

_LEAST_PAIRS = 8


def in_space_and_time(model: Model, parts: list[Part], rng: np.random.Generator) -> list[Check]:
    chart, (times, series, column) = model.likelihood.options.get("neighbours"), _panel(model)
    if chart is None and not column:
        return []
    residuals, checks = _residuals(model, parts, rng), []
    if chart is not None:
        areas = areas_of(model.rows, chart)
        cells = pd.DataFrame({"area": areas, "time": times, "cell": crossed([areas, times])})
        cells, pairs = (
            cells.iloc[first_rows(cells["cell"].to_numpy())],
            pd.DataFrame(chart["pairs"]),
        )
        both = pairs.merge(cells, left_on=0, right_on="area")
        both = both.merge(cells, left_on=[1, "time"], right_on=["area", "time"])
        z = _moran(residuals, crossed([areas, times]), both[["cell_x", "cell_y"]].to_numpy())
        term = f"spatial({chart['column']})"
        cure = f"Add {term} to `mean=`."
        if any(level.term.is_map for level in model.design.levels):
            cure = "Add a covariate that varies over the map, or let each period have its own fit."
            term = ""
        advice = f"Neighbouring areas are more alike than the model allows. {cure}"
        if z is not None:
            checks.append(replace(by_p_value("spatial correlation", ndtr(-z), advice), term=term))
    if column:
        cell = crossed([series.codes if series else 0 * times, times])
        first = first_rows(cell)
        owner = series.codes[first] if series else 0 * first
        order = np.lexsort((times[first], owner))
        z = _moran(residuals, cell, np.c_[order[:-1], order[1:]][np.diff(owner[order]) == 0])
        term = f"ar1({column}{f' | {series.key}' if series else ''})"
        cure = f"Add {term} to `mean=`."
        if term in (level.key for level in model.design.levels):
            cure = f"Add a smooth term such as rw2({column}), or a seasonal covariate, to `mean=`."
            term = ""
        advice = f"Residuals go with those of the period before, so intervals mislead. {cure}"
        if z is not None:
            check = by_p_value("serial correlation", 2 * ndtr(-abs(z)), advice)
            checks.append(replace(check, term=term))
    return checks


def _panel(model: Model) -> tuple[Positions, Any, str]:
    """Each row's period, the grouping that has a series in each group, and the column of times.

    Without a term in time, a covariate serves that runs through the same values in most groups.
    """
    levels = model.design.levels
    groups = [level.series for level in levels if level.series is not None]
    groups += [level for level in levels if level.is_plain or level.term.is_map]
    for level in levels:
        if (clock := level.term.clock) is not None:
            times = np.unique(level.term.steps, return_inverse=True)[1][level.codes]
            return times, groups[0] if groups else None, clock.column
    for name in columns_of(model.formula, model.rows, labels=False) if groups else ():
        if (kind := model.rows.kind(name)).role != "category":
            values = as_numbers(model.rows.series("mean", name), kind)
            times, codes = np.unique(values, return_inverse=True)[1], groups[0].codes
            once = crossed([codes, times]).max() + 1 == len(times)
            if once and times.max() > 1 and (codes.max() + 1) * (times.max() + 1) < 2 * len(times):
                return times, groups[0], name
    return np.zeros(len(model), np.intp), None, ""


def _residuals(model: Model, parts: list[Part], rng: np.random.Generator) -> Array:
    """Rows × sets of data, the real one first. A row without data has zeros."""
    count = int(np.clip(10_000_000 // len(model), 40, 400))
    table = np.zeros((len(model), 1 + count))
    for part in parts:
        marginal, prior, used = part.marginal, part.prior, part.model.informative
        if part.model.design.levels:
            from ebayes.marginals.latent_gaussian.posterior import residuals

            of_part = residuals(marginal, prior, count, rng)
        else:
            drawn = marginal.replicate(prior.take(np.zeros(count, int)), rng)
            of_part = marginal.standardize(np.vstack([part.model.likelihood.y, drawn]), prior).T
            of_part -= of_part[used].mean(axis=0)
        table[part.at[used]] = np.clip(of_part[used], -4, 4)
    return table


def _moran(residuals: Array, cell: Positions, pairs: Positions) -> float | None:
    """The real data's statistic, in sds of the others'."""
    sizes = np.bincount(cell)
    totals: Any = csr_array((sizes[cell] ** -0.5, (cell, np.arange(len(cell))))) @ residuals
    if np.count_nonzero(totals[pairs, 1].all(axis=1)) < _LEAST_PAIRS:
        return None
    links = csr_array((np.ones(len(pairs)), tuple(pairs.T)), (len(sizes),) * 2)
    seen, *drawn = (totals * (links @ totals)).sum(axis=0) / ((totals**2).sum(axis=0) + 1e-300)
    return float((seen - np.mean(drawn)) / np.std(drawn))
