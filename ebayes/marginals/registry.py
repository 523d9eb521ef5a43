"""Which marginal, which methods and which twin serve a likelihood with a prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ebayes.core.likelihood import Likelihood
from ebayes.core.marginal import Marginal
from ebayes.core.method import Method, Solution
from ebayes.core.model import Model
from ebayes.core.priors import Prior
from ebayes.data.errors import InputError
from ebayes.likelihoods.binomial import BinomialLikelihood
from ebayes.likelihoods.normal import NormalLikelihood
from ebayes.likelihoods.poisson import PoissonLikelihood
from ebayes.likelihoods.vectors import MultiBinomialLikelihood, MultiNormalLikelihood
from ebayes.marginals.conjugate_counts import methods as counts
from ebayes.marginals.conjugate_counts.many_groups import solutions as groups_of_counts
from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts
from ebayes.marginals.conjugate_counts.rules import transformed
from ebayes.marginals.link_normal import LinkNormal
from ebayes.marginals.mixture import methods as mixture
from ebayes.marginals.mixture.marginal import Mixture
from ebayes.marginals.mixture.posterior import MixturePosterior
from ebayes.marginals.mixture.quadrature import quadrature as of_mixtures
from ebayes.marginals.normal_normal import many_groups, replicates, rules
from ebayes.marginals.normal_normal import methods as normal
from ebayes.marginals.normal_normal.robust import huber
from ebayes.marginals.normal_normal.spline import spline
from ebayes.marginals.normal_normal.student import of_errors
from ebayes.marginals.patterns import methods as patterns
from ebayes.marginals.patterns.marginal import VectorMixture
from ebayes.marginals.patterns.posterior import PatternPosterior
from ebayes.marginals.refusals import check_terms
from ebayes.marginals.scalar import full_bayes
from ebayes.marginals.unit_spreads import methods as unit_spreads
from ebayes.marginals.unit_spreads.quadrature import quadrature as of_spreads
from ebayes.marginals.vector_normal import methods as vectors
from ebayes.marginals.vector_normal.binomial import VectorBinomial
from ebayes.marginals.vector_normal.marginal import VectorNormal
from ebayes.marginals.vector_normal.quadrature import quadrature as of_vectors
from ebayes.posteriors.averaged import AveragedPosterior
from ebayes.priors.conjugate import BetaPrior, GammaPrior, NormalPrior, VectorPrior
from ebayes.priors.grid import Npmle, ScaleMixture
from ebayes.priors.levels import LogitNormal, LogNormal, NormalOnLink, NoSpread
from ebayes.priors.parametric import PointLaplace, PointNormal, StudentT
from ebayes.priors.patterns import PatternMixture

FORMS = ("marginal", "noncentered", "centered")


@dataclass(frozen=True)
class Pairing:
    marginal: Callable[[Model], Any]
    methods: Mapping[str, Method]
    """The first is the default."""
    twin: str
    """Its folder here, and the class in that folder's twin.py. Importing that loads PyMC."""
    posterior: type[AveragedPosterior] = AveragedPosterior
    forms: tuple[str, ...] = FORMS
    """Those of the twin. One called `exact` drops an approximation that the others make."""
    bayes: Callable[[Any, Any, float], Solution] = full_bayes

    @property
    def has_grid(self) -> bool:
        """Whether it has a quadrature over one spread, which is exact and takes no time."""
        return "quadrature" in self.methods and not self.methods["quadrature"].by_importance

    @property
    def is_engine(self) -> bool:
        """Whether the engine for levels serves it."""
        return self.twin.startswith("latent_gaussian:")

    @property
    def default(self) -> str:
        return next(iter(self.methods))


def _on_levels(name: str, *given: Any, **options: Any) -> Any:
    """One of that marginal's functions. They load Numba, which other models need not wait for."""
    from ebayes.marginals.latent_gaussian import methods

    return getattr(methods, name)(*given, **options)


