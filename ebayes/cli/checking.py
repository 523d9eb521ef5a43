"""The commands that check a fit, and whether shrinking helps."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import ebayes as eb
from ebayes.cli.app import File, app, examples
from ebayes.cli.job import Job, job
from ebayes.cli.options import FITTED, OF, OUTPUT, PLOT, SEED, WORKERS, flags, with_flags
from ebayes.core import display
from ebayes.core.model import Model
from ebayes.fitting.by_name import read_methods
from ebayes.fitting.options import DATA, METHOD, RULE, SAMPLER, Options
from ebayes.io.building import new_units, number_or_text
from ebayes.marginals.registry import pairing
from ebayes.report.check_plots import all_checks

_METHODS: Options = {"methods": (str, "LIST", "The methods to compare, as james-stein,reml.")}
_SAMPLER: Options = {key: option for key, option in SAMPLER.items() if key != "seed"}
_STEIN = ("target", *RULE, "savings", "cap")
_SIMULATION: Options = {
    "truth": (str, "COL", "Fixed true values; by default they are drawn from the fitted prior."),
    "at": (str, "LIST", "Variances to stretch that prior to, as 0.01,0.1,1."),
    "runs": (int, "N", "How many data sets; 1000 by default, or 100 to calibrate."),
    "top": (int, "M", "How many of the largest true values to find; a tenth by default."),
    "by_unit": (bool, "", "Show each unit's risk."),
    "calibrate": (bool, "", "Check the twin, or --method quadrature, by calibration instead."),
}
_ITEMS: Options = {
    "item": (str, "COL", "For a row an item: the items' labels. Also give --unit and --passed."),
    "passed": (str, "COL", "1 if the unit passed the item, 0 if it failed."),
    "splits": (int, "N", "How many random splits; 20 by default."),
    "strict": (bool, "", "Test only tables whose expected cells are all above five."),
    **SEED,
}


@app.command(
    epilog=examples(
        "diagnose rates.csv --estimate rate --se se --plot checks.png",
        "diagnose eight_schools --method pymc --seed 1",
        "diagnose saved.nc",
    )
)
@flags(Data=DATA, Method=FITTED, Sampler=_SAMPLER, Output={**OUTPUT, **PLOT})
def diagnose(file: File, **given: Any) -> None:
    """Check how a fit was computed, and whether its model suits the data."""
    with job(file, given) as work:
        fit, seed = work.study.fitted(), work.study.sample.get("seed", 0)
        table = eb.diagnose(fit, seed=seed)
        work.plot(lambda: all_checks(fit, seed))
        table["advice"], summary = table["advice"].map(with_flags), table.attrs["summary"]
        top = [summary, *(f"{name}: {text}" for name, _, _, text in table.to_numpy() if text)]
        notes = [
            *(note for note in fit.warnings if with_flags(note) not in set(table["advice"])),
            *table.attrs["warnings"],
        ]
        work.deliver(
            table.drop(columns="advice") if work.format == "table" else table,
            lambda: {"summary": summary, "warnings": notes, "checks": table},
            [display.paragraph(text, "  ") for text in top],
            notes,
            fit.converged,
        )


@app.command(
    epilog=examples(
        "validate items.csv --unit unit --item item --category area --passed ok",
        "validate rat_tumors --seed 1",
    )
)
@flags(Data=DATA, Splits=_ITEMS, Method=METHOD, Output=OUTPUT)
def validate(file: File, **given: Any) -> None:
    """Fit one random half of the data, and see whether shrinking predicts the other better."""
    with job(file, given) as work:
        study = work.study
        options = study.point_options() | work.options("splits", "strict", "seed")
        if work.options("item", "passed"):
            table = study.table(study.mentioned)
            named = {**study.model, **work.options("item", "passed")}
            unused = named.keys() - {"unit", "item", "category", "passed"}
            if unused:
                raise eb.InputError(f"`{min(unused)}=` does not go with `item=`. Leave it out.")
            columns = {k: v if k == "passed" else table.labels(v) for k, v in named.items()}
            scores = eb.validate(table.frame, **columns, **options)
        else:
            scores = eb.validate(study.build(), **options)
        work.deliver_table("splits", scores)


@app.command(
    epilog=examples(
        "simulate toxoplasmosis --methods james-stein,efron-morris,reml --seed 1",
        "simulate eight_schools --at 1,10,100,1000 --plot closer.png",
        "simulate eight_schools --calibrate",
    )
)
@flags(
    Data=DATA,
    Simulation={**_METHODS, **_SIMULATION, **OF},
    Method=FITTED,
    Workers=WORKERS,
    Output={**OUTPUT, **PLOT},
)
def simulate(file: File, **given: Any) -> None:
    """Compare methods on new data simulated with this design."""
    with job(file, given) as work:
        study, options = work.study, work.options("runs", "seed", "jobs", "client")
        if given["calibrate"]:
            full = "quadrature" if given["method"] == "quadrature" else "pymc"
            table = eb.calibrate(study.build(), full=full, **options, **work.options("hyperprior"))
            work.deliver_table("parameters", table)
            return
        options |= work.options("top", "level", "of")
        if given["at"] is not None:
            options["at"] = given["at"].split(",")
        model = study.build()
        if given["truth"] is not None:
            options["truth"] = number_or_text(given["truth"], model.rows.frame)
        if given["plot"] is not None and "at" not in options and "truth" not in options:
            typical = np.median(model.se[model.informative] ** 2) * model.variance_stretch
            options["at"] = typical * 4.0 ** np.arange(-3, 4)
        source = model if "truth" in options else study.fitted(model)
        simulation = eb.simulate(source, _methods(work, model), **options)
        work.plot(lambda: eb.plot_simulation(simulation))
        work.deliver_scores(simulation, simulation.units if given["by_unit"] else None)


@app.command(
    epilog=examples(
        "backtest baseball --later later_average --later-size later_at_bats --scale arcsine",
        "backtest 2024.csv --successes fires --trials alarms --unit box --later 2025.csv",
    )
)
@flags(Data=DATA, Method={**_METHODS, **FITTED}, Output={**OUTPUT, **PLOT})
def backtest(
    file: File,
    later: Annotated[
        str,
        typer.Option(metavar="FILE|COL", help="A table like FILE, or a column of later values."),
    ],
    later_size: Annotated[
        str | None, typer.Option(metavar="COL", help="With a column: its trials or exposure.")
    ] = None,
    scale: Annotated[
        str | None, typer.Option(metavar="NAME", help="Measure errors after a transform: arcsine.")
    ] = None,
    policy: Annotated[bool, typer.Option("--policy", help="Show the policy test's table.")] = False,
    **given: Any,
) -> None:
    """Score each method against a later period."""
    with job(
        file, {**given, "later": later, "later_size": later_size}, inputs=[Path(later)]
    ) as work:
        study = work.study
        model = study.build()
        second: str | Model = later
        if later not in model.rows.frame and (Path(later).is_file() or Path(later).suffix):
            table = study.other_table(Path(later))
            second = model.with_known_rows(new_units(model, {}, table))
        options = {"size": later_size, "scale": scale, **work.options("seed")}
        scores = eb.backtest(model, second, _methods(work, model), **options)
        work.plot(lambda: eb.plot_backtest(scores))
        work.deliver_scores(scores, scores.policy if policy else None)


@app.command(epilog=examples("stein-risk baseball --savings 0.8 --plot risk.png"))
@flags(Data=DATA, Rule={key: METHOD[key] for key in _STEIN}, Output={**OUTPUT, **PLOT})
def stein_risk(
    file: File,
    at: Annotated[
        str | None, typer.Option(metavar="LIST", help="Squared distances from the target.")
    ] = None,
    **given: Any,
) -> None:
    """The exact risk of Stein's rule, its estimate from the data, and the worst for one unit."""
    with job(file, given) as work:
        options = {k: v for k, v in work.study.fit_options().items() if k in _STEIN}
        table = eb.stein_risk(work.study.build(), None if at is None else at.split(","), **options)
        work.plot(lambda: eb.plot_stein_risk(table))
        work.deliver_table("curves", table)


def _methods(work: Job, model: Model) -> dict[str, Any]:
    """Each method with those of the study's options that it takes."""
    chosen = work.study.fit.get("method", pairing(model).default)
    names = (
        work.given["methods"].split(",")
        if "methods" in work.given
        else [*read_methods(model, None), chosen]
    )
    return {name: work.study.options_for(name) for name in map(str.strip, names)}
