"""Models and posteriors as plain values, and back. The names here are the saved format's.

A model is kept as its data and its description, and is checked afresh when it is rebuilt. A
posterior is kept as its fitted numbers, so nothing is ever fitted again.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ebayes.bayes.drawn import DrawnPosterior
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior
from ebayes.families import FAMILIES
from ebayes.families.counts.rules import Bridge, TransformedPosterior
from ebayes.families.grouped import GroupedPosterior, split
from ebayes.families.mixed.posterior import MixedPosterior
from ebayes.families.mixed.priors import Mixtures
from ebayes.families.multivariate.binomial import AnglePosterior
from ebayes.families.multivariate.estimators import ApartPosterior
from ebayes.families.multivariate.priors import VectorPriors
from ebayes.families.normal import rules, spline
from ebayes.families.posterior import MixturePosterior
from ebayes.families.reconciled import Reconciled
from ebayes.io.format_1 import EarlierLimits
from ebayes.stein.rule import Limit

_ROWS = ("frame", "labels", "columns", "groups", "source", "named", "categories")
_SETTINGS = {
    "formula": "formula",
    "columns": "_reusable",
    "df": "df",
    "cov": "_cov",
    "log": "log",
    "per": "per",
    "confidence": "confidence",
    "category": "_category",
    "has_exposure": "_has_exposure",
}
_PRIOR = ("weight", "coef", "spread", "coef_cov", "scale")
_BELIEFS = ("belief", "point", "moments")
_KINDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "priors": (Priors, _PRIOR),
    "vector priors": (VectorPriors, (*_PRIOR, "cov", "cov_errors")),
    "mixtures": (Mixtures, (*_PRIOR, "share", "shift", "width", "values")),
    "limit": (Limit, ("constant", "power")),
    "relative": (rules.Relative, ("source", "mean")),
    "conjugate": (MixturePosterior, _BELIEFS),
    "rule": (rules.RulePosterior, (*_BELIEFS, "factor", "limit", "relative", "columns")),
    "mixed": (MixedPosterior, (*_BELIEFS, "softening", "level")),
    "apart": (ApartPosterior, (*_BELIEFS, "factors")),
    "transformed": (TransformedPosterior, ("inner",)),
    "angle": (AnglePosterior, ("inner", "belief", "level")),
    "drawn": (DrawnPosterior, ("approximate", "theta")),
    "reconciled": (Reconciled, ("inner", "level", "capped")),
    "earlier limits": (EarlierLimits, ("inner", "symmetric")),
    "grouped": (GroupedPosterior, ("pooled",)),
}
_NAMES = {kind: name for name, (kind, _) in _KINDS.items()}


def model_state(model: Model) -> dict[str, Any]:
    return {
        "family": model.family_name,
        "prior": model.prior_name,
        "rows": {name: getattr(model.rows, name) for name in _ROWS},
        "settings": {key: vars(model)[own] for key, own in _SETTINGS.items() if own in vars(model)},
    }


def restore_model(state: Mapping[str, Any]) -> Model:
    family = {kind.__name__: kind for kind in FAMILIES}[state["family"]]
    model = object.__new__(family)
    vars(model).update({_SETTINGS[key]: value for key, value in state["settings"].items()})
    model.prior_name = state["prior"]
    model._load(Rows(**state["rows"]))
    return model.with_prior(state["prior"])


def state_of(value: Any) -> Any:
    """That of a posterior, or of anything in one."""
    value = getattr(value, "in_full", value)
    if type(value) not in _NAMES:
        return value
    kind = _NAMES[type(value)]
    state = {"kind": kind} | {name: state_of(getattr(value, name)) for name in _KINDS[kind][1]}
    if kind == "grouped":
        state["own"] = {group: state_of(part) for group, part in value.own.items()}
    elif kind == "transformed":
        state["transform"] = value.bridge.name
    elif kind == "conjugate" and isinstance(curve := value.model.design.recipe, spline.Curve):
        state["curve"] = {"along": curve.along, "knots": curve.knots, "line": curve.line}
    return state


def restore_posterior(state: Mapping[str, Any], model: Any, target: Any) -> Posterior:
    kind, names = _KINDS[state["kind"]]
    if kind is GroupedPosterior:
        groups, pooled = split(model.rows), state["pooled"]
        parts = {
            g: restore_posterior(s, model.take(groups[g]), target) for g, s in state["own"].items()
        }
        if pooled is not None:
            whole = model.with_rows(replace(model.rows, groups=None), model.design)
            pooled = restore_posterior(pooled, whole, target)
        return GroupedPosterior.of(model.rows, parts, pooled)
    if kind in (Reconciled, EarlierLimits):
        inner, own = restore_posterior(state["inner"], model, target), [state[n] for n in names[1:]]
        return Reconciled(inner, model, *own) if kind is Reconciled else EarlierLimits(inner, *own)
    if kind is DrawnPosterior:
        return DrawnPosterior(restore_posterior(state["approximate"], model, None), state["theta"])
    if kind is TransformedPosterior:
        bridge = Bridge(model, state["transform"])
        return TransformedPosterior(
            model, bridge, restore_posterior(state["inner"], bridge.normal(), target)
        )
    if kind is AnglePosterior:
        inner = restore_posterior(state["inner"], model.working, None)
        return AnglePosterior(model, inner, _restore(state["belief"]), state["level"])
    fields = {name: _restore(state[name]) for name in names}
    if "curve" in state:
        model = spline.Curve(model.design, **state["curve"]).applied(model)
    if target is not None:
        model = rules.with_target(model, target)[0]
    if fields.get("relative") is not None:
        model = model.relative_to(fields["relative"].of(model))
    posterior: Posterior = kind(model, **fields)
    return posterior


def _restore(state: Any) -> Any:
    if not isinstance(state, Mapping) or "kind" not in state:
        return state
    kind, names = _KINDS[state["kind"]]
    return kind(**{name: state[name] for name in names})
