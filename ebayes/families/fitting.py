"""`fit`: any method on any model."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from ebayes.core.arrays import Seed
from ebayes.core.errors import InputError, check_choice, check_count, check_share
from ebayes.core.model import Model, check_model
from ebayes.core.partitions import Partitioned
from ebayes.core.result import Fit, assemble
from ebayes.core.solution import Settings, Solution
from ebayes.core.workers import SERIAL, Workers
from ebayes.families.bootstrap import Solve, bootstrapped
from ebayes.families.grouped import solve_by_group
from ebayes.families.posterior import with_robust_intervals
from ebayes.families.reconciled import reconciled

INTERVALS = ("adjusted", "plug-in", "bootstrap", "robust")


def fit(
    model: Model,
    method: str | None = None,
    *,
    level: float = 0.95,
    interval: str = "adjusted",
    hyperprior: Any = "default",
    resamples: int = 200,
    seed: Seed = None,
    jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Estimate the prior from the data, and every unit with its help.

    Parameters
    ----------
    model
        The data and the form of the prior, such as `Normal(y, se=se)`. If its data are a Dask
        DataFrame or a folder of Parquet files, the result's table is a Dask DataFrame too.
    method
        `reml` (the default for `Normal`), `ml` (the default for counts), `moments`, `adm`;
        a closed-form rule, `james-stein`, `efron-morris` or `carter-rolph`; or `quadrature`,
        which is full Bayes without sampling. `huber` resists wild units, and `spline` fits a
        smooth mean. Vectors take `em` (the default), `reml`, `moments`, `brier-zacks` or
        `james-stein`.
    level
        The coverage of the equal-tailed intervals.
    interval
        `adjusted` allows for the error of the fitted prior; `plug-in` takes it as known;
        `bootstrap` averages over the priors fitted to `resamples` simulated data sets;
        `robust`, for `Normal`, covers on average whatever the true prior's shape.
    hyperprior
        For `quadrature`; see `sample`.
    jobs, client
        Fit groups, resamples or partitions in so many local processes, or on a Dask client.
    options
        The method's own, such as `positive_part=False` for `james-stein`.
    """
    given: dict[str, Any] = {"level": level, "interval": interval, "hyperprior": hyperprior}
    given |= options
    workers = Workers(jobs, client, progress)
    if isinstance(model, Partitioned):
        from ebayes.families.partitioned import fit_partitions

        planner = partial(make_plan, method=method, resamples=resamples, **given)
        return cast(Fit, fit_partitions(model, planner, seed, workers))
    check_model(model)
    plan = make_plan(model, method, resamples, workers, **given)
    return assemble(plan.model, plan.name, plan.run(seed, workers), plan.settings, plan.given)


@dataclass(frozen=True)
class Plan:
    """A checked request for a fit."""

    model: Model
    name: str
    settings: Settings
    solve: Solve
    given: dict[str, Any]
    notes: tuple[str, ...]

    @property
    def is_plain(self) -> bool:
        """Whether the estimator itself gives the intervals."""
        return self.given["interval"] in ("adjusted", "plug-in")

    def run(
        self, seed: Seed, workers: Workers = SERIAL, together: Solution | Exception | None = None
    ) -> Solution:
        sweep = partial(self.model.sweep, self.name, self.settings) if self.is_plain else None
        solution = solve_by_group(self.model, self.solve, seed, workers, sweep, together)[0]
        return replace(solution, warnings=(*solution.warnings, *self.notes))


def make_plan(
    model: Model,
    method: str | None,
    resamples: int,
    workers: Workers = SERIAL,
    *,
    level: float,
    interval: str,
    hyperprior: Any,
    **options: Any,
) -> Plan:
    methods = model.methods()
    name = model.default_method if method is None else method
    prior = f" with the prior {model.prior_name}" * (model.prior_name != model.conjugate)
    model = model.for_method(check_choice(f"method for {model.family_name}{prior}", name, methods))
    for option in options:
        _check_option(option, name, methods)
    check_choice("interval", interval, INTERVALS)
    settings = Settings(
        check_share("level", level, 0.95), interval in ("adjusted", "robust"), hyperprior
    )

    unused = None
    if name == "quadrature" and interval != "adjusted":
        unused = f"Full Bayes has no {interval} intervals; these allow for the prior's error."
        settings, interval = replace(settings, adjusted=True), "adjusted"
    elif name != "quadrature" and not (isinstance(hyperprior, str) and hyperprior == "default"):
        unused = f"The hyperprior was not used: it is for quadrature and sample, not {name}."
    solve = partial(_solve, name, settings, options)
    if interval == "robust":
        if model.prior_name != "normal" or not model.exact_probabilities or model.rows.width > 1:
            raise InputError(
                "Robust intervals are for Normal with the normal prior. Change `interval=`."
            )
        solve = partial(with_robust_intervals, solve)
    elif interval == "bootstrap":
        inner = workers if model.rows.groups is None else SERIAL
        solve = partial(
            bootstrapped, solve, check_count("resamples", resamples, 10, 100_000), inner
        )
    may_cap = name != "quadrature" and interval in ("adjusted", "bootstrap")
    solve = partial(_reconciled, solve, settings.level, may_cap)
    given = {"level": level, "interval": interval, "hyperprior": hyperprior, **options}
    return Plan(model, name, settings, solve, given, (unused,) if unused else ())


def _solve(name: str, settings: Settings, options: Any, model: Model, seed: Seed) -> Solution:
    return model.methods()[name](model, settings, **options)


def _reconciled(solve: Solve, level: float, may_cap: bool, model: Model, seed: Seed) -> Solution:
    return reconciled(solve(model, seed), model, level, may_cap)


def options_of(estimator: Callable[..., Solution]) -> list[str]:
    parameters = inspect.signature(estimator).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def _check_option(option: str, name: str, methods: Any) -> None:
    owners = [method for method in methods if option in options_of(methods[method])]
    if owners and name not in owners:
        raise InputError(
            f"`{option}=` is an option of {' and '.join(owners)}, not of {name}. "
            "Change `method=`, or leave the option out."
        )
    known = ["level", "interval", "hyperprior", *options_of(methods[name])]
    check_choice("option", option, known, name)
