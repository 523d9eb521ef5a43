"""The commands that fit a model."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import ebayes as eb
from ebayes.cli import parts
from ebayes.cli.app import File, app, examples
from ebayes.cli.job import Job, job, say
from ebayes.cli.options import FITTED, KEEP, OF, OUTPUT, SAVE, WORKERS, flags
from ebayes.core import display
from ebayes.core.result import above_table, heading, new_unit, predicted
from ebayes.data.errors import check_choice
from ebayes.data.formula import side_formulas
from ebayes.evaluation import quantities
from ebayes.evaluation.comparison import effects_frame, judged, level_in_question
from ebayes.fitting.options import DATA, FORM, FORMULA, METHOD, POSTERIOR, RULE, SAMPLER, Options
from ebayes.io import output
from ebayes.io.building import keys_of, new_units
from ebayes.posteriors.reconciled import at_level
from ebayes.report.map_plots import has_outlines, time_terms
from ebayes.report.page import measures

_FOREST: Options = {
    "plot": (Path, "FILE", "Also draw the intervals: as a forest plot, maps, or over time.")
}
_FEW_ROWS = 8
_FIXED: tuple[str, ...] = (
    "confidence",
    "log",
    "per",
    "prior",
    "spread",
    "neighbours",
    "skip_incomplete",
)
_FIXED += tuple(FORMULA.keys() - {"weights"})


@app.command(
    epilog=examples(
        "fit rates.csv --estimate rate --se se --mean '~ income'",
        "fit batting.csv --successes hits --trials at_bats -o out.csv",
        "fit sites.csv --count accidents --exposure traffic --by region",
        "fit baseball --savings 0.9",
        "fit homes.csv --estimate radon --mean '~ floor + (1 | county)' --of county",
    )
)
@flags(
    Data=DATA, Method=FITTED, Workers=WORKERS, Output={**OF, **OUTPUT, **KEEP, **SAVE, **_FOREST}
)
def fit(file: File, **given: Any) -> None:
    """Estimate the prior from the data, and every unit with its help."""
    with job(file, given) as work:
        if work.study.partitioned:
            parts.fit(work)
        else:
            _deliver_fit(work, work.study.fitted(**work.options("jobs", "client")))


@app.command(
    epilog=examples(
        "sample eight_schools --seed 1",
        "sample rates.csv --estimate rate --se se --hyperprior 'half-cauchy(5)'",
    )
)
@flags(
    Data=DATA,
    Sampler={**SAMPLER, **FORM, **POSTERIOR},
    Workers=WORKERS,
    Output={**OF, **OUTPUT, **KEEP, **SAVE, **_FOREST},
)
def sample(file: File, **given: Any) -> None:
    """Full Bayes: sample the equivalent PyMC model."""
    with job(file, given) as work:
        study = work.study
        shared = {key: study.fit[key] for key in POSTERIOR if key in study.fit}
        _deliver_fit(
            work,
            eb.sample(
                study.build(), **shared | dict(study.sample) | work.options("jobs", "client")
            ),
        )


@app.command(
    epilog=examples(
        "risk toxoplasmosis --method efron-morris --at 0.004,0.0122,inf",
        "risk rates.csv --estimate rate --se se --format csv",
    )
)
@flags(Data=DATA, Method=FITTED, Output={**OF, **OUTPUT})
def risk(
    file: File,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="Variances, as 0.01,0.1,inf; by default a plausible range."
        ),
    ] = None,
    **given: Any,
) -> None:
    """Risks and P(EB closer), if the true values had each of several variances."""
    with job(file, given) as work:
        result, seed = at_level(work.study.fitted(), given["of"]), work.study.sample.get("seed", 0)
        curves = eb.risk_curves(result, None if at is None else at.split(","), seed=seed)
        work.deliver(curves, lambda: {"curves": curves}, (), result.warnings, result.converged)


@app.command(
    epilog=examples(
        "compare toxoplasmosis --report report.html",
        "compare costs.csv --formula 'cost ~ age + (1 | clinic)' --family gamma",
        "compare rates.csv --estimate rate --se se --full quadrature",
    )
)
@flags(Data=DATA, Method={**METHOD, **POSTERIOR}, Sampler=SAMPLER, Output={**OUTPUT, **KEEP})
def compare(
    file: File,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write an HTML report here.")
    ] = None,
    full: Annotated[
        str, typer.Option(metavar="KIND", help="Full Bayes by pymc, or faster by quadrature.")
    ] = "pymc",
    **given: Any,
) -> None:
    """Is empirical Bayes good enough here, or do you need full Bayes?"""
    with job(file, {**given, "report": report}) as work:
        study = work.study
        sampler = {key: value for key, value in study.sample.items() if key != "form"}
        comparison = eb.compare(study.build(), full=full, **study.fit_options() | sampler)
        if report is not None:
            comparison.report(report, study.title or study.path.name.strip("-"))
            say(f"Wrote {report}")
        model, frame = judged(comparison).model, comparison.to_frame()
        figures = "\n".join(f"{name:<37} {value}" for name, value in measures(comparison))
        top = [display.paragraph(comparison.verdict), quantities.as_text(comparison.quantities)]
        if not work.on_terminal:
            top, frame = [*top, figures], work.with_kept(frame, model)
        elif (key := level_in_question(comparison)) is None or given["keep"]:
            frame = work.with_kept(frame, model)
        else:
            frame = effects_frame(comparison, key)
        work.deliver(
            frame,
            lambda: output.comparison_content(comparison),
            top,
            comparison.warnings,
            all(result.converged for result in comparison.fits.values()),
            tuple(comparison.fits),
            _FEW_ROWS if work.on_terminal else None,
        )


@app.command(epilog=examples("targets highway_counts"))
@flags(Data=DATA, Rule=RULE, Output=OUTPUT)
def targets(file: File, **given: Any) -> None:
    """Rank a model file's named targets for Stein's rule by their estimated improvement."""
    with job(file, given) as work:
        study = work.study
        if not study.targets:
            raise eb.InputError(
                f"{file} names no targets. List them in a model file, under [targets]."
            )
        options = {key: study.fit[key] for key in RULE if key in study.fit}
        table = eb.rank_targets(study.build(), study.targets, **options)
        work.deliver_table("targets", table)


@app.command(
    epilog=examples("fit pumps --save pumps.nc", "predict pumps.nc new_pumps.csv -o estimates.xlsx")
)
@flags(Data={k: v for k, v in DATA.items() if k not in _FIXED}, Output={**OUTPUT, **KEEP})
def predict(
    saved: Annotated[Path, typer.Argument(metavar="FIT", help="A fit that --save wrote.")],
    file: File,
    effects: Annotated[
        str, typer.Option(metavar="KIND", help="The groups' own, none, or their average.")
    ] = "own",
    observation: Annotated[
        bool, typer.Option("--observation", help="Give the interval of a further raw value.")
    ] = False,
    **given: Any,
) -> None:
    """Estimates for new units under a saved fit, whose columns are found by name."""
    with job(file, given, inputs=[saved]) as work:
        result = eb.load(saved)
        model = result.model
        formulas = [model.formula, *side_formulas(model.likelihood.options).values()]
        rows = new_units(model, work.study.model, work.study.table(keys_of(model), formulas))
        check_choice("choice", effects, ("own", "none", "average"), "`effects=`")
        rows = replace(rows, without_effects=effects != "own")
        frame = work.with_kept(predicted(result, rows, effects, observation), model, rows)
        first = model.likelihood.arguments[0]
        blank = int(np.isnan(rows.columns[first]).sum())
        notes = [
            f"{blank:,} of {len(rows):,} rows have no `{first}=`, and get the prior's prediction."
        ] * (blank > 0) + [*rows.notes]
        work.deliver(frame, lambda: {"units": frame}, (), notes, result.converged)


def _main_plot(result: eb.Fit, of: str | None) -> Any:
    if has_outlines(result) and (of is None or of.startswith("spatial(")):
        return eb.plot_map(result, of=of)
    if (keys := time_terms(result)) and of in (None, *keys):
        return eb.plot_time(result, of)
    if of is not None:
        return eb.plot_effects(result, of)
    estimates = result.model.size is None and result.model.rows.width == 1
    return (eb.plot_forest if estimates else eb.plot_intervals)(result)


def _deliver_fit(work: Job, result: eb.Fit) -> None:
    if "save" in work.given:
        result.save(work.given["save"])
    work.plot(lambda: _main_plot(result, work.given.get("of")))
    lines = [] if work.on_terminal else heading(result)
    new = new_unit(result) if work.format == "table" else None
    if new is not None:
        ends = {name: display.number(value) for name, value in new.items()}
        lines.append("A new unit: {estimate}, interval {lower} to {upper}".format(**ends))
    top = "\n".join(display.paragraph(line, "  ") for line in lines)
    if work.on_terminal:  # a program that reads the output finds it as it always was
        top = "\n".join([above_table(result, False), *[top] * bool(top)])
    frame = result.to_frame()
    if (of := work.given.get("of")) is not None:
        frame = result.effects[check_choice("grouping term", of, result.effects, "`of=`")]
    frame = work.with_kept(frame, result.model)
    work.deliver(
        frame,
        lambda: output.fit_content(result, None if of else frame),
        [top],
        result.warnings,
        result.converged,
    )
