"""What the checks work on: the sets of units that share a prior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.core.marginal import Marginal
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.result import Fit
from ebayes.data.errors import InputError
from ebayes.fitting.by_name import run, run_near
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Array, Positions
from ebayes.posteriors.grouped import posterior_of

ALARM = 0.01
"""The p-value under which a test fails. A fit takes about six, and some are conservative."""
_FEW = 100
FULL_BAYES = ("pymc", "pymc-exact", "quadrature")


@dataclass(frozen=True)
class Check:
    check: str
    value: float
    ok: bool
    advice: str
    narrow: bool = False
    """Whether it would have passed at a tenth of `ALARM`."""
    rows: tuple[int, ...] | None = None
    """If a few rows could be all that is wrong, those; none for a symptom of other checks' rows."""
    term: str = ""
    """Or one that the formula lacks."""
    dispersion: str = ""
    """Or a formula that the noise needs."""
    minor: bool = False
    """Whether the results hardly move without such rows, or with such a term."""
    influence: str = ""
    """How far they move, in a sentence."""

    @property
    def subject(self) -> str:
        """Its name, without the unit of its value."""
        return self.check.rpartition(" (")[0] or self.check


def by_p_value(name: str, p_value: Any, advice: str) -> Check:
    ok = bool(p_value >= ALARM)
    return Check(
        f"{name} (p-value)", float(p_value), ok, "" if ok else advice, p_value >= ALARM / 10
    )


@dataclass(frozen=True)
class Part:
    """The rows of a fit at these positions, with their marginal and fitted prior."""

    fit: Fit
    at: Positions
    marginal: Marginal[Any]
    prior: Priors

    @property
    def model(self) -> Model:
        return self.marginal.model

    @cached_property
    def scores(self) -> Array:
        """The size of each row's standardised residual; zero without data."""
        residual = self.marginal.standardize(self.model.likelihood.y[None], self.prior)[0]
        return np.where(self.model.informative, np.abs(np.nan_to_num(residual)), 0)

    @cached_property
    def reference(self) -> Fit | None:
        """The default fit, which knows its prior's error; None with too few units for it."""
        fit = self.fit
        usual = fit.method == pairing(self.model).default and fit.interval == "adjusted"
        if usual and self.model.design is fit.model.design:
            return fit
        return refit(self.model, {})

    @cached_property
    def hyperposterior(self) -> tuple[Marginal[Any], Priors] | None:
        if self.fit.method in FULL_BAYES:
            groups = self.fit.model.rows.groups
            group_posterior = posterior_of(
                self.fit.internal.posterior, groups is not None and groups[self.at[0]]
            )
            return self.marginal, group_posterior.hyperposterior()
        # With few units, the default fit's weights on its priors are wide on purpose.
        few = len(self.at) < _FEW and pairing(self.model).has_grid
        reference = refit(self.model, {"method": "quadrature"}) if few else self.reference
        if reference is None:
            return None
        posterior = reference.internal.posterior
        return posterior.plug_in()[0][1], posterior.hyperposterior()


def parts_of(fit: Fit) -> list[Part]:
    """A model from PyMC has none, and is checked as a whole."""
    if fit.model.imported:
        return []
    parts = (Part(fit, *plug_in) for plug_in in fit.internal.posterior.for_checks())
    return [part for part in parts if part.model.informative.any()]


def checked_values(fit: Fit) -> Array:
    """The raw values that the checks look at; NaN for a unit without one."""
    values = np.where(fit.model.informative, fit.model.observed, np.nan)
    for part in parts_of(fit):
        if part.model.size is None and fit.model.size is None:
            values[part.at] = np.where(part.model.informative, part.model.observed, np.nan)
    return values


def refit(model: Model, options: Mapping[str, Any], near: Fit | None = None) -> Fit | None:
    """With one prior for all the rows; None if that is refused."""
    try:
        if near is not None:
            return run_near(near, ungrouped(model), options)
        return run(ungrouped(model), options, 0)
    except InputError:
        return None


def ungrouped(model: Model) -> Model:
    return (
        model.with_rows(replace(model.rows, groups=None), model.design) if model.grouped else model
    )
