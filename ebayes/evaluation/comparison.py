"""`compare`: raw values, Stein's rule, marginal likelihood and full Bayes, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core import display
from ebayes.core.frozen import FrozenDict, frozen
from ebayes.core.model import Model, check_model, refuse_earlier
from ebayes.core.progress import shows
from ebayes.core.result import Fit
from ebayes.data.errors import InputError, check_choice, generator
from ebayes.evaluation import diagnosis, quantities, shape, unbiased, verdict
from ebayes.evaluation.agreement import agreement_of, gaps_in_sds, risk_of
from ebayes.fitting.by_name import fitted_prior, read_methods, run_near
from ebayes.fitting.fit import fit
from ebayes.fitting.options import SAMPLER
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Seed
from ebayes.posteriors.reconciled import at_level

_EXACT = "pymc-exact"
FULL = ("pymc", "quadrature")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Several fits of one model, and what their differences mean."""

    fits: Mapping[str, Fit]
    agreement: Mapping[str, Any]
    """How far the empirical Bayes fit, `method`, is from the full Bayes one, `reference`."""
    risk: Mapping[str, Any]
    """Expected squared errors over Σse², and P(EB closer), under the full Bayes posterior."""
    verdict: str
    warnings: tuple[str, ...]
    shape: pd.DataFrame | None
    """How well each shape of prior predicts held-out units, as from `cross_validate`."""
    rivals: Mapping[str, Fit]
    checks: pd.DataFrame
    """Those of `diagnose`: how both fits were computed, and whether their model suits the data."""
    seed: int | None
    """The one that was given or drawn; None if a generator was given."""
    quantities: pd.DataFrame
    """Which fit to `use` for the rows, each grouping, coefficients, variances and decisions."""

    def to_frame(self) -> pd.DataFrame:
        """Each unit's raw value, its estimate by each method, and the gap in posterior sds."""
        frame = judged(self).to_frame()
        frame = frame.loc[:, :"estimate"].iloc[:, :-1].rename(columns={"observed": "raw"})
        estimates = {
            name: f.model.to_reported(f.internal["estimate"]) for name, f in self.fits.items()
        }
        return frame.assign(**estimates, gap_sd=gaps_in_sds(judged(self), reference(self)))

    def report(self, path: str | PathLike[str], title: str | None = None) -> Path:
        """Write one self-contained HTML page: the verdict, plots, diagnostics and the table."""
        from ebayes.report.page import write_report

        return write_report(self, Path(path), title)

    def __repr__(self) -> str:
        table = display.table_text(self.to_frame(), display.SHOWN, tuple(self.fits))
        lines = [self.verdict, *(f"Warning: {text}" for text in self.warnings)]
        verdict, *warnings = map(display.paragraph, lines)
        return "\n\n".join([verdict, quantities.as_text(self.quantities), *warnings, table])

    def _repr_html_(self) -> str:
        each = ("{}: {}; {}".format(*line) for line in quantities.lines(self.quantities))
        lines = [self.verdict, *each, *(f"Warning: {text}" for text in self.warnings)]
        return display.notebook_html(lines, self.to_frame(), tuple(self.fits))


def judged(comparison: Comparison) -> Fit:
    return comparison.fits[comparison.agreement["method"]]


def reference(comparison: Comparison) -> Fit:
    return comparison.fits[comparison.agreement["reference"]]


def level_in_question(comparison: Comparison) -> str | None:
    """The grouping on which the fits agree least; None if that is so of rows that are units."""
    gaps = {key: part["max_gap_sd"] for key, part in comparison.agreement.get("levels", {}).items()}
    if judged(comparison).model.prior.has_spread:
        gaps[None] = comparison.agreement["max_gap_sd"]
    return max(gaps, key=gaps.__getitem__, default=None)


def effects_frame(comparison: Comparison, key: str) -> pd.DataFrame:
    """As `to_frame`, for one grouping's effects."""
    fits = {name: at_level(result, key) for name, result in comparison.fits.items()}
    frame = replace(comparison, fits=fits).to_frame()
    return frame.rename(columns={"unit": key if key not in frame else "unit", "category": "term"})


