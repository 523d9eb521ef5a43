"""Checks on random halves of the data (Brier, Zacks and Marlow 1984, sections 3 and 5)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammaln, kl_div, rel_entr

from ebayes.core.model import Model, refuse_imported
from ebayes.core.progress import shows
from ebayes.core.tables import annotated
from ebayes.data.arguments import label_rows
from ebayes.data.errors import InputError, check_count, check_switch, counted, generator
from ebayes.fitting.fit import fit
from ebayes.models import Binomial, MultiBinomial
from ebayes.numerics.arrays import Array, Seed, blocks

Halves = Callable[[np.random.Generator], tuple[Model, Model]]


@shows("Validating")
def validate(
    data: Any,
    method: str | None = None,
    *,
    unit: Any = None,
    item: Any = None,
    category: Any = None,
    passed: Any = None,
    splits: int = 20,
    strict: bool = False,
    seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit one random half of the data and predict the other, again and again.

    Parameters
    ----------
    data
        A table with a row for each item that a unit was tested on; the items are split. Or a
        model of counts (`Binomial`, `Poisson`, `MultiBinomial`), whose totals are split.
    unit, item, category, passed
        The table's columns. `passed` is 0 or 1; leave out `category` if there is only one.
    strict
        Leave out Fisher's test of any table that has an expected cell of five or less.
    method, options
        As for `fit`.

    Returns
    -------
    A row for each split, and a sentence in `attrs["summary"]`. Pearson's `c_raw` and `c_eb`, and
    the deviances `l_raw` and `l_eb`, score the raw and the shrunken estimates: lower is better.
    Items also get Fisher's `tests` of whether the two halves share their probabilities, combined
    as `q` (with its `q_p_value`) and as `w`, the share of p-values above 0.05.
    """
    rng, rows = generator(seed), []
    check_switch("strict", strict)
    by_item, columns = not isinstance(data, Model), (unit, item, category, passed)
    halves = _split_items(data, *columns) if by_item else partial(split_totals, data)
    for split in range(1, check_count("splits", splits, 1) + 1):
        first, second = halves(rng)
        estimate = fit(first, method, interval="plug-in", **options).internal["estimate"]
        row: dict[str, Any] = {"split": split}
        if by_item:
            row |= _combined(fisher_p_values(first, second, strict))
        raw, shrunk = (discrepancies(first, second, values) for values in (None, estimate))
        rows.append(row | {"c_raw": raw[0], "c_eb": shrunk[0], "l_raw": raw[1], "l_eb": shrunk[1]})
    table = pd.DataFrame(rows)
    return annotated(table, _summary(table))


def split_totals(model: Model, rng: np.random.Generator) -> tuple[Model, Model]:
    refuse_imported(model, "validate")
    counts = model.likelihood
    if counts.response.is_bent:
        raise InputError(
            "The halves of a count with `zero=` or `truncated=` are not independent, so it cannot "
            "be split. Use cross_validate, which holds out whole rows."
        )
    half = np.array(counts.halved(rng))
    rest = [counts.filled()[0], counts.size] - half
    parts = (dict(zip(counts.arguments, arrays, strict=True)) for arrays in (half, rest))
    first, second = (
        model.with_rows(model.rows.with_columns(**columns), model.design) for columns in parts
    )
    return first, second


def discrepancies(first: Model, second: Model, estimate: Array | None) -> tuple[float, float]:
    """Pearson's statistic and the deviance of the second half, against the first's estimates.

    Without those, against its raw values. For proportions these are the paper's equations 31 to 34.
    """
    name, used = first.likelihood.arguments[0], second.informative
    (x, m), (y, n) = ((half.rows.columns[name][used], half.size[used]) for half in (first, second))
    if first.support[1] != 1:
        rate = (x + 0.5) / m if estimate is None else estimate[used]
        expected = np.maximum(rate, 0.5 / first.size.sum()) * n
        return float(np.sum((y - expected) ** 2 / expected)), float(2 * kl_div(y, expected).sum())
    margin = 0.5 / (first.size.sum() + 1)  # an estimate of 0 or 1 would score infinity
    q = np.clip((x + 0.5) / (m + 1) if estimate is None else estimate[used], margin, 1 - margin)
    p = (y + 0.5) / (n + 1)
    deviance = 2 * n @ (rel_entr(p, q) + rel_entr(1 - p, 1 - q))
    return float(n @ ((p - q) ** 2 / (q * (1 - q)))), float(deviance)


