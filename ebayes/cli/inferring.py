"""The commands that turn a fit into the tables that get published."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

import ebayes as eb
from ebayes.cli.app import File, app, examples
from ebayes.cli.job import Job, job
from ebayes.cli.options import FITTED, OUTPUT, PLOT, flags
from ebayes.fitting.options import DATA, Options
from ebayes.io.building import number_or_text

_ERRORS: Options = {
    "errors": (str, "KIND", "knapp-hartung; or with --cluster, robust or cr2."),
    "cluster": (str, "COL", "The independent clusters of rows."),
}
For = Annotated[
    list[str] | None, typer.Option("--for", metavar="COL", help="A row for each of its values.")
]
Of = Annotated[
    str | None, typer.Option(metavar="TERM", help="The grouping; by default the largest.")
]


def _errors(work: Job) -> dict[str, Any]:
    return {name: work.given[name] for name in _ERRORS if name in work.given}


def _deliver(work: Job, key: str, table: pd.DataFrame, fit: eb.Fit) -> None:
    flat = table.reset_index()
    flat.attrs = table.attrs
    work.deliver_table(key, flat, fit)


def _other_table(work: Job, path: Path, fit: eb.Fit, *numeric: Any) -> pd.DataFrame:
    """Its labels are read as text wherever the fit's are."""
    rows = fit.model.rows
    numbers = [name for name, kind in rows.kinds.items() if kind.role != "category"]
    table = work.study.other_table(path, *numbers, *map(str, numeric))
    texts = (str(name) for name in rows.frame if rows.frame[name].dtype.kind == "O")
    shared = (name for name in texts if name not in numbers and table.find(name) in table.cells)
    return table.frame.assign(**{table.find(name): table.labels(name) for name in shared})


@app.command(
    epilog=examples("coefficients sleep", "coefficients recidivism --errors cr2 --cluster study")
)
@flags(Data=DATA, Method={**FITTED, **_ERRORS}, Output=OUTPUT)
def coefficients(
    file: File,
    of: Annotated[str, typer.Option(metavar="PART", help="mean, zero or dispersion.")] = "mean",
    **given: Any,
) -> None:
    """The fixed effects, with their errors, degrees of freedom, intervals and p-values."""
    with job(file, given) as work:
        fit = work.study.fitted()
        _deliver(work, "coefficients", eb.coefficients(fit, of=of, **_errors(work)), fit)


@app.command(
    epilog=examples("anova oats", "anova oats --against 'yield ~ 1 + (1 | block/variety)'")
)
@flags(Data=DATA, Method={**FITTED, **_ERRORS}, Output=OUTPUT)
def anova(
    file: File,
    against: Annotated[
        str | None,
        typer.Option(metavar="MODEL", help="A smaller formula or mean, or a saved fit of one."),
    ] = None,
    **given: Any,
) -> None:
    """A type III test of each term; or the likelihood ratio against a smaller model."""
    with job(file, given) as work:
        fits = [work.study.fitted()]
        if against is not None and "~" in against:
            key = "formula" if "formula" in work.study.model else "mean"
            fits.insert(0, work.study.overridden({key: against}).fitted())
        elif against is not None:
            fits.insert(0, eb.load(against))
        _deliver(work, "tests", eb.anova(*fits, **_errors(work)), fits[-1])


@app.command(
    epilog=examples("means oats --for variety --pairs", "means sleep --for days --plot days.png")
)
@flags(Data=DATA, Method={**FITTED, **_ERRORS}, Output={**OUTPUT, **PLOT})
def means(
    file: File,
    each: For = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="COL=VALUES", help="Such as age=20,40.")
    ] = None,
    pairs: Annotated[bool, typer.Option("--pairs", help="Their differences instead.")] = False,
    slope: Annotated[str | None, typer.Option(metavar="COL", help="Its slope instead.")] = None,
    scale: Annotated[str, typer.Option(metavar="KIND", help="response or link.")] = "response",
    over: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A population's cells to average over.")
    ] = None,
    size: Annotated[str, typer.Option(metavar="COL", help="The sizes of those cells.")] = "1",
    **given: Any,
) -> None:
    """Marginal means, their differences or slopes; or means over a population."""
    with job(file, given, inputs=[over] if over else []) as work:
        fit, places = work.study.fitted(), (text.partition("=") for text in at or ())
        values = {
            k.strip(): [number_or_text(v.strip()) for v in text.split(",")] for k, _, text in places
        }
        table = eb.means(
            fit,
            each or (),
            at={name: v[0] if len(v) == 1 else v for name, v in values.items()},
            pairs=pairs,
            slope=slope,
            scale=scale,
            over=over and _other_table(work, over, fit, size),
            weights=number_or_text(size),
            **_errors(work),
        )
        work.plot(lambda: eb.plot_means(table))
        _deliver(work, "means", table, fit)


