"""The commands that make estimates with errors, from raw records or from two arms."""

import sys
from dataclasses import replace
from typing import Any

import ebayes as eb
from ebayes.cli.app import File, app, examples
from ebayes.cli.job import job
from ebayes.cli.options import OUTPUT, SEED, flags
from ebayes.fitting.options import CONTRAST, DATA, READING, Options
from ebayes.records.catalogue import STATISTICS
from ebayes.records.errors import RESAMPLING

_RECORDS: Options = {
    "unit": (str, "COL", "Whose record each row is."),
    "value": (str, "COL", "The measurements, or times."),
    "statistic": (str, "NAME", f"{', '.join(STATISTICS)}; mean by default."),
    "error": (str, "KIND", f"analytic, {', '.join(RESAMPLING)}."),
    "x": (str, "COL", "The second column of a correlation, or a covariate."),
    "arm": (str, "COL", "Two labels; the later in sort order is set against the earlier."),
    "alternative": (str, "SIDE", "Of a difference's p-value: two-sided, greater or less."),
    "event": (str, "COL", "1 if the time ended in the event, 0 if it was censored."),
    "until": (str, "COL", "Instead: the time by which it had happened; empty if it had not."),
    "at": (str, "LIST", "The time of a survival probability, or several."),
    "clip": (float, "X", "Huber's bound on a residual, in the values' units."),
    "resamples": (int, "N", "For the bootstrap; 1000 by default."),
    **SEED,
}


@app.command(
    epilog=examples(
        "summarize visits.csv --unit clinic --value wait | ebayes fit -",
        "summarize p.csv --unit centre --value days --event died --statistic survival --at 365",
    )
)
@flags(Records=_RECORDS, File=READING, Output=OUTPUT)
def summarize(file: File, **given: Any) -> None:
    """From a row a record to a row a unit, with standard errors. Into a pipe it writes CSV."""
    if given["format"] is given["output"] is None and not sys.stdout.isatty():
        given["format"] = "csv"
    with job(file, given) as work:
        table, options = work.study.table(work.study.mentioned), work.options(*_RECORDS)
        if "value" not in options:
            raise eb.InputError("Say which column holds the measurements, with `value=`.")
        if "at" in options:
            options["at"] = options["at"].split(",")
        options["unit"] = table.labels(options.get("unit"))
        work.deliver_table("units", eb.summarize(table.frame, **options))


@app.command(
    epilog=examples(
        "contrast trials.csv --successes deaths --trials treated --control-successes "
        "control_deaths --control-trials controls | ebayes fit -",
        "contrast magnesium --measure risk-difference",
    )
)
@flags(Arms={**CONTRAST, "unit": DATA["unit"]}, File=READING, Output=OUTPUT)
def contrast(file: File, **given: Any) -> None:
    """From two arms to an effect and its error, for each study. Into a pipe it writes CSV."""
    if given["format"] is given["output"] is None and not sys.stdout.isatty():
        given["format"] = "csv"
    with job(file, given) as work:
        options = {**work.study.contrast, **work.options(*CONTRAST)}
        table = replace(work.study, contrast={}).table(options)
        unit = table.labels(column := work.study.model.get("unit"))
        contrasts = eb.contrast(table.frame, **options, unit=unit)
        # The other columns pass through as they were typed.
        for name in contrasts.columns[4:].intersection(table.cells.columns):
            contrasts[name] = (
                table.labels(name) if work.format in ("csv", "table") else contrasts[name]
            )
        work.deliver_table(
            "units",
            contrasts.drop(columns=contrasts.columns[4:].intersection([table.find(column or "")])),
        )
