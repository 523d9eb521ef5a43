"""`diagnose`: can this fit be trusted?"""

import numpy as np
import pandas as pd

from ebayes.core.display import printable
from ebayes.core.progress import shows
from ebayes.core.result import Fit, check_fit
from ebayes.core.tables import annotated
from ebayes.data.errors import counted, generator
from ebayes.evaluation.checks import fitting, imported, outliers
from ebayes.evaluation.checks.parts import Check, Part, parts_of
from ebayes.evaluation.checks.pit import left_out
from ebayes.numerics.arrays import Seed
from ebayes.posteriors.reconciled import at_level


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
    of_full = [own for own in of_full if own.check not in fitting.OF_SEARCH]
    table = as_table([*computation(eb), *of_full, *of_model], notes)
    return table, [own for own in of_model if not own.ok]


def fit_checks(fit: Fit, parts: list[Part], rng: np.random.Generator) -> list[Check]:
    own = imported.sensitivity(fit) if fit.model.imported else fitting.sensitivity(fit, parts, rng)
    return [*computation(fit), *own]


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
        distribution,
    )

    model, found = fit.model, left_out(parts, rng)
    if found is None:
        return [], ["There are too few units to check the model."]
    checks = [
        *correlation.in_space_and_time(model, parts, rng),
        *distribution.dependence(model, found),
        *distribution.zeros(model, found),
        *outliers.suspects(fit, parts, found),
    ]
    for key in (own.key for own in model.design.levels if own.structure is None):
        level, name = at_level(fit, key), printable(key)
        own = parts_of(level)
        if (effects := left_out(own, rng)) is not None:
            checks += outliers.suspects(level, own, effects, name)
            checks += distribution.shape(model, effects, name)
    checks += distribution.shape(model, found)
    checks += [distribution.dispersion(model, found), distribution.calibration(found)]
    have, notes = int(model.informative.sum()), []
    if len(found.at) < have:
        notes.append(f"The tests of distributions rest on {len(found.at):,} of the {have:,} rows.")
    elif have < 30:
        notes.append(f"With {counted(have, 'row')}, the checks can find only gross faults.")
    return checks, notes


def as_table(checks: list[Check], notes: list[str]) -> pd.DataFrame:
    failed = [own.subject for own in checks if not own.ok]
    summary = f"All {len(checks)} checks pass."
    if failed:
        verb = "fails" if len(failed) == 1 else "fail"
        summary = f"{len(failed)} of {len(checks)} checks {verb}: {'; '.join(failed)}."
    return annotated(
        pd.DataFrame(checks).drop(columns="narrow").astype({"value": float, "ok": bool}),
        summary,
        notes,
    )
