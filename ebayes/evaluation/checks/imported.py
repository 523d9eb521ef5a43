"""The checks of a user's own PyMC model.

Its observations need not be independent, so each statistic is set against its values in whole data
sets simulated from the fit. Those share the hyperparameters and coefficients, and have new units.
"""

import numpy as np
from scipy.special import ndtri

from ebayes.bayes import compat
from ebayes.core.imported import as_imported
from ebayes.core.result import Fit
from ebayes.data.errors import InputError
from ebayes.evaluation.checks.fitting import LARGE_SHIFT
from ebayes.evaluation.checks.parts import Check, by_p_value
from ebayes.evaluation.checks.pit import MOST_ROWS, normal_scores
from ebayes.numerics.arrays import Array, Positions

_SETS = 999


def approximation(fit: Fit) -> list[Check]:
    if not fit.model.imported or fit.method not in ("ml", "map"):
        return []
    advice = next((text for text in fit.warnings if "Pareto k" in text), "")
    return [Check("Pareto k of the approximation", fit.diagnostics["pareto_k"], not advice, advice)]


def sensitivity(fit: Fit) -> list[Check]:
    """As for the package's own models, from the covariance of the units with the log prior."""
    model = as_imported(fit.model)
    groups = compat.groups(fit.idata)
    if "log_prior" not in groups:
        return []
    theta = groups["posterior"][model.source.units].to_numpy().reshape(-1, len(fit.model))
    shifts, sd = {}, np.where(fit.internal["sd"] > 0, fit.internal["sd"], np.inf)
    for name, log_prior in groups["log_prior"].items():
        density = log_prior.to_numpy().ravel()
        shifts[name] = (density - density.mean()) @ (theta - theta.mean(axis=0)) / len(theta) / sd
    shift = float(np.log(2) * np.abs(np.sum([*shifts.values()], axis=0)).max())
    worst = max(shifts, key=lambda name: np.abs(shifts[name]).max())
    advice = (
        f"The priors decide much, above all that of {worst}: doubling their weight moves some "
        f"estimate by {shift:.2f} posterior standard deviations. Widen it, unless it states what "
        "you know."
    )
    ok = shift <= LARGE_SHIFT
    return [Check("sensitivity to the hyperprior (sds)", shift, ok, "" if ok else advice)]


def simulated(fit: Fit, rng: np.random.Generator) -> tuple[Array, Positions, list[str]]:
    """The observations above sets of replicates; which of all they are; and each one's name."""
    model = as_imported(fit.model)
    graph = model.graph("Checking the model")
    from ebayes.marginals.imported.simulation import replicates

    if names := [k.name for k in graph.potentials if k.name not in (model.source.priors or ())]:
        raise InputError(f"Data cannot be simulated under the potential {names[0]}.")
    observed = compat.group(fit.idata, "observed_data")
    parts = [
        observed[name] for name in dict.fromkeys(variable.name for variable in graph.observed_RVs)
    ]
    data = np.concatenate([array.to_numpy().ravel() for array in parts])
    at = np.sort(rng.permutation(len(data))[:MOST_ROWS])
    try:
        drawn = replicates(model.source, compat.group(fit.idata, "posterior"), _SETS, at, rng)
    except (NotImplementedError, ValueError) as error:
        raise InputError(f"PyMC cannot simulate its data: {str(error).splitlines()[0]}.") from None
    ends, names = np.cumsum([array.size for array in parts]), []
    for position, part in zip(at, np.searchsorted(ends, at, "right"), strict=True):
        of_part = parts[part]
        place = np.unravel_index(position - ends[part] + of_part.size, of_part.shape)
        labels = (str(of_part.indexes[d][i]) for d, i in zip(of_part.dims, place, strict=True))
        names.append(f"{of_part.name}[{', '.join(labels)}]")
    return np.vstack([data[at], drawn]), at, names


def pit_of(sets: Array, rng: np.random.Generator) -> Array:
    """Each value's place among its own in all the sets, with ties broken at random."""
    shuffle = rng.permuted(np.tile(np.arange(len(sets)), (sets.shape[1], 1)), axis=1)
    order = np.argsort(np.take_along_axis(sets.T, shuffle, 1), axis=1, kind="stable")
    ranks = np.argsort(np.take_along_axis(shuffle, order, 1), axis=1)
    return np.asarray((ranks.T + rng.random(sets.shape)) / len(sets))


def distance_from_uniform(pit: Array) -> Array:
    even = (np.arange(pit.shape[1]) + 0.5) / pit.shape[1]
    return np.asarray(np.abs(np.sort(pit, axis=1) - even).max(axis=1) + 0.5 / pit.shape[1])


def model_checks(fit: Fit, rng: np.random.Generator) -> tuple[list[Check], list[str]]:
    try:
        sets, at, names = simulated(fit, rng)
    except InputError as error:
        return [], [f"The model itself was not checked. {error}"]

    def test(name: str, statistic: Array, advice: str, sides: int = 1) -> Check:
        above, below = np.mean(statistic >= statistic[0]), np.mean(statistic <= statistic[0])
        return by_p_value(name, above if sides == 1 else min(2 * above, 2 * below, 1), advice)

    z, model, checks = ndtri(pit := pit_of(sets, rng)), fit.model, []
    centred = (z - z.mean(axis=1, keepdims=True)) / np.maximum(z.std(axis=1, keepdims=True), 1e-9)
    sizes = {array.size for array in compat.group(fit.idata, "observed_data").values()}
    if model.informative.all() and sizes == {len(model)} and at.max() < len(model):
        x = normal_scores(model.se[at])
        for what, values, part in (
            ("true values", centred, "mean"),
            ("spread", centred**2, "log sd"),
        ):
            advice = f"Noisy units differ from precise ones. Let their {part} depend on the error."
            checks += [test(f"{what} against error", values @ x, advice, 2)] if x.any() else []
    if np.all((sets >= 0) & (sets == np.round(sets))) and sets.max() > 1:
        zeros = np.sum(sets == 0, axis=1)
        advice = (
            f"{zeros[0]:,} counts are zero where the fit expects {zeros[1:].mean():,.1f}. Use a "
            "zero-inflated likelihood."
        )
        checks.append(test("excess zeros", zeros, advice))
    sd = sets[1:].std(axis=0)
    far = np.abs(sets - np.median(sets, axis=0)) / np.where(sd > 0, sd, np.inf)
    advice = (
        f"The model makes {names[far[0].argmax()]} very unlikely. Check it, or use pm.StudentT."
    )
    checks.append(test("most outlying observation", far.max(axis=1), advice))
    normal = ndtri((np.arange(z.shape[1]) + 0.5) / z.shape[1])
    advice = (
        "The data are skewed, clustered or heavy-tailed where the model is not. Look for a missing "
        "covariate, or give the units or the data another distribution."
    )
    checks.append(test("shape", -np.sort(centred, axis=1) @ normal, advice))
    advice = (
        f"The data have {np.mean(z[0] ** 2):.2f} times the variance that the fit predicts. Check "
        "any scale that the model fixes."
    )
    checks.append(test("dispersion", np.mean(z**2, axis=1), advice, 2))
    advice = (
        "The data do not fall evenly among their predictions. Check any mean that the model fixes."
    )
    return [*checks, test("calibration by PIT", distance_from_uniform(pit), advice)], []
