"""`fit` and `sample` for a user's own PyMC model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ebayes.bayes import compat, diagnostics
from ebayes.core.imported import ImportedModel, Source
from ebayes.core.method import Settings, Solution
from ebayes.core.progress import progress_bar
from ebayes.core.result import Fit, assemble
from ebayes.data.errors import InputError, check_choice, check_count, generator
from ebayes.fitting.imported_draws import by_chain, inference_data, labelled
from ebayes.fitting.options import checked
from ebayes.fitting.traces import sample_stats
from ebayes.marginals.imported import description
from ebayes.marginals.imported.laplace import Integrator
from ebayes.marginals.imported.posterior import ImportedPosterior
from ebayes.marginals.imported.quadrature import NODES
from ebayes.marginals.imported.reading import of_effects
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
    method = check_choice(f"method for {_KIND}", method or "ml", ("ml", "map", "quadrature"))
    for option in given:
        check_choice("option", option, ("level", "interval", "hyperprior", "nodes"), _KIND)
    refuse_hyperprior(given["hyperprior"])
    interval = check_choice(f"interval for {_KIND}", given["interval"], ("adjusted", "plug-in"))
    nodes = None if given.get("nodes") is None else check_count("nodes", given["nodes"], 1, 1000)
    settings = Settings(checked(given)["level"], interval == "adjusted")
    rng, source = generator(0 if seed is None else seed), model.source
    with progress_bar(progress, 2) as step:
        step("Compiling the model")
        integrator = _integrator(source, method == "quadrature")
        step("Fitting the hyperparameters")
        from ebayes.marginals.imported import methods

        if method == "quadrature":
            answer = methods.by_quadrature(integrator, settings, nodes, rng)
        else:
            answer = methods.at_peak(integrator, method, settings, nodes, rng)
    draws, figures = answer.drawn.draws, answer.drawn.figures
    solution = Solution(
        _posterior(model, draws, answer.means, answer.variances, figures, settings.level),
        answer.prior,
        answer.log_marginal,
        answer.boundary,
        answer.converged,
        answer.warnings,
        answer.diagnostics,
    )
    if answer.points is not None:
        solution = answer.points.checked(solution, ())
    idata = partial(inference_data, source, {"posterior": by_chain(source, draws, 1)})
    return assemble(model, method, solution, settings, given, idata)


def _integrator(source: Source, for_quadrature: bool = False) -> Integrator:
    compat.load()
    from ebayes.marginals.imported.program import Program

    integrated = source.locations if for_quadrature else ()
    if (key := " ".join(["laplace", *integrated])) not in source.compiled:
        source.compiled[key] = Integrator(Program(source, integrated))
    integrator: Integrator = source.compiled[key]
    return integrator


def _posterior(
    model: ImportedModel,
    draws: Mapping[str, Array],
    means: Mapping[str, Array],
    variances: Mapping[str, Array],
    figures: Mapping[str, Array],
    level: float,
) -> Reconciled:
    """`figures` has any means, sds and limits that are better known than by the draws."""
    from ebayes.marginals.imported.simulation import centers

    source, each = model.source, {}
    names = list(dict.fromkeys([source.units, *source.effects]))
    for name, center in zip(names, centers(source, means, names), strict=True):
        estimate, exact = means[name].ravel(), None
        if name in figures:
            mean, sd, *limits = figures[name]
            exact = np.array([np.hypot(sd, mean - estimate), *limits])
        each[name] = ImportedPosterior(
            model if name == source.units else of_effects(source, name),
            draws[name].reshape(len(draws[name]), -1),
            estimate,
            center,
            variances[name].ravel(),
            exact,
            level,
        )
    return Reconciled(replace(each.pop(source.units), others=each), model.likelihood, level)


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
    from ebayes.marginals.imported import graphs, simulation

    parameters = [variable.name for variable in graphs.of_hyper(graph, source.hyper)]
    free = [variable.name for variable in graph.free_RVs]
    names = list(dict.fromkeys([*parameters, *free, source.units, *source.effects]))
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
    posterior = labelled(source, chained, 2)
    figures = diagnostics.measure(_watched(posterior, rng), stats)
    priors = [graph[name] for name in (*source.hyper, *(source.priors or ()))]
    densities = simulation.log_densities(graph, priors, posterior)
    totals = {name: values.reshape(count, -1).sum(axis=1) for name, values in densities.items()}
    groups = {
        "posterior": posterior,
        "sample_stats": sample_stats([stats]),
        "log_prior": by_chain(source, totals, plan["chains"]),
    }
    variances = {name: draws[name].var(axis=0) for name in (source.units, *source.effects)}
    means = {name: samples.mean(axis=0) for name, samples in draws.items()}
    notes = [text for *_, text in diagnostics.checks(figures, imported=True) if text]
    if not np.isfinite(log_marginal := _log_marginal(model, means)):
        notes.append("There is no log_marginal, since Laplace's method fails for this model.")
    solution = Solution(
        _posterior(model, draws, means, variances, {}, settings.level),
        description.of_draws({name: draws[name] for name in parameters}, settings.level),
        log_marginal,
        converged=diagnostics.converged(figures, count),
        warnings=tuple(notes),
        diagnostics=figures,
    )
    return solution, partial(inference_data, source, groups)


def _log_marginal(model: ImportedModel, means: Mapping[str, Array]) -> float:
    """At the hyperparameters' posterior means; NaN if it cannot be integrated there."""
    try:
        integrator = _integrator(model.source)
        nodes = 1 if integrator.owners is None else NODES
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
