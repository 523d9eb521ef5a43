"""`compare`: raw values, Stein's rule, marginal likelihood and full Bayes, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core import display
from ebayes.core.marginal import share_error
from ebayes.core.model import Model, check_model
from ebayes.core.result import Fit, FrozenDict, frozen
from ebayes.data.errors import InputError, check_choice, generator
from ebayes.evaluation import diagnosis, shape, verdict
from ebayes.fitting.by_name import read_methods
from ebayes.fitting.fit import fit
from ebayes.fitting.options import SAMPLER
from ebayes.likelihoods.counts import Counts
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Array, Seed, blocks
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

    def to_frame(self) -> pd.DataFrame:
        """Each unit's raw value, its estimate by each method, and the gap in posterior sds."""
        frame = judged(self).to_frame()
        frame = frame.loc[:, :"se"].rename(columns={"observed": "raw"})
        estimates = {
            name: f.model.to_reported(f.internal["estimate"]) for name, f in self.fits.items()
        }
        return frame.assign(**estimates, gap_sd=_gaps(judged(self), reference(self)))

    def report(self, path: str | PathLike[str], title: str | None = None) -> Path:
        """Write one self-contained HTML page: the verdict, plots, diagnostics and the table."""
        from ebayes.report.page import write_report

        return write_report(self, Path(path), title)

    def __repr__(self) -> str:
        table = display.table_text(self.to_frame(), display.SHOWN, tuple(self.fits))
        lines = [self.verdict, *(f"Warning: {text}" for text in self.warnings)]
        return "\n\n".join([*map(display.paragraph, lines), table])

    def _repr_html_(self) -> str:
        lines = [self.verdict, *(f"Warning: {text}" for text in self.warnings)]
        return display.notebook_html(lines, self.to_frame(), tuple(self.fits))


def judged(comparison: Comparison) -> Fit:
    return comparison.fits[comparison.agreement["method"]]


def reference(comparison: Comparison) -> Fit:
    return comparison.fits[comparison.agreement["reference"]]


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
    check_choice("way to do full Bayes", full, FULL)
    seed = int(generator(None).integers(1 << 31)) if seed is None else seed
    own, rng = pairing(model), generator(seed)
    name = method or own.default
    if full == "quadrature" and full not in own.methods:
        raise InputError("This prior has too many parameters for quadrature. Leave out `full=`.")
    if name in FULL:
        raise InputError(
            f"`method=` is the empirical Bayes fit to judge, and {name} is full Bayes. "
            "Give it as `full=` instead."
        )
    sampler = {key: options.pop(key) for key in (*SAMPLER, "progress") if key in options}
    eb = fit(model, name, level=level, interval=interval, seed=rng, **options)
    fits, notes = {}, []
    for other in read_methods(model, None):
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

        fits[full], counts = sample(model, **sampler), model.likelihood
        if "exact" in own.forms and isinstance(counts, Counts) and not counts.fractional.any():
            fits[_EXACT] = sample(model, form="exact", **sampler)
    else:
        fits[full] = fit(model, full, level=level, hyperprior=hyperprior)

    other = "adjusted" if interval == "plug-in" else "plug-in"
    both = {
        "adjusted": eb,
        interval: eb,
        other: fit(model, name, level=level, interval=other, **options),
    }
    agreement = _agreement(both["adjusted"], both["plug-in"], fits[full], fits.get(_EXACT))
    risk = _risk(eb, fits[full], fits.get("james-stein"), rng)
    if eb.internal.levels:
        agreement["levels"], risk["levels"] = {}, {}
        for key in eb.internal.levels:
            own_eb, own_full = at_level(eb, key), at_level(fits[full], key)
            intervals = (at_level(both[kind], key) for kind in ("adjusted", "plug-in"))
            agreement["levels"][key] = _agreement(next(intervals), next(intervals), own_full, None)
            risk["levels"][key] = _risk(own_eb, own_full, None, rng)
        uses = (own["use"] for own in (agreement, *agreement["levels"].values()))
        agreement["use"] = next((use for use in uses if use != "empirical"), "empirical")
    rivals = shape.rivals(model, rng)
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
        verdict.verdict(eb, agreement, risk, faults),
        (*notes, *shared),
        scores,
        rivals,
        checks,
        int(seed) if isinstance(seed, int | np.integer) else None,
    )


