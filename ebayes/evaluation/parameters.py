"""A fit's coefficients and variances with their intervals, in one form for every kind of model."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ebayes.core.display import printable
from ebayes.core.result import Fit

COEFFICIENTS, VARIANCES, IMPORTED = "coefficients", "variances", "hyperparameters"
_SIDES = ("", "_lower", "_upper")
_PRECISIONS = ("concentration", "shape", "precision")


class Parameter(NamedTuple):
    kind: str
    shown: tuple[float, float, float]
    """The estimate and its two limits."""
    se: float | None = None
    power: float = 1.0
    """The power of it on which gaps are measured, so that a concentration counts as an sd."""
    is_noise: bool = False

    @property
    def estimate(self) -> float:
        return float(self._measured[0])

    @property
    def limits(self) -> Any:
        return np.sort(self._measured[1:])

    @property
    def _measured(self) -> Any:
        with np.errstate(divide="ignore"):
            return np.array(self.shown, float) ** self.power

    def sd(self, level: float) -> float:
        """Its own; or that of the normal distribution whose interval is as wide."""
        return self.se or float(np.ptp(self.limits) / 2 / ndtri((1 + level) / 2))


def parameters(fit: Fit) -> dict[str, Parameter]:
    """By name; only those to which the method gives an error or an interval."""
    if fit.model.imported:
        return dict(_of_imported(fit.prior))
    z, named = float(ndtri((1 + fit.level) / 2)), dict[str, Parameter]()
    for group, prior in (fit.prior if fit.model.grouped else {None: fit.prior}).items():
        place = "" if group is None else f" in {printable(group)}"
        each = (*_coefficients(prior, z), *_of_levels(prior), *_of_rows(prior))
        named |= {printable(name) + place: parameter for name, parameter in each}
    return named


def _coefficients(prior: Mapping[str, Any], z: float) -> Iterator[tuple[str, Parameter]]:
    categories = [f" of {name}" for name in prior.get("categories", ())] or [""]
    for term, errors in prior.get("coef_se", {}).items():
        for category, coef, se in zip(
            categories, np.ravel(prior["coef"][term]), np.ravel(errors), strict=True
        ):
            limits = coef - z * se, coef + z * se
            if "coef_lower" in prior:
                limits = prior["coef_lower"][term], prior["coef_upper"][term]
            yield f"{term}{category}", Parameter(COEFFICIENTS, (coef, *limits), se)
    for key in ("spread", "dispersion"):
        for term, se in prior.get(f"{key}_se", {}).items():
            coef = prior[key][term]
            if term != "Intercept" and np.isfinite(se):
                shown = coef, coef - z * se, coef + z * se
                shown = _three(prior, key, term) if f"{key}_lower" in prior else shown
                yield f"the slope of the log {key} in {term}", Parameter(VARIANCES, shown, se)
    for term in prior.get("zero", ()):
        yield f"{term} of the zeros", Parameter(COEFFICIENTS, _three(prior, "zero", term))
    for number in range(len(prior.get("cuts", ()))):
        yield f"cut {number + 1}", Parameter(COEFFICIENTS, _three(prior, "cuts", number))


def _three(entries: Mapping[str, Any], key: str, place: Any = None) -> tuple[float, float, float]:
    estimate, lower, upper = (
        float(entries[key + side] if place is None else entries[key + side][place])
        for side in _SIDES
    )
    return estimate, lower, upper


def _of_levels(prior: Mapping[str, Any]) -> Iterator[tuple[str, Parameter]]:
    for key, level in prior.get("levels", {}).items():
        terms = list(level["sd"])
        for term in terms:
            name = key if len(terms) == 1 else f"{term} by {key}"
            yield f"the sd of {name}", Parameter(VARIANCES, _three(level, "sd", term))
        for a, b in combinations(range(len(terms) if "correlation" in level else 0), 2):
            name = f"the correlation of {terms[a]} and {terms[b]} by {key}"
            yield name, Parameter(VARIANCES, _three(level, "correlation", (a, b)))
        if "rho" in level:
            yield f"the autocorrelation of {key}", Parameter(VARIANCES, _three(level, "rho"))


def _of_rows(prior: Mapping[str, Any]) -> Iterator[tuple[str, Parameter]]:
    for key in (key for key in prior if f"{key}_lower" in prior and np.isscalar(prior[key])):
        shown = _three(prior, key)
        if key == "variance":
            estimate, lower, upper = np.sqrt(shown).tolist()
            yield "the prior's sd", Parameter(VARIANCES, (estimate, lower, upper))
            continue
        is_noise, power = key.startswith("noise"), -0.5 if key.endswith(_PRECISIONS) else 1
        power = -1 if key == "noise_df" else power
        name = key.replace("noise_", "noise's ") if is_noise else f"prior's {key}"
        yield f"the {name.replace('_', ' ')}", Parameter(VARIANCES, shown, None, power, is_noise)


def _of_imported(prior: Mapping[str, Any]) -> Iterator[tuple[str, Parameter]]:
    for key in (key for key in prior if f"{key}_lower" in prior):
        for place in np.ndindex(np.shape(prior[key])):
            name = printable(key) + (str(list(place)) if place else "")
            yield name, Parameter(IMPORTED, _three(prior, key, place or None))
