"""`area_means`: the means of finite populations, from a sample of their records.

An area's sampled records are known. The others have their predictions, and noise of their own
(Battese, Harter and Fuller 1988).
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from ebayes.core.model import Model
from ebayes.core.reading import new_rows
from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.data.arguments import label_rows
from ebayes.data.errors import InputError, check_choice, generator
from ebayes.data.formula import columns_of, side_formulas
from ebayes.data.frames import as_frame
from ebayes.data.labels import positions
from ebayes.data.rows import Rows
from ebayes.inference import prasad_rao
from ebayes.inference.linear import check_one_prior
from ebayes.inference.sums import Units, by_group, in_order, summed, with_limits
from ebayes.numerics.arrays import Array, Positions


def area_means(
    fit: Fit, population: Any = None, *, size: Any = "size", of: str | None = None
) -> pd.DataFrame:
    """Each area's mean over its whole population, also where it has no sample.

    Parameters
    ----------
    fit
        Of sampled records, with a grouping term for the areas. Or of one estimate for each area,
        as in Fay and Herriot's model, which then needs no `population`.
    population
        A row for each area, with the means of its covariates. With categories, or under a link,
        give a row for each cell of like members instead.
    size
        Its column of how many members each row stands for, the sampled ones among them.
    of
        The column of the areas; by default that of the fit's largest grouping.

    Returns
    -------
    For each area: its `size`, how many were `sampled`, and `estimate`, `sd`, `lower` and `upper`.
    For the two classical normal models, `mse` is Prasad and Rao's mean squared error.
    """
    check_one_prior(fit, "area_means")
    model = fit.model
    if population is None:
        return prasad_rao.of_estimates(fit)
    if model.prior.has_spread or not model.design.levels:
        raise InputError(
            "A `population=` goes with a fit of sampled records in areas. Fit those with "
            "from_formula and a term such as (1 | area), or leave it out."
        )
    columns = [name for level in model.design.levels for name in level.term.factors]
    of = check_choice("column of areas", columns[0] if of is None else of, columns, "`of=`")
    cells = label_rows(as_frame(population), None, None, {})
    codes, labels = in_order(cells.keys("of", of))
    members, seen = cells.finite("size", size), np.flatnonzero(model.informative)
    sample, counts = (
        model.rows.take(seen),
        np.ones(len(seen)) if model.size is None else model.size[seen],
    )
    areas = positions(labels, sample.keys("of", of))
    sample.refuse(areas < 0, lambda _: f"its {of} is not in the population", "Add that area there.")
    sizes, sampled = np.bincount(codes, members), np.bincount(areas, counts, len(labels))
    cells.refuse(
        (members < 0) | ((sizes < sampled) | (sizes == 0))[codes],
        lambda i: f"this area has {sizes[codes[i]]:,g} members, and {sampled[codes[i]]:,g} sampled",
        "A population cannot be empty, or smaller than its sample. Check `size=`.",
    )

    # The rest of an area is its whole population less its sample.
    rows = _predicted_rows(model, cells, sample)
    posterior = fit.internal.posterior.for_rows(rows)
    summary, both = (
        posterior.summary(fit.level),
        _weights(codes, members, areas, counts, len(labels)),
    )
    is_rest = (sizes > sampled) / sizes
    weights = csr_array(both.multiply(is_rest[:, None]))
    units = Units(model, posterior, summary["estimate"], summary["sd"])
    rest = summed(units, weights, generator(0))
    noise = (
        summary["se"] ** 2
        if "se" in summary
        else model.likelihood.sampling_variance(units.estimate)
    )
    variance = rest.variance + np.maximum(weights @ noise, 0) / sizes * model.stretch**2
    known = np.bincount(areas, model.likelihood.y[seen], len(labels)) / sizes * model.stretch
    table = with_limits(known + rest.estimate, variance, fit.level, model.support[0] >= 0)
    table["upper"] = np.minimum(table["upper"], model.support[1] * model.stretch)
    table.insert(0, "sampled", sampled)
    table.insert(0, "size", sizes)
    if prasad_rao.is_nested_error(fit):
        of_rest = weights @ (model.design.for_rows(rows).basis)
        table["mse"] = prasad_rao.of_records(fit, areas, sizes, of_rest)
    summary_line = (
        f"The means of {len(labels):,} areas, of which {np.sum(sampled == 0):,} have no sample."
    )
    return annotated(table.set_axis(labels.rename(of)), summary_line, _notes(model, cells, codes))


def _weights(codes: Positions, members: Array, areas: Positions, counts: Array, size: int) -> Any:
    return hstack([by_group(codes, members, size), by_group(areas, -counts, size)], "csr")


def _predicted_rows(model: Model, cells: Rows, sample: Rows) -> Rows:
    """The population's rows and then the sample's, with their covariates and no outcome."""
    formulas = {"mean": model.formula, **side_formulas(model.likelihood.options)}
    names = {name for key, text in formulas.items() for name in columns_of(text, sample, True, key)}
    tables = ({name: rows.series("population", name) for name in names} for rows in (cells, sample))
    frame = pd.concat([pd.DataFrame(table) for table in tables], ignore_index=True)
    rows = new_rows(model, frame, {})
    return replace(rows, columns={model.likelihood.arguments[0]: np.full(len(rows), np.nan)})


def _notes(model: Model, cells: Rows, codes: Positions) -> list[str]:
    """A function of a mean is not the mean of that function."""
    is_linear = model.likelihood.response.link_name == "identity" and not model.likelihood.is_latent
    is_linear &= all(name in model.rows.kinds or "[" in name for name in model.design.names[1:])
    is_linear &= not any(level.term.is_curve for level in model.design.levels)
    numbers = [name for name, kind in model.rows.kinds.items() if kind.role != "category"]
    if is_linear or not numbers or len(cells) > 3 * (codes.max() + 1):
        return []
    return [
        "The model is not linear in its covariates, and each row of the population is taken as so "
        "many alike members. If those rows hold means, give a row for each member instead."
    ]
