"""Models and posteriors as plain values, and back. The names here are the saved format's own.

A model is kept as its data and its description, and is checked afresh when it is rebuilt. A
posterior is kept as its fitted numbers, so nothing is ever fitted again. Its coefficients are kept
with the basis that they refer to.
"""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ebayes.core.imported import Source
from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Earlier, Model, subset
from ebayes.core.posterior import Hierarchical
from ebayes.core.priors import Prior, Priors, TrendPriors
from ebayes.data.errors import InputError
from ebayes.data.kinds import Kind
from ebayes.data.rows import Rows, split
from ebayes.fitting.earlier import on_rows, posterior_of
from ebayes.io import format_1
from ebayes.io.format_1 import EarlierLimits
from ebayes.likelihoods.families import SHIPPED
from ebayes.likelihoods.gaussian import GaussianLikelihood
from ebayes.marginals.conjugate_counts.rules import Bridge, TransformedPosterior
from ebayes.marginals.imported.posterior import ImportedPosterior
from ebayes.marginals.imported.reading import imported, of_effects
from ebayes.marginals.mixture.posterior import MixturePosterior
from ebayes.marginals.normal_normal.many_groups import Deferred
from ebayes.marginals.normal_normal.rules import Relative, RulePosterior, with_relative, with_target
from ebayes.marginals.normal_normal.spline import Curve
from ebayes.marginals.patterns.components import Components
from ebayes.marginals.patterns.marginal import VectorMixture
from ebayes.marginals.patterns.posterior import PatternPosterior
from ebayes.marginals.registry import join, pairing, priors_for
from ebayes.marginals.vector_normal.binomial import AnglePosterior
from ebayes.marginals.vector_normal.methods import ApartPosterior
from ebayes.models import described
from ebayes.posteriors.averaged import AveragedPosterior
from ebayes.posteriors.drawn import DrawnPosterior
from ebayes.posteriors.grouped import GroupedPosterior, Member, Together
from ebayes.posteriors.reconciled import Reconciled, Wrapped
from ebayes.priors.conjugate import VectorPriors
from ebayes.priors.levels import LevelPriors
from ebayes.priors.mixture import Mixtures
from ebayes.priors.patterns import PatternPriors
from ebayes.stein.rule import Limit

_ROWS = ("frame", "labels", "columns", "groups", "source", "named", "categories")
_SOURCE = ("hyper", "units", "equations", "notes")
_PRIOR = ("weight", "coef", "spread", "coef_cov", "scale")
_AVERAGED = ("belief", "point", "moments")
_KINDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "priors": (Priors, _PRIOR),
    "trend priors": (TrendPriors, (*_PRIOR, "trend")),
    "vector priors": (VectorPriors, (*_PRIOR, "cov", "cov_errors", "cov_axes")),
    "pattern priors": (PatternPriors, (*_PRIOR, "cov", "share", "stretch")),
    "mixtures": (Mixtures, (*_PRIOR, "share", "shift", "width", "values")),
    "level priors": (
        LevelPriors,
        (*_PRIOR, "cov", "errors", "effects", "rho", "rho_errors", "psi", "psi_errors"),
    ),
    "limit": (Limit, ("constant", "power")),
    "relative": (Relative, ("source", "mean")),
    "conjugate": (AveragedPosterior, _AVERAGED),
    "rule": (RulePosterior, (*_AVERAGED, "factor", "limit", "relative", "columns")),
    "mixed": (MixturePosterior, (*_AVERAGED, "softening", "level")),
    "apart": (ApartPosterior, (*_AVERAGED, "factors")),
    "transformed": (TransformedPosterior, ("inner",)),
    "angle": (AnglePosterior, ("inner", "belief", "level")),
    "drawn": (DrawnPosterior, ("approximate", "theta")),
    "reconciled": (Reconciled, ("inner", "level", "capped")),
    "earlier limits": (EarlierLimits, ("inner", "symmetric")),
    "imported": (ImportedPosterior, ("theta", "estimate", "prior_mean", "variance")),
    "grouped": (GroupedPosterior, ("pooled",)),
}
_FIELDS = {"belief": "priors", "approximate": "inner"}
"""The field that a key fills, where their names differ. Renaming a field adds an entry here."""
_NAMES = {kind: name for name, (kind, _) in _KINDS.items()}


def _rows_state(rows: Rows) -> dict[str, Any]:
    return {name: getattr(rows, name) for name in _ROWS}


