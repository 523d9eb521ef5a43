"""`sample`: NUTS on the few hyperparameters, then exact draws of the units."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebayes.bayes import compat, diagnostics
from ebayes.bayes.drawn import DrawnPosterior
from ebayes.bayes.traces import Run, inference_data
from ebayes.bayes.twins import build, compiled
from ebayes.core.arrays import Seed
from ebayes.core.errors import check_choice, check_count, check_share, generator
from ebayes.core.model import Model, check_model
from ebayes.core.result import Fit, assemble
from ebayes.core.solution import Settings
from ebayes.families.grouped import solve_by_group, split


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
    with _progress(progress, 3 * (len(split(model.rows)) + grouped) + 1) as step:
        solution, runs = solve_by_group(
            model, lambda part: _run(part, form, settings, plan, rng, step)
        )
        step("Drawing the units")
        idata, notes = inference_data(model, runs, rng)
    if grouped:
        overall = diagnostics.worst([run.diagnostics for run in set(runs.values())])
        solution = replace(solution, diagnostics=overall | dict(solution.diagnostics))
    solution = replace(solution, warnings=(*solution.warnings, *notes))
    return assemble(
        model, "pymc" if form == "marginal" else f"pymc-{form}", solution, settings, idata
    )


def _run(
    model: Model,
    form: str,
    settings: Settings,
    plan: Chains,
    rng: np.random.Generator,
    step: Callable[[str], None],
) -> Run:
    hyperprior = model.hyperprior(settings.hyperprior)
    step("Compiling the model")
    twin = build(model, hyperprior, form)
    import nutpie

    program = compiled(twin, type(model), reusable=isinstance(hyperprior.sd_kind, str))
    step("Sampling the prior's parameters")
    seed = int(rng.integers(1 << 32))
    trace = nutpie.sample(program, **vars(plan), seed=seed, progress_bar=False, save_warmup=False)
    step("Checking the chains")
    posterior, stats = compat.group(trace, "posterior"), compat.group(trace, "sample_stats")
    count = plan.chains * plan.draws
    if stats["diverging"].size < count:  # nutpie returns what it has when it is interrupted
        raise KeyboardInterrupt
    raw = {str(k): v.to_numpy().reshape(count, *v.shape[2:]) for k, v in posterior.items()}
    priors = model.from_draws(hyperprior, raw)
    watched, solution = model.monitored(priors), model.full_bayes(priors, settings.level)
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


@contextmanager
def _progress(wanted: bool | None, steps: int) -> Iterator[Callable[[str], None]]:
    """Gives a function that starts the next step."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or sys.stderr.isatty()
    if not wanted:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=steps + 1)
        yield lambda description: bar.update(task, description=description, advance=1)
        bar.update(task, description="Sampled", completed=steps + 1)
