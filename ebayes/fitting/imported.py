"""`fit` and `sample` for a user's own PyMC model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ebayes.bayes import compat, diagnostics
from ebayes.core.imported import ImportedModel
from ebayes.core.method import Settings, Solution
from ebayes.core.progress import progress_bar
from ebayes.core.result import Fit, assemble
from ebayes.data.errors import InputError, check_choice, check_count, generator
from ebayes.fitting.options import checked
from ebayes.fitting.traces import sample_stats
from ebayes.hyper.entries import entries
from ebayes.marginals.imported import methods
from ebayes.marginals.imported.laplace import Integrator
from ebayes.marginals.imported.posterior import ImportedPosterior
from ebayes.marginals.imported.quadrature import NODES
from ebayes.numerics.arrays import Array, Seed
from ebayes.posteriors.reconciled import Reconciled

_KIND = "a model from PyMC"


def refuse_hyperprior(choice: Any) -> None:
    if not (isinstance(choice, str) and choice == "default"):
        raise InputError(f"`hyperprior=` does not apply to {_KIND}. Write it in the model.")


def fit_imported(
    model: ImportedModel,
    method: str | None,
    given: dict[str, Any],
    seed: Seed,
    progress: bool | None,
) -> Fit:
    """Its draws are the same each time, unless there is a `seed`."""
    model.graph("fit")
    method = check_choice(f"method for {_KIND}", method or "ml", ("ml", "map"))
    for option in given:
        check_choice("option", option, ("level", "interval", "hyperprior", "nodes"), _KIND)
    refuse_hyperprior(given["hyperprior"])
    interval = check_choice(f"interval for {_KIND}", given["interval"], ("adjusted", "plug-in"))
    nodes = None if given.get("nodes") is None else check_count("nodes", given["nodes"], 1, 1000)
    settings = Settings(checked(given)["level"], interval == "adjusted")
    with progress_bar(progress, 2) as step:
        step("Compiling the model")
        integrator = _integrator(model)
        step("Fitting the hyperparameters")
        rng = generator(0 if seed is None else seed)
        result = methods.solve(integrator, method, settings, nodes, rng)
    draws = _labelled(model, {name: draws[None] for name, draws in result.draws.items()}, 2)
    solution = Solution(
        _posterior(model, result.draws, result.means, result.variance, settings.level),
        result.prior,
        result.log_marginal,
        result.boundary,
        result.converged,
        result.warnings,
        result.diagnostics,
    )
    idata = compat.container({"posterior": draws, **_data(model)})
    return assemble(model, method, solution, settings, given, idata)


def _integrator(model: ImportedModel) -> Integrator:
    compat.load()
    from ebayes.marginals.imported.program import Program

    if "laplace" not in (compiled := model.source.compiled):
        compiled["laplace"] = Integrator(Program(model.source))
    integrator: Integrator = compiled["laplace"]
    return integrator


def _posterior(
    model: ImportedModel,
    draws: Mapping[str, Array],
    means: Mapping[str, Array],
    variance: Array,
    level: float,
) -> Reconciled:
    from ebayes.marginals.imported.program import center

    theta, estimate = draws[model.source.units], means[model.source.units].ravel()
    posterior = ImportedPosterior(
        model,
        theta.reshape(len(theta), -1),
        estimate,
        center(model.source, means),
        variance.ravel(),
    )
    return Reconciled(posterior, model.likelihood, level)


def _labelled(model: ImportedModel, arrays: Mapping[str, Any], leading: int) -> xr.Dataset:
    """With the model's dims and coords, after chain and draw if there are two `leading` axes."""
    graph, labelled = model.source.graph, {}
    for name, values in arrays.items():
        variable_dims = [*graph.named_vars_to_dims.get(name, ()), *[None] * np.ndim(values)]
        dims = [variable_dims[i] or f"{name}_dim_{i}" for i in range(np.ndim(values) - leading)]
        labelled[name] = [*("chain", "draw")[:leading], *dims], values
    whole = xr.Dataset(labelled)
    labels = {k: graph.coords.get(k) or range(size) for k, size in whole.sizes.items()}
    return whole.assign_coords(
        {k: pd.Index(list(v), tupleize_cols=False).to_numpy() for k, v in labels.items()}
    )