@app.command(epilog=examples("residuals sleep --plot residuals.png"))
@flags(Data=DATA, Method=FITTED, Output={**OUTPUT, **PLOT})
def residuals(file: File, **given: Any) -> None:
    """Each row's fitted value, and its conditional, marginal and quantile residuals."""
    with job(file, given) as work:
        fit = work.study.fitted()
        work.plot(lambda: eb.plot_fitted(fit, **work.options("seed")))
        work.deliver_table("residuals", eb.residuals(fit, **work.options("seed")), fit)


@app.command(epilog=examples("standardize salamanders --plot funnel.png"))
@flags(Data=DATA, Method=FITTED, Output={**OUTPUT, **PLOT})
def standardize(file: File, of: Of = None, **given: Any) -> None:
    """Each group's outcomes against those expected of its rows. The plot is a funnel."""
    with job(file, given) as work:
        table = eb.standardize(fit := work.study.fitted(), of, **work.options("seed"))
        work.plot(lambda: eb.plot_funnel(table))
        _deliver(work, "groups", table, fit)


@app.command(epilog=examples("combine milk --for region", "combine milk --for region --total 41"))
@flags(Data=DATA, Method=FITTED, Output=OUTPUT)
def combine(
    file: File,
    each: Annotated[
        str | None, typer.Option("--for", metavar="COL", help="A sum for each.")
    ] = None,
    times: Annotated[str, typer.Option(metavar="COL", help="Each row's weight in its sum.")] = "1",
    total: Annotated[float | None, typer.Option(metavar="X", help="A known total of all.")] = None,
    **given: Any,
) -> None:
    """Totals or weighted sums of the true values, perhaps benchmarked to a known total."""
    with job(file, {**given, "times": times}) as work:
        fit = work.study.fitted()
        weights = number_or_text(times, fit.model.rows.frame)
        _deliver(
            work,
            "sums",
            eb.combine(fit, weights, by=each, total=total, **work.options("seed")),
            fit,
        )


@app.command(epilog=examples("area-means milk", "area-means sample.nc --population areas.csv"))
@flags(Data=DATA, Method=FITTED, Output={**OUTPUT, **PLOT})
def area_means(
    file: File,
    population: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Each area's size and covariate means.")
    ] = None,
    size: Annotated[str, typer.Option(metavar="COL", help="Its column of sizes.")] = "size",
    of: Of = None,
    **given: Any,
) -> None:
    """The means of small areas, with Prasad and Rao's mean squared error."""
    with job(file, given, inputs=[population] if population else []) as work:
        fit = work.study.fitted()
        table = None if population is None else _other_table(work, population, fit, size)
        areas = eb.area_means(fit, table, size=size, of=of)
        work.plot(lambda: eb.plot_intervals(areas))
        _deliver(work, "areas", areas, fit)


@app.command(epilog=examples("egger magnesium"))
@flags(Data=DATA, Method={**FITTED, **_ERRORS}, Output={**OUTPUT, **PLOT})
def egger(file: File, **given: Any) -> None:
    """Egger's test of whether small studies find other effects. The plot is a funnel."""
    with job(file, given) as work:
        fit = work.study.fitted()
        work.plot(lambda: eb.plot_funnel(fit))
        _deliver(work, "tests", eb.egger(fit, **_errors(work)), fit)