def model_state(model: Model) -> dict[str, Any]:
    if (earlier := model.earlier) is not None:
        of_fit = {
            "model": model_state(earlier.model),
            "posterior": state_of(earlier.posterior),
            "prior": earlier.prior,
            "method": earlier.method,
        }
        return {"family": model.name, "rows": _rows_state(model.rows), "earlier fit": of_fit}
    if model.imported:
        source = {key: getattr(model.source, key) for key in _SOURCE}
        effects = {name: _rows_state(labels) for name, labels in model.source.effects.items()}
        return {"family": "PyMC", "rows": _rows_state(model.rows), "effects": effects} | source
    return {
        "family": model.name,
        "prior": model.prior.name,
        "rows": {name: getattr(model.rows, name) for name in (*_ROWS, "earlier")},
        "kinds": {name: asdict(kind) for name, kind in model.rows.kinds.items()},
        "settings": {
            "formula": model.formula,
            "columns": model.reusable,
            **model.likelihood.options,
        },
    }


def restore_model(state: Mapping[str, Any]) -> Model:
    if (of_fit := state.get("earlier fit")) is not None:
        model = restore_model(of_fit["model"])
        posterior = restore_posterior(of_fit["posterior"], join(model), None)
        rows = Rows(**state["rows"], kinds=model.rows.kinds, earlier=model.rows.earlier)
        return on_rows(rows, Earlier(model, posterior, of_fit["prior"], of_fit["method"]))
    if state["family"] == "PyMC":
        effects = {name: Rows(**rows) for name, rows in state.get("effects", {}).items()}
        source = Source(**{key: state[key] for key in _SOURCE}, effects=effects)
        return imported(Rows(**state["rows"]), source)
    shipped = {kind.name: kind for kind in SHIPPED.values()}
    shipped[GaussianLikelihood.name] = GaussianLikelihood
    kind = shipped.get(state["family"]) or _named(Likelihood, state["family"])
    options = dict(state["settings"])
    formula, columns = options.pop("formula"), options.pop("columns")
    prior = prior_named(kind, state["prior"])
    kinds = {name: Kind(**fields) for name, fields in state["kinds"].items()}
    return described(
        Model(kind(Rows(**state["rows"], kinds=kinds), options), prior, None, formula, columns)
    )


def prior_named(kind: type[Likelihood], name: str) -> Prior[Any]:
    listed = [prior for prior in priors_for(kind) if prior.name == name]
    return listed[0] if listed else _named(Prior, name)()


def _named(base: type, name: str) -> Any:
    """Any subclass that has been imported will do, the package's own first."""
    kinds = [base]
    for kind in kinds:
        if vars(kind).get("name") == name:
            return kind
        kinds += kind.__subclasses__()
    raise InputError(f"This fit is of {name}, which is no part of ebayes. Import its code first.")


def state_of(value: Any) -> Any:
    """That of a posterior, or of anything in one."""
    value = value.inner if isinstance(value, Deferred) else value
    if isinstance(value, Hierarchical) and (state := value.state()):
        return {key: state_of(part) for key, part in state.items()}
    if (
        kind := next((_NAMES[base] for base in type(value).__mro__ if base in _NAMES), None)
    ) is None:
        return value
    state = {"kind": kind} | {
        k: state_of(getattr(value, _FIELDS.get(k, k))) for k in _KINDS[kind][1]
    }
    if kind == "grouped":
        apart = {group: part for group, part in value.own.items() if part.together is None}
        state["own"] = {group: state_of(part) for group, part in apart.items()}
        state["stacks"] = _stacks(value)
    elif kind == "imported":
        state["exact"], state["level"] = value.exact, value.level
        state["others"] = {name: state_of(part) for name, part in value.others.items()}
    elif kind == "transformed":
        state["transform"] = value.bridge.name
    elif isinstance(value, AveragedPosterior | AnglePosterior):
        state["basis"] = (design := value.marginal.model.design).to_coef
        if isinstance(curve := design.recipe, Curve):
            state["curve"] = {"along": curve.along, "knots": curve.knots, "line": curve.line}
    return state


def _stacks(posterior: GroupedPosterior) -> list[dict[str, Any]]:
    names: dict[Any, list[Any]] = {}
    for name, part in posterior.own.items():
        if part.together is not None:
            names.setdefault(part.together, []).append(name)
    return [
        {
            "groups": groups,
            "capped": together.capped,
            "level": together.level,
            "starts": together.stack.starts,
        }
        | {"belief": state_of(together.stack.priors), "point": state_of(together.stack.point)}
        | {"basis": together.stack.model.design.to_coef}
        for together, groups in names.items()
    ]


def _members(state: Mapping[str, Any], marginal: Any, groups: Any) -> dict[Any, Hierarchical]:
    from ebayes.marginals.conjugate_counts.stacked import StackedCounts

    rows = [groups[name] for name in state["groups"]]
    at, codes = np.concatenate(rows), np.arange(len(rows)).repeat([*map(len, rows)])
    model, priors = subset(_in_basis(marginal, state).model, at), _restore(state["belief"])
    stack = StackedCounts(model, codes, priors, state["starts"], _restore(state["point"]))
    together = Together(stack, at, state["capped"], state["level"])
    return {name: Member(together, number) for number, name in enumerate(state["groups"])}


