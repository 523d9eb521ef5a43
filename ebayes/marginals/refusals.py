"""The models that take no terms, and why. docs/limits.md shows this table."""

from collections.abc import Callable
from typing import NamedTuple

from ebayes.core.model import Model, known_spread
from ebayes.data.errors import InputError


class Refusal(NamedTuple):
    what: str
    reason: str
    cure: str
    applies: Callable[[Model], bool]


def _given(option: str) -> Callable[[Model], bool]:
    return lambda model: model.likelihood.options.get(option) is not None


REFUSALS = (
    Refusal(
        "a vector for each unit",
        "its categories have a covariance of their own",
        "Give one row for each cell, with a term such as (0 + category | unit)",
        lambda model: model.rows.categories is not None,
    ),
    Refusal(
        "a mixture prior",
        "a row's likelihood could then have several peaks",
        "Change `prior=`",
        lambda model: model.prior.is_mixture,
    ),
    Refusal(
        "one number for `df=`",
        "the errors' common scale is not fitted with levels",
        "Leave out `df=`, or give it as a column",
        _given("df"),
    ),
    Refusal(
        "a number for `spread=`",
        "every variance is then fitted",
        "Give a formula, or leave out `spread=`",
        lambda model: known_spread(model) is not None,
    ),
    Refusal(
        "`spread=` and no prior for the rows",
        "they then have no spread",
        "For records, give `dispersion=` to from_formula",
        lambda model: _given("spread")(model) and not model.prior.has_spread,
    ),
)


def check_terms(model: Model) -> None:
    for refusal in REFUSALS if model.design.is_latent else ():
        if refusal.applies(model):
            terms = [
                f"grouping terms, such as that for {level.key}" for level in model.design.levels
            ]
            raise InputError(
                f"{model.name} with {refusal.what} takes no {[*terms, 'offset'][0]}, "
                f"since {refusal.reason}. {refusal.cure}; or change "
                "`mean=`."
            )
