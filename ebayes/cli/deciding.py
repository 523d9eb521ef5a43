"""The commands that turn a fit into choices."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import ebayes as eb
from ebayes.cli import parts
from ebayes.cli.app import File, app, examples
from ebayes.cli.job import job
from ebayes.cli.options import FITTED, KEEP, OF, OUTPUT, PLOT, flags
from ebayes.fitting.options import DATA
from ebayes.io.building import number_or_text
from ebayes.posteriors.reconciled import at_level
from ebayes.report.map_plots import has_outlines


@app.command(
    epilog=examples(
        "rank toxoplasmosis --top 5 --seed 1 --plot ranks.png",
        "rank sites.csv --count accidents --exposure traffic --top 20 --method pymc",
    )
)
@flags(Data=DATA, Method=FITTED, Output={**OF, **OUTPUT, **KEEP, **PLOT})
def rank(
    file: File,
    top: Annotated[int, typer.Option(metavar="M", help="The length of the list.")] = 1,
    lowest: Annotated[bool, typer.Option("--lowest", help="Rank 1 is the smallest.")] = False,
    **given: Any,
) -> None:
    """Each unit's expected rank, its interval, and its chance of being among the top."""
    with job(file, given) as work:
        if work.study.partitioned:
            parts.rank(work, top, lowest)
            return
        fit = at_level(work.study.fitted(), given["of"])
        table = eb.rank(fit, top, lowest=lowest, **work.options("seed"))
        work.plot(lambda: eb.plot_ranks(table))
        work.deliver_table("units", table, fit)


@app.command(epilog=examples("threshold lip_cancer --above 1 --plot funnel.png"))
@flags(Data=DATA, Method=FITTED, Output={**OF, **OUTPUT, **KEEP, **PLOT})
def threshold(
    file: File,
    above: Annotated[str | None, typer.Option(metavar="T", help="A number or a column.")] = None,
    below: Annotated[str | None, typer.Option(metavar="T", help="The same, for low units.")] = None,
    beyond: Annotated[str | None, typer.Option(metavar="T", help="Or on either side.")] = None,
    false_alarms: Annotated[
        float, typer.Option(metavar="SHARE", help="The expected share of them to allow.")
    ] = 0.05,
    **given: Any,
) -> None:
    """Which units are past a threshold, with few false alarms? The plot is a funnel, or maps."""
    sides = {"above": above, "below": below, "both": beyond}
    with job(file, {**given, "above": above, "below": below, "beyond": beyond}) as work:
        if len(chosen := [(k, text) for k, text in sides.items() if text is not None]) != 1:
            raise eb.InputError("Give the threshold as either `above=` or `below=`, or `beyond=`.")
        ((side, text),) = chosen
        if work.study.partitioned:
            parts.threshold(work, text, side, false_alarms)
            return
        fit = at_level(whole := work.study.fitted(), of := given["of"])
        value = number_or_text(text, fit.model.rows.frame)
        table = eb.threshold(fit, value, side=side, false_alarms=false_alarms)
        if (
            has_outlines(whole)
            and isinstance(value, float)
            and (of or "spatial(")[:8] == "spatial("
        ):
            work.plot(lambda: eb.plot_map(whole, value, of=of))
        else:
            work.plot(lambda: eb.plot_funnel(fit))
        work.deliver_table("units", table, fit)


@app.command(
    epilog=examples("sharing periodontal --plot sharing.png", "sharing saved.nc --factor 0")
)
@flags(Data=DATA, Method=FITTED, Output={**OUTPUT, **PLOT})
def sharing(
    file: File,
    factor: Annotated[
        float, typer.Option(metavar="X", help="The least that one effect may be of the other.")
    ] = 0.5,
    **given: Any,
) -> None:
    """For vectors: which categories share their effects?"""
    with job(file, given) as work:
        table = eb.sharing(fit := work.study.fitted(), factor=factor)
        work.plot(lambda: eb.plot_sharing(table))
        shown = table.reset_index().rename(columns=str)
        shown.attrs = table.attrs
        work.deliver_table("sharing", shown, fit)


@app.command(epilog=examples("limits pumps --size 10 --level 0.99"))
@flags(Data=DATA, Method=FITTED, Output={**OUTPUT, **KEEP, **PLOT})
def limits(
    file: File,
    size: Annotated[
        str | None, typer.Option(metavar="N", help="Next period's trials, exposure or error.")
    ] = None,
    **given: Any,
) -> None:
    """Upper control limits for each unit's next count or proportion. The plot is a funnel."""
    with job(file, {**given, "size": size}) as work:
        level = work.study.fit.get("level", 0.95)
        study = replace(work.study, fit={k: v for k, v in work.study.fit.items() if k != "level"})
        fit = study.fitted()
        future = None if size is None else number_or_text(size, fit.model.rows.frame)
        table = eb.control_limits(fit, future, level=level, **work.options("seed"))
        work.plot(lambda: eb.plot_funnel(fit))
        work.deliver_table("units", table, fit)


@app.command(
    epilog=examples("allocate sites.csv --count n --unit site --treatments plans.csv --budget 5e5")
)
@flags(Data=DATA, Method=FITTED, Output=OUTPUT)
def allocate(
    file: File,
    treatments: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="A table with the columns unit, cost and reduction (a share)."
        ),
    ],
    budget: Annotated[float, typer.Option(metavar="AMOUNT", help="The most to spend.")],
    **given: Any,
) -> None:
    """The best treatments within a budget, at most one for each unit."""
    with job(file, given, inputs=[treatments]) as work:
        fit, table = work.study.fitted(), work.study.other_table(treatments, "cost", "reduction")
        unit = table.find("unit", str(work.study.model.get("unit")))
        columns = {name: table.find(name) for name in ("cost", "reduction")}
        labels = {
            name: table.labels(name)
            for name in (unit, "category", "group")
            if table.find(name) in table.cells
        }
        plan = eb.allocate(fit, table.frame.assign(**labels), budget, unit=unit, **columns)
        work.deliver_table("treatments", plan, fit)