def _restore_levels(state: Mapping[str, Any], model: Model) -> Hierarchical:
    """Importing these classes loads Numba, which other fits need not wait for."""
    from ebayes.marginals.latent_gaussian.averaged import AveragedLevels, Conditionals
    from ebayes.marginals.latent_gaussian.laplace import CoefPrior
    from ebayes.marginals.latent_gaussian.marginal import LatentGaussian
    from ebayes.marginals.latent_gaussian.posterior import LatentPosterior
    from ebayes.marginals.latent_gaussian.summed import Part
    from ebayes.marginals.latent_gaussian.system import Units

    marginal = LatentGaussian(model, nodes=state.get("nodes"))
    if "units" in state:
        marginal = Part(model, None, marginal.nodes, Units(*state["units"]), state["follows"])
    marginal = _in_basis(marginal, state)
    posterior = LatentPosterior(marginal, _restore(state["belief"]), _restore(state["point"]))
    if state["kind"] == "levels":
        return posterior
    coef_prior = CoefPrior(state["coef_mean"], state["coef_precision"])
    return AveragedLevels(posterior, Conditionals(marginal, _restore(state["few"]), coef_prior))


def _restore_imported(state: Mapping[str, Any], model: Any) -> ImportedPosterior:
    others = {
        name: _restore_imported(part, of_effects(model.source, name))
        for name, part in state.get("others", {}).items()
    }
    fields = {key: state[key] for key in (*_KINDS["imported"][1], "exact", "level") if key in state}
    return ImportedPosterior(model, **fields, others=others)


def restore_posterior(state: Mapping[str, Any], marginal: Any, target: Any) -> Hierarchical:
    if state["kind"] in ("levels", "averaged levels"):
        return _restore_levels(state, marginal.model)
    if state["kind"] == "under earlier":
        return posterior_of(marginal.model)
    if state["kind"] == "patterns":
        components = Components(**{k: tuple(v) for k, v in state["components"].items()})
        marginal = _in_basis(VectorMixture(marginal.model, components), state)
        return PatternPosterior(marginal, _restore(state["belief"]), _restore(state["point"]))
    (kind, keys), model = _KINDS[state["kind"]], marginal.model
    restore = partial(restore_posterior, target=target)
    if kind is ImportedPosterior:
        return _restore_imported(state, model)
    if kind is GroupedPosterior:
        by_group, pooled = restore_groups(state, marginal, target), state["pooled"]
        whole = model.with_rows(replace(model.rows, groups=None), model.design)
        return GroupedPosterior.of(model.rows, by_group, pooled and restore(pooled, join(whole)))
    if kind is TransformedPosterior:
        bridge = Bridge(marginal, state["transform"])
        return TransformedPosterior(restore(state["inner"], bridge.normal()), model, bridge)
    fields = {_FIELDS.get(key, key): _restore(state[key]) for key in keys[1:]}
    if issubclass(kind, Wrapped):
        fields |= {"likelihood": model.likelihood} if kind is Reconciled else {}
        return kind(restore(state[keys[0]], marginal), **fields)
    if "curve" in state:
        marginal = Curve(model.design, **state["curve"]).applied(marginal)
    if target is not None:
        marginal = with_target(marginal, target)[0]
    if fields.get("relative") is not None:
        marginal = with_relative(marginal, fields["relative"])
    marginal = _in_basis(marginal, state)
    if kind is AnglePosterior:
        return AnglePosterior(marginal, restore(state["inner"], marginal.working), **fields)
    made: Any = pairing(marginal.model).posterior if kind is AveragedPosterior else kind
    posterior: Hierarchical = made(marginal, _restore(state["belief"]), **fields)
    return posterior


def restore_groups(state: Mapping[str, Any], marginal: Any, target: Any) -> dict[Any, Hierarchical]:
    model, groups = marginal.model, split(marginal.model.rows)
    by_group = {
        name: restore_posterior(part, join(model.take(groups[name])), target)
        for name, part in state["own"].items()
    }
    for stack in state.get("stacks", ()):
        by_group |= _members(stack, marginal, groups)
    return by_group


def _in_basis(marginal: Any, state: Mapping[str, Any]) -> Any:
    design = marginal.model.design
    saved = state["basis"] if "basis" in state else format_1.basis(design)
    same = np.array_equal(saved, design.to_coef)
    return marginal if same else marginal.on(marginal.model.with_design(design.in_basis(saved)))


def _restore(state: Any) -> Any:
    if not isinstance(state, Mapping) or "kind" not in state:
        return state
    kind, keys = _KINDS[state["kind"]]
    return kind(**{_FIELDS.get(key, key): state[key] for key in keys if key in state})
