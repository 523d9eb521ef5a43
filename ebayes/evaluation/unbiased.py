"""Stein's unbiased estimate of a fit's risk, which holds whatever the true values are.

Let a unit have the raw value r, with the variance v, and let the fit move it by m = r − estimate.
The squared error that this saves has the expectation of 2v·∂m/∂r − m² (Stein 1981). For counts the
same holds with an unbiased v, exactly if m is linear in the count (Hudson 1978). The slopes come
from fitting slightly changed data, so they allow for the fitted prior (Ramani and others 2008).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ebayes.core.model import Model
from ebayes.core.quiet import reporting_convergence
from ebayes.core.result import Fit
from ebayes.core.shared_errors import OWN
from ebayes.data.errors import InputError
from ebayes.fitting.by_name import fitted_prior, posterior_of
from ebayes.numerics.arrays import Array
from ebayes.posteriors.reconciled import at_level

_NUDGE = 0.02  # in standard errors
_LEAST_DIFFERENCE, _ERRORS = 0.05, 2.0
"""The two risks disagree if they differ by so much of Σse², and by so many standard errors."""


def subject(fit: Fit) -> tuple[bool, str | None]:
    """Whether there is such a risk, and the grouping that it is for; None stands for the rows.

    Records are judged by their groups' effects. With several groupings those are defined only by
    their priors, so there is nothing to estimate without them.
    """
    model, levels = fit.model, fit.model.design.levels
    if model.imported:
        return False, None
    if model.likelihood.noise:
        is_simple = model.likelihood.is_normal and len(levels) == 1 and levels[0].is_plain
        return is_simple, levels[0].key if is_simple else None
    if model.likelihood.response.is_changed:
        return False, None
    return bool(np.isfinite(_raw_variance(model)[model.informative]).all()), None


def _raw_variance(model: Model) -> Array:
    """Unbiased, if the variance is quadratic in the mean (Morris 1982). NaN for a single trial."""
    if model.likelihood.is_normal:
        return np.asarray(model.se**2)

    def at(theta: Any) -> Array:
        return np.asarray(model.likelihood.noise_sd(theta + np.zeros(len(model))) ** 2)

    inflation = 1 + 8 * (at(0.25) - 2 * at(0.5) + at(0.75))
    raw = np.where(model.informative, model.observed, 0.5)
    return np.asarray(at(raw) / np.where(inflation > 1e-9, inflation, np.nan))


def _noise(model: Model, variance: Array, rng: np.random.Generator) -> Array:
    """With the raw values' covariance."""
    has_cov = model.likelihood.options.get("cov") is not None or OWN in model.rows.columns
    if model.likelihood.is_normal and (model.rows.width > 1 or has_cov):
        return np.asarray(model.likelihood.simulate(np.zeros((1, len(model))), rng, None)[0])
    return np.asarray(np.sqrt(variance) * rng.choice([-1.0, 1.0], len(model)))


def unbiased_risk(
    fit: Fit, of: str | None, claimed: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, Any]:
    """Over Σse², with its error, and whether it contradicts the `claimed` conditional risks."""
    model, judged = fit.model, at_level(fit, of)
    units, of_rows = judged.model.informative, _raw_variance(model)
    raw, variance = judged.model.observed[units], _raw_variance(judged.model)[units]
    move, shrinkage = raw - judged.internal["estimate"][units], judged.internal["shrinkage"][units]
    # A grouping's raw effects are measured from a fitted mean, which takes one unit's variance.
    kept = 1 - (of is not None and model.design.size > 0) / len(judged.model.rows.labels.unique())

    covariances = []
    for _ in range(8 if len(raw) < 50 and not model.design.levels else 4):
        noise = np.where(model.informative, _NUDGE * _noise(model, of_rows, rng), 0)
        data = model.likelihood.y + noise * (1 if model.size is None else model.size)
        try:
            other, estimate = _refitted(fit, model.with_data(data), of)
        except InputError:  # the method takes only whole counts
            return {}
        in_raw = (other[units] - raw) / _NUDGE
        in_move = (other[units] - estimate[units] - move) / _NUDGE
        # The shrinkage is nearly the slope, so only what it leaves need be simulated.
        covariances.append(in_raw @ (in_move - shrinkage * in_raw) + kept * shrinkage @ variance)

    total, of_probes = np.sum(judged.model.se[units] ** 2), np.var(covariances, ddof=1)
    gain, of_probes = 2 * np.mean(covariances) - move @ move, 4 * of_probes / len(covariances)
    # With errors e and slopes B, the gain that was realised differs by 2Σ(Bv − m·e), and the loss
    # by that and Σ(e² − v). These estimate the variances of the two differences.
    # A count's own v is least where its move is largest, so there v is taken halfway.
    v = _halfway(judged)[units] if judged.model.size is not None else variance
    pulled, unexplained = shrinkage * v, float(v @ (move**2 - shrinkage**2 * v))
    of_gain = 4 * (v @ move**2 + pulled @ pulled) + of_probes
    of_loss = 2 * np.sum((v - 2 * pulled) ** 2) + 4 * max(unexplained, 0) + of_probes
    difference = abs(gain - total * (claimed["raw_risk"] - claimed["eb_risk"]))
    return {
        "unbiased_risk": float((variance.sum() - gain) / total),
        "unbiased_risk_se": float(np.sqrt(of_loss) / total),
        "unbiased_raw_risk": float(variance.sum() / total),
        "risks_disagree": bool(difference > max(_LEAST_DIFFERENCE * total, _ERRORS * of_gain**0.5)),
    }


def _halfway(fit: Fit) -> Array:
    """The sampling variance between each raw value and its estimate."""
    middle = (fit.internal["estimate"] + np.nan_to_num(fit.model.observed)) / 2
    return np.asarray(fit.model.likelihood.noise_sd(middle) ** 2)


def _refitted(fit: Fit, model: Model, of: str | None) -> tuple[Array, Array]:
    """The raw values and the estimates."""
    with reporting_convergence():
        posterior = posterior_of(model, fit.internal.options, 0, fitted_prior(fit))[0]
    if of is not None:
        level = posterior.levels()[of]
        model, posterior = level.model, level.posterior
    return model.observed, posterior.summary(fit.level)["estimate"]
