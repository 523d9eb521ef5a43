"""`from_formula`: a model from one formula and the name of a family."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from ebayes.core.auxiliary import Regression
from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Model
from ebayes.data import outcomes
from ebayes.data.arguments import label_rows
from ebayes.data.errors import InputError, check_choice, check_switch
from ebayes.data.formula import is_formula
from ebayes.data.partitions import is_partitioned
from ebayes.likelihoods.families import SHIPPED
from ebayes.likelihoods.gaussian import GaussianLikelihood
from ebayes.models import Binomial, Described, Normal, Poisson, described, map_option

_USUAL: dict[type[Likelihood], dict[str, Any]] = {
    Normal.kind: {"cov": None, "confidence": 0.95, "log": False, "df": None, "records": True},
    Binomial.kind: {"per": None},
    Poisson.kind: {"per": None, "has_exposure": False},
}
"""The options that these families' own constructors would give."""


def from_formula(
    formula: str,
    data: Any,
    family: str | type[Likelihood] = "normal",
    *,
    link: str | None = None,
    weights: Any = None,
    dispersion: str | None = None,
    zero: str | None = None,
    truncated: bool = False,
    unit: Any = None,
    by: Any = None,
    neighbours: Any = None,
    prior: str = "none",
) -> Model:
    """A mixed model, written as for lme4: `"y ~ x + s(age) + (1 | school)"`.

    Parameters
    ----------
    formula
        The outcome, and then what `mean=` takes. It need not have a grouping term.
    family
        `normal`, `student`, `gamma`, `beta`, `poisson`, `negative-binomial`, or a subclass of
        `Likelihood`. Or `binomial`, whose outcome is 0 or 1, the later of two labels, or
        `cbind(successes, failures)`. Or `ordinal`, whose outcome is numbers, an ordered
        Categorical, or as in `ordered(grade, 'low', 'middle', 'high')`.
    link
        In place of the family's usual one: `identity`, `log`, `logit`, `probit` or `cloglog`.
    weights
        Precision weights, and not survey weights. Each divides its row's dispersion; for the
        binomial and the Poisson, the row is the mean of so many.
    dispersion
        A formula for the log of the dispersion: the noise's sd², 1/shape or 1/precision.
    zero
        A formula for the logit of the chance of an extra zero.
    truncated
        Whether zeros cannot be seen. With `zero=` this makes a hurdle model.
    prior
        For counts, a spread for each row, such as `beta` or `log-normal`. By default there is none.
    data, unit, by, neighbours
        As for `Normal`.
    """
    outcome, _, right = (part.strip() for part in str(formula).partition("~"))
    if not is_formula(formula) or not outcome:
        raise InputError(
            f"{formula!r} has no outcome. Write it first, as in 'y ~ x + (1 | group)'."
        )
    outcome = re.sub(r"^I(?=\()", "", outcome)  # on this side, all is arithmetic anyway
    if is_partitioned(data):
        raise InputError("A formula's model needs all the rows at once. Load them.")
    if not (isinstance(family, type) and issubclass(family, Likelihood)):
        family = SHIPPED[check_choice("family", family, SHIPPED, "`family=`")]
    options = _changes(family, link, dispersion, zero, check_switch("truncated", truncated))
    if prior != "none" and options:
        raise InputError(
            f"`{next(iter(options))}=` does not go with `prior=`. Leave out `prior=`; for counts "
            "that vary too much, give `family=` negative-binomial."
        )
    if weights is not None and (family.is_latent or (not family.noise and (zero or truncated))):
        raise InputError(
            "These rows have no dispersion for `weights=` to divide, and are not means of others. "
            "Repeat each row as often as it was seen, or put its exposure in offset()."
        )
    if family is Normal.kind and "link" in options:
        family = GaussianLikelihood
    columns = {family.arguments[0]: outcome, "weights": weights}
    if family is Binomial.kind:
        pair = outcomes.successes_and_trials(outcome, label_rows(data, None, None, {}))
        columns |= dict(zip(family.arguments, pair, strict=True))
    elif family.is_latent:
        columns["y"], of_ratings = outcomes.ratings(outcome, label_rows(data, None, None, {}))
        options = {"link": family.links[0]} | options | of_ratings
    options = _USUAL.get(family, {}) | options | map_option(neighbours)
    shared = {"data": data, "unit": unit, "by": by, "mean": f"~ {right}", "prior": prior}
    return described(_checked(_OfFamily(family, columns, options, shared)))


