"""A request for a fit: checked, and turned into the steps that solve one set of units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ebayes.core.method import Method, Settings, Solution
from ebayes.core.model import Model, known_spread
from ebayes.core.priors import Priors
from ebayes.core.workers import SERIAL, Workers
from ebayes.data.alignment import in_order
from ebayes.data.errors import InputError, check_choice
from ebayes.data.rows import labellings
from ebayes.fitting.bootstrap import Solve, bootstrapped
from ebayes.fitting.earlier import solve_under_earlier
from ebayes.fitting.groups import solve_by_group
from ebayes.fitting.options import checked
from ebayes.likelihoods.nulls import LEARNT
from ebayes.marginals.normal_normal.methods import with_robust_intervals
from ebayes.marginals.registry import for_method, join, pairing
from ebayes.numerics.arrays import Seed
from ebayes.posteriors.reconciled import reconciled
from ebayes.priors.conjugate import NormalPrior
from ebayes.stein.targets import Target

_SHARED = ("level", "interval", "hyperprior")


@dataclass(frozen=True)
class Plan:
    model: Model
    name: str
    settings: Settings
    solve: Solve
    given: dict[str, Any]
    notes: tuple[str, ...]
    plain: Method | None
    """The method, if it gives the intervals itself."""

    def run(
        self, seed: Seed, workers: Workers = SERIAL, together: Solution | Exception | None = None
    ) -> Solution:
        if self.model.earlier is not None:
            return self.solve(self.model, seed)
        in_bulk = None if self.plain is None else self.plain.for_groups
        at_once = None if in_bulk is None else partial(in_bulk, self.model, self.settings)
        solution = solve_by_group(self.model, self.solve, seed, workers, at_once, together)[0]
        if not self.notes:
            return solution
        return replace(solution, warnings=(*solution.warnings, *self.notes))


def make_plan(
    method: str | None,
    resamples: int,
    given: Mapping[str, Any],
    model: Model,
    workers: Workers = SERIAL,
    near: Priors | None = None,
    is_refit: bool = False,
) -> Plan:
    """`given` holds `level`, `interval`, `hyperprior` and the method's own options."""
    if (earlier := model.earlier) is not None:
        if method not in (None, earlier.method) or given.keys() - set(_SHARED):
            raise InputError("`prior=` is a fit, so there is none to fit. Leave out `method=`.")
        settings = Settings(checked({"level": given["level"]})["level"])
        return Plan(model, earlier.method, settings, solve_under_earlier, dict(given), (), None)
    methods = pairing(model).methods
    name = next(iter(methods)) if method is None else method
    prior = f" with the prior {model.prior.name}" * (not model.prior.conjugate)
    prior += " with `spread=`" * (model.likelihood.options.get("spread") is not None)
    model = for_method(model, check_choice(f"method for {model.name}{prior}", name, methods))
    given, unmatched = _in_order(given, model)
    options = {key: value for key, value in given.items() if key not in _SHARED}
    for option in options:
        _check_option(option, name, methods)
    level, interval, hyperprior = checked({key: given[key] for key in _SHARED}).values()

    unused = None
    if name == "quadrature" and interval != "adjusted":
        unused = f"Full Bayes has no {interval} intervals; these allow for the prior's error."
        interval = "adjusted"
    elif name != "quadrature" and not (isinstance(hyperprior, str) and hyperprior == "default"):
        unused = f"The hyperprior was not used: it is for quadrature and sample, not {name}."
    settings = Settings(level, interval in ("adjusted", "robust"), hyperprior, near, is_refit)
    solve: Solve = partial(_solve, methods[name], settings, options, interval == "robust")
    varying = model.likelihood.options.get("spread") is not None
    if interval == "robust" and (varying or not isinstance(model.prior, NormalPrior)):
        raise InputError(
            "Robust intervals are for Normal with the normal prior, and without `spread=`. "
            "Change `interval=`."
        )
    if interval == "bootstrap" and model.prior.is_mixture and model.rows.width > 1:
        raise InputError("Resamples would each learn other patterns. Leave out `interval=`.")
    if interval == "bootstrap":
        count = checked({"resamples": resamples})["resamples"]
        refit = partial(_solve, methods[name], replace(settings, is_refit=True), options, False)
        solve = partial(bootstrapped, solve, refit, count, SERIAL if model.grouped else workers)
    may_cap = (
        name != "quadrature"
        and known_spread(model) is None
        and model.likelihood.noise is None  # records, whose noise is fitted, have no raw intervals
        and interval in ("adjusted", "bootstrap")
    )
    solve = partial(_reconciled, solve, level, may_cap)
    plain = methods[name] if interval in ("adjusted", "plug-in") else None
    notes = (*unmatched, unused) if unused else tuple(unmatched)
    return Plan(model, name, settings, solve, {**given, "interval": interval}, notes, plain)


def _in_order(given: Mapping[str, Any], model: Model) -> tuple[dict[str, Any], list[str]]:
    """With each Series as an array in the rows' order, as groups and saved fits need it."""
    notes: list[str] = []

    def matched(argument: str, value: Any) -> Any:
        if isinstance(value, Target):
            return Target(**matched(argument, vars(value)))
        if isinstance(value, Mapping):
            return {key: matched(argument, part) for key, part in value.items()}
        if isinstance(value, list | tuple) and any(isinstance(v, Target | Mapping) for v in value):
            return [matched(argument, part) for part in value]
        ordered, more = in_order(value, labellings(model.rows), argument)
        notes.extend(more)
        return ordered

    return {key: v if key in _SHARED else matched(key, v) for key, v in given.items()}, notes


def _solve(
    method: Method, settings: Settings, options: Any, robust: bool, model: Model, seed: Seed
) -> Solution:
    solution = method.solve(join(model), settings, **options)
    return with_data_figures(with_robust_intervals(solution) if robust else solution, model)


def with_data_figures(solution: Solution, model: Model) -> Solution:
    """With what was learnt of the errors, which is the same under every method."""
    options = model.likelihood.options
    if learnt := {key: options[key] for key in LEARNT & options.keys()}:
        solution = replace(solution, prior={**solution.prior, **learnt})
    if (variance_prior := model.likelihood.variance_prior) is None:
        return solution
    return replace(
        solution,
        prior={**solution.prior, **{k: variance_prior[k] for k in ("error_df", "error_variance")}},
    )


def _reconciled(solve: Solve, level: float, may_cap: bool, model: Model, seed: Seed) -> Solution:
    return reconciled(solve(model, seed), model, level, may_cap)


def _check_option(option: str, name: str, methods: Mapping[str, Method]) -> None:
    owners = [other for other, method in methods.items() if option in method.options]
    if owners and name not in owners:
        raise InputError(
            f"`{option}=` is an option of {' and '.join(owners)}, not of {name}. "
            "Change `method=`, or leave the option out."
        )
    check_choice("option", option, [*_SHARED, *methods[name].options], name)