def _split_items(data: Any, unit: Any, item: Any, category: Any, passed: Any) -> Halves:
    if unit is None or item is None or passed is None:
        raise InputError(
            "To split items, give `unit=`, `item=` and `passed=`. To split totals, give a model "
            "of counts instead."
        )
    rows = label_rows(data, unit, None, {})
    outcome, items = rows.numbers("passed", passed), rows.keys("item", item)
    rows.refuse(
        ~np.isin(outcome, (0, 1)) & ~np.isnan(outcome),
        lambda i: f"`passed=` is {outcome[i]:g}",
        "Give 1 or 0, and leave it empty for an item that was not tested.",
    )
    kinds = pd.Index(np.zeros(len(rows))) if category is None else rows.keys("category", category)
    (owner, labels), (kind, categories) = rows.labels.factorize(), kinds.factorize()
    # Items may be numbered afresh in each category.
    code, distinct = pd.MultiIndex.from_arrays([kinds, items]).factorize()
    rows.refuse(
        pd.Index(owner * len(distinct) + code).duplicated(),
        lambda i: f"this unit already has a row for the item {items[i]}",
        "Give one row for each unit and item.",
    )
    cell, shape = owner * len(categories) + kind, (len(labels), len(categories))

    def totals(chosen: Any) -> Model:
        y, n = (
            np.bincount(cell[m], minlength=np.prod(shape))
            for m in (chosen & (outcome == 1), chosen & (outcome >= 0))
        )
        if category is None:
            return Binomial(y, n, unit=labels)
        return MultiBinomial(y.reshape(shape), n.reshape(shape), unit=labels, category=categories)

    def halves(rng: np.random.Generator) -> tuple[Model, Model]:
        first = rng.permutation(len(distinct))[code] < len(distinct) / 2
        return totals(first), totals(~first)

    return halves


def fisher_p_values(first: Model, second: Model, strict: bool) -> Array:
    """Two-sided, for each cell whose 2 × 2 table of half against outcome is not degenerate."""
    y, n = first.rows.columns["successes"], first.rows.columns["trials"]
    passes, total = y + second.rows.columns["successes"], n + second.rows.columns["trials"]
    smallest = np.minimum(passes, total - passes) * np.minimum(n, total - n) / np.maximum(total, 1)
    y, n, passes, total = (v[smallest > 5 * strict, None] for v in (y, n, passes, total))
    p_values, x = np.empty(len(y)), np.arange(n.max(initial=0) + 1)
    for at in blocks(len(y), len(x)):
        rest = total[at] - n[at] - passes[at]
        cells = np.array(np.broadcast_arrays(x, n[at] - x, passes[at] - x, rest + x))
        log_weight = -gammaln(np.maximum(cells, -1) + 1).sum(axis=0)
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        observed_weight = np.take_along_axis(weight, y[at].astype(np.intp), axis=1)
        p_values[at] = (weight * (weight <= observed_weight * (1 + 1e-7))).sum(axis=1) / weight.sum(
            axis=1
        )
    return p_values


def _combined(p_values: Array) -> dict[str, Any]:
    tests, q = len(p_values), float(-2 * np.log(np.maximum(p_values, 1e-300)).sum())
    if not tests:
        return {"tests": 0, "q": np.nan, "q_p_value": np.nan, "w": np.nan}
    return {
        "tests": tests,
        "q": q,
        "q_p_value": chdtrc(2 * tests, q),
        "w": np.mean(p_values > 0.05),
    }


def _summary(table: pd.DataFrame) -> str:
    wins = [int((table[f"{x}_eb"] < table[f"{x}_raw"]).sum()) for x in "cl"]
    text = (
        f"Of {counted(len(table), 'split')}, the shrunken estimates predicted the held-out half "
        f"better than the raw ones in {wins[0]} by Pearson's C, and in {wins[1]} by the deviance L."
    )
    if "tests" not in table:
        return text
    if not table["tests"].any():
        return f"{text} No table was large enough for Fisher's test."
    if table["q_p_value"].min() * len(table) < 0.05:  # Bonferroni's bound
        return (
            f"{text} Fisher's tests say that items in a category differ, so errors are understated."
        )
    return f"{text} Fisher's tests find no sign that items in a category differ."