def _gaps(eb: Fit, full: Fit) -> Array:
    sd = full.internal["sd"]
    return (eb.internal["estimate"] - full.internal["estimate"]) / np.where(sd > 0, sd, np.inf)


def _agreement(eb: Fit, plug_in: Fit, full: Fit, exact: Fit | None) -> dict[str, Any]:
    def width(result: Fit) -> float:
        return float((result.internal["upper"] - result.internal["lower"])[used].sum())

    used, gaps = eb.model.informative, np.abs(_gaps(eb, full))
    if width(full) == 0:
        raise eb.model.rows.error("Every error is zero, so there is nothing to shrink or compare.")
    found = {
        "method": eb.method,
        "reference": full.method,
        "max_gap_sd": float(gaps.max()),
        "mean_gap_sd": float(gaps.mean()),
        "max_gap_unit": eb.model.rows.labels[[int(gaps.argmax())]].tolist()[0],
        "plug_in_width_ratio": width(plug_in) / width(full),
        "adjusted_width_ratio": width(eb) / width(full),
        **_interval_agreement(eb, full),
    }
    if exact is not None:
        gaps = np.abs(_gaps(full, exact))
        found |= {"exact_max_gap_sd": float(gaps.max()), "exact_mean_gap_sd": float(gaps.mean())}
    settled = full.converged and (exact is None or exact.converged)
    return found | {"use": verdict.choose(eb, settled, found)}


def _interval_agreement(eb: Fit, full: Fit) -> dict[str, Any]:
    """How far the limits differ, and in how many units that changes what an interval excludes.

    Estimates are set against zero (ratios against one) and against their prior mean; counts only
    against the latter. The figures are for the one on which the two fits differ more.
    """
    model, used = eb.model, eb.model.informative & (full.internal["sd"] > 0)
    ours, theirs = (
        np.array([f.internal["lower"], f.internal["upper"]])[:, used] for f in (eb, full)
    )
    gaps = np.abs(ours - theirs) / full.internal["sd"][used]
    values: dict[str, Any] = {"one" if model.log else "zero": 0.0} if model.size is None else {}
    options: list[dict[str, Any]] = []
    values["the prior mean"] = full.internal.posterior.center()[used]
    for name, value in values.items():
        sides = [np.array([low > value, high < value]) for low, high in (ours, theirs)]
        changed = ((sides[0] != sides[1]) & (gaps > verdict.NOTICEABLE)).any(axis=0)
        options.append(
            {
                "excluded_value": name,
                "eb_excluding": int(sides[0].sum()),
                "full_excluding": int(sides[1].sum()),
                "changed_conclusions": int(changed.sum()),
            }
        )
    return {"mean_limit_gap_sd": float(gaps.mean()), "max_limit_gap_sd": float(gaps.max())} | max(
        options, key=lambda option: option["changed_conclusions"]
    )


def _risk(eb: Fit, full: Fit, stein: Fit | None, rng: np.random.Generator) -> dict[str, Any]:
    units = np.flatnonzero(eb.model.informative)
    mean, sd = full.internal["estimate"][units], full.internal["sd"][units]
    raw, estimate = eb.model.observed[units], eb.internal["estimate"][units]
    estimates = {"eb": estimate, "bayes": mean, "raw": raw}
    if stein is not None:
        estimates["stein"] = stein.internal["estimate"][units]
    total = np.sum(eb.model.se[units] ** 2)
    losses = {name: (values - mean) ** 2 + sd**2 for name, values in estimates.items()}
    risk = {f"{name}_risk": float(loss.sum() / total) for name, loss in losses.items()}
    noisy = losses["raw"] > 0
    risk["median_gain"] = float(1 - np.median(losses["eb"][noisy] / losses["raw"][noisy]))

    count, wins = int(np.clip(5_000_000 // len(units), 200, 40_000)), 0.0
    for part in blocks(count, len(units), 1 << 21):
        truth = full.internal.posterior.draw(part.stop - part.start, rng, units)
        wins += np.sum(1 + np.sign((truth - (estimate + raw) / 2) @ (estimate - raw))) / 2
    error = float(share_error(np.array(wins), count))
    return risk | {"p_closer": float(wins / count), "p_closer_se": error}
