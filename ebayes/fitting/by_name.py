"""Any method by its name, sampling included, for work that fits many times."""

from collections.abc import Mapping
from typing import Any

from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical
from ebayes.core.priors import Priors
from ebayes.core.quiet import reporting_convergence
from ebayes.core.result import Fit, assemble
from ebayes.data.errors import InputError, check_choice
from ebayes.fitting.fit import fit
from ebayes.fitting.plan import make_plan
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Seed

_FORMS = {"pymc": "marginal", "pymc-exact": "exact"}


def run(model: Model, options: Mapping[str, Any], seed: Seed = None) -> Fit:
    """`options` are the arguments of `fit`; with the method `pymc`, those of `sample`."""
    given = {"seed": seed, **options}
    with reporting_convergence():
        if given.get("method") not in _FORMS:
            return fit(model, **given)
        from ebayes.fitting.sample import sample  # which takes a while to load

        given.pop("interval", None)
        defaults: dict[str, Any] = {"form": _FORMS[given.pop("method")], "progress": False}
        return sample(model, **defaults | given)


def run_near(earlier: Fit, model: Model, options: Mapping[str, Any]) -> Fit:
    """As `run`, for nearly the same data as an earlier fit's, from whose prior it may start."""
    given = {"level": 0.95, "interval": "adjusted", "hyperprior": "default", **options}
    near = fitted_prior(earlier)
    plan = make_plan(given.pop("method", None), 0, given, model, near=near, is_refit=True)
    with reporting_convergence():
        return assemble(plan.model, plan.name, plan.run(0), plan.settings, plan.given)


def fitted_prior(fit: Fit) -> Priors | None:
    """If one has served all the rows, and a search for another would be worth saving."""
    if fit.model.grouped or not fit.model.design.levels:
        return None
    return fit.internal.posterior.plug_in()[0][2]


def posterior_of(
    model: Model, options: Mapping[str, Any], seed: Seed, near: Priors | None = None
) -> tuple[Hierarchical, bool]:
    """That of `run`, and whether it converged. Its units are not summarised, if that can wait."""
    if options.get("method") in _FORMS:
        result = run(model, options, seed)
        return result.internal.posterior, result.converged
    given = {"level": 0.95, "hyperprior": "default", **options, "interval": "plug-in"}
    solution = make_plan(given.pop("method", None), 0, given, model, near=near, is_refit=True).run(
        seed
    )
    return solution.posterior, solution.converged


def read_methods(model: Model, methods: Any) -> dict[str, dict[str, Any]]:
    """Options by label: from names, or from a mapping of labels to names or to options."""
    served = pairing(model)
    if methods is None:
        methods = [*(m for m in ["james-stein"] if m in served.methods), served.default]
    if not isinstance(methods, Mapping):
        methods = {name: name for name in ([methods] if isinstance(methods, str) else methods)}
    chosen = {}
    for label, options in methods.items():
        options = dict(options) if isinstance(options, Mapping) else {"method": options}
        name = options.setdefault("method", served.default)
        if check_choice("method", name, ["raw", *served.methods, *_FORMS]) != "raw":
            chosen[str(label)] = options
    if not chosen or "raw" in chosen:
        raise InputError("Name a method in `methods=`. The raw values are always shown, as raw.")
    return chosen
