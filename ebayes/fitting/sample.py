"""`sample`: NUTS on the few hyperparameters, then exact draws of the units."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ebayes.bayes import compat, diagnostics
from ebayes.core.imported import ImportedModel
from ebayes.core.method import Settings
from ebayes.core.model import Model, check_model, known_spread
from ebayes.core.progress import progress_bar, shows
from ebayes.core.result import Fit, assemble
from ebayes.core.workers import Workers
from ebayes.data import limits
from ebayes.data.errors import InputError, check_choice, generator
from ebayes.fitting.groups import solve_by_group
from ebayes.fitting.imported import sample_imported
from ebayes.fitting.options import checked
from ebayes.fitting.plan import with_data_figures
from ebayes.fitting.traces import Run, inference_data
from ebayes.fitting.twins import twin_of
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Seed
from ebayes.posteriors.drawn import DrawnPosterior
from ebayes.posteriors.reconciled import reconciled


@shows("Sampling")
def sample(
    model: Model,
    *,
    form: str = "marginal",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    seed: Seed = None,
    level: float = 0.95,
    hyperprior: Any = "default",
    target_accept: float = 0.95,
    jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Full Bayes: sample the model's PyMC twin. The result's `idata` is ready for ArviZ.

    Parameters
    ----------
    form
        `marginal`; for `MultiBinomial` also `exact`, which uses the binomial likelihood itself.
    draws, tune, chains
        Draws kept and steps spent on tuning, in each of so many chains.
    hyperprior
        `"default"` is proper, weak and scaled to the data. `"flat"` is uniform on the
        coefficients and on the prior's standard deviation. Your own is text such as
        `"half-cauchy(5)"`, or a mapping such as `{"sd": "half-normal(2)", "coef": "normal(0, 5)"}`,
        whose `sd` may also be a PyMC distribution made with `.dist()`.
    target_accept
        Nearer to one, NUTS takes smaller steps and diverges less.
    jobs, client
        Sample groups in so many local processes, or on a Dask client.
    progress
        Whether to show a bar on standard error; by default, in a terminal or a notebook.
    """
    check_model(model)
    if known_spread(model) is not None and not model.design.size:
        raise InputError(
            "With a known `mean=` and `spread=` there is nothing to sample: the fit is already "
            "full Bayes. Use fit."
        )
    forms = [
        name_of_form
        for name_of_form in pairing(model).forms
        if name_of_form in ("marginal", "exact")
    ]
    check_choice("form to sample", form, forms)
    settings = Settings(**checked({"level": level, "hyperprior": hyperprior}))
    # All of nutpie's settings are named, because its defaults change between versions.
    plan = checked({"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept})
    rng, grouped, steps = generator(seed), model.grouped, chains * (draws + tune)
    limits.check("", steps, limits.DRAWS, "draws", "Lower `draws=`, `tune=` or `chains=`.")
    if form == "exact":
        limits.check(
            "", steps * len(model), limits.FORMULA_CELLS, "draws of cells", "Lower `draws=`."
        )
    given = {"level": level, "hyperprior": hyperprior, **plan}
    with progress_bar(False if grouped else progress, 3) as step:
        if isinstance(model, ImportedModel):
            solution, idata = sample_imported(model, settings, plan, rng, step)
            return assemble(model, "pymc", solution, settings, given, idata)
        solve = partial(_run, form, settings, plan, _quiet if grouped else step)
        solution, runs = solve_by_group(model, solve, rng, Workers(jobs, client, progress))
        idata, notes = inference_data(model, runs, rng)
    if grouped:
        overall = diagnostics.worst([run.diagnostics for run in set(runs.values())])
        solution = replace(solution, diagnostics=overall | dict(solution.diagnostics))
    solution = replace(solution, warnings=(*solution.warnings, *notes))
    name = "pymc" if form == "marginal" else f"pymc-{form}"
    return assemble(model, name, solution, settings, given, idata)


def _quiet(description: str) -> None:
    """Groups share one bar, which counts them."""


def _run(
    form: str,
    settings: Settings,
    plan: Mapping[str, Any],
    step: Callable[[str], None],
    model: Model,
    seed: Seed,
) -> Run:
    step("Compiling the model")
    twin = twin_of(model, settings.hyperprior)
    with compat.in_double_precision():
        compiled = twin.compiled(form)
    import nutpie

    step("Sampling the prior's parameters")
    seed = int(generator(seed).integers(1 << 32))
    trace = nutpie.sample(compiled, **plan, seed=seed, progress_bar=False, save_warmup=False)
    step("Checking the chains")
    posterior, stats = compat.group(trace, "posterior"), compat.group(trace, "sample_stats")
    count = plan["chains"] * plan["draws"]
    if stats["diverging"].size < count:  # nutpie returns what it has when it is interrupted
        raise KeyboardInterrupt
    raw = {str(k): v.to_numpy().reshape(count, *v.shape[2:]) for k, v in posterior.items()}
    priors = twin.priors(raw)
    watched = twin.monitored(priors) | twin.latent(raw)
    solution = with_data_figures(pairing(model).bayes(twin.marginal, priors, settings.level), model)
    if not isinstance(solution.posterior, DrawnPosterior):
        solution = reconciled(solution, model, settings.level)
    if "theta" in raw:
        theta = raw["theta"].reshape(count, -1)
        solution = replace(solution, posterior=DrawnPosterior(solution.posterior, theta))
    chained = {name: values.reshape(plan["chains"], -1) for name, values in watched.items()}
    figures = diagnostics.measure(chained, stats)
    return Run(
        solution.posterior,
        solution.prior,
        solution.log_marginal,
        converged=diagnostics.converged(figures, count),
        warnings=(*diagnostics.advice(figures), *twin.hyperprior.notes),
        diagnostics=figures,
        twin=twin,
        priors=priors,
        stats=stats,
    )
