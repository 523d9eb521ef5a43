"""`sample`: NUTS on the few hyperparameters, then exact draws of the units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ebayes.bayes import compat, diagnostics
from ebayes.bayes.drawn import DrawnPosterior
from ebayes.bayes.programs import program
from ebayes.bayes.traces import Run, inference_data
from ebayes.core import limits
from ebayes.core.arrays import Seed
from ebayes.core.errors import check_choice, check_count, check_share, generator
from ebayes.core.model import Model, check_model
from ebayes.core.result import Fit, assemble
from ebayes.core.solution import Settings
from ebayes.core.workers import Workers, progress_bar
from ebayes.families.grouped import solve_by_group
from ebayes.families.reconciled import reconciled


@dataclass(frozen=True)
class Chains:
    """nutpie's settings, all named, because its defaults and PyMC's change between versions."""

    draws: int
    tune: int
    chains: int
    target_accept: float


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
    check_choice("form to sample", form, [f for f in model.forms if f in ("marginal", "exact")])
    settings = Settings(check_share("level", level, 0.95), True, hyperprior)
    plan = Chains(
        check_count("draws", draws, 8),
        check_count("tune", tune, 10),
        check_count("chains", chains, 1),
        check_share("target_accept", target_accept, 0.95),
    )
    rng, grouped = generator(seed), model.rows.groups is not None
    steps = plan.chains * (plan.draws + plan.tune)
    limits.check("", steps, limits.DRAWS, "draws", "Lower `draws=`, `tune=` or `chains=`.")
    if form == "exact":
        limits.check(
            "", steps * len(model), limits.FORMULA_CELLS, "draws of cells", "Lower `draws=`."
        )
    with progress_bar(False if grouped else progress, 4) as step:
        solve = partial(_run, form, settings, plan, _quiet if grouped else step)
        solution, runs = solve_by_group(model, solve, rng, Workers(jobs, client, progress))
        step("Drawing the units")
        idata, notes = inference_data(model, runs, rng)
    if grouped:
        overall = diagnostics.worst([run.diagnostics for run in set(runs.values())])
        solution = replace(solution, diagnostics=overall | dict(solution.diagnostics))
    solution = replace(solution, warnings=(*solution.warnings, *notes))
    given = {"level": level, "hyperprior": hyperprior, **vars(plan)}
    name = "pymc" if form == "marginal" else f"pymc-{form}"
    return assemble(model, name, solution, settings, given, idata)


def _quiet(description: str) -> None:
    """Groups share one bar, which counts them."""


def _run(
    form: str,
    settings: Settings,
    plan: Chains,
    step: Callable[[str], None],
    model: Model,
    seed: Seed,
) -> Run:
    hyperprior = model.hyperprior(settings.hyperprior)
    step("Compiling the model")
    compiled = program(model, hyperprior, form)
    import nutpie

    step("Sampling the prior's parameters")
    seed = int(generator(seed).integers(1 << 32))
    trace = nutpie.sample(compiled, **vars(plan), seed=seed, progress_bar=False, save_warmup=False)
    step("Checking the chains")
    posterior, stats = compat.group(trace, "posterior"), compat.group(trace, "sample_stats")
    count = plan.chains * plan.draws
    if stats["diverging"].size < count:  # nutpie returns what it has when it is interrupted
        raise KeyboardInterrupt
    raw = {str(k): v.to_numpy().reshape(count, *v.shape[2:]) for k, v in posterior.items()}
    priors = model.from_draws(hyperprior, raw)
    watched, solution = model.monitored(priors), model.full_bayes(priors, settings.level)
    solution = reconciled(solution, model, settings.level)
    if "theta" in raw:
        theta = raw["theta"].reshape(count, -1)
        watched |= {f"theta[{model.rows.name(i)}]": theta[:, i] for i in range(len(model))}
        solution = replace(solution, posterior=DrawnPosterior(solution.posterior, theta))
    found = diagnostics.measure({k: v.reshape(plan.chains, -1) for k, v in watched.items()}, stats)
    return Run(
        solution.posterior,
        solution.prior,
        solution.log_marginal,
        converged=diagnostics.converged(found, count),
        warnings=(*diagnostics.advice(found), *model.hyperprior_notes(hyperprior)),
        diagnostics=found,
        model=model,
        priors=priors,
        stats=stats,
    )
