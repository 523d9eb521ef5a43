"""`diagnose`: can this fit be trusted?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ebayes.core.display import printable
from ebayes.core.model import Model
from ebayes.core.progress import shows
from ebayes.core.result import Fit, check_fit
from ebayes.core.tables import annotated
from ebayes.data.errors import InputError, counted, generator
from ebayes.evaluation.checks import fitting, imported, influence
from ebayes.evaluation.checks.parts import Check, Part, parts_of
from ebayes.evaluation.checks.pit import LeftOut, left_out
from ebayes.fitting.by_name import run
from ebayes.marginals.registry import priors_for
from ebayes.numerics.arrays import Positions, Seed
from ebayes.posteriors.reconciled import at_level
from ebayes.terms.placed import Placed


@shows("Checking the fit")
def diagnose(fit: Fit, *, seed: Seed = 0) -> pd.DataFrame:
    """Check how a fit was computed, and whether its model suits the data.

    Returns
    -------
    A row for each `check` that applies, with its `value`, whether it is `ok`, and `advice`. Causes
    stand above their symptoms, so mend the first that fails. `attrs["summary"]` is a sentence.
    """
    check_fit(fit)
    rng, parts = generator(seed), parts_of(fit)
    of_model, notes = model_checks(fit, parts, rng)
    return as_table([*fit_checks(fit, parts, rng), *of_model], notes)


def of_both(eb: Fit, full: Fit) -> tuple[pd.DataFrame, list[Check]]:
    """One table for two fits of a model, and the checks that the model itself fails."""
    rng = generator(0)
    of_model, notes = model_checks(eb, parts_of(eb), rng)
    of_full = fit_checks(full, parts_of(full), rng)
    of_full = [check for check in of_full if check.check not in fitting.OF_SEARCH]
    table = as_table([*computation(eb), *of_full, *of_model], notes)
    return table, [check for check in of_model if not check.ok]


def fit_checks(fit: Fit, parts: list[Part], rng: np.random.Generator) -> list[Check]:
    sensitivity = (
        imported.sensitivity(fit) if fit.model.imported else fitting.sensitivity(fit, parts, rng)
    )
    return [*computation(fit), *sensitivity]


def computation(fit: Fit) -> list[Check]:
    return [*fitting.computation(fit), *imported.approximation(fit)]


def model_checks(
    fit: Fit, parts: list[Part], rng: np.random.Generator
) -> tuple[list[Check], list[str]]:
    """With notes on what they could not see."""
    if fit.model.imported:
        return imported.model_checks(fit, rng)
    from ebayes.evaluation.checks import (  # SciPy's tests take a while to load
        correlation,
        covariates,
        distribution,
        outliers,
        shape,
    )

    model, tested = fit.model, left_out(parts, rng)
    if tested is None:
        return [], ["There are too few units to check the model."]
    checks = correlation.in_space_and_time(model, parts, rng)
    checks += covariates.against_covariates(model, tested)
    of_rows, dependence = shape.shape(fit, tested), distribution.dependence(model, tested)
    # A prior of the wrong shape misfits precise units most, which looks like a dependence.
    if of_rows and of_rows.cure and not all(check.ok for check in dependence):
        cured = _under_prior(model, of_rows.cure, tested.at, rng)
        dependence = dependence if cured is None else distribution.dependence(model, cured)
    checks += [*dependence, *distribution.zeros(model, tested)]
    comes_first = of_rows is not None and of_rows.is_cause and model.prior.has_spread
    comes_first &= not model.design.levels
    checks += [of_rows.check] if of_rows and comes_first else []
    checks += outliers.suspects(fit, parts, tested)
    for grouping in (grouping for grouping in model.design.levels if grouping.is_plain):
        checks += _of_effects(fit, grouping, rng)
    if of_rows and not comes_first:
        # The shape of a prior is itself a cause, and that of residuals counts through its tails.
        is_cause = of_rows.is_cause and model.prior.has_spread
        rows = () if is_cause else influence.outlying_rows(parts, tested, len(model))
        checks.append(replace(of_rows.check, rows=rows or (None if of_rows.is_cause else ())))
    symptoms = distribution.dispersion(model, tested), distribution.calibration(tested)
    checks = influence.weighed(fit, [*checks, *(replace(check, rows=()) for check in symptoms)])
    have, notes = int(model.informative.sum()), []
    if len(tested.at) < have:
        notes.append(f"The tests of distributions rest on {len(tested.at):,} of the {have:,} rows.")
    elif have < 30:
        notes.append(f"With {counted(have, 'row')}, the checks can find only gross faults.")
    return checks, notes


def _of_effects(fit: Fit, grouping: Placed, rng: np.random.Generator) -> list[Check]:
    from ebayes.evaluation.checks import outliers, shape

    level, name = at_level(fit, grouping.key), printable(grouping.key)
    if (effects := left_out(parts := parts_of(level), rng)) is None:
        return []
    checks = []
    for check in outliers.suspects(level, parts, effects, name):
        groups = level.model.rows.labels[list(check.rows or ())]
        rows = np.flatnonzero(grouping.labels.isin(groups)[grouping.codes])
        checks.append(replace(check, rows=tuple(rows.tolist())))
    if of_level := shape.shape(fit, effects, name):
        checks.append(replace(of_level.check, rows=None if of_level.is_cause else ()))
    return checks


def _under_prior(
    model: Model, name: str, at: Positions, rng: np.random.Generator
) -> LeftOut | None:
    """The same rows' PIT values under another shape of prior."""
    prior = next(prior for prior in priors_for(type(model.likelihood)) if prior.name == name)
    try:
        rows = model if model.grouped or len(at) == len(model) else model.take(np.sort(at))
        return left_out(parts_of(run(rows.with_prior(prior), {}, 0)), rng)
    except InputError:
        return None


def as_table(checks: list[Check], notes: list[str]) -> pd.DataFrame:
    failed = [check.subject for check in checks if not check.ok]
    summary = f"All {len(checks)} checks pass."
    if failed:
        verb = "fails" if len(failed) == 1 else "fail"
        summary = f"{len(failed)} of {len(checks)} checks {verb}: {'; '.join(failed)}."
    return annotated(
        pd.DataFrame(checks).loc[:, :"advice"].astype({"value": float, "ok": bool}),
        summary,
        notes,
    )