_RULES = {
    "james-stein": Method.of(rules.james_stein, for_replicates=replicates.estimates),
    "efron-morris": Method.of(rules.efron_morris, for_replicates=replicates.estimates),
    "carter-rolph": Method.of(rules.carter_rolph, for_replicates=replicates.estimates),
    "huber": Method.of(huber),
    "spline": Method.of(spline),
}
_SUMMED = partial(Method, over_parts=normal.over_parts)
_NORMAL = {
    "reml": _SUMMED(normal.reml, for_groups=partial(many_groups.solutions, True)),
    "ml": _SUMMED(normal.ml, for_groups=partial(many_groups.solutions, False)),
    "moments": _SUMMED(normal.moments),
    "adm": _SUMMED(normal.adm),
    "quadrature": Method(normal.quadrature),
    **_RULES,
}
_COUNTS = {
    "ml": Method(counts.ml, for_groups=groups_of_counts, over_parts=counts.over_parts),
    "moments": Method(counts.moments),
    "adm": Method(counts.adm, over_parts=counts.over_parts),
    "quadrature": Method(counts.quadrature),
    **{name: transformed(name, rule) for name, rule in _RULES.items()},
}
_VECTORS = {
    "em": Method(vectors.em),
    "ml": Method(vectors.em),
    "reml": Method(vectors.reml),
    "moments": Method(vectors.moments),
    "brier-zacks": Method(vectors.brier_zacks),
    "james-stein": Method(vectors.james_stein),
    "quadrature": Method(of_vectors, by_importance=True),
}
_MIXTURES = {"ml": Method.of(mixture.ml)}
_LEVELS = {name: Method(partial(_on_levels, name), ("nodes",)) for name in ("reml", "ml", "adm")}
_LEVELS["quadrature"] = Method(partial(_on_levels, "quadrature"), by_importance=True)
METHODS = (_NORMAL, _COUNTS, _VECTORS, _MIXTURES, _LEVELS)

_BY_UNIT = {name: Method(partial(unit_spreads.solve, name)) for name in ("reml", "ml", "adm")}
_STUDENT = {
    name: Method(method.solve, method.options) for name, method in _NORMAL.items()
} | _BY_UNIT
_STUDENT["quadrature"] = Method(unit_spreads.quadrature)

_estimates = Pairing(of_errors, _NORMAL, "normal_normal:NormalTwin", normal.NormalPosterior)
_counts = Pairing(ConjugateCounts, _COUNTS, "conjugate_counts:CountsTwin", counts.CountsPosterior)
_vectors = Pairing(VectorNormal, _VECTORS, "vector_normal:VectorTwin", bayes=vectors.vector_bayes)
_angles = replace(_vectors, marginal=VectorBinomial, forms=(*FORMS, "exact"))
_patterns = Pairing(
    VectorMixture,
    dict.fromkeys(("em", "ml"), Method(patterns.em)),
    "patterns:PatternTwin",
    PatternPosterior,
    FORMS[:1],
    patterns.patterns_bayes,
)
_SHAPES = (PointNormal(), PointLaplace(), StudentT(), ScaleMixture(), Npmle())
CONJUGATE: dict[type[Likelihood], tuple[Pairing, tuple[Prior[Any], ...]]] = {
    NormalLikelihood: (_estimates, (NormalPrior(), *_SHAPES)),
    BinomialLikelihood: (_counts, (BetaPrior(), Npmle())),
    PoissonLikelihood: (_counts, (GammaPrior(), Npmle())),
    MultiNormalLikelihood: (_vectors, (VectorPrior(), PatternMixture())),
    MultiBinomialLikelihood: (_angles, (VectorPrior(),)),
}
"""For each likelihood: what serves its conjugate prior, and the priors that it takes by name."""


LATENT: dict[type[Likelihood], tuple[Prior[Any], ...]] = {
    NormalLikelihood: (NoSpread(),),
    BinomialLikelihood: (LogitNormal(), NoSpread()),
    PoissonLikelihood: (LogNormal(), NoSpread()),
}
"""The further priors that these likelihoods have, in the engine for levels."""


def priors_for(likelihood: type[Likelihood]) -> tuple[Prior[Any], ...]:
    """The first is the default."""
    if likelihood in CONJUGATE:
        return CONJUGATE[likelihood][1]
    return (NoSpread(),) if likelihood.noise else _SHAPES[::-1]


