"""The commands that refit with units left out or resampled."""

from itertools import product
from typing import Annotated, Any

import typer

import ebayes as eb
from ebayes.cli.app import File, app, examples
from ebayes.cli.job import job
from ebayes.cli.options import FITTED, OUTPUT, PLOT, WORKERS, flags
from ebayes.fitting.options import DATA


@app.command(
    epilog=examples("influence milk --plot influence.png", "influence pumps --error bootstrap")
)
@flags(Data=DATA, Method=FITTED, Workers=WORKERS, Output={**OUTPUT, **PLOT})
def influence(
    file: File,
    error: Annotated[
        str | None,
        typer.Option(
            metavar="KIND", help="Show the prior's jackknife or bootstrap errors instead."
        ),
    ] = None,
    **given: Any,
) -> None:
    """How the prior changes when each unit is left out."""
    with job(file, given) as work:
        fit, options = work.study.fitted(), work.options("seed", "jobs", "client")
        if error is None or given["plot"] is not None:
            table = eb.influence(fit, **options)
            work.plot(lambda: eb.plot_influence(table))
        if error is not None:
            table = eb.prior_errors(fit, error, **options, **work.options("resamples"))
        work.deliver_table("units" if error is None else "parameters", table, fit)


@app.command(
    epilog=examples(
        "cross-validate milk --means '~ 1; ~ C(region)'",
        "cross-validate toxoplasmosis --priors normal,student-t,npmle",
    )
)
@flags(Data=DATA, Method=FITTED, Workers=WORKERS, Output=OUTPUT)
def cross_validate(
    file: File,
    means: Annotated[
        str | None, typer.Option(metavar="LIST", help="Prior means, between semicolons.")
    ] = None,
    priors: Annotated[
        str | None, typer.Option(metavar="LIST", help="Priors, between commas.")
    ] = None,
    folds: Annotated[
        int | None, typer.Option(metavar="N", help="Leave out so many parts, not single units.")
    ] = None,
    of: Annotated[
        str | None, typer.Option(metavar="COL", help="Leave out this column's groups whole.")
    ] = None,
    **given: Any,
) -> None:
    """Which formula or prior predicts a unit best from the others?"""
    with job(file, given) as work:
        if means is priors is None:
            raise eb.InputError("List the models to compare, in `means=` or `priors=`.")
        lists = {"mean": means and means.split(";"), "prior": priors and priors.split(",")}
        choices = [
            [(key, text.strip()) for text in choices] for key, choices in lists.items() if choices
        ]
        table, fits = work.study.table(means), {}
        for choice in product(*choices):
            study = work.study.overridden(dict(choice))
            fits[", ".join(text for _, text in choice)] = study.fitted(study.build(table))
        scores = eb.cross_validate(
            fits, of=of, folds=folds, **work.options("seed", "jobs", "client")
        )
        work.deliver_table("models", scores)