def _data(model: ImportedModel) -> dict[str, xr.Dataset]:
    from pymc.backends.arviz import find_constants, find_observations

    finders = {"observed_data": find_observations, "constant_data": find_constants}
    variables = {name: find(model.source.graph) for name, find in finders.items()}
    return {name: _labelled(model, members, 0) for name, members in variables.items() if members}


def sample_imported(
    model: ImportedModel,
    settings: Settings,
    plan: Mapping[str, Any],
    rng: np.random.Generator,
    step: Callable[[str], None],
) -> tuple[Solution, Any]:
    graph, source = model.graph("sample"), model.source
    refuse_hyperprior(settings.hyperprior)
    step("Compiling the model")
    compat.load()
    import nutpie

    from ebayes.bayes import programs
    from ebayes.marginals.imported.program import Program

    program = Program(source)
    parameters = list(program.parameters(program.start))
    names = list(
        dict.fromkeys([*parameters, *(variable.name for variable in program.latent), source.units])
    )
    if "nutpie" not in source.compiled:
        with compat.compiling():
            if all(variable.dtype == "float64" for variable in graph.value_vars):
                compiled = nutpie.compile_pymc_model(graph, var_names=names, freeze_model=False)
            else:  # nutpie's own compiler takes only double precision
                compiled = programs.through_c(graph)
        source.compiled["nutpie"] = compiled
    step("Sampling")
    options = {"seed": int(rng.integers(1 << 32)), "progress_bar": False, "save_warmup": False}
    trace = nutpie.sample(source.compiled["nutpie"], **plan, **options)
    step("Checking the chains")
    stats, count = compat.group(trace, "sample_stats"), plan["chains"] * plan["draws"]
    if stats["diverging"].size < count:  # nutpie returns what it has when it is interrupted
        raise KeyboardInterrupt
    chained = {name: compat.group(trace, "posterior")[name].to_numpy() for name in names}
    draws = {
        name: draws_by_chain.reshape(count, *draws_by_chain.shape[2:])
        for name, draws_by_chain in chained.items()
    }
    posterior = _labelled(model, chained, 2)
    figures = diagnostics.measure(_watched(posterior, rng), stats)
    groups = {"posterior": posterior, "sample_stats": sample_stats([stats]), **_data(model)}
    prior = program.log_priors({name: draws[name] for name in source.hyper})
    groups["log_prior"] = _labelled(
        model, {k: v.reshape(plan["chains"], -1) for k, v in prior.items()}, 2
    )
    means = {name: samples.mean(axis=0) for name, samples in draws.items()}
    notes = [text for *_, text in diagnostics.checks(figures, imported=True) if text]
    if not np.isfinite(log_marginal := _log_marginal(model, means)):
        notes.append("There is no log_marginal, since Laplace's method fails for this model.")
    solution = Solution(
        _posterior(model, draws, means, draws[source.units].var(axis=0), settings.level),
        _described({name: draws[name] for name in parameters}, settings.level),
        log_marginal,
        converged=diagnostics.converged(figures, count),
        warnings=tuple(notes),
        diagnostics=figures,
    )
    return solution, compat.container(groups)


def _described(draws: Mapping[str, Array], level: float) -> dict[str, Any]:
    prior: dict[str, Any] = {}
    for name, values in draws.items():
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        prior |= entries(name, values.mean(axis=0), values.std(axis=0), *ends)
    return prior


def _log_marginal(model: ImportedModel, means: Mapping[str, Array]) -> float:
    """At the hyperparameters' posterior means; NaN if it cannot be integrated there."""
    try:
        integrator = _integrator(model)
        nodes = NODES if integrator.arrow.size and integrator.owners is not None else 1
        return integrator.log_marginal(integrator.program.unconstrained(means), nodes)
    except InputError:
        return np.nan


def _watched(posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
    """Every number that varies; of a long array, 200 at random."""
    watched: dict[str, Array] = {}
    for name, draws in posterior.items():
        for at in np.sort(rng.permutation(draws[0, 0].size)[:200]):
            place = np.unravel_index(at, draws.shape[2:])
            label = ", ".join(
                str(draws[d].to_numpy()[i]) for d, i in zip(draws.dims[2:], place, strict=True)
            )
            values = draws.to_numpy()[(..., *place)]
            if np.ptp(values) > 1e-12 * np.abs(values).max() or not watched:
                watched[f"{name}[{label}]" if label else str(name)] = values
    return watched