class _OfFamily(Described):
    def __init__(self, kind: type[Likelihood], columns: Any, options: Any, shared: Any) -> None:
        self.kind = kind
        super().__init__(columns, options, **shared)


def _changes(
    kind: type[Likelihood], link: Any, dispersion: Any, zero: Any, truncated: bool
) -> dict[str, Any]:
    """The options that change the family's usual model."""
    links, options = kind.links or (kind.link_name,), dict[str, Any]()
    if link is not None and check_choice(f"link for {kind.name}", link, links) != links[0]:
        options["link"] = link
    for name, formula in (("dispersion", dispersion), ("zero", zero)):
        if formula is not None and not is_formula(formula):
            raise InputError(f"`{name}=` is {formula!r}. Give a formula, such as '~ 1' or '~ x'.")
    if dispersion is not None and dispersion.replace(" ", "") != "~1":
        options["dispersion"] = dispersion
    options |= ({} if zero is None else {"zero": zero}) | ({"truncated": True} if truncated else {})
    has_noise, starts_at_zero = kind is Normal.kind or bool(kind.noise), kind.support[0] == 0
    lacks: Mapping[str, tuple[bool, str]] = {
        "dispersion": (not has_noise or kind.is_latent, "negative-binomial, gamma or normal"),
        "zero": (not starts_at_zero, "poisson, negative-binomial, gamma or beta"),
        "truncated": (not (starts_at_zero and kind.is_discrete), "poisson or negative-binomial"),
    }
    for name in (name for name in options if name in lacks and lacks[name][0]):
        raise InputError(
            f"The family {kind.name} takes no `{name}=`. Leave it out, or give `family=` as "
            f"{lacks[name][1]}."
        )
    return options


def _checked(model: Model) -> Model:
    rows, likelihood, response = model.rows, model.likelihood, model.likelihood.response
    is_single = model.size is not None and model.support[1] == 1 and model.size.max() <= 1
    if is_single and response.is_bent:
        raise rows.error(
            "In single trials a zero is just a failure. Leave out `zero=` and `truncated=`."
        )
    if response.truncated and not response.has_zeros:
        rows.refuse(
            model.informative & (likelihood.y == 0),
            lambda _: "the count is zero, which `truncated=` says cannot be seen",
            "Leave such rows out; or add `zero=`, which makes a hurdle model.",
        )
    if likelihood.is_latent and "Intercept" not in model.design.names:
        raise rows.error("The cuts take the place of an intercept. Take the 0 or the -1 out.")
    if response.has_zeros:
        _check_separation(model)
    return model


def _check_separation(model: Model) -> None:
    """If the logistic regression of being zero runs off to infinity, so does `zero=`."""
    basis, used = Regression("zero", model.design.predictors["zero"]).basis, model.informative
    is_zero, coef = model.likelihood.y == 0, np.zeros(basis.shape[1])
    for _ in range(25):
        chance = expit(basis @ coef)
        information = basis.T * (used * chance * (1 - chance)) @ basis
        step = np.linalg.lstsq(information, (used * (is_zero - chance)) @ basis, rcond=1e-15)[0]
        moves = used * (basis @ step)
        if np.abs(moves).max() < 1e-3:
            return
        coef += step / max(1, np.abs(moves).max() / 3)
    model.rows.refuse(
        np.abs(moves) > np.abs(moves).max() / 2,
        lambda i: (
            f"among rows like this, {'all' if moves[i] > 0 else 'none'} are zero, so `zero=` "
            "separates the data, and its coefficients have no finite estimates"
        ),
        "Merge categories or drop a term of `zero=`, or leave it out.",
    )
