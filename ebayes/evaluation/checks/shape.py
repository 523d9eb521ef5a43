"""Whether the prior has the right shape, and if not, which prior would."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtri

from ebayes.core.model import Model
from ebayes.core.result import Fit
from ebayes.evaluation.checks.parts import ALARM, Check, by_p_value
from ebayes.evaluation.checks.pit import LeftOut
from ebayes.fitting.spikes import spike_at
from ebayes.marginals.registry import priors_for

LEAST_ROWS = 8
_WILD = 3  # so many units at most are outliers; more are a tail


class Shape(NamedTuple):
    check: Check
    cure: str | None = None
    """The prior that the advice names first."""
    is_cause: bool = False
    """Whether it would fail without its few wildest units too."""


def shape(fit: Fit, tested: LeftOut, of: str = "") -> Shape | None:
    """`of` names the grouping whose effects the units are."""
    model, z = fit.model, ndtri(tested.pit)[:5000]
    if len(z) < LEAST_ROWS:
        return None
    name, subject = "prior", "true values"
    if of or not model.prior.has_spread:
        name = subject = f"effects of {of}" if of else "residuals"
    name, p_value = f"shape of the {name}", stats.shapiro(z).pvalue
    if p_value >= ALARM:
        return Shape(by_p_value(name, p_value, ""))
    is_cause = bool(stats.shapiro(z[np.argsort(np.abs(z))[:-_WILD]]).pvalue < ALARM)
    skewness, kurtosis = float(stats.skew(z)), float(stats.kurtosis(z))
    if kurtosis > 0 and (sparse := _as_sparse(fit)) is not None:
        return Shape(by_p_value(name, p_value, sparse[1]), sparse[0], True)
    if kurtosis > 2 * abs(skewness):
        fault, wanted = "have heavier tails than the model allows", ["student-t", "npmle"]
    elif 2 * abs(skewness) > -kurtosis:
        fault, wanted = "are skewed", ["npmle"]
    else:
        fault, wanted = "are flat or fall into clusters", ["npmle"]
    advice = f"The {subject} {fault}. Look for a covariate or a grouping that `mean=` lacks."
    if not of and (family := better_family(model, wanted[0] == "student-t", skewness > 0)):
        advice += f" Failing that, give `family=` {family}, with `formula=`."
    if cures := offered(model, wanted):
        advice += f" Failing that, give `prior=` {' or '.join(cures)}."
    return Shape(by_p_value(name, p_value, advice), next(iter(cures), None), is_cause)


def better_family(model: Model, is_heavy: bool, leans_up: bool) -> str:
    """For rows whose residuals have heavy tails, or lean upwards. It may be none."""
    if model.likelihood.is_normal and model.likelihood.noise:
        is_positive = np.all(model.observed[model.informative] > 0)
        return "student" if is_heavy else "gamma" if leans_up and is_positive else ""
    is_poisson = model.size is not None and model.support[1] > 1 and not model.prior.has_spread
    return "negative-binomial" if is_poisson and (is_heavy or leans_up) else ""


def _as_sparse(fit: Fit) -> tuple[str, str] | None:
    """The prior and the advice, if most true values are zero, or are at their prior mean."""
    model = fit.model
    if not offered(model, ["point-normal", "point-laplace"]):
        return None
    center = fit.internal.posterior.center()
    for point, where in ((0 * center, "1" if model.log else "0"), (center, "their mean")):
        if (spike := spike_at(model, point)) and offered(model, [spike.prior]):
            # A fitted mean would put the spike a hair away from that point.
            also = "" if point is center else f" and `mean=` {where}"
            return spike.prior, (
                f"About {spike.share:.0%} of the true values seem to be exactly {where}. This "
                "prior has no mass there, and so takes too many of those for findings. Give "
                f"`prior=` {spike.prior}{also}."
            )
    return None


def offered(model: Model, wanted: list[str]) -> list[str]:
    """Those priors that the model could take in place of its own."""
    options = model.likelihood.options
    if model.design.is_latent or not model.prior.has_spread:
        return []
    if any(options.get(key) is not None for key in ("cov", "df", "spread")):
        return []
    names = {prior.name for prior in priors_for(type(model.likelihood))} - {model.prior.name}
    return [name for name in wanted if name in names]