def named_priors(likelihood: type[Likelihood]) -> dict[str, Prior[Any]]:
    """All that it takes, with or without terms."""
    further = LATENT.get(likelihood, ())
    if likelihood not in CONJUGATE and not likelihood.noise:
        further = NormalOnLink(), NoSpread()
    return {prior.name: prior for prior in (*priors_for(likelihood), *further)}


def spread_prior(likelihood: type[Likelihood]) -> Prior[Any]:
    """The plainest under which rows have a spread of their own."""
    return CONJUGATE[likelihood][1][0] if likelihood in CONJUGATE else NormalOnLink()


def pairing(model: Model) -> Pairing:
    """Any likelihood of one value a unit takes any mixture."""
    conjugate = CONJUGATE.get(type(model.likelihood), (None,))[0]
    check_terms(model)
    if model.prior.is_mixture and model.rows.categories is not None:
        return _patterns
    if conjugate is _estimates and model.likelihood.variance_prior is not None:
        conjugate = replace(conjugate, twin="normal_normal:StudentTwin")
    elif conjugate is _estimates and model.likelihood.options.get("cov") is not None:
        conjugate = replace(conjugate, twin="normal_normal:CorrelatedTwin")
    if model.likelihood.options.get("spread") is not None and not model.design.is_latent:
        assert conjugate is not None
        _check_spread(model)
        names = list(_BY_UNIT) if model.size is None else ["ml", "adm"]
        methods = {name: _BY_UNIT[name] for name in names}
        methods["quadrature"] = Method(of_spreads, by_importance=True)
        return replace(conjugate, methods=methods)
    if model.design.is_latent or not (model.prior.conjugate or model.prior.is_mixture):
        first = "reml" if model.likelihood.is_normal else "ml"
        marginal, bayes = (partial(_on_levels, name) for name in ("LatentGaussian", "levels_bayes"))
        methods = {first: _LEVELS[first]} | _LEVELS
        return Pairing(marginal, methods, "latent_gaussian:LevelsTwin", bayes=bayes)
    if conjugate is not None and not model.prior.is_mixture:
        return (
            conjugate
            if model.likelihood.variance_prior is None
            else replace(conjugate, methods=_STUDENT)
        )
    methods = _MIXTURES | (
        {} if conjugate is None else {"james-stein": conjugate.methods["james-stein"]}
    )
    if not model.prior.is_free:
        methods["quadrature"] = Method(of_mixtures, by_importance=True)
    twin = "mixture:GridTwin" if model.prior.is_free else "mixture:ParametricTwin"
    return Pairing(_mixture, methods, twin, MixturePosterior, FORMS[:1], mixture.mixture_bayes)


def _check_spread(model: Model) -> None:
    options = model.likelihood.options
    others = {
        f"the prior {model.prior.name}": not model.prior.conjugate,
        "`cov=`": options.get("cov") is not None,
        "one number for `df=`": options.get("df") is not None,
    }
    for name in (name for name, given in others.items() if given):
        raise InputError(f"`spread=` does not go with {name}. Leave one of them out.")
    model.rows.refuse(
        model.informative & (model.se == 0),
        lambda _: "an error of zero does not go with `spread=`",
        "Give the measurement's rounding error.",
    )


def _mixture(model: Model) -> Mixture:
    """The components are conjugate priors, unless the prior says that they are normal ones."""
    if model.likelihood.is_normal:
        return Mixture(of_errors(model))
    conjugate = type(model.likelihood) in CONJUGATE and model.prior.located
    return Mixture((ConjugateCounts if conjugate else LinkNormal)(model))


def join(model: Model) -> Marginal[Any]:
    marginal: Marginal[Any] = pairing(model).marginal(model)
    return marginal


def for_method(model: Model, name: str) -> Model:
    """The model that a method fits: a rule pays no heed to the prior's shape."""
    ignored = name in _RULES and not model.prior.conjugate
    return model.with_prior(priors_for(type(model.likelihood))[0]) if ignored else model