@shows("Comparing")
def compare(
    model: Model,
    method: str | None = None,
    *,
    full: str = "pymc",
    level: float = 0.95,
    interval: str = "adjusted",
    hyperprior: Any = "default",
    seed: Seed = None,
    **options: Any,
) -> Comparison:
    """Fit a model in three ways, and say whether empirical Bayes is good enough.

    Parameters
    ----------
    method
        The empirical Bayes method to judge; the model's default if None. Stein's rule and the
        default are always shown too.
    full
        How to do full Bayes: `pymc` samples; `quadrature` integrates, and needs no compiling.
    options
        Those of the method, and `draws`, `tune`, `chains`, `target_accept` and `progress`.
    level, interval, hyperprior, seed
        As for `fit` and `sample`.
    """
    check_model(model)
    refuse_earlier(model, "compare")
    check_choice("way to do full Bayes", full, FULL)
    seed = int(generator(None).integers(1 << 31)) if seed is None else seed
    served, rng = pairing(model), generator(seed)
    name = method or ("ml" if model.imported else served.default)
    if full == "quadrature" and not model.imported and full not in served.methods:
        raise InputError("This prior has too many parameters for quadrature. Leave out `full=`.")
    if name in FULL:
        raise InputError(
            f"`method=` is the empirical Bayes fit to judge, and {name} is full Bayes. "
            "Give it as `full=` instead."
        )
    sampler = {key: options.pop(key) for key in (*SAMPLER, "progress") if key in options}
    eb = fit(model, name, level=level, interval=interval, seed=rng, **options)
    fits, notes = {}, []
    for other in () if model.imported else read_methods(model, None):
        try:
            fits[other] = (
                eb if other == name else fit(model, other, level=level, interval=interval, seed=rng)
            )
        except InputError as error:
            notes.append(f"{other} is left out. {error}")
    fits[name] = eb
    if full == "pymc":
        sampler |= {"level": level, "hyperprior": hyperprior, "seed": rng}
        from ebayes.fitting.sample import sample

        fits[full] = sample(model, **sampler)
        if "exact" in served.forms and not model.likelihood.fractional.any():
            fits[_EXACT] = sample(model, form="exact", **sampler)
    else:
        fits[full] = fit(model, full, level=level, hyperprior=hyperprior)

    other = "adjusted" if interval == "plug-in" else "plug-in"
    both = {
        "adjusted": eb,
        interval: eb,
        other: _with_intervals(model, eb, other, options),
    }
    agreement, risk, table = _side_by_side(eb, both["adjusted"], both["plug-in"], fits, full, rng)
    rivals = {} if model.imported else shape.rivals(model, rng)
    scores = shape.scores(rivals, rng)
    agreement["better_prior"] = shape.better_prior(scores, model.prior.name)
    checks, faults = diagnosis.of_both(eb, fits[full])
    notes, shared = notes + [fault.advice for fault in faults], model.notes()
    for result in (f for f in fits.values() if f is eb or f.method.startswith(FULL)):
        notes += [f"{result.method}: {text}" for text in result.warnings if text not in shared]
    return Comparison(
        FrozenDict(fits),
        frozen(agreement),
        frozen(risk),
        verdict.verdict(eb, agreement, risk, table, faults),
        (*notes, *shared),
        scores,
        rivals,
        checks,
        int(seed) if isinstance(seed, int | np.integer) else None,
        table,
    )


def _with_intervals(model: Model, eb: Fit, interval: str, options: Mapping[str, Any]) -> Fit:
    given = {"method": eb.method, "level": eb.level, "interval": interval, **options}
    if fitted_prior(eb) is None or options.keys() - {"nodes"}:
        return fit(model, **given)
    return run_near(eb, model, given)


def _side_by_side(
    eb: Fit,
    adjusted: Fit,
    plug_in: Fit,
    fits: Mapping[str, Fit],
    name: str,
    rng: np.random.Generator,
) -> tuple[dict[str, Any], dict[str, Any], pd.DataFrame]:
    """`agreement`, `risk` and `quantities`, against the full Bayes fit of that name."""
    full, groupings = fits[name], {level.key: level for level in eb.model.design.levels}
    agreement = agreement_of(adjusted, plug_in, full, fits.get(_EXACT))
    risk = risk_of(eb, full, fits.get("james-stein"), rng)
    each = {quantities.ROWS: quantities.of_units(agreement, eb.boundary)}
    ranked = {quantities.ROWS: (adjusted, full)}
    if keys := [key for key in eb.internal.levels if key != eb.model.name_of_units]:
        agreement["levels"], risk["levels"] = {}, {}
        for key in keys:
            ours, theirs = at_level(adjusted, key), at_level(full, key)
            of_level = agreement_of(ours, at_level(plug_in, key), theirs, None)
            agreement["levels"][key] = of_level
            risk["levels"][key] = risk_of(ours, theirs, None, rng)
            each[quantities.label(key)] = quantities.of_units(of_level, eb.boundary)
            if key in groupings and not groupings[key].mix:
                ranked[key] = ours, theirs
        uses = (part["use"] for part in (agreement, *agreement["levels"].values()))
        agreement["use"] = next((use for use in uses if use != "empirical"), "empirical")
    if len(ranked) > 1 and not eb.model.prior.has_spread:  # such rows are not units to be ranked
        del ranked[quantities.ROWS]
    each |= quantities.of_parameters(adjusted, full)
    each[verdict.DECISIONS] = quantities.of_decisions(ranked)

    has_risk, of = unbiased.subject(eb)
    if has_risk and (claimed := risk if of is None else risk["levels"][of]):
        # Its own generator leaves the seed's other results as they would be without it.
        claimed |= unbiased.unbiased_risk(eb, of, claimed, generator(0))
    return agreement, risk, quantities.as_table(each, agreement["use"] != "unsettled")
