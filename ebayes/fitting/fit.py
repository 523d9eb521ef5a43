"""`fit`: any method on any model."""

from functools import partial
from typing import Any

from ebayes.core.imported import ImportedModel
from ebayes.core.model import Model, check_model
from ebayes.core.progress import shows
from ebayes.core.result import Fit, assemble
from ebayes.core.workers import Workers
from ebayes.fitting.earlier import under
from ebayes.fitting.partitions import fit_partitions
from ebayes.fitting.plan import make_plan
from ebayes.numerics.arrays import Seed


@shows("Fitting")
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
        `james-stein`. A model `from_pymc` takes `ml` (the default), or `map`, which keeps the
        hyperparameters' priors.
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
        `prior=` takes an earlier fit, whose prior these units then get unchanged. Any others are
        the method's own, such as `positive_part=False` for `james-stein`.
    """
    given = {"level": level, "interval": interval, "hyperprior": hyperprior, **options}
    planner = partial(make_plan, method, resamples, given)
    workers = Workers(jobs, client, progress)
    if isinstance(model, Model) and model.partitions is not None:
        return fit_partitions(model, planner, seed, workers)
    check_model(model)
    if (earlier := given.pop("prior", None)) is not None:
        model = under(model, earlier)
    if isinstance(model, ImportedModel):
        from ebayes.fitting.imported import fit_imported  # which takes a while to load

        return fit_imported(model, method, given, seed, progress)
    plan = planner(model, workers)
    return assemble(plan.model, plan.name, plan.run(seed, workers), plan.settings, plan.given)
